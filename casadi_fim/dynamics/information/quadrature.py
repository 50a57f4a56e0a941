"""The integral of R'R over a stored motion, with its error controlled and a matrix product for each batch of times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.approximation import split
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# The 4-point Lobatto rule and its 7-point Kronrod extension (Gander and Gautschi, BIT 40, 2000), on [0, 1]. Nodes at
# the ends leave a jump nowhere to hide; they are drawn in by a hair, so that each piece reads its own side of a break.
_NODES = (1 + np.array([-1 + 1e-9, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1 - 1e-9])) / 2
_WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_ERROR_WEIGHTS = _WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12
# For each piece, relative to the whole diagonal entry. It bounds the lower rule's error; the higher one is used.
_TOLERANCE = 1e-9
# A sensitivity this far below the largest, or below 1, may be rounding noise, which no refinement resolves.
FAINT = 1e-8
_NARROWEST = 1e-13
_MOST_ADDED_PIECES = 400_000
_NUMBERS_AT_ONCE = 2_000_000


class Terms(NamedTuple):
    """What some moments add to the information, with their time weights in it."""

    rows: Array  # (times, rows, parameters)
    remainder: Array | None  # (times, parameters, parameters)

    def total(self, weights: Array) -> Array:
        rows = (self.rows * np.sqrt(weights)[:, None, None]).reshape(-1, self.rows.shape[2])
        return rows.T @ rows + (0.0 if self.remainder is None else np.tensordot(weights, self.remainder, 1))

    def diagonals(self) -> Array:
        squares = np.einsum("trp,trp->tp", self.rows, self.rows)
        return squares if self.remainder is None else squares + np.einsum("tpp->tp", self.remainder)


def integrate(terms: Callable[[Array], Terms], breaks: Array, parameters: Array, width: int) -> Array:
    """`terms` gives `width` numbers for each time, and is smooth between `breaks` but for what refinement finds."""
    starts, ends, units = breaks[:-1], breaks[1:], nonzero_sizes(parameters) ** 2
    matrix, pending, added = np.zeros((len(units), len(units))), np.zeros(len(units)), 0
    while len(starts):
        counts, unresolved = np.empty(len(starts)), np.zeros(len(units))
        batches = -(-len(starts) * len(_NODES) * width // _NUMBERS_AT_ONCE)
        for batch in range(min(batches, len(starts))):
            first, last = starts[batch::batches, None], ends[batch::batches, None]
            lengths = last - first
            times = (first + lengths * _NODES).clip(np.nextafter(first, np.inf), np.nextafter(last, -np.inf))
            found = terms(times.ravel())
            diagonals = found.diagonals().reshape(*times.shape, -1) * lengths[:, :, None]
            parts, errors = _WEIGHTS @ diagonals, np.abs(_ERROR_WEIGHTS @ diagonals)
            if not np.isfinite(parts).all():
                return np.full_like(matrix, np.inf)
            whole = matrix.diagonal() + np.maximum(unresolved + parts.sum(axis=0), pending * (batches > 1))
            # Outputs in tiny units are all faint, so faintness on the absolute scale counts only once refining is slow.
            floor = FAINT**2 * max((whole * units).max(), float(added > len(breaks) + 2000)) / units
            excess = (errors / (_TOLERANCE * whole + floor + 1e-300)).max(axis=1)
            narrow = lengths[:, 0] <= _NARROWEST * breaks[-1]
            if (hopeless := narrow & (excess > _TOLERANCE**-0.5)).any():
                raise _no_integral(first[hopeless][0, 0])
            done = (excess <= 1) | narrow
            matrix += found.total((lengths * _WEIGHTS * done[:, None]).ravel())
            unresolved += parts[~done].sum(axis=0)
            counts[batch::batches] = np.where(done, 0, np.ceil(1.2 * excess ** (1 / 7)).clip(2, 8))
        starts, ends = split(starts[counts > 0], ends[counts > 0], counts[counts > 0])
        pending, added = unresolved, added + len(starts)
        if added > _MOST_ADDED_PIECES + 10 * len(breaks):
            raise _no_integral(starts[0])
    return matrix


def _no_integral(time: float) -> IntegrationError:
    return IntegrationError(
        f"The information's integral does not converge near t = {time:.6g}. Look for an output that is singular there, "
        "or that reaches zero under proportional or log noise: give that Noise a constant deviation too."
    )
