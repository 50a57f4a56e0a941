"""A motion over time: before and after a solve, with its limits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casadi_fim.control.limits import ALL_ALONG, AT_THE_END
from casadi_fim.control.report import Constraint
from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import Array
from casadi_fim.plots.layout import MUTED, add_legend, require, time_panels

_SAMPLES = 2001
_MOST_STATES = 10

Course = Callable[[Trajectory, Array], Array]


def trajectories(result: Solution | Trajectory, names: Sequence[str] | None = None) -> Figure:
    """The inputs, states or outputs with these `names` over time; for a solve, against its start and its limits.

    By default: the inputs, the states (or the outputs, of a model with more than ten), and whatever is constrained.
    """
    solution = None if isinstance(result, Trajectory) else require(result, Solution, "design, optimize or simulate")
    motion = result if isinstance(result, Trajectory) else result.trajectory
    constraints = solution.constraints if solution else ()
    courses = _courses(motion)
    limited = {limit.quantity: limit.course for limit in constraints if limit.course is not None}
    shown = _shown(motion, names, [*courses, *limited], list(limited))
    figure, axes = time_panels(shown)
    times = np.linspace(0, motion.duration, _SAMPLES)
    for panel, name in zip(axes, shown, strict=True):
        if solution and name in courses:
            panel.plot(times, courses[name](solution.initial_trajectory, times), "--", color=MUTED, label="start")
        values = courses[name](motion, times) if name in courses else limited[name](times)[:, 0]
        panel.plot(times, values, color="C0", label="optimised" if solution else None)
        _frame(panel, values)
        for constraint in constraints:
            if constraint.quantity == name:
                _draw_limit(panel, constraint, motion.duration)
    return add_legend(figure)


def _courses(motion: Trajectory) -> dict[str, Course]:
    def channel(kind: str, index: int) -> Course:
        return lambda trajectory, times: getattr(trajectory, kind)(times)[:, index]

    return {
        name: channel(kind, index)
        for kind in ("output", "state", "input")
        for index, name in enumerate(getattr(motion.model, f"{kind}_names"))
    }


def _shown(motion: Trajectory, names: Any, known: list[str], limited: list[str]) -> list[str]:
    model = motion.model
    if names is None:
        few = model.state_names if len(model.state_names) <= _MOST_STATES else model.output_names[:_MOST_STATES]
        return list(dict.fromkeys([*model.input_names, *few, *limited]))
    names = [names] if isinstance(names, str) else list(names)
    if not names or any(name not in known for name in names):
        raise FimError(f"names must be some of {', '.join(dict.fromkeys(known))}, but is {names!r:.100}.")
    return names


def _frame(panel: Axes, values: Array) -> None:
    """A start that runs away must not flatten the result."""
    (low, high), span = panel.get_ylim(), np.ptp(values)
    if 0 < 100 * span < high - low:
        panel.set_ylim(max(low, values.min() - 2 * span), min(high, values.max() + 2 * span))


def _draw_limit(panel: Axes, constraint: Constraint, duration: float) -> None:
    low, high = panel.get_ylim()
    if not low - 3 * (high - low) <= constraint.bound <= high + 3 * (high - low):
        return
    if constraint.kind == ALL_ALONG:
        panel.axhline(constraint.bound, color="C3", linestyle=":", label="limit")
    elif constraint.kind == AT_THE_END:
        marker = {"==": "o", "<=": "v", ">=": "^"}[constraint.relation]
        panel.plot(duration, constraint.bound, marker, color="C3", label="limit at the end")
