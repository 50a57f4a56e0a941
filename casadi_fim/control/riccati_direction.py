"""The descent direction of the paper's Algorithm 2: the tangent that minimises DJ.zeta + <zeta, zeta> / 2.

The adjoint pass has already reduced DJ.zeta to the integral of g . (v + K z), where K is the projection's gain. So the
linear terms are a = K'g and b = g, whatever costs, samples and constraints g came from.
"""

from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.iterate import Iterate, Space
from casadi_fim.control.problem import Problem
from casadi_fim.control.regulator import cost_curvatures
from casadi_fim.control.riccati import LinearQuadratic, Riccati
from casadi_fim.errors import FimError
from casadi_fim.numerics.approximation import approximate
from casadi_fim.numerics.arrays import Array, symmetric_matrix
from casadi_fim.numerics.curve import Curve

_MOST_STATES = 80
_MOST_PROMISE = 10.0


def checked_weights(problem: Problem, given: Any) -> tuple[Array, Array] | None:
    """Qn on the extended state and Rn. A Qn on the model's states alone is padded with zeros."""
    size, states = problem.equations.size, problem.states
    if size > _MOST_STATES:
        raise FimError(
            f'method="gradient" needs a dense Riccati equation, which is out of reach for {size} extended states. '
            "Use the default method."
        )
    if given is None:
        return None
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise FimError(f"direction_weights must be a pair (Qn, Rn), but is {given!r:.100}.")
    count = states if np.shape(given[0])[:1] == (states,) else size
    q = np.pad(symmetric_matrix(given[0], "Qn", count, definite=False), (0, size - count))
    return q, symmetric_matrix(given[1], "Rn", len(problem.low), definite=True)


class RiccatiDirection:
    """A `DirectionRule`."""

    window = 25  # Steepest descent lingers at a saddle before it slides off.

    def __init__(self, problem: Problem, weights: tuple[Array, Array] | None) -> None:
        self._problem, self._weights = problem, weights
        self._riccati: Riccati = problem.equations.once("riccati", self._build)
        self.first_step = 1.0
        self.walls: list[Array] = []

    def _build(self) -> Riccati:
        *point, w = self._problem.equations.symbols()
        return Riccati(ca.Function("rate", point, [self._problem.equations.rate(*point, ca.DM.zeros(w.shape))]))

    def forget(self) -> bool:
        return False

    def learn(self, step_size: float, step: Array, gradient_change: Array) -> None:
        self.first_step = 2 * step_size

    def transfer(self, old: Basis, new: Basis) -> None:
        """Nothing here depends on the basis."""

    def __call__(self, space: Space, point: Iterate, gradient: Array) -> Array:
        problem, motion, basis = self._problem, point.motions[0], space.basis
        free = space.free(point.coefficients, gradient)
        # The merit may be the cost's logarithm; the paper's weights refer to the cost itself.
        density = basis.curve(basis.represent(gradient * free) / sum(weights.cost for weights in point.score.weights))
        q, r = self._weights or self._cost_weights(space, point)
        linear_terms = self._linear_terms(space, density, len(q))
        task = LinearQuadratic(
            motion.parameters, motion.state, motion.law.feedforward, linear_terms, q, r, 0 * q, problem.duration
        )
        z, v = self._riccati.direction(task)

        def feedforward_change(times: Array) -> Array:
            if space.feedback is None:
                return v(times)
            return v(times) + np.einsum("tij,tj->ti", space.feedback.gain_at(times), z.at(times)[:, : problem.states])

        zeta = basis.fit(feedforward_change, z.breaks[::2]) * free
        # Far from the optimum a unit step promises millions of times the cost, and would land anywhere.
        promise = abs(float(np.vdot(gradient, zeta))) / point.score.unit
        self.first_step = min(self.first_step, _MOST_PROMISE / (promise or 1.0))
        return zeta

    def _cost_weights(self, space: Space, point: Iterate) -> tuple[Array, Array]:
        motion = point.motions[0]
        q, r = cost_curvatures(self._problem, motion.state, motion.law.feedforward)
        r = np.where(r > 0, r, (point.score.cost.magnitude or 1.0) / (self._problem.duration * space.sizes**2))
        return np.diag(np.pad(q, (0, motion.state.channels - len(q)))), np.diag(r)

    def _linear_terms(self, space: Space, density: Curve, size: int) -> Curve:
        feedback = space.feedback
        if feedback is None:
            return Curve(density.breaks, np.pad(density.coefficients, ((0, 0), (0, 0), (size, 0))), density.corners)

        def terms(times: Array) -> Array:
            b = density.at(times)
            a = np.einsum("ti,tij->tj", b, feedback.gain_at(times))
            return np.c_[a, np.zeros((len(times), size - a.shape[1])), b]

        return approximate(terms, density.breaks, 1e-4, "The gradient")
