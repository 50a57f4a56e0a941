"""One look at some quantities on a mesh: how far they go, and how well each cell's quartic follows them.

A quartic stays below the greatest of its Bernstein coefficients, and halving a cell only brings those closer to it.
The values are rows: each cell's nodes, and after them the checks of every cell but the last, which is the end.
"""

import math
from typing import NamedTuple

import numpy as np

from casadi_fim.numerics.cells.collocation import FRACTIONS, NODES
from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.values.arrays import Array

_POWERS = np.arange(NODES)
TO_BERNSTEIN = np.ascontiguousarray(
    np.linalg.inv([[math.comb(4, i) * s**i * (1 - s) ** (4 - i) for i in _POWERS.tolist()] for s in FRACTIONS])
)
CHECKS = np.array([0.27, 0.61, 0.92])  # About where interpolating at the nodes errs most.
TO_POWERS = np.linalg.inv(FRACTIONS[:, None] ** _POWERS)
TO_CHECKS = CHECKS[:, None] ** _POWERS @ TO_POWERS
_RULES = pointer(np.concatenate([TO_BERNSTEIN, TO_CHECKS]))


class Survey(NamedTuple):
    """Lists with an entry for each column. A NaN among the values makes its `highs` NaN, and is otherwise passed over.

    `errors` are the quartics' greatest at the checks. The rest is for the bounded columns alone, less their bounds:
    `coefficients` are Bernstein's, as (columns, cells, 5), and `tops` the greatest of those before the end.
    `close_errors` are the greatest in the cells where they exceed the distance of the top from zero.
    """

    highs: list[float]
    lows: list[float]
    errors: list[float]
    tops: list[float]
    close_errors: list[float]
    coefficients: Array


def survey(values: Array, cells: int, first: int, bounds: Array) -> Survey:
    """The columns from `first` on have `bounds`, as far as there are any."""
    count, bounded = values.shape[1], len(bounds)
    if code := routines.library():
        figures, coefficients = np.empty((5, count)), np.empty((bounded, cells, NODES))
        code.survey(cells, count, first, bounded, _RULES, *map(pointer, (values, bounds, figures, coefficients)))
        highs, lows, errors, tops, close_errors = figures.tolist()
        return Survey(highs, lows, errors, tops[:bounded], close_errors[:bounded], coefficients)
    by_cell, own = interpolation_errors(values, cells), slice(first, first + bounded)
    nodes = values[: NODES * cells].reshape(cells, NODES, count)
    coefficients = np.ascontiguousarray((TO_BERNSTEIN @ (nodes[:, :, own] - bounds)).transpose(2, 0, 1))
    top = np.fmax.reduce(coefficients[:, :-1], axis=2).T
    close = np.where(np.abs(top) < by_cell[:, own], by_cell[:, own], 0.0)
    parts = (np.fmax.reduce(by_cell, initial=0.0), np.fmax.reduce(top, initial=-np.inf), close.max(axis=0))
    return Survey(*extremes(values), *(part.tolist() for part in parts), coefficients)  # type: ignore[call-arg]


def interpolation_errors(values: Array, cells: int) -> Array:
    """The greatest at each cell's checks, as (cells but the end, columns)."""
    nodes = values[: NODES * (cells - 1)].reshape(cells - 1, NODES, -1)
    errors = np.abs(TO_CHECKS @ nodes - values[NODES * cells :].reshape(cells - 1, len(CHECKS), -1))
    return np.fmax(np.fmax(errors[:, 0], errors[:, 1]), errors[:, 2])


def extremes(values: Array) -> tuple[list[float], list[float]]:
    """The `highs` and the `lows` of any rows."""
    if code := routines.library():
        figures = np.empty((2, values.shape[1]))
        code.extremes(*values.shape, pointer(values if values.flags.carray else values.copy()), pointer(figures))
        highs, lows = figures.tolist()
        return highs, lows
    return values.max(axis=0, initial=-np.inf).tolist(), np.fmin.reduce(values, initial=np.inf).tolist()


def magnitudes(values: Array, weights: Array) -> list[float]:
    """The sum of weight * |value| in each column, over the first rows. A value that is not finite counts as zero."""
    if code := routines.library():
        sums = np.empty(values.shape[1])
        code.magnitudes(weights.size, len(sums), pointer(values), pointer(weights), pointer(sums))
        return sums.tolist()
    sizes = np.abs(values[: weights.size])
    return (weights.ravel() @ np.where(sizes < np.inf, sizes, 0.0)).tolist()
