"""The front of the solver: from the user's start, through one or many descents, to the best decisions."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.accuracy import first_rtol
from casadi_fim.control.descent.candidate import Candidate, Duals
from casadi_fim.control.descent.history import History, Step
from casadi_fim.control.descent.local_solve import BLOW_UP_REMEDY, LocalSolver, Opening, restored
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
from casadi_fim.control.starts.exchange import exchanged
from casadi_fim.control.starts.first_mesh import first_iterate, held_to, inside, rolled_out
from casadi_fim.control.starts.first_rollout import first_rollout
from casadi_fim.control.starts.perturbation import perturbed, random_decision
from casadi_fim.control.starts.replication import replicated
from casadi_fim.control.starts.warm_start import shifted
from casadi_fim.control.status import Status, Stop
from casadi_fim.errors import FimError, FimWarning, IntegrationError
from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, prepare
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.progress import progress
from casadi_fim.numerics.values.arrays import Array, positive_number, seed_sequence, whole_number
from casadi_fim.numerics.values.sizes import STARTS

METHODS = ("auto", "lbfgs", "gradient")
_RETRY_OPENINGS = (Opening.RELAXED_RESTORATION, Opening.RESTORATION)
_UNINFORMATIVE = "The starting input gives no information on some parameter, so the search starts from a perturbed one."
_AFRESH = "Change them in smaller steps, or solve afresh with a state_guess."
_NOT_CONVEX = (
    "A cost has a kink, from fabs, fmax or fmin, at which it is not convex. The search finds a local optimum on one "
    "side of it, so try more starts."
)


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


class Settings(NamedTuple):
    hessian: Callable[[], HessianModel]
    tolerance: float | None
    max_iterations: int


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
    _notice_concave_kinks(given)
    sizes = [first_input_sizes(problem, rollouts[0]) for rollouts in given.rollouts]
    initial = Candidate.of(given, sizes, thorough=False)
    _require_a_possible_start(initial)
    search, was_met = (
        _Search(problem, settings, project, own),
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
        _require_a_possible_start(initial)
        start = initial.iterate
        if problem.gram_cost is not None:
            start = held_to(start, sizes, project, first_rtol(problem))
        search = _Search(problem, settings, project, 0)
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


class _Search:
    """One start. A descent cannot leave a saddle, a dead end of the constraints, or a sample's basin: this can."""

    def __init__(self, problem: Problem, settings: Settings, project: Projector, seed: Any) -> None:
        self._problem, self._settings, self._project, self._seed = problem, settings, project, seed

    @functools.cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def informative(self, start: Iterate, initial: Candidate) -> Iterate:
        """Raises FimError if nothing near the start has a finite cost."""
        problem, sizes = self._problem, initial.input_sizes
        if problem.gram_cost is None or (not _why_infinite(initial.iterate) and np.isfinite(start.criterion.smooth)):
            return start
        found, has_choices = start, any(run.free_times or run.choices.movable.any() for run in problem.runs)
        for attempt in range(3):
            found = self._resampled(found, sizes) if attempt != 1 else self._perturbed(start, sizes) or found
            if found is not start and not _why_infinite(found):
                if not has_choices:
                    warnings.warn(_UNINFORMATIVE, FimWarning, stacklevel=4)
                return found
        # A prediction's variance may be finite only for a singular design, which the descent's stand-in leads to.
        if has_choices and np.isfinite(found.criterion.smooth) and not problem.target:
            return found
        raise FimError(_why_infinite(found) or _why_infinite(initial.iterate))

    def run(
        self,
        start: Iterate,
        sizes: list[Array],
        callback: Callable[[Step], object] | None = None,
        duals: Duals | None = None,
    ) -> Candidate:
        """Raises IntegrationError if the descent cannot begin."""
        with progress("Optimising") as display:
            history = History(self._settings.max_iterations, callback, display)
            self._descend = LocalSolver(self._project, self._settings.hessian, self._settings.tolerance, history)
            if duals is None and _has_twins(start):  # Like experiments would stay alike.
                start = self._perturbed(start, sizes, tuning.NUDGE) or start
            best = self._descend(self._resampled(start, sizes), sizes, duals=duals)
            for amplitude, opening in zip(tuning.RETRY_AMPLITUDES, itertools.cycle(_RETRY_OPENINGS)):
                if best.stop.status is Status.INFEASIBLE and not history.cut_short:
                    best = self._better(best, self._perturbed(start, sizes, amplitude), sizes, opening)
            if best.stop.status is Status.INFEASIBLE and history.cut_short:  # Nothing is impossible until all is tried.
                best = replace(best, stop=history.cut_short)
            is_in_doubt = best.is_at_saddle or _never_moved(best, history)
            if is_in_doubt and best.stop.is_final and best.feasibility.is_acceptable:
                nearby = self._perturbed(best.iterate, best.input_sizes, tuning.SADDLE_PERTURBATION)
                best = self._better(best, nearby, best.input_sizes)
            for _ in range(tuning.MAX_EXCHANGES):
                before = best
                for decisions in self._exchanges(best.iterate) if best.stop.is_final else []:
                    if best is before and not history.cut_short:
                        best = self._better(best, self._at(best.iterate, decisions, best.input_sizes), best.input_sizes)
                if best is before or history.cut_short:
                    break
        return replace(best, history=tuple(history.steps))

    def _exchanges(self, iterate: Iterate) -> list[list[Decision]]:
        if self._problem.gram_cost is None:
            return []
        return [*exchanged(iterate, self._generator)[:3], *replicated(iterate)]

    def _perturbed(self, iterate: Iterate, sizes: list[Array], amplitude: float | None = None) -> Iterate | None:
        return perturbed(iterate, sizes, self._project, self._generator, self._settings.hessian().max_growth, amplitude)

    def _better(
        self, best: Candidate, start: Iterate | None, sizes: list[Array], opening: Opening = Opening.DESCENT
    ) -> Candidate:
        with contextlib.suppress(IntegrationError):
            if start is not None and (other := self._descend(start, sizes, opening)).beats(best):
                return other
        return best

    def _resampled(self, iterate: Iterate, sizes: list[Array]) -> Iterate:
        for decisions in exchanged(iterate, self._generator)[:1] if self._problem.gram_cost else []:
            if (other := self._at(iterate, decisions, sizes)) and other.criterion.smooth <= iterate.criterion.smooth:
                return other
        return iterate

    def _at(self, near: Iterate, decisions: list[Decision], sizes: list[Array]) -> Iterate | None:
        with contextlib.suppress(FimError):
            decisions = [
                inside(self._problem, *part) for part in zip(self._problem.runs, decisions, sizes, strict=True)
            ]
            found = rolled_out(near, decisions, sizes, self._project, self._settings.hessian().max_growth)
            return found if np.isfinite(found.criterion.smooth) else None
        return None


