"""Factorisations for every step of a fit. On a few parameters NumPy's own checks take longer than LAPACK does."""

import functools

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesdd

from casadi_fim.numerics.values.arrays import Array, Mask

_SMALL = 4000  # Entries.


def triangle(rows: Array, always: bool = False) -> Array:
    """No more rows than columns, with the same products between the columns. Upper triangular if `always`."""
    if len(rows) <= rows.shape[1] and not always:
        return rows
    if not 0 < rows.size < _SMALL:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    packed = dgeqrf(rows)[0][: rows.shape[1]]
    return packed * _upper(*packed.shape)


@functools.cache
def _upper(rows: int, columns: int) -> Mask:
    return np.triu(np.ones((rows, columns), bool))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    if 0 < matrix.size < _SMALL:
        left, values, right, failed = dgesdd(matrix, full_matrices=False)
        if not failed:
            return left, values, right
    return np.linalg.svd(matrix, full_matrices=False)
