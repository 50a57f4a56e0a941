"""The restoration phase: with the cost set aside, Levenberg-Marquardt steps lower the squared violations."""

import contextlib
from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.accuracy import tighten
from casadi_fim.control.descent.error_estimate import estimate_error
from casadi_fim.control.descent.first_projection import inside, rolled_out
from casadi_fim.control.descent.history import History
from casadi_fim.control.descent.line_search import line_search, take_step
from casadi_fim.control.descent.refinement import fit_meshes
from casadi_fim.control.descent.search_step import SearchStep, search_step, with_less_regularisation
from casadi_fim.control.descent.smoothing import narrow
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.direction.penalty import SquaredViolation
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array


def restore(state: SolverState, history: History, relax_path_constraints: bool = False) -> SolverState:
    """A state within the constraints, or else the closest one found. Raises CutShortError and IntegrationError.

    The violation often has a local minimum at too short a duration, so one that is free is tried ever longer.
    """

    def from_there(iterate: Iterate) -> SolverState:
        own = restoration_state(iterate, state.input_sizes, state.project, state.hessian, relax_path_constraints)
        if (shortfall := _shortfall(own)) > tuning.MAX_SHORTFALL:  # The sizes of a still input are mere guesses.
            sizes = [np.minimum(shortfall * each, iterate.problem.inputs.half_ranges) for each in state.input_sizes]
            own = restoration_state(iterate, sizes, state.project, state.hessian, relax_path_constraints)
        return least_violation(own, history)

    best = last = from_there(state.iterate)
    for count in range(1, tuning.MAX_LENGTHENINGS + 1):
        if best.feasibility.is_acceptable:
            break
        with contextlib.suppress(FimError):
            if (longer := _lengthened(last, tuning.LENGTHENING**count)) is None:
                break
            last = from_there(longer)
            best = last if last.feasibility.worst < best.feasibility.worst else best
    # A ramp is on the safe side of its jump, so a wide one may be what keeps the constraints out of reach.
    while state.iterate.problem.formulation.ramps and best.iterate.smoothing.softness > tuning.STEEP_RAMP:
        if best.feasibility.is_acceptable or not narrow(best):
            break
        best = from_there(best.iterate)
    return best


def restoration_state(
    iterate: Iterate, sizes: list[Array], project: Projector, like: HessianModel, relax_path_constraints: bool = False
) -> SolverState:
    """It follows the same states as a descent with that Hessian. Raises IntegrationError."""
    hessian = HessianModel(like.state_count)
    hessian.max_growth = like.max_growth
    return SolverState.at(iterate, sizes, project, hessian, SquaredViolation(relax_path_constraints), has_cost=False)


def least_violation(state: SolverState, history: History | None, max_steps: float = float("inf")) -> SolverState:
    """Moves the state until it meets the constraints, or is at a stationary point of their violation."""
    violations: list[float] = []
    while state.feasibility.worst > tuning.FEASIBILITY_AIM and state.steps < max_steps:
        step = search_step(state, tuning.STATIONARY)
        if step.optimality_error <= tuning.STATIONARY:
            step = with_less_regularisation(state, step, tuning.STATIONARY)
        violations.append(step.merit.paid)
        earlier = violations[-tuning.PATIENCE - 1 : -tuning.PATIENCE]
        # Where only an endless input would meet a constraint, steps gain for ever, but ever less.
        is_slow = bool(earlier) and step.merit.paid > (1 - tuning.SLOW_RESTORATION) * earlier[0]
        if step.optimality_error <= tuning.STATIONARY or is_slow or state.failures >= tuning.MAX_FAILURES:
            if not _refine(state, step):
                break
            violations, state.failures = [], 0
            continue
        trial, between_nodes = line_search(state, step)
        if state.qp_solution is None:
            violations = []
            continue
        if trial is not None:
            take_step(state, step, trial)
            state.failures = 0
            if history is not None:
                history.record(state, step, trial)
        if not fit_meshes(state, between_nodes) and trial is None and not tighten(state, 0.0):
            state.failures += 1
            state.hessian.increase_regularisation()
    return state


def _shortfall(state: SolverState) -> float:
    """How many times its reach the nearest broken constraint is away, of those that the unknowns move at all."""
    is_movable = (state.feasibility.over_tolerance > 1) & (state.scaling.reach > 0)
    ratios = state.feasibility.violations[is_movable] / state.scaling.reach[is_movable]
    return min(float(ratios.min()), tuning.RUNAWAY) if len(ratios) else 0.0


def _refine(state: SolverState, step: SearchStep) -> bool:
    """The mesh may be what keeps the constraints out of reach. It is refined only if that is predicted to help."""
    estimate = estimate_error(state, step)
    is_helpful = estimate.gain > max(tuning.MIN_RESTORATION_PROGRESS * step.merit.paid, step.decrease)
    return is_helpful and state.move_to_mesh(estimate.refined(state.iterate, is_deep=True))


def _lengthened(state: SolverState, factor: float) -> Iterate | None:
    """With each free duration at that many times its start, as far as it may go; None if none gets longer."""
    problem, decisions, is_longer = state.iterate.problem, [], False
    for run, decision, sizes in zip(problem.runs, state.iterate.decisions, state.input_sizes, strict=True):
        if (place := run.choices.time_scale) is not None:
            static, most = decision.static.copy(), run.choices.high[place]
            static[place] = min(max(factor, tuning.LENGTHENING * static[place]), most)
            is_longer |= (
                static[place] > (1 + tuning.MIN_PROGRESS) * decision.static[place]
                and factor < tuning.LENGTHENING * most
            )
            decision = inside(problem, run, replace(decision, static=static), sizes)
        decisions.append(decision)
    return (
        rolled_out(state.iterate, decisions, state.input_sizes, state.project, state.hessian.max_growth)
        if is_longer
        else None
    )
