"""Making the problem that is solved more exact as the descent nears its end: its passes, meshes and corners."""

import math
from dataclasses import dataclass

from casadi_fim.control import tuning
from casadi_fim.control.descent.error_estimate import estimate_error
from casadi_fim.control.descent.refinement import fit_meshes, with_fitting_grids
from casadi_fim.control.descent.search_step import SearchStep
from casadi_fim.control.descent.smoothing import loss_of_softening, narrow, widen
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE


def first_rtol(problem: Problem) -> float:
    """A design's passes are dear, and its first gains are large. But a path constraint is kept from the start on."""
    return tuning.FIRST_RTOL if problem.gram_cost is None or problem.groups.paths else tuning.DESIGN_RTOL


def _fitting_rtol(state: SolverState, error: float, tolerance: float) -> float:
    """For the passes of a step at that optimality error."""
    iterate, discretisation = state.iterate, state.linearisation.discretisation
    if iterate.problem.groups.paths and discretisation.is_cut:
        return TIGHT_TOLERANCE  # An unstable motion magnifies an error so much that it could hide a violation.
    # At a constraint an error of the pass costs in the first order. A design's passes are too dear for every one.
    if len(discretisation.end_rows) or (iterate.problem.constraints and not iterate.criteria):
        return max(tuning.RTOL_SHARE * error / tuning.PASS_ERROR, TIGHT_TOLERANCE)
    return max(tuning.RTOL_SHARE * error, tolerance / tuning.PASS_ERROR, TIGHT_TOLERANCE)


