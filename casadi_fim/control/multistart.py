"""The front of the solver: from the user's start, through one or many descents, to the best decisions."""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.accuracy import first_rtol
from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.descent.first_projection import held_to
from casadi_fim.control.descent.history import Step
from casadi_fim.control.descent.local_solve import BLOW_UP_REMEDY, restored
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.direction.lbfgs import LBFGS
from casadi_fim.control.direction.newton import Newton
from casadi_fim.control.direction.weighted_gradient import WeightedGradient, checked_weights
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.scaling import first_input_sizes
from casadi_fim.control.problem.problem import Problem, require_a_cost
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.results.report import unmet_constraints
from casadi_fim.control.search import Search, Settings, why_infinite
from casadi_fim.control.starts.checks import notice_concave_kinks, require_a_possible_start
from casadi_fim.control.starts.first_mesh import first_iterate
from casadi_fim.control.starts.first_rollout import first_rollout
from casadi_fim.control.starts.perturbation import random_decision
from casadi_fim.control.starts.warm_start import shifted
from casadi_fim.control.status import Status, Stop
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, prepare
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.values.arrays import Array, positive_number, seed_sequence, whole_number
from casadi_fim.numerics.values.sizes import STARTS

METHODS = ("auto", "lbfgs", "gradient")
_AFRESH = "Change them in smaller steps, or solve afresh with a state_guess."


@dataclass(frozen=True)
class Options:
    """The arguments of `optimize` and `design` that say how to search."""

    state_guess: Any
    starts: int
    seed: int | None
    method: str
    direction_weights: Any
    tolerance: float | None
    max_iterations: int
    callback: Callable[[Step], object] | None
    executor: Executor | None


class Outcome(NamedTuple):
    initial: Iterate
    best: Candidate
    start_costs: Array
    settings: Settings


def solve(problem: Problem, options: Options) -> Outcome:
    settings, callback = _settings(problem, options), options.callback
    if callback is not None and not callable(callback):
        raise FimError(f"callback must be a function of one step, but is {callback!r:.80}.")
    count = whole_number(options.starts, "starts", limit=STARTS)
    own, *others = seed_sequence(options.seed).spawn(count)
    _compile(problem, settings.hessian())
    project = Projector(problem)
    given = first_rollout(problem, options.state_guess, project)
    given = given.with_smoothing(smoothing) if (smoothing := given.gauged_smoothing()).gauges else given
    notice_concave_kinks(given)
    sizes = [first_input_sizes(problem, rollouts[0]) for rollouts in given.rollouts]
    initial = Candidate.of(given, sizes, thorough=False)
    require_a_possible_start(initial)
    search, was_met = (
        Search(problem, settings, project, own),
        problem.groups.may_be_hard & (initial.feasibility.over_tolerance <= 1),
    )
    start = first_iterate(
        given, was_met, list(map(Spectrum.of, given.rollouts)), sizes, project, settings.hessian().max_growth
    )
    if initial.feasibility.is_acceptable and np.isfinite(initial.cost) and not Feasibility(start).is_acceptable:
        start = moved.iterate if (moved := restored(start, sizes, project, settings.hessian())) else start
    start = search.informative(start, initial)
    require_a_cost(problem)
    try:
        results: list[Candidate | None] = [first := search.run(start, sizes, callback)]
    except IntegrationError as error:
        raise IntegrationError(f"{error} {BLOW_UP_REMEDY}") from None
    if others and (first.stop.is_final or len(first.history) > settings.max_iterations):
        found = [(decision, own) for decision, own in zip(first.iterate.decisions, first.input_sizes, strict=True)]
        task = functools.partial(_solve_random, problem, settings, start.decisions, start.smoothing, found)
        results += map_tasks(task, others, options.executor, "Starts")
        _replay_steps(results[1:], callback)
    costs = np.array([result.cost if result and result.feasibility.is_acceptable else np.inf for result in results])
    best = _no_worse_than(initial, min(filter(None, results), key=lambda result: result.rank))
    return Outcome(initial.iterate, best, costs, settings)


def solve_again(earlier: Candidate, settings: Settings, problem: Problem, shift: Any) -> Outcome:
    """The `problem` differs from the earlier one only in its numbers."""
    (reference, duals), sizes, project = shifted(earlier, problem, shift), earlier.input_sizes, Projector(problem)
    try:
        initial = Candidate.of(
            held_to(reference, sizes, project, TIGHT_TOLERANCE), sizes, earlier.reach, thorough=False
        )
        require_a_possible_start(initial)
        start = initial.iterate
        if problem.gram_cost is not None:
            start = held_to(start, sizes, project, first_rtol(problem))
        search = Search(problem, settings, project, 0)
        best = _no_worse_than(initial, search.run(search.informative(start, initial), sizes, duals=duals))
    except IntegrationError as error:
        raise IntegrationError(f"The earlier result is no start for these numbers. {error} {_AFRESH}") from None
    costs = np.array([best.cost if best.feasibility.is_acceptable else np.inf])
    return Outcome(initial.iterate, best, costs, settings)


