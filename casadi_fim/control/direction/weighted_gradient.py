"""The direction of the paper's Algorithm 2: the tangent that minimises DJ.zeta + <zeta, zeta> / 2.

The inner product has the weights Qn on the states and Rn on the inputs. The regularisation scales it, which is the
paper's step size, but lets the constraints into the direction at the length that it is taken.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from casadi_fim.control import tuning
from casadi_fim.control.direction.hessian import HessianModel, add_curvature
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.errors import FimError
from casadi_fim.numerics.cells.collocation import Pattern
from casadi_fim.numerics.riccati.interior_point import Hessian
from casadi_fim.numerics.values.arrays import Array, symmetric_matrix

_MAX_STATES = 80  # Past this, a dense Riccati equation takes too long.


class WeightedGradient(HessianModel):
    is_exact = False

    def __init__(self, states: int, weights: tuple[Array, Array] | None) -> None:
        self._weights, self.regularisation, self._least = weights, np.nan, np.inf
        self.state_count = states if weights is None else len(weights[0])

    def prepare(self, linearisation: Linearisation, scaling: Scaling, multipliers: Array) -> None:
        super().prepare(linearisation, scaling, multipliers)
        discretisation, qp, others = linearisation.discretisation, linearisation.qp, scaling.cost_range * scaling.metric
        for index, rollouts in enumerate(linearisation.iterate.rollouts):
            decision, own = rollouts[0].decision, others[discretisation.unknowns[index]]
            own[len(decision.static) : len(own) - len(decision.times)] = 0.0
            q, r = self._weights or self._cost_weights(rollouts[0], scaling.input_sizes[index])
            product = block_diag(q, np.zeros((discretisation.slots.varied,) * 2), r)
            pattern = Pattern.of(ca.Sparsity.dense(*product.shape))
            at_nodes = np.outer(decision.mesh.weights / len(rollouts), product)
            for scenario in range(len(rollouts)):
                add_curvature(self._blocks, linearisation, index, scenario, pattern, at_nodes)
        self._diagonal = discretisation.scattered(others)
        if np.isnan(self.regularisation):
            # Far from the optimum a unit step promises millions of times the cost, and would land anywhere.
            factors = qp.factor(self._blocks, self._diagonal, np.zeros(len(qp.row_stages)))
            halfway = qp.sweep_back(linearisation.gradient, factors).ravel()[qp.unknowns]
            self.regularisation = max(2.0, float(halfway @ halfway) / scaling.cost_range)

    def _cost_weights(self, rollout: Rollout, sizes: Array) -> tuple[Array, Array]:
        """The running cost's mean curvatures."""
        curvatures = np.hsplit(np.nan_to_num(rollout.cost_derivatives[0], posinf=0.0), 2)[1].clip(0).mean(axis=0)
        r = curvatures[len(curvatures) - len(sizes) :]
        r = np.where(r > 0, r, self._scaling.cost_range / (rollout.run.duration * sizes**2))
        return np.diag(curvatures[: self.state_count]), np.diag(r)

    def hessian(self) -> Hessian:
        return Hessian(self.regularisation * self._blocks, self.regularisation * self._diagonal)

    def default_tolerance(self, steps: int) -> float:
        return tuning.TOLERANCE * min(max(steps / tuning.EASY_STEPS, 1.0), tuning.MAX_GRADIENT_EASING)

    def remaining(self, decrease: float) -> float:
        """In a narrow valley the walls set the step size, and the floor may be as flat as the flattest place so far."""
        return decrease * max(self.regularisation / self._least, 1.0)

    def increase_regularisation(self) -> None:
        self.regularisation *= tuning.REGULARISATION_GROWTH

    def reduce_regularisation(self, negligible: float) -> bool:
        return False

    def stepped(self, size: float, ratio: float) -> None:
        """The step that gains half of what its slope promises is the best one, and has a ratio of 1."""
        self._least = min(self._least, self.regularisation / size)
        self.regularisation *= 1 / size if size < 1 else 1 / 2 if ratio > 1 else 3 / 2 if ratio < 1 / 2 else 1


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
    if len(q) > _MAX_STATES:
        raise FimError(f"A Qn on {len(q)} extended states is out of reach. Give one on the model's own states.")
    return q, r