def _require_a_possible_start(initial: Candidate) -> None:
    """No decision can mend a constraint on the states that a given initial state breaks."""
    problem, feasibility = initial.iterate.problem, initial.feasibility
    for index, rollouts in enumerate(initial.iterate.rollouts * (not feasibility.is_acceptable)):
        run, groups = rollouts[0].run, problem.groups
        if run.choices.any_movable or not groups.paths:
            continue
        quantities = np.array([rollout.values[0, run.equations.columns.path] for rollout in rollouts])
        allowed = groups.path_bounds + tuning.PATH_TOLERANCE * feasibility.sizes[groups.of_run(index)][: groups.paths]
        is_plain = groups.may_be_hard[: groups.paths] & ~np.isin(np.arange(groups.paths), [*problem.formulation.ramps])
        for scenario, k in np.argwhere((quantities > allowed) & is_plain & ~run.equations.path_feels_input):
            constraint = problem.constraints[k]
            excess = (
                f"{constraint.quantity} - {constraint.bound:g}"
                if constraint.sign > 0
                else f"{constraint.bound:g} - {constraint.quantity}"
            )
            raise FimError(
                f"The constraint {constraint} cannot be met: it is {constraint.sign * quantities[scenario, k] + 0:.6g} "
                "at the start, whatever the input. Change the initial state, or relax the constraint. If a measured "
                f"state may lie outside it, make it soft: add 1000 * casadi.fmax(0, {excess}), or another large "
                "multiple, to running_cost instead."
            )


def _notice_concave_kinks(iterate: Iterate) -> None:
    if iterate.problem.formulation.is_kinked:
        slopes = np.concatenate([rollout.written[3] for rollouts in iterate.rollouts for rollout in rollouts])
        if ((slopes < 0) | (slopes == np.inf)).any():
            warnings.warn(_NOT_CONVEX, FimWarning, stacklevel=4)


def _has_twins(start: Iterate) -> bool:
    return len({decision.unknowns.tobytes() for decision in start.decisions}) < len(start.decisions)


def _never_moved(candidate: Candidate, history: History) -> bool:
    """The gradient vanishes at rest, even when that is the worst input of all."""
    is_still = all(
        np.ptp(decision.coefficients, axis=0).max(initial=0.0) <= tuning.MIN_RANGE * sizes.max(initial=0.0)
        for decision, sizes in zip(candidate.iterate.decisions, candidate.input_sizes, strict=True)
    )
    return is_still and abs(history.steps[0].cost - candidate.cost) <= tuning.SAME_COST * candidate.cost_scale


def _why_infinite(iterate: Iterate) -> str:
    """Empty if the criterion is finite, and not merely by rounding noise."""
    problem = iterate.problem
    if (gram_cost := problem.gram_cost) is None:
        return ""
    experiments = functools.cache(
        lambda: [problem.experiment(index, decision) for index, decision in enumerate(iterate.decisions)]
    )
    pairs = zip(problem.scenarios, iterate.grams, strict=True)
    return next(filter(None, (gram_cost.why_infinite(parameters, gram, experiments) for parameters, gram in pairs)), "")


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
                return _Search(problem, settings, project, generator).run(start, sizes)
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
    if reason := _why_infinite(best.iterate):
        raise FimError(f"The search led to experiments that tell too little. {reason}")
    if not best.feasibility.is_acceptable:
        reason = "" if best.stop.converged else f"{best.stop.message} "
        status = Status.INFEASIBLE if best.stop.converged else best.stop.status
        return replace(best, duals=None, stop=Stop(status, reason + unmet_constraints(best, "is not met")))
    return best
