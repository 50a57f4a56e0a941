"""The limits on a plan's own unknowns: bounds, rate bounds, ranges and spacings. No plan ever breaks one."""

import functools

import numpy as np

from casadi_fim.control.problem.inputs import InputLimits
from casadi_fim.control.problem.run import Plan, Run
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, Indices

# As fractions of a size: how far inside a start is put, and how far a free sample keeps from a jump that follows.
_MARGIN, _CLEARANCE = 1e-6, 1e-9


class Box:
    """Row i is `factors[i]` . unknowns[`places[i]`] - `limits[i]` <= 0, times the stretch first where it is `timed`.

    A sample's cost jumps or bends at a dose and at a step of the input, so it keeps to its interval between those.
    """

    def __init__(self, inputs: InputLimits, run: Run, plan: Plan) -> None:
        self._run, self._basis = run, plan.mesh.basis
        self._bounds, self._rates = inputs.bounds[:, inputs.chosen], inputs.rate_bounds[:, inputs.chosen]
        choices, (size, channels) = run.choices, plan.coefficients.shape
        self._first_time = len(plan.numbers) + size * channels
        self._stretch = choices.stretch if choices.stretch is not None and choices.movable[choices.stretch] else None
        low, high = (np.tile(side, size) for side in self._bounds)
        earliest, latest = self.time_ranges(plan.times)
        self.low, self.high = np.concatenate([choices.low, low, earliest]), np.concatenate([choices.high, high, latest])
        self.movable = self.low < self.high
        self._parts: list[tuple[Indices, Array, Array, bool]] = []
        everything = np.flatnonzero(self.movable)
        self._add([everything], [1.0], self.high[everything])
        self._add([everything], [-1.0], -self.low[everything])
        if inputs.has_rate_bounds:
            self._add_rates(len(plan.numbers) + np.arange(channels, size * channels), channels)
        if run.free_times:
            self._add_times()
        self.places, self.factors, self.limits = (np.concatenate([part[i] for part in self._parts]) for i in range(3))
        self.timed = np.concatenate([np.full(len(part[2]), part[3]) for part in self._parts])

    @staticmethod
    def of(inputs: InputLimits, run: Run, plan: Plan) -> "Box":
        if Box not in plan.mesh.cache:
            plan.mesh.cache[Box] = Box(inputs, run, plan)
        return plan.mesh.cache[Box]

    def values(self, unknowns: Array) -> Array:
        sums = (self.factors * unknowns[self.places]).sum(axis=1)
        if self._stretch is not None:
            sums[self.timed] *= unknowns[self._stretch]
        return sums - self.limits

    def slopes(self, unknowns: Array) -> Array:
        """Of the rows in their `places`. A timed row's last place is the stretch's."""
        slopes = self.factors * self.movable[self.places]
        if self._stretch is not None:
            slopes[self.timed] *= unknowns[self._stretch]
            slopes[self.timed, 2] = (self.factors * unknowns[self.places]).sum(axis=1)[self.timed]
        return slopes

    def time_ranges(self, times: Array) -> tuple[Array, Array]:
        """The earliest and latest for each sample, in the solver's time."""
        run, mark = self._run, self._run.free_times
        if not mark:
            return times, times
        edges, clearance = self._sample_edges, _CLEARANCE * run.duration
        interval = np.searchsorted(edges, times).clip(1, len(edges) - 1)
        earliest = edges[interval - 1] + clearance * np.isin(edges[interval - 1], run.setup.dose_times)
        latest = edges[interval] - clearance * ~np.isin(edges[interval], [*run.setup.dose_times, run.duration])
        if self._stretch is None:
            earliest, latest = np.maximum(earliest, mark.low), np.minimum(latest, mark.high)
        is_pinned = (mark.low == mark.high) | (earliest >= latest)
        return np.where(is_pinned, times, earliest), np.where(is_pinned, times, latest)

    @functools.cached_property
    def _sample_edges(self) -> Array:
        return self._run.corners if self._run.hold is None else np.union1d(self._run.corners, self._run.hold)

    def inside(self, plan: Plan, sizes: Array, margin: float = _MARGIN) -> Plan:
        """The plan, moved to within every limit by `margin` times the unknowns' `sizes`."""
        room = margin * np.minimum(sizes, self.high - self.low)
        room = np.where(room > 0, np.maximum(room, 4 * np.spacing(np.abs(plan.unknowns))), 0.0)
        low, high = self.low + room, self.high - room
        unknowns, first = plan.unknowns.clip(low, high), len(plan.numbers)
        if (self.values(unknowns) < 0).all():
            return plan.with_unknowns(unknowns)
        stretch, channels = self._run.choices.stretch_of(unknowns), plan.coefficients.shape[1]
        for channel, (least, most) in enumerate(self._rates.T):
            if np.isfinite(least) or np.isfinite(most):
                spare = _MARGIN * min(
                    most - least, max(abs(side) for side in (least, most) if np.isfinite(side)) or 1.0
                )
                part, spans = slice(first + channel, self._first_time, channels), stretch * self._basis.spans
                steps = ((least + spare) * spans, (most - spare) * spans)
                if (values := squeezed(unknowns[part], low[part], high[part], *steps)) is None:
                    raise FimError("input_rate_bounds drive an input out of its input_bounds. Relax one of the two.")
                unknowns[part] = values
        if self._run.free_times:
            unknowns[self._first_time :] = self._times_inside(unknowns[self._first_time :], stretch, margin)
        return plan.with_unknowns(unknowns)

    def snapped(self, plan: Plan, reach: Array) -> Plan:
        """With what is within `reach` of a bound put on it, but for a spline's coefficients; itself if nothing is."""
        unknowns, is_listed = plan.unknowns.copy(), self.movable.copy()
        is_listed[len(plan.numbers) : self._first_time] &= self._basis.stepwise
        for bounds in (self.low, self.high):
            is_near = is_listed & (np.abs(unknowns - bounds) < reach)
            unknowns[is_near] = bounds[is_near]
        if np.array_equal(unknowns, plan.unknowns) or (self.values(unknowns) > 0).any():
            return plan
        return plan.with_unknowns(unknowns)

    def _times_inside(self, times: Array, stretch: float, margin: float) -> Array:
        mark, part, duration = self._run.free_times, slice(self._first_time, None), self._run.duration
        assert mark is not None
        movable = self.movable[part]
        low = np.where(movable, np.maximum(self.low[part], mark.low / stretch), times)
        high = np.where(movable, np.minimum(self.high[part], mark.high / stretch), times)
        either = movable[1:] | movable[:-1]
        # A spacing that only just fits leaves no room but what `_add_times` allows it.
        for room, spare in ((margin, margin), (1e-3 * _CLEARANCE, -0.5 * _CLEARANCE if mark.spacing else 1e-13)):
            least = np.where(either, (mark.spacing + spare * duration / len(times)) / stretch, -np.inf)
            inset = movable * room * duration / len(times)
            if (values := squeezed(times, low + inset, high - inset, least, np.full(len(least), np.inf))) is not None:
                return values
        raise FimError(
            "The sample times' spacing cannot fit between the doses or steps around them. Move their starts."
        )

    def _add(self, places: list[Indices], factors: list, limits: Array, timed: bool = False) -> None:
        kept, table, weights = np.isfinite(limits), np.zeros((len(limits), 3), np.intp), np.zeros((len(limits), 3))
        table[:] = places[0][:, None]
        for column, (place, factor) in enumerate(zip(places, factors, strict=True)):
            table[:, column], weights[:, column] = place, factor
        if timed and self._stretch is not None:
            table[:, 2] = self._stretch
        self._parts.append((table[kept], weights[kept], limits[kept], timed))

    def _add_rates(self, later: Indices, channels: int) -> None:
        spans = np.repeat(self._basis.spans, channels)
        for sign, side in zip((-1.0, 1.0), self._rates, strict=True):
            most = sign * np.tile(side, len(self._basis.spans)) * spans
            if self._stretch is None:
                self._add([later, later - channels], [sign, -sign], most)
            else:
                places, limits = (
                    [later, later - channels, np.full(len(later), self._stretch)],
                    np.where(np.isfinite(most), 0.0, np.inf),
                )
                self._add(places, [sign, -sign, -most], limits)

    def _add_times(self) -> None:
        mark, times = self._run.free_times, np.arange(self._first_time, len(self.low))
        assert mark is not None
        movable = self.movable[times]
        later = times[1:][movable[1:] | movable[:-1]]
        least = mark.spacing and mark.spacing - _CLEARANCE * self._run.duration / len(times)
        self._add([later, later - 1], [-1.0, 1.0], np.full(len(later), -least), timed=True)
        if self._stretch is not None:
            self._add([times[movable]], [1.0], mark.high[movable], timed=True)
            self._add([times[movable]], [-1.0], -mark.low[movable], timed=True)


def squeezed(values: Array, low: Array, high: Array, least: Array, most: Array) -> Array | None:
    """Values near the given ones, between `low` and `high`, with steps between `least` and `most`; if there are any."""
    found, lows, highs, shortest, longest = (array.tolist() for array in (values, low, high, least, most))
    for k in range(len(found) - 2, -1, -1):
        lows[k], highs[k] = max(lows[k], lows[k + 1] - longest[k]), min(highs[k], highs[k + 1] - shortest[k])
    if any(a > b for a, b in zip(lows, highs, strict=True)):
        return None
    for k in range(len(found)):
        if k:
            found[k] = min(max(found[k], found[k - 1] + shortest[k - 1]), found[k - 1] + longest[k - 1])
        found[k] = min(max(found[k], lows[k]), highs[k])
    return np.array(found)
