"""The Riccati sweeps in NumPy: what those of sweeps.c do, and the route for a machine with no compiler."""

import ctypes

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.values.arrays import Array, Indices


class Sweeps:
    """They work in place."""

    def __init__(self, transitions: Array, opened: Indices, jacobian: Array, row_stages: Indices) -> None:
        self._transitions, self._jacobian, self._row_stages = transitions, jacobian, row_stages
        self._kept, self._ends = (transitions.shape[1] - opened).tolist(), opened.cumsum().tolist()

    def factor(self, blocks: Array, diagonal: Array, weights: Array, factors: Array) -> bool:
        """Riccati's recursion, as a Cholesky factorisation from the last variable to the first. True if that fails."""
        order = np.argsort(self._row_stages, kind="stable")
        jacobian, ends = self._jacobian[order], np.searchsorted(self._row_stages[order], np.arange(len(blocks) + 1))
        weighted, value = jacobian * weights[order, None], np.empty((0, 0))
        for k in range(len(blocks) - 1, -1, -1):
            onward, rows, kept = self._transitions[k, : len(value)], slice(ends[k], ends[k + 1]), self._kept[k]
            value = blocks[k] + np.diag(diagonal[k]) + onward.T @ value @ onward + weighted[rows].T @ jacobian[rows]
            if len(own := self._of_stage(factors, k)):
                flipped, failed = dpotrf(value[kept:, kept:][::-1, ::-1])
                if failed or not np.isfinite(flipped).all():
                    return True
                own[:, kept:] = flipped[::-1, ::-1]
                own[:, :kept] = _solve(own[:, kept:], value[kept:, :kept], transposed=True)
                value = value[:kept, :kept] - own[:, :kept].T @ own[:, :kept]
                value = (value + value.T) / 2
        return False

    def sweep_back(self, factors: Array | None, values: Array) -> None:
        """Turns each stage's linear term into that of the cost to go. `factors` also minimise over what is opened."""
        onward = values[0, :0]
        for k in range(len(values) - 1, -1, -1):
            here, kept = values[k], self._kept[k]
            here += self._transitions[k, : len(onward)].T @ onward
            if factors is not None and len(own := self._of_stage(factors, k)):
                here[kept:] = _solve(own[:, kept:], here[kept:], transposed=True)
                here[:kept] -= own[:, :kept].T @ here[kept:]
            onward = here[:kept]

    def sweep_on(self, factors: Array | None, first: int, values: Array) -> None:
        """Adds to each stage from `first` what the one before passes on. `factors` make what is opened respond."""
        for k, here in enumerate(values, first):
            if k > first:
                here += self._transitions[k - 1] @ values[k - 1 - first]
            if factors is not None and len(own := self._of_stage(factors, k)):
                kept = self._kept[k]
                here[kept:] = _solve(own[:, kept:], here[kept:] - own[:, :kept] @ here[:kept])

    def read_rows(self, vectors: Array, values: Array) -> None:
        np.einsum("ij,ij->i", self._jacobian, vectors[self._row_stages], out=values)

    def add_rows(self, weights: Array, vectors: Array) -> None:
        np.add.at(vectors, self._row_stages, self._jacobian * weights[:, None])

    def _of_stage(self, factors: Array, k: int) -> Array:
        return factors[self._ends[k] + self._kept[k] - factors.shape[1] : self._ends[k]]


def _solve(root: Array, right: Array, transposed: bool = False) -> Array:
    return dtrtrs(root, right, lower=True, trans=transposed)[0] if right.size else right


class CompiledSweeps:
    """The same methods, from sweeps.c. `packed` is the structure that its routines take."""

    def __init__(
        self, code: ctypes.CDLL, transitions: Array, opened: Indices, jacobian: Array, stages: Indices
    ) -> None:
        self._code, self._opened, self._stages = code, opened, stages
        # Room for every entry, with its place: memory that is never touched costs nothing.
        self.packed = pointer(np.empty(64 + 5 * transitions.size + 3 * jacobian.size))
        sizes = (len(opened), transitions.shape[1], len(stages))
        code.pack(self.packed, *sizes, pointer(opened), pointer(stages), pointer(transitions), pointer(jacobian))

    def factor(self, blocks: Array, diagonal: Array, weights: Array, factors: Array) -> bool:
        return bool(self._code.factor(self.packed, *map(pointer, (blocks, diagonal, weights, factors))))

    def sweep_back(self, factors: Array | None, values: Array) -> None:
        self._code.sweep_back(
            self.packed, None if factors is None else pointer(factors), values.shape[2], pointer(values)
        )

    def sweep_on(self, factors: Array | None, first: int, values: Array) -> None:
        own = None if factors is None else pointer(factors[self._opened[:first].sum() if first else 0 :])
        self._code.sweep_on(self.packed, own, first, len(values), values.shape[2], pointer(values))

    def read_rows(self, vectors: Array, values: Array) -> None:
        self._code.read_rows(self.packed, pointer(vectors), pointer(values))

    def add_rows(self, weights: Array, vectors: Array) -> None:
        self._code.add_rows(self.packed, pointer(weights), pointer(vectors))
