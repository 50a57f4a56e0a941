"""The constraints on a decision's own unknowns: bounds, rate bounds, ranges and spacings. None is ever broken."""

import functools

import numpy as np

from casadi_fim.control.problem.inputs import InputBounds
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, Indices

# As fractions of a size: how far inside a start is put, and how far a free sample keeps from a jump that follows.
_MARGIN, _CLEARANCE = 1e-6, 1e-9
_ONE_SIDED = np.array([[1.0, 0, 0], [-1.0, 0, 0]])


class Box:
    """Row i is `factors[i]` . unknowns[`places[i]`] - `right_sides[i]` <= 0.

    Where it is `timed`, the product is multiplied by the time scale. A sample's cost jumps or bends at a dose and at
    a step of the input, so it keeps to its interval between those.
    """

    def __init__(self, inputs: InputBounds, run: Run, decision: Decision) -> None:
        self._run, self._basis = run, decision.mesh.basis
        self._bounds, self._rates = inputs.bounds[:, inputs.chosen], inputs.rate_bounds[:, inputs.chosen]
        choices, (size, channels) = run.choices, decision.coefficients.shape
        self._first_time = len(decision.static) + size * channels
        self._time_scale = (
            choices.time_scale if choices.time_scale is not None and choices.movable[choices.time_scale] else None
        )
        low, high = self._bounds[:, None].repeat(size, axis=1).reshape(2, -1)
        earliest, latest = self.time_ranges(decision.times)
        self.low, self.high = np.concatenate([choices.low, low, earliest]), np.concatenate([choices.high, high, latest])
        self.movable = self.low < self.high
        sides = np.concatenate([self.high, -self.low])
        rows = (np.concatenate([self.movable] * 2) & (sides < np.inf)).nonzero()[0]
        are_lower, places = np.divmod(rows, len(self.low))
        self._parts = [(places.repeat(3).reshape(-1, 3), _ONE_SIDED.take(are_lower, axis=0), sides[rows], False)]
        if inputs.has_rate_bounds:
            self._add_rates(len(decision.static) + np.arange(channels, size * channels), channels)
        if run.free_times:
            self._add_times()
        self.places, self.factors, self.right_sides = self._parts[0][:3]
        self.has_only_bounds, self.timed = len(self._parts) == 1, np.zeros(len(places), bool)
        if not self.has_only_bounds:
            self.places, self.factors, self.right_sides = (
                np.concatenate([part[i] for part in self._parts]) for i in range(3)
            )
            self.timed = np.concatenate([np.full(len(part[2]), part[3]) for part in self._parts])
        self.is_bilinear = self._time_scale is not None and not self.has_only_bounds and bool(self.timed.any())

    @staticmethod
    def of(inputs: InputBounds, run: Run, decision: Decision) -> "Box":
        """With free sample times it depends on where those are, and so belongs to a mesh rather than to its basis."""
        cache, key = decision.mesh.cache if run.free_times else decision.mesh.basis.cache, run.choices.key
        if key not in cache:
            cache[key] = Box(inputs, run, decision)
        return cache[key]

    def values(self, unknowns: Array) -> Array:
        if self.has_only_bounds:
            return self.factors[:, 0] * unknowns[self.places[:, 0]] - self.right_sides
        sums = (self.factors * unknowns[self.places]).sum(axis=1)
        if self._time_scale is not None:
            sums[self.timed] *= unknowns[self._time_scale]
        return sums - self.right_sides

    def slopes(self, unknowns: Array) -> Array:
        """Of the rows in their `places`. A timed row's last place is the time scale's."""
        if self.has_only_bounds:
            return self.factors
        slopes = self.factors * self.movable[self.places]
        if self._time_scale is not None:
            slopes[self.timed] *= unknowns[self._time_scale]
            slopes[self.timed, 2] = (self.factors * unknowns[self.places]).sum(axis=1)[self.timed]
        return slopes

    def bound_slopes(self, multipliers: Array, time_scale: float) -> Array:
        """The best cost's derivatives in the inputs' bounds, as (the values' and the rates', low and high, inputs)."""
        slopes, first = np.zeros((2, 2, self._bounds.shape[1])), len(self._run.choices.start)
        places, signs = self.places[:, 0] - first, self.factors[:, 0]
        if len(rows := np.flatnonzero((places >= 0) & (places < self._first_time - first))):
            index, channels = np.divmod(places[rows], slopes.shape[2])
            is_rate = self.factors[rows, 1] != 0
            spans = np.where(is_rate, time_scale * self._basis.spans[index - 1], 1.0) if is_rate.any() else 1.0
            np.add.at(slopes, (1 * is_rate, 1 * (signs[rows] > 0), channels), -(signs * multipliers)[rows] * spans)
        return slopes

    def rows_later_by(self, shift: float) -> Indices:
        """For each bound on a step of the input, the like row that much later in time; for any other row, itself."""
        basis, first, channels = self._basis, len(self._run.choices.start), self._bounds.shape[1]
        later = np.arange(len(self.low))
        steps = basis.breaks[1:-1].searchsorted(basis.centres + shift, "right")
        later[first : self._first_time] = (first + channels * steps[:, None] + np.arange(channels)).ravel()
        rows, sides = np.zeros((2, len(later)), np.intp), 1 * (self.factors[:, 0] > 0)
        is_step = (self.places[:, 0] >= first) & (self.places[:, 0] < self._first_time)
        rows[sides, self.places[:, 0]] = own = np.arange(len(sides))
        return np.where(is_step, rows[sides, later[self.places[:, 0]]], own)

    def time_ranges(self, times: Array) -> tuple[Array, Array]:
        """The earliest and latest for each sample, in the solver's time."""
        run, mark = self._run, self._run.free_times
        if not mark:
            return times, times
        edges, clearance = self._sample_edges, _CLEARANCE * run.duration
        interval = np.searchsorted(edges, times).clip(1, len(edges) - 1)
        earliest = edges[interval - 1] + clearance * np.isin(edges[interval - 1], run.setup.dose_times)
        latest = edges[interval] - clearance * ~np.isin(edges[interval], [*run.setup.dose_times, run.duration])
        if self._time_scale is None:
            earliest, latest = np.maximum(earliest, mark.low), np.minimum(latest, mark.high)
        is_pinned = (mark.low == mark.high) | (earliest >= latest)
        return np.where(is_pinned, times, earliest), np.where(is_pinned, times, latest)

    @functools.cached_property
    def _sample_edges(self) -> Array:
        return self._run.corners if self._run.hold is None else np.union1d(self._run.corners, self._run.hold)

    def inside(self, decision: Decision, sizes: Array, margin: float = _MARGIN) -> Decision:
        """The decision, moved to within every constraint by `margin` times the unknowns' `sizes`."""
        room = margin * np.minimum(sizes, self.high - self.low)
        room = np.where(room > 0, np.maximum(room, 4 * np.spacing(np.abs(decision.unknowns))), 0.0)
        low, high = self.low + room, self.high - room
        unknowns, first = decision.unknowns.clip(low, high), len(decision.static)
        if (self.values(unknowns) < 0).all():
            return decision.with_unknowns(unknowns)
        time_scale, channels = self._run.choices.time_scale_of(unknowns), decision.coefficients.shape[1]
        for channel, (least, most) in enumerate(self._rates.T):
            if np.isfinite(least) or np.isfinite(most):
                spare = _MARGIN * min(
                    most - least, max(abs(side) for side in (least, most) if np.isfinite(side)) or 1.0
                )
                part, spans = slice(first + channel, self._first_time, channels), time_scale * self._basis.spans
                steps = ((least + spare) * spans, (most - spare) * spans)
                if (values := squeezed(unknowns[part], low[part], high[part], *steps)) is None:
                    raise FimError("input_rate_bounds drive an input out of its input_bounds. Relax one of the two.")
                unknowns[part] = values
        if self._run.free_times:
            unknowns[self._first_time :] = self._times_inside(unknowns[self._first_time :], time_scale, margin)
        return decision.with_unknowns(unknowns)

    def snapped(self, decision: Decision, reach: Array) -> Decision:
        """With what is within `reach` of a bound put on it, but for a spline's coefficients; itself if nothing is."""
        unknowns, is_listed = decision.unknowns.copy(), self.movable.copy()
        is_listed[len(decision.static) : self._first_time] &= self._basis.stepwise
        for bounds in (self.low, self.high):
            is_near = is_listed & (np.abs(unknowns - bounds) < reach)
            unknowns[is_near] = bounds[is_near]
        if np.array_equal(unknowns, decision.unknowns) or (self.values(unknowns) > 0).any():
            return decision
        return decision.with_unknowns(unknowns)

    def _times_inside(self, times: Array, time_scale: float, margin: float) -> Array:
        mark, part, duration = self._run.free_times, slice(self._first_time, None), self._run.duration
        assert mark is not None
        movable = self.movable[part]
        low = np.where(movable, np.maximum(self.low[part], mark.low / time_scale), times)
        high = np.where(movable, np.minimum(self.high[part], mark.high / time_scale), times)
        either = movable[1:] | movable[:-1]
        # A spacing that only just fits leaves no room but what `_add_times` allows it.
        for room, spare in ((margin, margin), (1e-3 * _CLEARANCE, -0.5 * _CLEARANCE if mark.spacing else 1e-13)):
            least = np.where(either, (mark.spacing + spare * duration / len(times)) / time_scale, -np.inf)
            inset = movable * room * duration / len(times)
            if (values := squeezed(times, low + inset, high - inset, least, np.full(len(least), np.inf))) is not None:
                return values
        raise FimError(
            "The sample times' spacing cannot fit between the doses or steps around them. Move their starts."
        )

    def _add(self, places: list[Indices], factors: list, right_sides: Array, timed: bool = False) -> None:
        kept, table, weights = (
            np.isfinite(right_sides),
            np.zeros((len(right_sides), 3), np.intp),
            np.zeros((len(right_sides), 3)),
        )
        table[:] = places[0][:, None]
        for column, (place, factor) in enumerate(zip(places, factors, strict=True)):
            table[:, column], weights[:, column] = place, factor
        if timed and self._time_scale is not None:
            table[:, 2] = self._time_scale
        self._parts.append((table[kept], weights[kept], right_sides[kept], timed))

    def _add_rates(self, later: Indices, channels: int) -> None:
        spans = np.repeat(self._basis.spans, channels)
        for sign, side in zip((-1.0, 1.0), self._rates, strict=True):
            most = sign * np.tile(side, len(self._basis.spans)) * spans
            if self._time_scale is None:
                self._add([later, later - channels], [sign, -sign], most)
            else:
                places, right_sides = (
                    [later, later - channels, np.full(len(later), self._time_scale)],
                    np.where(np.isfinite(most), 0.0, np.inf),
                )
                self._add(places, [sign, -sign, -most], right_sides)

    def _add_times(self) -> None:
        mark, times = self._run.free_times, np.arange(self._first_time, len(self.low))
        assert mark is not None
        movable = self.movable[times]
        later = times[1:][movable[1:] | movable[:-1]]
        least = mark.spacing and mark.spacing - _CLEARANCE * self._run.duration / len(times)
        self._add([later, later - 1], [-1.0, 1.0], np.full(len(later), -least), timed=True)
        if self._time_scale is not None:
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
