"""Where in time a solve looks: the input's pieces, and the cells into which they are cut to watch the motion.

A cell has the five nodes of `numerics/cells/collocation.py`. They serve to linearise the dynamics, to integrate
curvatures, and to bound a constrained quantity by its Bernstein coefficients.
"""

import functools
from dataclasses import dataclass, field, fields

import numpy as np

from casadi_fim.control.problem.basis import Basis
from casadi_fim.numerics.cells.collocation import FRACTIONS, NODES, QUADRATURE
from casadi_fim.numerics.cells.survey import CHECKS
from casadi_fim.numerics.values.arrays import Array, Indices, Mask
from casadi_fim.numerics.values.times import union

_MAX_CELLS = 40_000
_NARROWEST_CELL = 1e-9  # Of the duration, and well above the rounding of a time.


@dataclass(frozen=True, eq=False)
class Mesh:
    """`cells` are the edges, which include the basis's breaks.

    `grid` has the edges for the quadrature of a large Gram matrix. `feedback_times` are edges of cells at which the
    passes of an unstable motion are cut, so that no error grows for long.
    """

    basis: Basis
    cells: Array
    grid: Array
    feedback_times: Array = field(default_factory=lambda: np.empty(0))
    cache: dict = field(default_factory=dict, init=False, repr=False)  # What others derive from the mesh alone.

    def __getstate__(self) -> dict:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"cache": {}}

    @staticmethod
    def on(basis: Basis, edges: Array) -> "Mesh":
        cells = joined(basis.breaks, edges)
        return Mesh(basis, cells, cells)

    @functools.cached_property
    def widths(self) -> Array:
        """The end counts as one more cell, of no width, as it may follow a dose."""
        widths = np.zeros(len(self.cells))
        widths[:-1] = self.cells[1:] - self.cells[:-1]
        return widths

    @functools.cached_property
    def points(self) -> Array:
        """Each cell's nodes, and after them all each cell's checks. A last node comes just before any jump there."""
        starts, widths = self.cells[:, None], self.widths[:, None]
        nodes = starts + widths * FRACTIONS
        nodes[:-1, -1] = np.nextafter(self.cells[1:], -np.inf)
        return np.concatenate([nodes, starts[:-1] + widths[:-1] * CHECKS], axis=None)

    @property
    def point_centres(self) -> Array:
        """Of the cell that each of the `points` is in."""
        centres = self.cells + self.widths / 2
        return np.concatenate([centres.repeat(NODES), centres[:-1].repeat(len(CHECKS))])

    @functools.cached_property
    def hinge_weights(self) -> Array:
        """Of each cell's Bernstein coefficients in an integral. The end has a tiny one, as a row needs a price."""
        return np.maximum(self.widths, 1e-12 * self.cells[-1]) / NODES

    @functools.cached_property
    def weights(self) -> Array:
        """Of the nodes in an integral, as (cells, 5)."""
        return self.widths[:, None] * QUADRATURE

    @functools.cached_property
    def pieces(self) -> Indices:
        """The piece that each cell is in."""
        return self.basis.breaks[1:-1].searchsorted(self.cells, "right")

    @functools.cached_property
    def halved(self) -> "Mesh":
        """Refined everywhere."""
        return self.refined(np.ones(len(self.cells) - 1, bool))

    def with_cells_split(self, chosen: Mask) -> "Mesh":
        """Itself if that cannot be done."""
        cells = halved(self.cells, chosen)
        return self if len(cells) == len(self.cells) else Mesh(self.basis, cells, self.grid, self.feedback_times)

    def refined(self, chosen: Mask) -> "Mesh":
        """With the chosen cells halved, and each half a piece of the input where that is a spline."""
        if self.basis.stepwise:
            return self.with_cells_split(chosen)
        starts, ends = self.cells[:-1][chosen], self.cells[1:][chosen]
        if (
            basis := self.basis.with_breaks(np.concatenate([starts, starts + (ends - starts) / 2, ends]))
        ) is self.basis:
            return self.with_cells_split(chosen)
        cells = halved(self.cells, chosen)
        return Mesh(basis, union(cells, basis.breaks), self.grid, self.feedback_times)


def halved(edges: Array, chosen: Mask) -> Array:
    widths = edges[1:] - edges[:-1]
    middles = (edges[:-1] + widths / 2)[chosen & (widths > 2 * _NARROWEST_CELL * edges[-1])]
    return edges if len(edges) + len(middles) > _MAX_CELLS else np.sort(np.concatenate([edges, middles]))


def joined(edges: Array, others: Array) -> Array:
    """`edges`, and those of `others` that differ from them by more than rounding."""
    after = edges[1:-1].searchsorted(others)
    distances = np.minimum(others - edges[after], edges[after + 1] - others)
    return union(edges, others[distances > 1e-13 * edges[-1]])


def largest_shares(shares: Array, *covered: float) -> list[Mask]:
    """For each fraction, the fewest entries that make up so much of the sum."""
    ranked = np.sort(shares)[::-1]
    sums = ranked.cumsum()
    return [shares >= ranked[sums[:-1].searchsorted(fraction * sums[-1])] for fraction in covered]
