"""Putting one trajectory's terms in their places in a stagewise QP, and fetching their multipliers back.

At each node the terms are: the running cost, the integrands that are constrained, the path quantities, the final costs,
and the final quantities. A final term counts only at its own node, and the first of them at the end.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from casadi_fim.numerics.cells.collocation import FRACTIONS, NODES
from casadi_fim.numerics.cells.survey import TO_BERNSTEIN
from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.values.arrays import Array, Indices

_RULES = pointer(np.concatenate([TO_BERNSTEIN.ravel(), FRACTIONS]))


class Sizes(NamedTuple):
    """The first cell is `stage`, of that `width`. Its followed states start at `slot`, and the integrals come next.

    The first path row is `path_row` and the first integral's `end_row`. Each constraint has rows for all `scenarios`.
    """

    cells: int
    stage: int
    width: int
    slot: int
    states: int
    integrals: int
    paths: int
    costs: int
    finals: int
    path_row: int
    end_row: int
    scenarios: int
    own_width: int


class Placement:
    """`own` are the places of a cell's vector in its stage, `nodes` the final terms', and `weights` the nodes'."""

    def __init__(self, sizes: Sizes, own: Indices, nodes: Indices, weights: Array) -> None:
        self.sizes, self.own, self.nodes, self.weights = sizes, own, nodes, weights
        self.first_final = 1 + sizes.integrals + sizes.paths
        self.packed = _RULES, pointer(np.concatenate([sizes, own, nodes], dtype=np.int64)), pointer(weights)

    @property
    def path_rows(self) -> Indices:
        """As (paths, cells, 5)."""
        s, each = self.sizes, self.sizes.cells * NODES
        return s.path_row + np.arange(s.paths)[:, None, None] * s.scenarios * each + np.arange(each).reshape(-1, NODES)

    @property
    def end_rows(self) -> Indices:
        return self.sizes.end_row + self.sizes.scenarios * np.arange(self.sizes.integrals + self.sizes.finals)


def assemble(
    placement: Placement, maps: Array, terms: Array, share: float, transitions: Array, gradients: Array, jacobian: Array
) -> None:
    """From what `collocate` gives. `gradients` are two: that of `share` times the costs, and its part at instants."""
    if code := routines.library():
        arrays = map(pointer, (maps, terms, transitions, gradients[0], gradients[1], jacobian))
        code.assemble(*placement.packed, maps.shape[2], ctypes.c_double(share), *arrays)
        return
    s, own, first_final = placement.sizes, placement.own, placement.first_final
    inner, first_path = np.arange(s.stage, s.stage + s.cells - 1), 1 + s.integrals
    integrals = np.einsum("cn,cntw->ctw", placement.weights[:-1, 1:], terms[:-1, 1:, :first_path])
    transitions[np.ix_(inner, s.slot + np.arange(s.states), own)] = maps[:-1, -1, : s.states]
    transitions[np.ix_(inner, s.slot + s.states + np.arange(s.integrals), own)] += integrals[:, 1:]
    gradients[0, inner[:, None], own] += share * integrals[:, 0]
    jacobian[placement.path_rows[..., None], own] = TO_BERNSTEIN @ terms[:, :, first_path:first_final].transpose(
        2, 0, 1, 3
    )
    finals = terms.reshape(-1, *terms.shape[2:])[placement.nodes, np.arange(first_final, terms.shape[2])]
    jacobian[placement.end_rows[s.integrals :, None], own] = finals[s.costs :]
    for k, node in enumerate(placement.nodes[: s.costs]):
        gradients[: 1 + (k > 0), s.stage + node // NODES, own] += share * finals[k]


def term_weights(placement: Placement, share: float, multipliers: Array, costates: Array | None = None) -> Array:
    """The Lagrangian's, on the followed rates and on the terms, as (nodes, their count).

    The rates have none without `costates`, which are the stages' and taken to be linear across a cell.
    """
    s, first_final = placement.sizes, placement.sizes.states + placement.first_final
    weights = np.zeros((s.cells * NODES, first_final + s.costs + s.finals))
    if code := routines.library():
        given = None if costates is None else pointer(costates)
        code.term_weights(*placement.packed, ctypes.c_double(share), pointer(multipliers), given, pointer(weights))
        return weights
    quadrature, ends = placement.weights.reshape(-1, 1), multipliers[placement.end_rows]
    if costates is not None:
        edges = costates[s.stage : s.stage + s.cells, None, s.slot : s.slot + s.states]
        within = edges[:-1] + FRACTIONS[:, None] * (edges[1:] - edges[:-1])
        weights[:-NODES, : s.states] = quadrature[:-NODES] * within.reshape(len(weights) - NODES, s.states)
    weights[:, s.states : s.states + 1 + s.integrals] = quadrature * np.append(share, ends[: s.integrals])
    at_nodes = multipliers[placement.path_rows] @ TO_BERNSTEIN
    weights[:, first_final - s.paths : first_final] = at_nodes.reshape(s.paths, len(weights)).T
    weights[placement.nodes, np.arange(first_final, weights.shape[1])] = np.append(
        [share] * s.costs, ends[s.integrals :]
    )
    return weights
