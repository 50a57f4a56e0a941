"""Hauser's Newton direction: the Hessian of the Lagrangian from CasADi, damped where it is not convex."""

import numpy as np

from casadi_fim.control.direction.feedback import regulator_factors
from casadi_fim.control.direction.interior import Form
from casadi_fim.control.direction.rule import Rule, finite_or_zero, term_weights, with_diagonal
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.linearisation.tangent import NODES
from casadi_fim.control.problem.mesh import FRACTIONS
from casadi_fim.numerics.values.arrays import Array

# The first damping, the least, the least after a step has proved too long, and the most that convexity alone may ask.
_FIRST, _LEAST, _LEAST_AFTER_FAILURE, _MOST_FOR_CONVEXITY = 0.3, 1e-9, 1e-5, 1e-3
_LEAST_MIRRORING = 1 / 64


class Newton(Rule):
    """Where a little damping does not make the model convex, the downward curvatures at the nodes are turned upwards.

    That is done in part, by `mirroring` from 0 to 1, and only when the sweep finds it needed: the dynamics and the
    limits often make a model convex whose nodes are not.
    """

    most_growth, knows = 2.5, True

    def __init__(self, states: int) -> None:
        self.tracks, self.damping, self._mirroring, self._last_mirroring = states, _FIRST, 0.0, 0.0

    @property
    def is_convex(self) -> bool:
        return not self._mirroring

    def prepare(self, local: Local, scales: Scales, multipliers: Array) -> None:
        super().prepare(local, scales, multipliers)
        self._mirroring, self._last_mirroring, self._mirrored = 0.0, self._mirroring, np.empty(0)
        # What the limits and the checkpoints add to the adjoint pass's costate: under a regulator, if x is unstable.
        terms = local.chain.with_rows_added(local.terms, multipliers)
        costates = local.chain.sweep_back(terms, regulator_factors(local, scales))
        self._at_nodes = {}
        for index, tangent in enumerate(local.tangents):
            cells, equations = local.cells(index), tangent.motions[0].run.equations
            for scenario, gradient in enumerate(local.gradients[index]):
                states = local.slots.states(scenario)
                starts, ends = costates[cells, states] - local.terms[cells, states], costates[cells, states][1:]
                at_nodes = (
                    gradient.costate.at(tangent.motions[0].nodes[0]).reshape(len(starts), NODES, -1) + starts[:, None]
                )
                at_nodes[:-1] += FRACTIONS[:, None] * (ends - starts[:-1])[:, None]
                weights = term_weights(local, index, scenario, multipliers, at_nodes)
                hessians = equations.curvatures(local.slots.followed, True)(*tangent.points(scenario), weights)[0]
                self._at_nodes[index, scenario] = finite_or_zero(hessians)
        self._hessian = self._in_stages(self._at_nodes)

    def _in_stages(self, at_nodes: dict[tuple[int, int], Array]) -> Array:
        local, total = self._local, np.zeros(self._local.chain.transitions.shape)
        for (index, scenario), hessians in at_nodes.items():
            total[local.cells(index)] += local.tangents[index].curvatures(scenario, hessians)
        return total

    def form(self) -> Form:
        hessian = self._hessian + self._mirroring * self._mirrored if self._mirroring else self._hessian
        return Form(with_diagonal(hessian, self.damping * self._scales.span * self._scales.stage_metric))

    def convexify(self) -> None:
        if self.damping < _MOST_FOR_CONVEXITY / 10 or self._mirroring == 1:
            self.damping *= 10
            return
        if not self._mirrored.size:
            sizes = {key: self._scales.node_sizes(*key) for key in self._at_nodes}
            self._mirrored = self._in_stages({key: _mirror(own, sizes[key]) for key, own in self._at_nodes.items()})
        self._mirroring = min(max(4 * self._mirroring, self._last_mirroring / 4, _LEAST_MIRRORING), 1.0)

    def bolder(self) -> float:
        return min(self.damping, 100 * _LEAST)

    def stiffen(self) -> None:
        self.damping = 30 * max(self.damping, _LEAST_AFTER_FAILURE)

    def stepped(self, size: float, ratio: float) -> None:
        if size < 1:
            self.damping = max(self.damping, _LEAST_AFTER_FAILURE) * min(1 / size, 10)
        elif ratio > 0.5:
            self.damping = max(self.damping / np.clip(0.5 / (abs(ratio - 1) + 1e-9), 3, 100), _LEAST)


def _mirror(hessians: Array, sizes: Array) -> Array:
    """What turns their negative eigenvalues positive, with the variables in units of their `sizes`."""
    scaling = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(hessians.reshape(-1, *scaling.shape) * scaling)
    return (vectors * (-2 * values.clip(max=0))[:, None]) @ vectors.transpose(0, 2, 1) / scaling
