"""Samples joined into a function of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgtsv

from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import (
    Array,
    finite_array,
    flat_array,
    labelled_columns,
    read_only,
    require_length,
)
from casadi_fim.numerics.values.labels import Labels
from casadi_fim.numerics.values.sizes import SAMPLE_TIMES

INTERPOLATIONS = ("hold", "linear", "cubic")


class LabelledCurve(Curve):
    """A curve whose channels may have names, by which they are matched to a model's."""

    labels: Labels | None = None


class Signal(LabelledCurve):
    """Samples joined by `"hold"`, `"linear"` or `"cubic"` (not-a-knot spline) interpolation.

    `values` is (samples, channels), or flat for one channel. A held row k applies from `times[k]`. Outside its times a
    signal keeps its first or last value. `signal(t)` is (channels,) for a number, (len(t), channels) for an array.
    A dict of columns or a DataFrame names the channels.
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike | Mapping[str, ArrayLike], interpolation: str = "linear"
    ) -> None:
        if interpolation not in INTERPOLATIONS:
            raise FimError(f"interpolation must be one of {INTERPOLATIONS}, but is {interpolation!r}.")
        self.times = read_only(increasing_times(times, "A signal's times"))
        columns, self.labels = labelled_columns(values, "A signal's values")
        self.values = read_only(_rows(columns, len(self.times)))
        self.interpolation = interpolation
        join = _held if interpolation == "hold" or len(self.times) == 1 else _JOINS[interpolation]
        super().__init__(*join(self.times, self.values))

    def require_cover(self, duration: float, name: str) -> None:
        """A signal is defined at all times."""

    def __repr__(self) -> str:
        return (
            f"<Signal: {len(self.times)} samples of {self.channels} channels from t = {self.times[0]:g} "
            f"to {self.times[-1]:g}, {self.interpolation}>"
        )


def increasing_times(times: Any, name: str) -> Array:
    require_length(times, SAMPLE_TIMES, name)
    checked = flat_array(times, name)
    if not len(checked):
        raise FimError(f"{name} are empty; give at least one.")
    if len(backward := np.flatnonzero(np.diff(checked) <= 0)):
        k = backward[0] + 1
        raise FimError(f"{name} must increase strictly, but {checked[k]:g} at index {k} follows {checked[k - 1]:g}.")
    return checked


def _rows(values: Any, count: int) -> Array:
    array = finite_array(values, "A signal's values")
    if array.ndim not in (1, 2) or len(array) != count:
        raise FimError(
            f"A signal with {count} times needs values of shape ({count},) or ({count}, channels), not {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def _held(times: Array, values: Array) -> tuple[Array, Array, Array]:
    changes = np.concatenate([[True], (values[1:] != values[:-1]).any(axis=1)])
    beyond = times[-1] + max(abs(times[-1]), times[-1] - times[0]) if times.any() else 1.0
    return np.append(times[changes], beyond), values[changes, None, :], times[changes][1:]


def _linear(times: Array, values: Array) -> tuple[Array, Array, Array]:
    line = Curve.linear(times, values)
    slopes = np.pad(line.coefficients[:, 1] / np.diff(times)[:, None], ((1, 1), (0, 0)))
    bends = np.abs(np.diff(slopes, axis=0)) > 1e-11 * np.abs(slopes[1:])
    return times, line.coefficients, times[bends.any(axis=1)]


def _cubic(times: Array, values: Array) -> tuple[Array, Array, Array]:
    widths = (times[1:] - times[:-1])[:, None]
    rises = values[1:] - values[:-1]
    slopes = _spline_slopes(widths[:, 0], rises / widths)
    first, last, coefficients = slopes[:-1] * widths, slopes[1:] * widths, np.empty((len(widths), 4, values.shape[1]))
    coefficients[:, 0], coefficients[:, 1], coefficients[:, 3] = values[:-1], first, first + last - 2 * rises
    coefficients[:, 2] = rises - first - coefficients[:, 3]
    return times, coefficients, times[[0, -1]]


def _spline_slopes(h: Array, secants: Array) -> Array:
    """De Boor's tridiagonal system. SciPy's CubicSpline spends ten times as long on its checks, in every solve."""
    if len(h) < 3:  # A line, or a parabola.
        bend = (secants[-1] - secants[0]) / h.sum()
        return np.array([secants[0] - bend * h[0], secants[0] + bend * h[0], secants[-1] + bend * h[-1]])[: len(h) + 1]
    right, (first, last) = np.empty((len(h) + 1, secants.shape[1])), (h[0] + h[1], h[-2] + h[-1])
    right[1:-1] = 3 * (h[1:, None] * secants[:-1] + h[:-1, None] * secants[1:])
    right[0] = ((h[0] + 2 * first) * h[1] * secants[0] + h[0] ** 2 * secants[1]) / first
    right[-1] = (h[-1] ** 2 * secants[-2] + (2 * last + h[-1]) * h[-2] * secants[-1]) / last
    diagonal = np.concatenate([h[1:2], 2 * (h[:-1] + h[1:]), h[-2:-1]])
    return dgtsv(np.append(h[1:], last), diagonal, np.append(first, h[:-1]), right)[3] if right.size else right


_JOINS = {"linear": _linear, "cubic": _cubic}