def _compile(problem: Problem, hessian: HessianModel) -> None:
    """What a descent is sure to need, side by side."""
    equations = problem.runs[0].equations
    kernels, batches = [equations.forward], [equations.values, equations.cost_derivatives]
    if isinstance(hessian, Newton):
        every = tuple(range(problem.states))
        batches += [equations.jacobian(every).nonzeros, equations.hessian(every).nonzeros]
    if not (isinstance(hessian, Newton) and problem.runs[0].is_smooth_and_autonomous):
        kernels.append(equations.adjoint)
    prepare(kernels, batches, routines.recipe())


def _settings(problem: Problem, options: Options) -> Settings:
    method = options.method
    if method not in METHODS:
        raise FimError(f"method must be one of {METHODS}, but is {method!r}. The first is Newton's where it can be.")
    if method != "gradient" and options.direction_weights is not None:
        raise FimError(
            'direction_weights are the Qn and Rn of method="gradient"; choose that method or leave them out.'
        )
    hessian: Callable[[], HessianModel] = LBFGS
    if method == "gradient":
        hessian = functools.partial(
            WeightedGradient, problem.states, checked_weights(problem, options.direction_weights)
        )
    elif method == "auto" and problem.gram_cost is None and not problem.worst_case:
        with contextlib.suppress(RuntimeError):  # An embedded function may have no second derivatives.
            problem.runs[0].equations.hessian(tuple(range(problem.states)))
            hessian = functools.partial(Newton, problem.states)
    tolerance = None if options.tolerance is None else positive_number(options.tolerance, "tolerance")
    return Settings(hessian, tolerance, whole_number(options.max_iterations, "max_iterations"))


def _solve_random(
    problem: Problem,
    settings: Settings,
    decisions: list[Decision],
    smoothing: Smoothing,
    found: list[tuple[Decision, Array]],
    seed: np.random.SeedSequence,
) -> Candidate | None:
    sizes, tolerance, generator = [own for _, own in found], first_rtol(problem), np.random.default_rng(seed)
    for _ in range(tuning.RANDOM_TRIES):
        with contextlib.suppress(FimError):
            project, rollouts = Projector(problem), []
            for index, (run, first, (best, own)) in enumerate(zip(problem.runs, decisions, found, strict=True)):
                mesh = replace(first.mesh, feedback_times=np.empty(0))
                coarse = Decision(mesh, best.input.at(mesh.basis.centres), best.static, best.times)
                rollouts.append(
                    project(index, random_decision(problem, run, coarse, own, generator), tolerance, smoothing)
                )
            if np.isfinite((start := Iterate(problem, rollouts, tolerance, smoothing)).criterion.smooth):
                return Search(problem, settings, project, generator).run(start, sizes)
    return None


def _replay_steps(results: list[Candidate | None], callback: Callable[[Step], object] | None) -> None:
    """Other starts may run in other processes, so their steps reach the callback afterwards."""
    if callback is not None:
        with contextlib.suppress(StopIteration):
            for result in filter(None, results):
                for step in result.history:
                    callback(step)


def _no_worse_than(initial: Candidate, best: Candidate) -> Candidate:
    """Raises FimError if the constraints cannot be met."""
    problem = best.iterate.problem
    if np.isfinite(initial.cost) and initial.rank < best.rank:
        initial = Candidate.of(initial.iterate, initial.input_sizes, initial.reach)
    if (
        np.isfinite(initial.cost)
        and initial.feasibility.is_acceptable
        and initial.rank < best.rank
        and problem.allows(initial.iterate.decisions)
    ):
        is_optimal = best.stop.converged and not replace(initial, cost_scale=best.cost_scale).beats(best)
        advice = "" if is_optimal else " Try more starts." if best.stop.converged else f" {best.stop.message}"
        status = Status.STALLED if best.stop.converged and not is_optimal else best.stop.status
        stop = Stop(status, f"No better input than the start was found.{advice}")
        duals = best.duals if is_optimal else None
        return replace(initial, stop=stop, history=best.history, cost_scale=best.cost_scale, duals=duals)
    if best.stop.status is Status.INFEASIBLE and best.feasibility.worst > tuning.ACCEPTABLE_SLACK:
        raise FimError(
            f"{unmet_constraints(best, 'cannot be met')} Relax it or the limits that compete "
            "with it, or allow a longer duration. If it should be possible, try more starts or a state_guess."
        )
    if reason := why_infinite(best.iterate):
        raise FimError(f"The search led to experiments that tell too little. {reason}")
    if not best.feasibility.is_acceptable:
        reason = "" if best.stop.converged else f"{best.stop.message} "
        status = Status.INFEASIBLE if best.stop.converged else best.stop.status
        return replace(best, duals=None, stop=Stop(status, reason + unmet_constraints(best, "is not met")))
    return best
