"""The sweeps in NumPy, for a machine with no compiler. They work in place, as those of sweeps.c do."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from casadi_fim.numerics.values.arrays import Array, Indices


class PlainSweeps:
    def __init__(self, transitions: Array, opened: Indices, slopes: Array, row_stages: Indices) -> None:
        self._transitions, self._slopes, self._row_stages = transitions, slopes, row_stages
        self._kept = (transitions.shape[1] - opened).tolist()

    def factor(self, curvatures: Array, weights: Array, factors: Array) -> bool:
        """Riccati's recursion, as a Cholesky factorisation from the last variable to the first. True if that fails.

        The factor of an opened variable i is in row i of its stage, up to the diagonal.
        """
        order = np.argsort(self._row_stages, kind="stable")
        slopes, ends = self._slopes[order], np.searchsorted(self._row_stages[order], np.arange(len(factors) + 1))
        weighted, width = slopes * weights[order, None], factors.shape[1]
        value = np.empty((0, 0))
        for k in range(len(factors) - 1, -1, -1):
            onward, rows, kept = self._transitions[k, : len(value)], slice(ends[k], ends[k + 1]), self._kept[k]
            value = curvatures[k] + onward.T @ value @ onward + weighted[rows].T @ slopes[rows]
            if kept < width:
                flipped, failed = dpotrf(value[kept:, kept:][::-1, ::-1])
                if failed or not np.isfinite(flipped).all():
                    return True
                root = factors[k, kept:, kept:] = flipped[::-1, ::-1]
                coupling = factors[k, kept:, :kept] = _solve(root, value[kept:, :kept], transposed=True)
                value = value[:kept, :kept] - coupling.T @ coupling
                value = (value + value.T) / 2
        return False

    def sweep_back(self, factors: Array | None, values: Array) -> None:
        """Turns each stage's linear term into that of the cost to go. `factors` also minimise over what is opened."""
        onward = values[0, :0]
        for k in range(len(values) - 1, -1, -1):
            here, kept = values[k], self._kept[k]
            here += self._transitions[k, : len(onward)].T @ onward
            if factors is not None and kept < len(here):
                here[kept:] = _solve(factors[k, kept:, kept:], here[kept:], transposed=True)
                here[:kept] -= factors[k, kept:, :kept].T @ here[kept:]
            onward = here[:kept]

    def sweep_on(self, factors: Array | None, values: Array) -> None:
        """Adds to each stage what the one before passes on. `factors` make what is opened respond to that."""
        for k, (here, kept) in enumerate(zip(values, self._kept, strict=True)):
            if k:
                here += self._transitions[k - 1] @ values[k - 1]
            if factors is not None and kept < len(here):
                here[kept:] = _solve(factors[k, kept:, kept:], here[kept:] - factors[k, kept:, :kept] @ here[:kept])

    def read_rows(self, vectors: Array, values: Array) -> None:
        np.einsum("ij,ij->i", self._slopes, vectors[self._row_stages], out=values)

    def add_rows(self, weights: Array, vectors: Array) -> None:
        np.add.at(vectors, self._row_stages, self._slopes * weights[:, None])


def _solve(root: Array, right: Array, transposed: bool = False) -> Array:
    return dtrtrs(root, right, lower=True, trans=transposed)[0] if right.size else right
