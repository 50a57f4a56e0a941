"""A motion over time: before and after a solve, with its samples, doses and limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casadi_fim.control.results.report import ConstraintReport
from casadi_fim.control.solution import Solution
from casadi_fim.control.terms.constraints import ALL_ALONG, AT, AT_THE_END, DURING
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.plots.layout import MUTED, Canvas, add_legend, require, time_panels

_POINTS = 2001
_MOST_STATES = 10
_BESIDE = 1e-8  # Of the duration: just before or after a jump, and too close to see.
_GAP = 2e-3  # Of the duration: more than lies between two samples of a constraint's course.
_SAME = 1e-5  # Of its range: two courses that are one quantity.
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # Red is for limits, and grey for starts.

Courses = dict[str, tuple[Array, Array]]  # Times and values, by name.


@dataclass(frozen=True)
class _Run:
    """One experiment's motion."""

    motion: Trajectory
    sample_times: Array | None
    start: Trajectory | None = None
    constraints: Sequence[ConstraintReport] = ()
    label: str | None = None


def trajectories(
    result: Solution | Trajectory, names: str | Sequence[str] | None = None, *, ax: Canvas | None = None
) -> Figure:
    """The inputs, states or outputs with these `names` over time; for a solve, against its start and its limits.

    By default: the inputs, the states (or the outputs, of a model with none or more than ten), whatever is
    constrained, and the outputs if they are sampled. Samples and doses are marked. Up to eight experiments have a
    colour each.
    """
    listed = None if names is None else list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    runs = _runs(result, listed or [])
    shown = _shown(runs[0].motion.model, runs, listed)
    figure, axes = time_panels(shown, ax)
    panels = dict(zip(shown, axes, strict=True))
    colours = cycle(_COLOURS if len(runs) <= len(_COLOURS) else _COLOURS[:1])
    results = [_draw_run(panels, run, next(colours)) for run in runs]
    for name, panel in panels.items():
        panel.update_datalim([(0, 0), (max(run.motion.duration for run in runs), 0)], updatey=False)
        _frame(panel, np.concatenate([courses[name][1] for courses in results if name in courses]))
        limits = {
            (
                limit.kind,
                limit.relation,
                limit.bound,
                (run.motion.duration,) if limit.kind == AT_THE_END else limit.times,
            ): None
            for run in runs
            for limit in run.constraints
            if limit.quantity == name
        }
        for limit in limits:
            _draw_limit(panel, *limit)
    return add_legend(figure, axes)


def _runs(result: Solution | Trajectory, asked: Sequence[object]) -> list[_Run]:
    if isinstance(result, Trajectory):
        return [_Run(result, result.sample_times)]
    require(result, Solution, "design, optimize or simulate")
    parts = zip(result.experiments, result.trajectories, result.initial_trajectories, strict=True)
    return [
        _Run(
            motion,
            experiment.sample_times,
            start,
            [_named(limit, motion, asked) for limit in result.constraints if limit.experiment == index],
            f"experiment {index + 1}" if 1 < len(result.experiments) <= len(_COLOURS) else "optimised",
        )
        for index, (experiment, motion, start) in enumerate(parts)
    ]


def _named(limit: ConstraintReport, motion: Trajectory, asked: Sequence[object]) -> ConstraintReport:
    """A limit on what an output measures belongs on that output's panel."""
    if limit.course is None or limit.quantity in (*asked, *motion.model.state_names, *motion.model.input_names):
        return limit
    values, courses = limit.course.values[:, 0], _courses(motion, limit.course.times.clip(max=motion.duration))
    for name in _outputs(motion.model):
        if np.abs(courses[name][1] - values).max() < _SAME * np.ptp(values):
            return replace(limit, quantity=name)
    return limit


def _outputs(model: Model) -> tuple[str, ...]:
    """Those that can be worked out: none, for a result that was loaded without its model."""
    try:
        return model.output_names[: model.output.numel_out(0)]
    except FimError:
        return ()


def _shown(model: Model, runs: list[_Run], names: Sequence[object] | None) -> list[str]:
    limited = [limit.quantity for run in runs for limit in run.constraints if limit.course is not None]
    known = dict.fromkeys([*_outputs(model), *model.state_names, *model.input_names, *limited])
    if not known:
        raise FimError("This model has only outputs to draw, which need its equations: use load(path, model).")
    if names is None:
        outputs = _outputs(model)[:_MOST_STATES]
        few = model.state_names if 0 < len(model.state_names) <= _MOST_STATES else outputs
        sampled = outputs if any(run.sample_times is not None for run in runs) else ()
        names = [*model.input_names, *(few or model.state_names[:_MOST_STATES]), *limited, *sampled]
    if not names or not all(isinstance(name, str) and name in known for name in names):
        hint = "" if _outputs(model) else " Outputs need the model's equations: use load(path, model)."
        raise FimError(f"names must be some of {', '.join(known)}, but is {names!r:.100}.{hint}")
    return list(dict.fromkeys(map(str, names)))


