"""The direction of the paper's Algorithm 2: the tangent that minimises DJ.zeta + <zeta, zeta> / 2.

The inner product has the weights Qn on the states and Rn on the inputs. The damping scales it, which is the paper's
step size, but lets the limits into the direction at the length that it is taken.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from casadi_fim.control.direction.interior import Form
from casadi_fim.control.direction.rule import Rule, finite_or_zero, with_diagonal
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.problem.problem import Problem
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, symmetric_matrix

_MOST_STATES = 80  # Past this, a dense Riccati equation takes too long.


class Printed(Rule):
    most_growth = 2.5

    def __init__(self, states: int, weights: tuple[Array, Array] | None) -> None:
        self._weights, self.damping, self._least_damping = weights, np.nan, np.inf
        self.tracks = states if weights is None else len(weights[0])

    def prepare(self, local: Local, scales: Scales, multipliers: Array) -> None:
        super().prepare(local, scales, multipliers)
        product, slots = np.zeros(local.chain.transitions.shape), local.slots
        others = scales.span * scales.metric
        for index, (tangent, own) in enumerate(zip(local.tangents, local.by_run(others), strict=True)):
            plan = tangent.motions[0].plan
            own[len(plan.numbers) : len(own) - len(plan.times)] = 0.0
            q, r = self._weights or self._cost_weights(index)
            at_nodes = (
                plan.mesh.weights[:, :, None, None] / slots.scenarios * block_diag(q, np.zeros((slots.varied,) * 2), r)
            )
            product[local.cells(index)] = sum(
                tangent.curvatures(scenario, at_nodes) for scenario in range(slots.scenarios)
            )
        diagonal = np.zeros(local.terms.shape)
        diagonal.ravel()[local.chain.unknowns] = others
        self._product = with_diagonal(product, diagonal)
        if np.isnan(self.damping):
            # Far from the optimum a unit step promises millions of times the cost, and would land anywhere.
            factors = local.chain.factor(self._product, np.zeros(len(local.values)))
            halfway = local.chain.sweep_back(local.terms, factors).ravel()[local.chain.unknowns]
            self.damping = max(2.0, float(halfway @ halfway) / scales.span)

    def _cost_weights(self, index: int) -> tuple[Array, Array]:
        """The running cost's mean curvatures."""
        motion, sizes = self._local.iterate.motions[index][0], self._scales.input_sizes[index]
        curvatures = finite_or_zero(motion.values.curvatures).clip(0).mean(axis=0)
        r = curvatures[len(curvatures) - len(sizes) :]
        r = np.where(r > 0, r, self._scales.span / (motion.run.duration * sizes**2))
        return np.diag(curvatures[: self.tracks]), np.diag(r)

    def form(self) -> Form:
        return Form(self.damping * self._product)

    def tolerance(self, steps: int) -> float:
        """Each further digit takes a first-order method many times the steps."""
        return 3e-6

    def bolder(self) -> float:
        return self.damping / 30

    @property
    def understatement(self) -> float:
        """In a narrow valley the walls set the damping, and the floor may be as flat as the flattest place so far."""
        return max(self.damping / self._least_damping, 1.0)

    def stepped(self, size: float, ratio: float) -> None:
        self._least_damping = min(self._least_damping, self.damping / size)
        self.damping *= 1 / size if size < 1 else 0.5 if ratio > 1 else 1.5 if ratio < 0.5 else 1.0


def checked_weights(problem: Problem, given: Any) -> tuple[Array, Array] | None:
    """Qn on x, or on the whole extended state; and Rn on the chosen inputs."""
    if given is None:
        return None
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise FimError(f"direction_weights must be a pair (Qn, Rn), but is {given!r:.100}.")
    model, chosen = problem.model, problem.inputs.chosen
    r = symmetric_matrix(given[1], "Rn", model.input_names, definite=True)[np.ix_(chosen, chosen)]
    if isinstance(given[0], dict) or np.shape(given[0])[:1] == (problem.states,):
        return symmetric_matrix(given[0], "Qn", model.state_names, definite=False), r
    present = problem.runs[0].equations.extension.present
    q = symmetric_matrix(given[0], "Qn", len(present), definite=False)[np.ix_(present, present)]
    if len(q) > _MOST_STATES:
        raise FimError(f"A Qn on {len(q)} extended states is out of reach. Give one on the model's own states.")
    return q, r
