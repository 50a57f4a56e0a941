"""The inputs that a solve searches among: cubic splines on a mesh that it refines, or steps at given times.

Both are B-splines, which stay between their least and greatest coefficient. So bounds on the coefficients hold at
every t. A cubic is smooth enough for CVODES to cross its knots without restarting.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, Indices, Mask

MOST_PIECES = 6000
_NARROWEST_PIECE = 1e-6  # Of the duration.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def gauss_rule(cells: Array) -> tuple[Array, Array]:
    """Times and weights that integrate exactly what is of degree 7 or less on each cell."""
    return subdivide(cells, (_GAUSS_NODES + 1) / 2).ravel(), np.outer(np.diff(cells), _GAUSS_WEIGHTS / 2).ravel()


class Basis:
    """Coefficients are (size, channels). Piece i depends on the `order` coefficients from i on."""

    def __init__(self, breaks: Array, stepwise: bool = False) -> None:
        self.breaks, self.stepwise = breaks, stepwise
        self.order = 1 if stepwise else 4
        self.pieces = len(breaks) - 1
        self.size = self.pieces + self.order - 1
        self.knots = knots = breaks[np.arange(1 - self.order, self.pieces + self.order).clip(0, self.pieces)]
        self.masses = (knots[self.order :] - knots[: -self.order]) / self.order  # The integral of each function.
        # A derivative's coefficients are the differences of neighbours over these spans.
        self.spans = (knots[self.order : -1] - knots[1 : -self.order]) / 3
        self.centres = breaks[:-1] + self.masses / 2 if stepwise else (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        self._windows = np.arange(self.pieces)[:, None] + np.arange(self.order)
        self._to_powers = _power_form(knots, self.order)

    def curve(self, coefficients: Array) -> Curve:
        corners = self.breaks[1:-1] if self.stepwise else None
        return Curve(self.breaks, self._to_powers @ coefficients[self._windows], corners)

    def signal(self, coefficients: Array) -> Signal:
        """The same function as `curve`."""
        if self.stepwise:
            return Signal(self.breaks, np.r_[coefficients, coefficients[-1:]], "hold")
        # A not-a-knot spline has no knot at its second and its last but one time.
        times = np.union1d(self.breaks, [self.breaks[:2].mean(), self.breaks[-2:].mean()])
        return Signal(times, self.curve(coefficients).at(times), "cubic")

    def sample(self, times: Array, derivative: bool = False) -> "Samples":
        piece = np.searchsorted(self.breaks[1:-1], times, side="right")
        width = np.diff(self.breaks)[piece]
        powers = np.vander((times - self.breaks[piece]) / width, self.order, increasing=True)
        if derivative:
            powers = np.roll(powers, 1, axis=1) * np.arange(self.order) / width[:, None]
        return Samples(self._windows[piece], np.einsum("tk,tkj->tj", powers, self._to_powers[piece]), self.size)

    def represent(self, moments: Array) -> Array:
        """The coefficients of the function whose integrals against the basis are `moments`."""
        if self.stepwise:
            return moments / self.masses[:, None]
        return dpbtrs(self._gram_factor, moments, lower=True)[0]

    def moments(self, function: Callable[[Array], Array], detail: Array) -> Array:
        """The integrals against the basis of a function that is smooth between the times `detail`."""
        times, weights = gauss_rule(self._cells(detail))
        return self.sample(times).gather(function(times) * weights[:, None])

    def fit(self, function: Callable[[Array], Array], detail: Array) -> Array:
        """The least-squares coefficients."""
        return self.represent(self.moments(function, detail))

    def refined_from(self, coarse: "Basis", coefficients: Array) -> Array:
        """The same spline on this basis, by the Oslo algorithm: its means keep within any bounds, rounding aside."""
        first = np.searchsorted(coarse.breaks[1:-1], self.knots[: self.size], side="right")
        values = coefficients[first[:, None] + np.arange(4)]
        for level in (3, 2, 1):
            places = first[:, None] + np.arange(4 - level, 4)
            left, right = coarse.knots[places], coarse.knots[places + level]
            shares = (self.knots[level : level + self.size, None] - left) / (right - left)
            values = values[:, :-1] + shares[:, :, None] * np.diff(values, axis=1)
        return values[:, 0].clip(coefficients.min(axis=0), coefficients.max(axis=0))

    def following(self, function: Callable[[Array], Array], detail: Array, tolerance: float) -> tuple["Basis", Array]:
        """A refinement, and the fit on it, whose RMS error is `tolerance` times the function's RMS variation."""
        basis = self
        while True:
            times, weights = gauss_rule(basis._cells(detail))
            values, samples = function(times), basis.sample(times)
            coefficients = basis.represent(samples.gather(values * weights[:, None]))
            variation = weights @ (values - values[0]) ** 2 + 1e-12 * weights @ values**2 + 1e-300
            squares = weights * ((samples.spread(coefficients) - values) ** 2 / variation).sum(axis=1)
            errors = np.bincount(samples.indices[:, 0], squares, basis.pieces)
            finer = basis.split(errors > tolerance**2 / basis.pieces) if errors.sum() > tolerance**2 else basis
            if finer is basis:
                return basis, coefficients
            basis = finer

    def split(self, chosen: Mask) -> "Basis":
        """With the chosen pieces halved; itself if that cannot be done."""
        widths = np.diff(self.breaks)
        middles = (self.breaks[:-1] + widths / 2)[chosen & (widths > 2 * _NARROWEST_PIECE * self.breaks[-1])]
        if self.stepwise or not len(middles) or self.pieces + len(middles) > MOST_PIECES:
            return self
        return Basis(np.sort(np.concatenate([self.breaks, middles])))

    def _cells(self, detail: Array) -> Array:
        return np.union1d(self.breaks, detail.clip(0, self.breaks[-1]))

    @functools.cached_property
    def _gram_factor(self) -> Array:
        hilbert = 1 / (np.arange(1, self.order + 1) + np.arange(self.order)[:, None])
        blocks = self._to_powers.transpose(0, 2, 1) @ hilbert @ self._to_powers * np.diff(self.breaks)[:, None, None]
        bands = np.zeros((self.order, self.size))
        for column in range(self.order):
            bands[: self.order - column, column : column + self.pieces] += blocks[:, column:, column].T
        return dpbtrf(bands, lower=True)[0]