def _draw_run(panels: dict[str, Axes], run: _Run, colour: str) -> Courses:
    motion, times = run.motion, _times([run.motion, run.start or run.motion])
    limited = {c.quantity: _with_gaps(c.course, motion.duration) for c in run.constraints if c.course is not None}
    courses, before = limited | _courses(motion, times), _courses(run.start, times) if run.start else {}
    samples = {} if run.sample_times is None else _courses(motion, run.sample_times)
    measured = panels.keys() & motion.model.output_names & samples.keys()
    for name, panel in panels.items():
        if name in before:
            panel.plot(*before[name], "--", color=MUTED, linewidth=1, label="start")
        if name in courses:
            panel.plot(*courses[name], color=colour, label=run.label)
        if run.sample_times is not None and name in measured:
            size = float(np.clip(45 / np.sqrt(len(run.sample_times)), 1, 6))
            panel.plot(*samples[name], "o", color=colour, markersize=size, mec="black", mew=size / 8, label="sample")
        elif run.sample_times is not None and not measured:
            _mark_times(panel, run.sample_times, 0.02, "|", colour, "sample")
        if len(motion.dose_times) and name not in motion.model.input_names:
            _mark_times(panel, motion.dose_times, 1.0, "v", colour, "dose")
    return courses


def _with_gaps(course: Signal, duration: float) -> tuple[Array, Array]:
    """A course has no samples where nothing limits its quantity."""
    gaps = np.flatnonzero(np.diff(course.times) > _GAP * duration) + 1
    return np.insert(course.times, gaps, np.nan), np.insert(course.values[:, 0], gaps, np.nan)


def _times(motions: list[Trajectory]) -> Array:
    """Close enough for the eye, with every piece of the motion, however short, and both sides of every jump."""
    end = max(motion.duration for motion in motions)
    curves = [curve for motion in motions for curve in (motion._state, motion._input)]
    jumps = np.concatenate([*(curve.corners for curve in curves), *(motion.dose_times for motion in motions)])
    beside = np.add.outer(jumps, [-_BESIDE * end, _BESIDE * end]).ravel()
    return np.unique(np.concatenate([np.linspace(0, end, _POINTS), beside, *(c.breaks for c in curves)]).clip(0, end))


def _courses(motion: Trajectory, times: Array) -> Courses:
    model, times = motion.model, times[times <= motion.duration]
    states, inputs = np.asarray(motion.state(times)).T, np.asarray(motion.input(times)).T
    values = dict(zip((*model.state_names, *model.input_names), [*states, *inputs], strict=True))
    if _outputs(model):
        # Unlike `motion.output`, this leaves a gap where an output is not finite, as a logarithm may be at the start.
        outputs = model.output.map(len(times))(times, states, inputs, np.r_[motion.parameters, motion.settings])
        values = dict(zip(model.output_names, outputs.full(), strict=True)) | values
    return {name: (times, course) for name, course in values.items()}


def _mark_times(panel: Axes, times: Array, height: float, marker: str, colour: str, label: str) -> None:
    edge = panel.get_xaxis_transform()
    panel.plot(times, np.full(len(times), height), marker, color=colour, transform=edge, clip_on=False, label=label)


def _frame(panel: Axes, values: Array) -> None:
    """A start that runs away must not flatten the result."""
    values, (low, high) = values[np.isfinite(values)], panel.get_ylim()
    if len(values) and 0 < 100 * (span := np.ptp(values)) < high - low:
        panel.set_ylim(max(low, values.min() - 2 * span), min(high, values.max() + 2 * span))


def _draw_limit(panel: Axes, kind: str, relation: str, bound: float, times: tuple[float, ...]) -> None:
    low, high = panel.get_ylim()
    if not low - 3 * (high - low) <= bound <= high + 3 * (high - low):
        return
    if kind == ALL_ALONG:
        panel.axhline(bound, color="C3", linestyle=":", label="limit")
    elif kind == DURING:
        panel.plot(times, [bound] * 2, "|:", color="C3", label="limit")
    elif kind in (AT, AT_THE_END):
        marker = {"==": "o", "<=": "v", ">=": "^"}[relation]
        panel.plot(
            times, [bound], marker, color="C3", label="limit at the end" if kind == AT_THE_END else "limit at a time"
        )
