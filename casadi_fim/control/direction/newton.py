"""Hauser's Newton direction: the Hessian of the Lagrangian from CasADi, damped where it is not convex."""

import numpy as np

from casadi_fim.control.direction.feedback import regulator_factors
from casadi_fim.control.direction.interior import Form
from casadi_fim.control.direction.local import Local
from casadi_fim.control.direction.rule import Rule, finite_or_zero, term_weights, with_diagonal
from casadi_fim.control.direction.scales import Scales
from casadi_fim.control.direction.tangent import NODES
from casadi_fim.control.problem.mesh import FRACTIONS
from casadi_fim.numerics.arrays import Array

# The first damping, the least, and the least after a step has proved too long.
_FIRST, _LEAST, _LEAST_AFTER_FAILURE = 1e-2, 1e-9, 1e-5


class Newton(Rule):
    most_growth, knows = 2.5, True

    def __init__(self, states: int) -> None:
        self.tracks, self.damping = states, _FIRST

    def prepare(self, local: Local, scales: Scales, multipliers: Array) -> None:
        super().prepare(local, scales, multipliers)
        self._hessian = np.zeros(local.chain.transitions.shape)
        # What the limits and the checkpoints add to the adjoint pass's costate: under a regulator, if x is unstable.
        terms = local.chain.with_rows_added(local.terms, multipliers)
        costates = local.chain.sweep_back(terms, regulator_factors(local, scales))
        for index, tangent in enumerate(local.tangents):
            cells, equations = local.cells(index), tangent.motions[0].run.equations
            for scenario, gradient in enumerate(local.gradients[index]):
                states = local.slots.states(scenario)
                starts, ends = costates[cells, states] - local.terms[cells, states], costates[cells, states][1:]
                at_nodes = gradient.costates.reshape(len(starts), NODES, -1) + starts[:, None]
                at_nodes[:-1] += FRACTIONS[:, None] * (ends - starts[:-1])[:, None]
                weights = term_weights(local, index, scenario, multipliers, at_nodes)
                hessians = equations.curvatures(self.tracks, True)(*tangent.points(scenario), weights)[0]
                self._hessian[cells] += tangent.curvatures(scenario, finite_or_zero(hessians))

    def form(self) -> Form:
        return Form(with_diagonal(self._hessian, self.damping * self._scales.span * self._scales.stage_metric))

    def bolder(self) -> float:
        return min(self.damping, 100 * _LEAST)

    def stiffen(self) -> None:
        self.damping *= 30 if self.damping < _LEAST_AFTER_FAILURE else 4

    def stepped(self, size: float, ratio: float) -> None:
        if size < 1:
            self.damping = max(self.damping, _LEAST_AFTER_FAILURE) * min(1 / size, 10)
        elif ratio > 0.5:
            self.damping = max(self.damping / (30 if abs(ratio - 1) < 0.1 else 4), _LEAST)
