"""The paper's Algorithm 2, with constraints: a line-search SQP method whose iterates are trajectories."""

from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.accuracy import Accuracy, tighten
from casadi_fim.control.descent.candidate import Candidate, Duals
from casadi_fim.control.descent.convergence import Figures, convergence_check
from casadi_fim.control.descent.history import History
from casadi_fim.control.descent.line_search import Trial, line_search, take_step
from casadi_fim.control.descent.refinement import fit_meshes, with_fitting_grids
from casadi_fim.control.descent.search_step import SearchStep, search_step, with_less_regularisation
from casadi_fim.control.descent.smoothing import loss_of_maxima, loss_of_softening, sharpen
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.status import Status, Stop
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

NEEDS_RESTORATION = Stop(Status.INFEASIBLE, "No step brings the constraints closer.")
_UNBOUNDED = Stop(
    Status.UNBOUNDED, "The cost falls without end. Give input_bounds, a running_cost, or a range for each Free."
)


def descend(state: SolverState, accuracy: Accuracy, history: History) -> Candidate | Stop:
    """The converged result, or else why there is none. Raises CutShortError and IntegrationError."""
    while True:
        # The direction that minimises the quadratic model, within the linearised dynamics and constraints.
        step = search_step(state, accuracy.tolerance(state))
        if _is_locally_infeasible(state, step):
            return NEEDS_RESTORATION

        # When little is left to gain, make the problem more exact, or else stop.
        accuracy.fit_passes(state, step)
        if sharpen(state, step, accuracy.tolerance(state)):
            continue
        if accuracy.is_review_due(state, step):
            if step.optimality_error <= tuning.DISCRETISATION_SLACK * accuracy.tolerance(state):
                step = with_less_regularisation(state, step, accuracy.tolerance(state))
            if accuracy.refine(state, step):
                continue
            if result := _converged(state, step, accuracy):
                return result
            if state.qp_solution is None:
                continue

        # Armijo's search, on the projections of steps along the direction.
        trial, between_nodes = line_search(state, step)
        if trial is not None:
            take_step(state, step, trial)
            history.record(state, step, trial)
            fit_meshes(state, between_nodes, check_growth=trial.size < tuning.SHORT_STEP)
            stop = _after_step(state, step, trial, accuracy)
        elif state.qp_solution is None or fit_meshes(state, between_nodes, check_growth=True):
            continue
        else:
            stop = _after_failure(state, step, accuracy)
        if stop:
            return stop


def _is_locally_infeasible(state: SolverState, step: SearchStep) -> bool:
    """Even a penalty that leaves the cost no say gets the linearised constraints hardly any closer."""
    penalty = state.penalty
    if state.feasibility.is_acceptable or not penalty.elastic_is_active(step.solution):
        return False
    return penalty.dominates and penalty.progress(step.solution) < tuning.MIN_PROGRESS


def _converged(state: SolverState, step: SearchStep, accuracy: Accuracy) -> Candidate | None:
    """The check is made on the iterate, and then on the result that it would give.

    If only the latter fails, the state moves to tight passes and to cells that fit that result.
    """
    tolerance, scale = accuracy.tolerance(state), state.cost_scale
    hidden = state.hessian.remaining(max(step.merit_decrease, 0.0)) - step.merit_decrease
    if state.failures:  # The regularisation that followed is no reason to believe in less.
        hidden = max(hidden, state.error_at_failure * scale - state.gap - step.merit_decrease)
    error = accuracy.mesh_gain * scale + loss_of_maxima(state) + loss_of_softening(state, step)
    figures = Figures(scale, step.decrease + hidden, step.solution.duality_gap, error, state.feasibility.worst)
    if not convergence_check(figures, tolerance, np.inf):
        return None
    allowed, result = accuracy.mesh_tolerance(state) + 2 * tuning.DISCRETISATION_SLACK * tolerance, Candidate.at(state)
    error += abs(result.iterate.cost.smooth - state.iterate.cost.smooth)
    error += max(result.cost - result.iterate.cost.exact, 0.0)  # What hinges cost between the nodes.
    figures = figures._replace(
        cost_scale=result.cost_scale, discretisation_error=error, violation=result.feasibility.worst
    )
    if convergence_check(figures, (1 + tuning.RESCALING) * tolerance, allowed):
        duals = Duals.at(state, step.solution.multipliers)
        return replace(result, stop=_success(figures, accuracy), is_at_saddle=state.hessian.is_indefinite, duals=duals)
    tighten(state, TIGHT_TOLERANCE)
    state.rescale()
    fit_meshes(state, state.iterate)
    return None


def _success(figures: Figures, accuracy: Accuracy) -> Stop:
    message = f"Converged: the cost could fall by about {figures.remaining_gain:.1g} more, and the limits are met."
    if accuracy.mesh_gain > tuning.SAME_COST:
        share = np.format_float_positional(100 * accuracy.mesh_gain, 1, fractional=False, trim="-")
        message += f" Finer switching would keep paying: about {share}% for twice the detail."
    return Stop(Status.CONVERGED, message)


def _after_step(state: SolverState, step: SearchStep, trial: Trial, accuracy: Accuracy) -> Stop | None:
    gain = trial.size * trial.ratio * step.merit_decrease / state.cost_scale
    accuracy.note_gain(state, gain)
    if gain > accuracy.tolerance(state):
        state.failures = 0
    if trial.size < 1:  # A sum that misses sharp features is rough in the decision, which shows as short steps.
        state.move_to_mesh(with_fitting_grids(state.iterate, accuracy.grid_accuracy(state, step.optimality_error)))
    if state.scaling.sizes.max() > tuning.RUNAWAY * state.first_size:
        return _UNBOUNDED
    is_held_up = trial.size < tuning.MIN_STEP and step.merit.paid > step.merit_decrease / 2
    return NEEDS_RESTORATION if is_held_up and not state.feasibility.is_acceptable else None


def _after_failure(state: SolverState, step: SearchStep, accuracy: Accuracy) -> Stop | None:
    """No step was acceptable: the passes or the model are too rough, or else nothing is left to gain."""
    error, rtol = step.optimality_error, state.iterate.tolerance
    may_be_noise = error < tuning.PASS_ERROR**2 * rtol or state.feasibility.groups.count  # A penalty magnifies it.
    if may_be_noise and tighten(state, rtol / tuning.PASS_ERROR):
        return None
    state.failures += 1
    if state.failures == 1:
        state.error_at_failure = error
        if accuracy.put_down_to_noise(state, error):
            return None
    if state.failures < tuning.MAX_FAILURES:
        state.hessian.increase_regularisation()
        return None
    if not state.feasibility.is_acceptable:
        return NEEDS_RESTORATION
    predicted = state.error_at_failure * state.cost_scale
    return Stop(
        Status.STALLED,
        f"Stalled: no step lowers the cost, though one is predicted to gain {predicted:.1g}. Smooth any abs(), sign() "
        "or if_else() in the model and the costs; if the motion is chaotic, limit the input or shorten the experiment.",
    )
