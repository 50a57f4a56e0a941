"""A smooth motion through logged positions, by a penalised spline (a P-spline).

The quintic spline q minimises

    sum over the samples of dt (q - logged)^2  +  integral of (d^4 q / dt^4)^2 / (2 pi cutoff)^8

where dt is the time that a sample stands for. On even stamps, away from the ends, that is within 1% of the filter
1 / (1 + (f / cutoff)^8): a Butterworth of order four, run forward and backward, which has no lag. Unlike that filter it
needs no even stamps and no padding, and it follows a constant jerk exactly, right up to the ends.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.interpolate, which is slow to import, only when that is used.

from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, Indices

_DEGREE, _ORDER = 5, 4  # Of the spline; of the derivative that is penalised.
_KNOTS_PER_PERIOD = 4  # Of the cutoff. The filter passes 0.4% at twice the cutoff, which is all that they can hold.
# In periods of the cutoff: the longest gap that is smoothed over, the shortest stretch that is smoothed, and how far
# from its ends the acceleration is still much less certain than inside.
LONGEST_GAP, SHORTEST_STRETCH, _MARGIN = 1.0, 3.0, 1.0
_FEWEST_SAMPLES = 8


def stretches_of(times: Array, cutoff: float) -> list[slice]:
    """The runs of samples without a gap that are long enough to smooth."""
    edges = [0, *(np.flatnonzero(np.diff(times) > LONGEST_GAP / cutoff) + 1).tolist(), len(times)]
    return [
        slice(first, end)
        for first, end in itertools.pairwise(edges)
        if end - first >= _FEWEST_SAMPLES and times[end - 1] - times[first] >= SHORTEST_STRETCH / cutoff
    ]


@dataclass(frozen=True)
class Motion:
    """A spline for each stretch of a log."""

    splines: list["scipy.interpolate.BSpline"]
    cutoff: float

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        """At ascending times within the stretches."""
        parts = np.split(times, times.searchsorted([spline.t[_DEGREE] for spline in self.splines[1:]]))
        return np.vstack([spline(part, derivative) for spline, part in zip(self.splines, parts, strict=True)])

    @property
    def degrees_of_freedom(self) -> float:
        """The trace of the smoother, nearly: two for each period of the cutoff, and as many for each stretch's ends."""
        return sum(2 * self.cutoff * (spline.t[-_DEGREE - 1] - spline.t[_DEGREE]) + 2 for spline in self.splines)

    def stretch_at(self, times: Array, margin: float = _MARGIN) -> Indices:
        """The index of the stretch that holds each time, `margin` periods from its ends or more, or else -1."""
        ends = np.array([spline.t[[_DEGREE, -_DEGREE - 1]] for spline in self.splines])
        passed = (ends + np.array([margin, -margin]) / self.cutoff).ravel().searchsorted(times)
        return np.where(passed % 2, passed // 2, -1)

    def start_and_input(self) -> tuple[Array, Curve]:
        """The state at time 0, and the acceleration that leads from there along every stretch."""
        breaks, pieces, corners = [], [], []
        first = self.splines[0]
        now, q, qd = 0.0, first(first.t[_DEGREE]), first(first.t[_DEGREE], 1)
        start = np.r_[q, qd]
        for spline in self.splines:
            knots = spline.t[_DEGREE:-_DEGREE]
            if knots[0] > now:
                breaks.append([now])
                pieces.append(_bridge(knots[0] - now, q, qd, spline(knots[0]), spline(knots[0], 1)))
                corners += [now, knots[0]]
            lengths = np.diff(knots)[:, None]
            breaks.append(knots[:-1])
            pieces.append(np.stack([spline(knots[:-1], 2 + k) * lengths**k / math.factorial(k) for k in range(4)], 1))
            now, q, qd = knots[-1], spline(knots[-1]), spline(knots[-1], 1)
        return start, Curve(np.concatenate([*breaks, [now]]), np.concatenate(pieces), np.array(corners))


def _bridge(length: float, q0: Array, qd0: Array, q1: Array, qd1: Array) -> Array:
    """The acceleration of the cubic between two states, as one piece of a curve."""
    mean = (q1 - q0) / length
    constant, slope = (6 * mean - 4 * qd0 - 2 * qd1) / length, 6 * (qd0 + qd1 - 2 * mean) / length
    return np.array([[constant, slope, 0 * slope, 0 * slope]])


def smoothed(times: Array, positions: Array, cutoff: float) -> Motion:
    return Motion([_spline(times[rows], positions[rows], cutoff) for rows in stretches_of(times, cutoff)], cutoff)


def _spline(times: Array, positions: Array, cutoff: float) -> "scipy.interpolate.BSpline":
    pieces = math.ceil((times[-1] - times[0]) * cutoff * _KNOTS_PER_PERIOD)
    step = (times[-1] - times[0]) / pieces
    knots = times[0] + step * np.arange(-_DEGREE, pieces + _DEGREE + 1)
    knots[-_DEGREE - 1] = times[-1]
    basis = scipy.interpolate.BSpline.design_matrix(times, knots, _DEGREE)
    weighted = basis.T * np.gradient(times)
    # The fourth derivative is linear between the knots, where it is the coefficients' fourth difference over step^4.
    signs = [(-1.0) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)]
    differences = scipy.sparse.diags_array(signs, offsets=range(_ORDER + 1), shape=(pieces + 1, pieces + _DEGREE))
    overlaps = scipy.sparse.diags_array(
        [1.0, np.r_[2.0, np.full(pieces - 1, 4.0), 2.0], 1.0], offsets=(-1, 0, 1), shape=(pieces + 1, pieces + 1)
    )
    penalty = differences.T @ overlaps @ differences * (step / 6 / (2 * np.pi * cutoff * step) ** (2 * _ORDER))
    normal = weighted @ basis + penalty
    bands = [np.pad(normal.diagonal(k), (0, k)) for k in range(_DEGREE + 1)]
    coefficients = scipy.linalg.solveh_banded(bands, weighted @ (positions - positions[0]), lower=True)
    return scipy.interpolate.BSpline(knots, coefficients + positions[0], _DEGREE)
