"""The linear constraints of a stagewise QP. Every stage has a vector s, all of one width.

Stage k + 1 gets F[k] s[k], and `opened[k + 1]` unknowns in its last places, where the rows of F[k] are zero. A row of
the Jacobian is a linear function of one stage's vector. The quadratic form over the unknowns is

    the sum of s[k]' H[k] s[k] over the stages  +  the sum of weight * row^2  =  |L' unknowns|^2

Stage vectors and gradients are (stages, width), or (stages, width, columns) for several at once.
"""

import numpy as np

from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.riccati.sweeps import CompiledSweeps, Sweeps
from casadi_fim.numerics.values.arrays import Array, Indices


def opened_places(opened: Indices, width: int) -> Indices:
    return np.flatnonzero(np.arange(width, 0, -1) <= opened[:, None])


class StagewiseQP:
    """The arrays are contiguous, and must not change afterwards. `unknowns` are places in the flat stage vectors."""

    def __init__(
        self, transitions: Array, opened: Indices, jacobian: Array, row_stages: Indices, unknowns: Indices | None = None
    ) -> None:
        self.transitions, self.opened, self.shape = transitions, opened, transitions.shape[:2]
        self.jacobian, self.row_stages = jacobian, row_stages
        self.unknowns = opened_places(opened, self.shape[1]) if unknowns is None else unknowns
        parts, code = (transitions, opened, jacobian, row_stages), routines.library()
        self.sweeps = Sweeps(*parts) if code is None else CompiledSweeps(code, *parts)

    def factor(self, blocks: Array, diagonal: Array, weights: Array) -> Array | None:
        """L, as a row for each unknown, given H as blocks plus a diagonal. None if the form is not positive."""
        factors = np.empty((len(self.unknowns), self.shape[1]))
        return None if self.sweeps.factor(blocks, diagonal, weights, factors) else factors

    def sweep_back(self, gradient: Array, factors: Array | None = None) -> Array:
        """The costates. At the unknowns they hold the reduced gradient, or with `factors` inv(L) times it."""
        values = gradient.copy()
        self.sweeps.sweep_back(factors, values.reshape(*self.shape, -1))
        return values

    def sweep_on(self, entries: Array, places: Indices, factors: Array | None = None) -> Array:
        """The stage vectors when `entries` enter at `places`. With `factors`, the unknowns' are L' times them."""
        values = np.zeros((self.shape[0] * self.shape[1], *entries.shape[1:]))
        values[places] = entries
        self.sweeps.sweep_on(factors, 0, values.reshape(*self.shape, -1))
        return values.reshape(*self.shape, *entries.shape[1:])

    def response(self, deviation: Array, stages: range, factors: Array) -> Array:
        """The vectors of those stages under the feedback in `factors`, when the first one deviates by so much."""
        values = np.zeros((len(stages), self.shape[1], 1))
        kept = self.shape[1] - self.opened[stages.start]
        values[0, :kept, 0] = deviation[:kept]
        self.sweeps.sweep_on(factors, stages.start, values)
        return values[:, :, 0]

    def rows(self, vectors: Array) -> Array:
        values = np.empty(len(self.row_stages))
        self.sweeps.read_rows(vectors, values)
        return values

    def with_rows_added(self, gradient: Array, weights: Array) -> Array:
        """That gradient, plus the gradient of the sum of weight * row."""
        total = gradient.copy()
        self.sweeps.add_rows(weights, total)
        return total