@dataclass
class Accuracy:
    """The meshes are reviewed once the optimality error is down to `review_at`, or else at step `review_by`.

    `mesh_gain` is what the last review expected of finer ones, as a share of the cost.
    """

    given_tolerance: float | None
    review_at: float = tuning.FIRST_REVIEW
    review_by: int = tuning.PATIENCE
    mesh_gain: float = 0.0
    is_mesh_settled: bool = False
    sliding: float = math.inf  # What steps may still gain before the corners count as too sharp for them.
    noise: float = 0.0  # An optimality error that is too small for the line search to confirm.

    def tolerance(self, state: SolverState) -> float:
        """By default, a small share of what a finer mesh would gain is not worth more steps on this one."""
        default = max(state.hessian.default_tolerance(state.steps), tuning.EASING * self.mesh_gain)
        return max(self.given_tolerance or default, self.noise)

    def mesh_tolerance(self, state: SolverState) -> float:
        """Under bounds alone ever faster switching may gain for ever, at ever more work.

        So a finer mesh has to pay more, once it has far more coefficients than it takes to follow the motion. A
        quasi-Newton model needs many steps on each mesh, and each costs more with the width of a stage.
        """
        rollouts = max(state.iterate.rollouts, key=lambda own: own[0].decision.coefficients.size)
        count, inputs = rollouts[0].decision.coefficients.shape
        work = tuning.NEWTON_WORK if state.hessian.is_exact else tuning.LBFGS_WORK * state.linearisation.qp.shape[1]
        if (excess := work * count * inputs / tuning.FREE_COEFFICIENTS) > 1:
            excess /= max(2 * Spectrum.of(rollouts).pieces * inputs / tuning.FREE_COEFFICIENTS, 1.0)
        slack = tuning.DISCRETISATION_SLACK if len(state.multipliers) else tuning.SMOOTH_DISCRETISATION_SLACK
        tolerance = self.given_tolerance or state.hessian.default_tolerance(state.steps)
        return tolerance * max(slack, tuning.SMOOTH_DISCRETISATION_SLACK * excess**tuning.WORK_EXPONENT)

    def is_review_due(self, state: SolverState, step: SearchStep) -> bool:
        """Too coarse a mesh also slows a descent."""
        return state.steps >= self.review_by or step.optimality_error <= max(self.review_at, self.tolerance(state))

    def note_gain(self, state: SolverState, gain: float) -> None:
        """Of a step, as a share of the cost. What a finer mesh would gain is known only near where it was estimated."""
        self.sliding -= gain
        if self.is_mesh_settled and gain > self.mesh_tolerance(state) * (
            tuning.DOMINANCE if state.hessian.is_exact else 1
        ):
            self.is_mesh_settled = False

    def put_down_to_noise(self, state: SolverState, error: float) -> bool:
        """Once on each mesh, a small error that no step confirms is accepted, like Ipopt's acceptable level."""
        most = tuning.ACCEPTABLE_SLACK * (self.given_tolerance or tuning.TOLERANCE)
        most = max(most, tuning.DOMINANCE * (self.given_tolerance or state.hessian.default_tolerance(state.steps)))
        is_noise = not self.noise and self.tolerance(state) < 2 * error < most
        self.noise = 2 * error if is_noise else self.noise
        return is_noise

    def fit_passes(self, state: SolverState, step: SearchStep) -> None:
        """They tighten as the steps gain less."""
        state.rtol = min(state.rtol, _fitting_rtol(state, step.optimality_error, self.tolerance(state)))

    def grid_accuracy(self, state: SolverState, error: float) -> float:
        return max(min(error, tuning.MAX_GRID_ERROR) / tuning.DISCRETISATION_SLACK, self.tolerance(state))

    def refine(self, state: SolverState, step: SearchStep) -> bool:
        """Moves to finer meshes or to sharper corners, if that is predicted to gain more than steps without."""
        error = step.optimality_error
        self.review_by = state.steps + max(tuning.PATIENCE, state.steps // 2)
        if state.move_to_mesh(with_fitting_grids(state.iterate, self.grid_accuracy(state, error))):
            return True
        is_unchecked = error < tuning.SETTLING and state.unchecked_gain > tuning.FIRST_REVIEW
        if is_unchecked and fit_meshes(state, check_growth=True):
            return True
        if self.sliding < 0 and widen(state):
            self.sliding, self.review_at, self.is_mesh_settled = math.inf, tuning.FIRST_REVIEW, False
            return True
        self.review_at = min(error / tuning.DISCRETISATION_SLACK, self.review_at)
        # A sharp corner hardly slides along a mesh, so it is sharpened only once the mesh loses far less than it does.
        loss = loss_of_softening(state, step) / (state.cost_scale + step.merit.paid)
        loss *= loss > tuning.SMOOTH_DISCRETISATION_SLACK * self.tolerance(state)
        if not (self.is_mesh_settled and error < tuning.FIRST_REVIEW) and self._refine_input(state, step, loss):
            return True
        self.review_at = max(self.review_at, min(loss / tuning.DOMINANCE, error / 2))
        if loss <= tuning.DOMINANCE * error or not narrow(state):
            return False
        self.review_at, self.is_mesh_settled, self.noise = loss / tuning.DISCRETISATION_SLACK, False, 0.0
        self.sliding = tuning.DOMINANCE * loss
        return True

    def _refine_input(self, state: SolverState, step: SearchStep, loss: float) -> bool:
        estimate, error, least = estimate_error(state, step), step.optimality_error, self.mesh_tolerance(state)
        gain = max(estimate.gain, 0.0) / (state.cost_scale + step.merit.paid)
        self.mesh_gain = gain if gain <= least or error <= self.tolerance(state) else 0.0
        self.is_mesh_settled = gain + error <= least and (state.hessian.is_exact or error <= self.tolerance(state))
        is_sure = state.hessian.is_exact and error < tuning.FIRST_REVIEW  # More steps would not change the estimate.
        if gain <= max(least, 0.0 if is_sure else error, loss / tuning.DISCRETISATION_SLACK):
            return False
        # Halving leaves up to a third of what a sharp switch loses, so one that loses much is halved twice.
        is_deep = gain > tuning.DEEP_REFINEMENT * least
        finer = with_fitting_grids(estimate.refined(state.iterate, is_deep), self.grid_accuracy(state, gain))
        if not state.move_to_mesh(finer):
            return False
        self.is_mesh_settled = gain < 2 * least and state.hessian.is_exact
        self.mesh_gain = gain / 2 * self.is_mesh_settled
        self.review_at, self.noise = gain / (tuning.DISCRETISATION_SLACK if is_deep else tuning.DOMINANCE), 0.0
        return True


def tighten(state: SolverState, rtol: float) -> bool:
    """Integrates the iterate again at that tolerance, and all later ones; False if its own is as tight."""
    state.rtol = min(state.rtol, max(rtol, TIGHT_TOLERANCE))
    if (iterate := state.integrated_again(state.rtol, state.project)) is state.iterate:
        return False
    state.move_to(state.linearised(iterate))
    fit_meshes(state, check_growth=True)
    return True
