"""Where in time a solve looks: the input's pieces, and the cells into which they are cut to watch the motion.

A cell has five nodes: its start, and those of the four-stage Radau IIA rule. They serve to linearise the dynamics, to
integrate curvatures, and to bound a limited quantity: a quartic stays below the greatest of its Bernstein coefficients,
and halving a cell only brings those closer to it.
"""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from casadi_fim.control.problem.basis import Basis, Samples
from casadi_fim.numerics.curves.curve import subdivide
from casadi_fim.numerics.values.arrays import Array, Indices, Mask

FRACTIONS = np.r_[0.0, (np.polynomial.legendre.legroots([0, 0, 0, -1, 1])[:-1] + 1) / 2, 1.0]
_POWERS = np.arange(len(FRACTIONS))
# The integral from the start to each later node, given the values at those nodes.
COLLOCATION = FRACTIONS[1:, None] ** _POWERS[1:] / _POWERS[1:] @ np.linalg.inv(FRACTIONS[1:, None] ** _POWERS[:-1])
QUADRATURE = np.r_[0.0, COLLOCATION[-1]]
TO_BERNSTEIN = np.linalg.inv(
    [[math.comb(4, i) * s**i * (1 - s) ** (4 - i) for i in _POWERS.tolist()] for s in FRACTIONS]
)
# About where interpolating at the nodes errs most.
CHECKS = np.array([0.27, 0.61, 0.92])
TO_CHECKS = CHECKS[:, None] ** _POWERS @ np.linalg.inv(FRACTIONS[:, None] ** _POWERS)

_MOST_CELLS = 40_000
_NARROWEST_CELL = 1e-9  # Of the duration, and well above the rounding of a time.


@dataclass(frozen=True, eq=False)
class Mesh:
    """`cells` are the edges, which include the basis's breaks.

    `grid` has the edges for the quadrature of a large Gram matrix. `checkpoints` are edges of cells at which the passes
    of an unstable motion are cut, so that no error grows for long.
    """

    basis: Basis
    cells: Array
    grid: Array
    checkpoints: Array = field(default_factory=lambda: np.empty(0))
    cache: dict = field(default_factory=dict, init=False, repr=False)  # What others derive from the mesh alone.

    def __getstate__(self) -> dict:
        return vars(self) | {"cache": {}}

    @staticmethod
    def on(basis: Basis, edges: Array) -> "Mesh":
        cells = joined(basis.breaks, edges)
        return Mesh(basis, cells, cells)

    @functools.cached_property
    def widths(self) -> Array:
        """The end counts as one more cell, of no width, as it may follow a dose."""
        return np.diff(self.cells, append=self.cells[-1])

    @functools.cached_property
    def nodes(self) -> Array:
        """(cells, 5). A cell's last node comes just before any jump there."""
        nodes = self.cells[:, None] + self.widths[:, None] * FRACTIONS
        nodes[:-1, -1] = np.nextafter(self.cells[1:], -np.inf)
        return nodes

    @functools.cached_property
    def weights(self) -> Array:
        return self.widths[:, None] * QUADRATURE

    @functools.cached_property
    def checks(self) -> Array:
        return subdivide(self.cells, CHECKS)

    @functools.cached_property
    def pieces(self) -> Indices:
        """The piece that each cell is in."""
        return np.searchsorted(self.basis.breaks[1:-1], self.cells, side="right")

    @functools.cached_property
    def at_nodes(self) -> Samples:
        return self.basis.sample(self.nodes.ravel())

    def with_cells_split(self, chosen: Mask) -> "Mesh":
        """Itself if that cannot be done."""
        cells = halved(self.cells, chosen)
        return self if len(cells) == len(self.cells) else replace(self, cells=cells)

    def refined(self, chosen: Mask) -> "Mesh":
        """With the chosen cells halved, and the pieces that they are in."""
        basis = self.basis.split(np.bincount(self.pieces[:-1], chosen, self.basis.pieces) > 0)
        cells = joined(np.union1d(basis.breaks, self.cells), halved(self.cells, chosen))
        return self if len(cells) == len(self.cells) else replace(self, basis=basis, cells=cells)


def halved(edges: Array, chosen: Mask) -> Array:
    widths = np.diff(edges)
    middles = (edges[:-1] + widths / 2)[chosen & (widths > 2 * _NARROWEST_CELL * edges[-1])]
    return edges if len(edges) + len(middles) > _MOST_CELLS else np.sort(np.concatenate([edges, middles]))


def joined(edges: Array, others: Array) -> Array:
    """`edges`, and those of `others` that differ from them by more than rounding."""
    after = np.searchsorted(edges, others).clip(1, len(edges) - 1)
    distances = np.minimum(others - edges[after - 1], edges[after] - others)
    return np.union1d(edges, others[distances > 1e-13 * edges[-1]])


def largest_shares(shares: Array, covered: float) -> Mask:
    """The fewest entries that make up a fraction `covered` of the sum."""
    ranked = np.sort(shares)[::-1]
    return shares >= ranked[min(np.searchsorted(ranked.cumsum(), covered * ranked.sum()), len(ranked) - 1)]