class Samples:
    """The basis functions at some times, as a sparse (times, size) matrix: row t holds `values[t]` at `indices[t]`."""

    def __init__(self, indices: Indices, values: Array, size: int) -> None:
        self.indices, self.values, self._size = indices, values, size

    def spread(self, coefficients: Array) -> Array:
        return (self.values[:, None] @ coefficients[self.indices])[:, 0]

    def gather(self, rows: Array) -> Array:
        """The transpose of `spread`."""
        count = rows.shape[1]
        places = self.indices[:, :, None] * count + np.arange(count)
        sums = np.bincount(places.ravel(), (self.values[:, :, None] * rows[:, None]).ravel(), self._size * count)
        return np.asarray(sums, float).reshape(self._size, count)


def _power_form(knots: Array, order: int) -> Array:
    """(pieces, power, function): the Cox-de Boor recursion, on polynomials in each piece's own time s."""
    left = np.arange(order - 1, len(knots) - order)[:, None]
    start, width = knots[left], knots[left + 1] - knots[left]
    functions = np.ones((len(left), 1, 1))
    for degree in range(1, order):
        first = left - np.arange(degree - 1, -1, -1)
        support = knots[first + degree] - knots[first]
        rising = np.zeros((len(left), degree + 1, degree))
        rising[:, :-1] = functions * ((start - knots[first]) / support)[:, None]
        rising[:, 1:] += functions * (width / support)[:, None]
        raised = np.zeros((len(left), degree + 1, degree + 1))
        raised[:, :-1, :-1] = functions
        raised[:, :, :-1] -= rising
        raised[:, :, 1:] += rising
        functions = raised
    return functions
