"""The descent direction: the QP about an iterate, with its penalty steered and its barrier lowered as is due."""

from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.state import SolverState
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.riccati.interior_point import QPSolution, Rows, charges, solve_qp
from casadi_fim.numerics.values.arrays import Array

_MAX_CONVEXIFICATIONS = 60  # Each multiplies the regularisation by ten, so this is the range of any useful number.


class Merit(NamedTuple):
    """What a step has to lower: the cost, plus the `charges` on the rows. Those are `charged` at the iterate.

    `paid` is their part for what the iterate breaks. The cost's hinges are among the rows, and cost `hinges`.
    """

    rows: Rows
    weights: Array
    mu: float
    charged: float
    paid: float
    hinges: float

    def rise(self, cost_change: float, values: Array) -> float:
        return cost_change + charges(values, self.rows, self.weights, self.mu)[0] - self.charged


class SearchStep(NamedTuple):
    """The QP's solution, and the decrease that it predicts: in the merit, and in the cost and the penalty alone.

    `optimality_error` is what may be left to gain, with the barrier's gap, as a share of the cost and the penalty.
    """

    solution: QPSolution
    merit: Merit
    merit_decrease: float
    decrease: float
    optimality_error: float


def search_step(state: SolverState, tolerance: float) -> SearchStep:
    """Raises IntegrationError if there is no direction at all."""
    return _with_lower_barrier(state, _with_steered_penalty(state, solve_step(state)), tolerance)


def with_less_regularisation(state: SolverState, step: SearchStep, tolerance: float) -> SearchStep:
    """So much less that it hides no gain above the tolerance, unless the line search has just called for it."""
    negligible = tolerance * (state.cost_scale + step.merit.paid)
    return solve_step(state) if not state.failures and state.hessian.reduce_regularisation(negligible) else step


def solve_step(state: SolverState) -> SearchStep:
    """At the present penalty and barrier. The Hessian is made convex, so far that the direction leads downhill."""
    linearisation, penalty, mu = state.linearisation, state.penalty, state.mu
    if state.qp_solution is None:
        penalty.prepare(linearisation, state.scaling, state.feasibility)
        state.hessian.prepare(linearisation, state.scaling, state.multipliers)
    rows, start = penalty.rows(), state.qp_solution or state.multipliers
    for _ in range(_MAX_CONVEXIFICATIONS):
        if solution := solve_qp(linearisation.qp, linearisation.gradient, state.hessian.hessian(), rows, mu, start):
            step = _judged(state, rows, solution)
            if step.merit_decrease > 0 or solution.curvature >= 0:
                state.qp_solution = solution
                return step
        state.hessian.convexify()
    raise IntegrationError("No descent direction could be found: the cost's derivatives overflow.")


def _judged(state: SolverState, rows: Rows, solution: QPSolution) -> SearchStep:
    mu, boxes = state.mu, state.linearisation.discretisation.box_rows
    weights = state.penalty.merit_weights(solution, mu)
    merit = Merit(rows, weights, mu, *charges(rows.values, rows, weights, mu))
    # The QP's own slacks are positive, where a difference of its values may round to zero.
    if boxes:
        np.minimum(solution.values[:boxes], -solution.point[1, :boxes], out=solution.values[:boxes])
    charged, paid, hinges = charges(solution.values, rows, weights, mu)
    # A downward curvature is not counted on, so that a decrease means that the direction starts downhill.
    change = solution.slope + max(solution.curvature, 0.0) / 2
    merit_decrease = merit.charged - charged - change
    remaining = state.hessian.remaining(max(merit_decrease, 0.0)) + state.gap
    error = remaining / max(state.cost_scale + merit.paid, 1e-300)
    return SearchStep(solution, merit, merit_decrease, merit.paid - paid + merit.hinges - hinges - change, error)


def _with_steered_penalty(state: SolverState, step: SearchStep) -> SearchStep:
    """It grows until the step removes a share of the linearised violation: after Byrd, Nocedal and Waltz (2008)."""
    penalty = state.penalty
    while penalty.elastic_is_active(step.solution):
        if (before := penalty.progress(step.solution)) >= tuning.MIN_PROGRESS or not penalty.increase():
            break
        state.qp_solution = None
        step = solve_step(state)
        if 0 < before > penalty.progress(step.solution) / 2:  # That is about all that any penalty can get.
            break
    return step


def _with_lower_barrier(state: SolverState, step: SearchStep, tolerance: float) -> SearchStep:
    """It falls once a step gains less than the barrier costs: Fiacco and McCormick's monotone rule, as in Ipopt."""
    worth = state.cost_scale + step.merit.paid
    least = tuning.MIN_GAP * tolerance * (state.cost_scale or worth)
    slowest, fastest = tuning.EXACT_GAP_DECREASE if state.hessian.is_exact else tuning.GAP_DECREASE
    while state.gap > least:
        # At a start next to its bounds, the barrier's own decrease says nothing of how far the optimum is.
        decrease = step.merit_decrease if state.steps else step.decrease
        decrease *= 1.0 if state.hessian.is_exact else tuning.LBFGS_CENTRING
        if state.gap <= min(decrease, state.cost_scale + step.merit.paid):
            break
        wanted = min(max(decrease, state.gap / fastest), state.gap / slowest)
        state.gap = max(min(wanted, state.cost_scale + step.merit.paid), least)
        step = solve_step(state)
    return step
