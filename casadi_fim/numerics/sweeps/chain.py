"""A chain of stages, each with a vector s of one width.

Stage k + 1 gets F[k] s[k], and `opened[k + 1]` unknowns in its last places, where the rows of F[k] are zero. A row is
a linear function of one stage's vector. The quadratic form over the unknowns is

    the sum of s[k]' H[k] s[k] over the stages  +  the sum of weight * row^2  =  |L' unknowns|^2

Stage vectors and linear terms are (stages, width), or (stages, width, columns) for several at once.
"""

import functools

import numpy as np

from casadi_fim.numerics.sweeps import compiled
from casadi_fim.numerics.sweeps.plain import PlainSweeps
from casadi_fim.numerics.values.arrays import Array, Indices


class Chain:
    """The arrays are contiguous, and stay as they are after the first sweep."""

    def __init__(
        self, transitions: Array, opened: Indices, slopes: Array | None = None, row_stages: Indices | None = None
    ) -> None:
        self.transitions, self.opened, self.shape = transitions, opened, transitions.shape[:2]
        self.slopes = np.empty((0, self.shape[1])) if slopes is None else slopes
        self.row_stages = np.empty(0, np.int64) if row_stages is None else row_stages

    @functools.cached_property
    def _sweeps(self) -> PlainSweeps | compiled.CompiledSweeps:
        parts, code = (self.transitions, self.opened, self.slopes, self.row_stages), compiled.library()
        return PlainSweeps(*parts) if code is None else compiled.CompiledSweeps(code, *parts)

    @functools.cached_property
    def unknowns(self) -> Indices:
        """Where the unknowns stand in the flattened stage vectors."""
        return np.flatnonzero(np.arange(self.shape[1], 0, -1) <= self.opened[:, None])

    def factor(self, curvatures: Array, weights: Array) -> Array | None:
        """L, or None if the form is not positive definite."""
        factors = np.empty(curvatures.shape)
        return None if self._sweeps.factor(curvatures, weights, factors) else factors

    def sweep_back(self, terms: Array, factors: Array | None = None) -> Array:
        """The costates of linear terms. At the unknowns they hold the gradient, or with `factors` inv(L) times it."""
        values = terms.copy()
        self._sweeps.sweep_back(factors, values.reshape(*self.shape, -1))
        return values

    def sweep_on(self, entries: Array, places: Indices, factors: Array | None = None) -> Array:
        """The stage vectors when `entries` enter at `places`. With `factors`, the unknowns' are L' times them."""
        values = np.zeros((self.shape[0] * self.shape[1], *entries.shape[1:]))
        values[places] = entries
        self._sweeps.sweep_on(factors, values.reshape(*self.shape, -1))
        return values.reshape(*self.shape, *entries.shape[1:])

    def rows(self, vectors: Array) -> Array:
        values = np.empty(len(self.row_stages))
        self._sweeps.read_rows(vectors, values)
        return values

    def with_rows_added(self, terms: Array, weights: Array) -> Array:
        """Linear terms, plus those of the sum of weight * row."""
        total = terms.copy()
        self._sweeps.add_rows(weights, total)
        return total
