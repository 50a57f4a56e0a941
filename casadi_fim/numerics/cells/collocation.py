"""From derivatives along a trajectory to the stages of a QP, by collocation. collocation.c does the same, compiled.

A cell has five nodes: its start, and those of the four-stage Radau IIA rule, which is of order 7 and stable however
stiff the equations are. Across it, the change z in the states obeys z' = A z + B v. Both z and v are linear in the
cell's vector, which starts with z at the first node. A `map` takes that vector to (z, v) at a node.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.values.arrays import Array

NODES = 5
FRACTIONS = np.r_[0.0, (np.polynomial.legendre.legroots([0, 0, 0, -1, 1])[:-1] + 1) / 2, 1.0]
_POWERS = np.arange(1, NODES)
# The integral from the start to each later node, given the values at those nodes.
TABLEAU = FRACTIONS[1:, None] ** _POWERS / _POWERS @ np.linalg.inv(FRACTIONS[1:, None] ** (_POWERS - 1))
QUADRATURE = np.r_[0.0, TABLEAU[-1]]


class Pattern(NamedTuple):
    """Row i of a sparse matrix has its nonzeros in `columns[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    columns: np.ndarray

    @staticmethod
    def of(sparsity: ca.Sparsity) -> "Pattern":
        """That of the transpose, as CasADi stores by columns."""
        return Pattern(np.array(sparsity.colind(), np.int32), np.array(sparsity.row(), np.int32))

    @staticmethod
    def diagonal(size: int) -> "Pattern":
        return Pattern(np.arange(size + 1, dtype=np.int32), np.arange(size, dtype=np.int32))

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def dense(self, nonzeros: Array, cells: int, width: int) -> Array:
        matrices = np.zeros((cells * NODES, len(self.starts) - 1, width))
        matrices[:, self.rows, self.columns] = nonzeros
        return matrices.reshape(cells, NODES, *matrices.shape[1:])


def collocate(pattern: Pattern, nonzeros: Array, direct: Array, widths: Array, sizes: Array) -> tuple[Array, Array]:
    """The maps, and the gradients in the cell's vector of further terms at each node: both (cells, 5, rows, width).

    `nonzeros` has, for each node, the Jacobian in (z, v) of the rates and then of those terms. `direct` is the maps'
    rows for v, and `sizes` are the states'.
    """
    (cells, _, others, width), states = direct.shape, len(sizes)
    maps = np.empty((cells, NODES, states + others, width))
    if code := routines.library():
        gradients = np.empty((cells, NODES, len(pattern.starts) - 1 - states, width))
        arrays = (TABLEAU, *pattern, nonzeros, direct, widths, sizes, maps, gradients)
        if code.collocate(cells, states, others, gradients.shape[2], width, *map(pointer, arrays)):
            raise MemoryError
        return maps, gradients
    jacobians, count = pattern.dense(nonzeros, cells, states + others), (NODES - 1) * states
    rates, weights = jacobians[:, 1:, :states], widths[:, None, None] * TABLEAU
    coupling = weights[:, :, None, :, None] * rates[:, None, :, :, :states].transpose(0, 1, 3, 2, 4)
    maps[:, :, :states], maps[:, :, states:] = np.eye(states, width), direct
    driven = weights @ (rates[..., states:] @ direct[:, 1:]).reshape(cells, NODES - 1, states * width)
    right = maps[:, 1:, :states].reshape(cells, count, width) + driven.reshape(cells, count, width)
    with np.errstate(all="ignore"):
        solved = np.linalg.solve(np.eye(count) - coupling.reshape(cells, count, count), right)
        maps[:, 1:, :states] = solved.reshape(cells, NODES - 1, states, width)
        return maps, jacobians[:, :, states:] @ maps


def condense(pattern: Pattern, nonzeros: Array, maps: Array) -> Array:
    """The sum over each cell's nodes of map' H map, for symmetric H. An entry that is not finite counts as zero."""
    cells, _, count, width = maps.shape
    if code := routines.library():
        blocks = np.empty((cells, width, width))
        if code.condense(cells, count, width, *map(pointer, (*pattern, nonzeros, maps, blocks))):
            raise MemoryError
        return blocks
    pushed = pattern.dense(np.where(np.isfinite(nonzeros), nonzeros, 0.0), cells, count) @ maps
    return maps.reshape(cells, -1, width).transpose(0, 2, 1) @ pushed.reshape(cells, -1, width)
