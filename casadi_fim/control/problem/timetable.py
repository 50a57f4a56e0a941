"""The times at which a cost or a limit jumps or peaks, whatever the decision. Each is an edge of the cells."""

from collections.abc import Callable, Sequence

import numpy as np

from casadi_fim.control.terms.jumps import SAME_TIME
from casadi_fim.numerics.values.arrays import Array

_BESIDE = 10 * SAME_TIME  # Of the duration: clearly to one side of a jump, yet too close to change a smooth term.
_INSTANT = 4 * _BESIDE  # The width of the cell that stands for one instant, as in `t == 0.3`.


class Timetable:
    """A term is read just beside a jump, on the side of its cell, so that it is smooth across each cell."""

    def __init__(
        self, exact: Array, named: Sequence[float], found: Array, values_at: Callable[[Array], Array], duration: float
    ) -> None:
        """Times that are `named`, or `found` numerically, move onto any `exact` one that is near, such as a dose's.

        `values_at` gives the terms at any one state. `duration` is the longest run's.
        """
        beside, width, end = _BESIDE * duration, _INSTANT * duration, exact[-1]
        known = _snapped(np.array(named, float), exact, beside)
        times = np.union1d(known, _snapped(_merged(found, width), np.union1d(exact, known), width))
        before, at, after = (values_at((times + offset).clip(0, end)) for offset in (-beside, 0.0, beside))
        with np.errstate(invalid="ignore"):
            differs = [~np.isclose(at, side, rtol=1e-3, atol=0.0, equal_nan=True) for side in (before, after)]
        instants = times[((differs[0] | (times == 0)[:, None]) & differs[1]).any(axis=1)]
        self.edges = np.unique(np.concatenate([[0.0, end], times, instants + width]).clip(0, end))
        starts, ends = self.edges[:-1], self.edges[1:]
        margins = np.minimum(beside, (ends - starts) / 2)
        self._earliest = np.append(np.where(np.isin(starts, instants), starts, starts + margins), end)
        self._latest = np.append(np.where(np.isin(starts, instants), starts, ends - margins), end)
        self._earliest[0] *= 0.0 in times

    def clock(self, times: Array, near: Array | None = None) -> Array:
        """When to read the terms, for times that lie between the same edges as those `near` them."""
        near = times + 2e-13 * self.edges[-1] if near is None else near  # A cell's edge may be that far off ours.
        between = self.edges[1:].searchsorted(near, "right")
        return np.minimum(np.maximum(times, self._earliest[between]), self._latest[between])


def _merged(times: Array, width: float) -> Array:
    """One time for each cluster."""
    times = np.sort(times)
    is_first = np.diff(times, prepend=-np.inf) > width
    return (times[is_first] + times[np.roll(is_first, -1)]) / 2


def _snapped(times: Array, onto: Array, reach: float) -> Array:
    after = onto.searchsorted(times).clip(1, len(onto) - 1)
    nearest = np.where(times - onto[after - 1] < onto[after] - times, onto[after - 1], onto[after])
    return np.where(np.abs(nearest - times) <= reach, nearest, times)
