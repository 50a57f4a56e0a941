"""The inputs that a solve searches among: cubic splines on a mesh that it refines, or steps at given times.

Both are B-splines, which stay between their least and greatest coefficient. So bounds on the coefficients hold at
every t. A cubic is smooth enough for CVODES to cross its knots without restarting.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.sampling import basis_at, power_form, refined_spline, sampled, spline_pieces
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, Indices
from casadi_fim.numerics.values.times import union

MAX_PIECES = 6000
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
        self.knots = knots = np.concatenate(
            [breaks[:1]] * (self.order - 1) + [breaks] + [breaks[-1:]] * (self.order - 1), dtype=float
        )
        self.masses = (knots[self.order :] - knots[: -self.order]) / self.order  # The integral of each function.
        self._to_powers = power_form(knots, self.order)
        self.cache: dict = {}  # What others derive from the basis alone.

    def __getstate__(self) -> dict:
        return vars(self) | {"cache": {}}

    @property
    def spans(self) -> Array:
        """A derivative's coefficients are the differences of neighbours over these."""
        return (self.knots[self.order : -1] - self.knots[1 : -self.order]) / 3

    @property
    def centres(self) -> Array:
        knots = self.knots
        return knots[:-1] + self.masses / 2 if self.stepwise else (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3

    def curve(self, coefficients: Array) -> Curve:
        corners = self.breaks[1:-1] if self.stepwise else None
        return Curve(self.breaks, spline_pieces(self._to_powers, coefficients), corners)

    def signal(self, coefficients: Array) -> Signal:
        """The same function as `curve`."""
        if self.stepwise:
            return Signal(self.breaks, np.concatenate([coefficients, coefficients[-1:]]), "hold")
        # A not-a-knot spline has no knot at its second and its last but one time.
        times = union(self.breaks, [self.breaks[0] / 2 + self.breaks[1] / 2, self.breaks[-2] / 2 + self.breaks[-1] / 2])
        return Signal(times, sampled(self.curve(coefficients), times), "cubic")

    def sample(self, times: Array, derivative: bool = False) -> "Samples":
        pieces, values = self.at(times, derivative)
        return Samples(pieces[:, None] + np.arange(self.order), values, self.size)

    def at(self, times: Array, derivative: bool = False) -> tuple[Indices, Array]:
        """The piece that each time is in, and there the values or the slopes of the functions that act on it."""
        return basis_at(self.breaks, self._to_powers, times, derivative)

    def represent(self, moments: Array) -> Array:
        """The coefficients of the function whose integrals against the basis are `moments`."""
        if self.stepwise:
            return moments / self.masses[:, None]
        return dpbtrs(self._gram_factor, moments, lower=True)[0]

    def moments_of(self, coefficients: Array) -> Array:
        """The inverse of `represent`."""
        moments = self._gram[0, :, None] * coefficients
        for offset in range(1, self.order):
            band = self._gram[offset, :-offset, None]
            moments[offset:] += band * coefficients[:-offset]
            moments[:-offset] += band * coefficients[offset:]
        return moments

    def fit(self, function: Callable[[Array], Array], detail: Array) -> Array:
        """The least-squares coefficients for a function that is smooth between the times `detail`."""
        times, weights = gauss_rule(self._cells(detail))
        return self.represent(self.sample(times).gather(function(times) * weights[:, None]))

    def refined_from(self, coarse: "Basis", coefficients: Array) -> Array:
        """The same spline on this basis."""
        return refined_spline(coarse.knots, coefficients, self.knots)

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
            middles = subdivide(basis.breaks, np.array([0.5]))[errors > tolerance**2 / basis.pieces, 0]
            finer = basis.with_breaks(middles) if errors.sum() > tolerance**2 else basis
            if finer is basis:
                return basis, coefficients
            basis = finer

    def with_breaks(self, times: Array) -> "Basis":
        """With those of the times as further breaks that leave no piece too narrow; itself if none does."""
        if self.stepwise:
            return self
        narrowest, times = _NARROWEST_PIECE * self.breaks[-1], union(times)
        after = self.breaks[1:-1].searchsorted(times) + 1
        times = times[np.minimum(times - self.breaks[after - 1], self.breaks[after] - times) > narrowest]
        times = times[np.concatenate([times[:1] > 0, times[1:] - times[:-1] > narrowest])]
        if not len(times) or self.pieces + len(times) > MAX_PIECES:
            return self
        return Basis(np.sort(np.concatenate([self.breaks, times])))

    def _cells(self, detail: Array) -> Array:
        return union(self.breaks, detail.clip(0, self.breaks[-1]))

    @functools.cached_property
    def _gram_factor(self) -> Array:
        return dpbtrf(self._gram, lower=True)[0]

    @functools.cached_property
    def _gram(self) -> Array:
        """The integrals of the functions' products, as the bands from the diagonal down."""
        hilbert = 1 / (np.arange(1, self.order + 1) + np.arange(self.order)[:, None])
        blocks = self._to_powers.transpose(0, 2, 1) @ hilbert @ self._to_powers * np.diff(self.breaks)[:, None, None]
        bands = np.zeros((self.order, self.size))
        for column in range(self.order):
            bands[: self.order - column, column : column + self.pieces] += blocks[:, column:, column].T
        return bands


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
