"""Which inputs are chosen, and the constraints on them that hold exactly: bounds, rate bounds and steps."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.control.terms.constraints import Limit
from casadi_fim.dynamics.expressions import entries
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.approximation import piece_times
from casadi_fim.numerics.curves.curve import NODE_VALUES_TO_COEFFICIENTS, Curve, subdivide
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, Indices, bound_pair, flat_array, require_length
from casadi_fim.numerics.values.sizes import HOLD_STEPS


@dataclass(frozen=True)
class InputBounds:
    """`bounds` and `rate_bounds` are (2, all inputs). The `others` are fixed, or pinned by bounds that meet."""

    chosen: Indices
    others: Indices
    fixed: Indices
    bounds: Array
    rate_bounds: Array

    @functools.cached_property
    def half_ranges(self) -> Array:
        """Of the chosen inputs."""
        return (self.bounds[1] - self.bounds[0])[self.chosen] / 2

    @functools.cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.bounds[:, self.chosen]).any())

    @functools.cached_property
    def has_rate_bounds(self) -> bool:
        return bool(np.isfinite(self.rate_bounds[:, self.chosen]).any())

    def kept(self, start: Curve) -> Curve:
        """The starting input, with the pinned channels at their bounds."""
        if not len(pinned := np.setdiff1d(self.others, self.fixed) if len(self.others) else ()):
            return start
        coefficients = start.coefficients.copy()
        coefficients[:, :, pinned] = 0.0
        coefficients[:, 0, pinned] = self.bounds[0, pinned]
        return Curve(start.breaks, coefficients, start.corners)

    def clear_of_bounds(self, coefficients: Array, is_stepwise: bool) -> Array:
        """Within the bounds by more than the rounding error of a spline."""
        low, high = self.bounds[:, self.chosen]
        margin = np.minimum(1e-11 * np.abs(coefficients).max(axis=0), (high - low) / 2) * (not is_stepwise)
        return coefficients.clip(low + margin, high - margin)

    def whole(self, chosen: Curve | None, start: Curve, duration: float) -> Curve:
        """All the inputs, from the chosen ones and the start's."""
        if chosen is None:
            return self.kept(start)
        if not len(self.others):
            return chosen
        breaks = np.unique(np.concatenate([[0.0, duration], chosen.breaks, start.breaks]).clip(0, duration))
        times = piece_times(breaks[:-1], breaks[1:])[:, ::2]
        values = self.kept(start).at(times.ravel())
        values[:, self.chosen] = chosen.at(times.ravel())
        values = values.reshape(*times.shape, -1)
        if max(curve.coefficients.shape[1] for curve in (chosen, start)) == 1:
            return Signal(breaks, np.concatenate([values[:, 0], values[-1:, 0]]), "hold")
        coefficients = NODE_VALUES_TO_COEFFICIENTS @ (values - values[:, :1])
        coefficients[:, 0] = values[:, 0]
        return Curve(breaks, coefficients, np.union1d(chosen.corners, start.corners))


def is_within(curve: Curve, duration: float, bounds: Array, rate_bounds: Array) -> bool:
    """As far as a dozen looks at each piece can tell."""
    if np.isinf(bounds).all() and np.isinf(rate_bounds).all():
        return True
    if curve.coefficients.shape[:2] == (1, 1):
        level = curve.coefficients[0, 0]
        return bool(((level >= bounds[0]) & (level <= bounds[1]) & (rate_bounds[0] <= 0) & (rate_bounds[1] >= 0)).all())
    edges = np.unique(np.append(curve.breaks, [0.0, duration]).clip(0, duration))
    times = subdivide(edges, np.linspace(0, 1 - 1e-9, 12)).ravel()
    values = curve.at(times)
    steps, spans = np.diff(values, axis=0), np.diff(times)[:, None]
    slack = 1e-13 * np.abs(values).max(initial=0.0)
    is_gentle = (steps + slack >= rate_bounds[0] * (spans + 1e-300)) & (
        steps - slack <= rate_bounds[1] * (spans + 1e-300)
    )
    return bool(((values >= bounds[0]) & (values <= bounds[1])).all() and is_gentle.all())


def read_input_bounds(model: Model, bounds: Any, rate_bounds: Any, fixed: Any, limits: list[Limit]) -> InputBounds:
    """The `limits` are each on an input alone."""
    names = model.input_names
    low, high = _sides(bounds, "input_bounds", names)
    for constraint, _, index in limits:
        assert index is not None
        if constraint.relation == "<=":
            high[index] = min(high[index], constraint.bound)
        else:
            low[index] = max(low[index], constraint.bound)
    if len(crossed := np.flatnonzero(low > high)):
        i = crossed[0]
        raise FimError(f"input_bounds and constraints leave no room for {names[i]}: from {low[i]:g} to {high[i]:g}.")
    rates = np.array(_sides(rate_bounds, "input_rate_bounds", names))
    is_fixed = np.isin(names, _fixed_names(fixed, names)) if fixed is not None else np.zeros(len(names), bool)
    is_chosen = ~is_fixed & (low < high)
    if len(rigid := np.flatnonzero(is_chosen & (rates[0] == rates[1]))):
        raise FimError(
            f"input_rate_bounds leave no room for {names[rigid[0]]}. For a level that is chosen but constant, give "
            "hold=[] or make it a Free setting."
        )
    chosen, others, fixed = (np.flatnonzero(mask) for mask in (is_chosen, ~is_chosen, is_fixed))
    return InputBounds(chosen, others, fixed, np.array([low, high]), rates)


def _sides(given: Any, name: str, names: Sequence[str]) -> tuple[Array, Array]:
    return (
        (np.full(len(names), -np.inf), np.full(len(names), np.inf)) if given is None else bound_pair(given, name, names)
    )


def _fixed_names(fixed: Any, names: Sequence[str]) -> list[str]:
    given = [str(entry) for entry in entries(list(fixed) if isinstance(fixed, set) else fixed)]
    if strangers := [name for name in given if name not in names]:
        raise FimError(f"fixed holds {strangers[0]!r:.60}, which is not one of the inputs ({', '.join(names)}).")
    return given


def step_edges(hold: Any, durations: Sequence[float]) -> list[Array]:
    """For each duration, the edges of the steps within it, with both ends."""
    require_length(hold, HOLD_STEPS, "hold")
    times, longest = flat_array(hold, "hold"), max(durations)
    if np.ndim(hold) == 0:
        raise FimError(f"hold must list the times at which the input may change: np.arange(0, {longest:g}, {hold}).")
    slack = 1e-9 * longest
    if len(outside := times[(times < -slack) | (times > longest + slack)]):
        raise FimError(
            f"The times in hold must lie between 0 and the duration, {longest:g}, but one is {outside[0]:g}."
        )
    return [np.unique(np.r_[0.0, times[(times > slack) & (times < end - slack)], end]) for end in durations]
