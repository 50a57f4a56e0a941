"""The front of the solver: from the user's start, through one or many descents, to the best plans."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control.descent.conclusion import SAME_COST, Candidate, descend, judged, needs_feedback, restored
from casadi_fim.control.descent.exchange import exchanged
from casadi_fim.control.descent.first_motion import first_motion
from casadi_fim.control.descent.history import History, Step, Stop
from casadi_fim.control.descent.position import Position, first_pass_tolerance
from casadi_fim.control.descent.replication import replicated
from casadi_fim.control.descent.starts import followed, inside, random_plan, redrawn, shaken
from casadi_fim.control.direction.newton import Newton
from casadi_fim.control.direction.printed import Printed, checked_weights
from casadi_fim.control.direction.quasi_newton import QuasiNewton
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.linearisation.rows import Groups
from casadi_fim.control.linearisation.scales import first_input_sizes
from casadi_fim.control.linearisation.standing import PATH_TOLERANCE, Standing
from casadi_fim.control.problem.problem import Problem, require_a_price
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.report import unmet_constraints
from casadi_fim.errors import FimError, FimWarning, IntegrationError
from casadi_fim.numerics.integrator import prepare
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.progress import progress
from casadi_fim.numerics.sweeps.compiled import recipe as sweeps_recipe
from casadi_fim.numerics.values.arrays import Array, positive_number, seed_sequence, whole_number
from casadi_fim.numerics.values.sizes import STARTS

METHODS = ("auto", "lbfgs", "gradient")
_RANDOM_TRIES, _MOST_EXCHANGES = 5, 12
_NUDGE = 0.02  # Of the unknowns' sizes: enough to leave a saddle, and too little to leave a basin.
# Further attempts at limits that seem out of reach: a shake, likewise, and whether path limits may give way at first.
_ATTEMPTS = ((_NUDGE, True), (0.3, False), (1.0, True), (3.0, False))
_UNINFORMATIVE = "The starting input gives no information on some parameter, so the search starts from a perturbed one."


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
    needs_feedback: bool
    start_costs: Array


class Settings(NamedTuple):
    rule: Callable[[], Rule]
    tolerance: float | None
    max_iterations: int


def solve(problem: Problem, options: Options) -> Outcome:
    settings, callback = _settings(problem, options), options.callback
    if callback is not None and not callable(callback):
        raise FimError(f"callback must be a function of one step, but is {callback!r:.80}.")
    count = whole_number(options.starts, "starts", limit=STARTS)
    own, *others = map(np.random.default_rng, seed_sequence(options.seed).spawn(count))
    prepare([problem.runs[0].equations.forward, problem.runs[0].equations.adjoint], sweeps_recipe())
    project = Projector(problem)
    given = first_motion(problem, options.state_guess, project)
    sizes = [first_input_sizes(problem, motions[0]) for motions in given.motions]
    initial = judged(given, sizes, 0.0)
    _require_a_possible_start(initial)
    search = _Search(problem, settings, project, own)
    start = redrawn(given, sizes, project, settings.rule().most_growth)
    if initial.standing.is_met and np.isfinite(initial.cost) and not Standing(start, initial.standing.groups).is_met:
        start = moved.local.iterate if (moved := restored(start, sizes, project)) else start
    start = search.informative(start, initial)
    require_a_price(problem)
    results: list[Candidate | None] = [first := search.run(start, sizes, callback)]
    if others and (first.stop.is_final or len(first.history) > settings.max_iterations):
        found = [(plan, own) for plan, own in zip(first.iterate.plans, first.input_sizes, strict=True)]
        task = functools.partial(_solve_random, problem, settings, start.plans, found)
        results += map_tasks(task, others, options.executor, "Starts")
        _replay_steps(results[1:], callback)
    costs = np.array([result.cost if result and result.standing.is_met else np.inf for result in results])
    best = _no_worse_than(initial, min(filter(None, results), key=lambda result: result.rank))
    return Outcome(initial.iterate, best, needs_feedback(best, project), costs)


def _settings(problem: Problem, options: Options) -> Settings:
    method = options.method
    if method not in METHODS:
        raise FimError(f"method must be one of {METHODS}, but is {method!r}. The first is Newton's where it can be.")
    if method != "gradient" and options.direction_weights is not None:
        raise FimError(
            'direction_weights are the Qn and Rn of method="gradient"; choose that method or leave them out.'
        )
    rule: Callable[[], Rule] = QuasiNewton
    if method == "gradient":
        rule = functools.partial(Printed, problem.states, checked_weights(problem, options.direction_weights))
    elif method == "auto" and problem.gram_cost is None and not problem.worst_case:
        with contextlib.suppress(RuntimeError):  # An embedded function may have no second derivatives.
            problem.runs[0].equations.curvatures(tuple(range(problem.states)), True)
            rule = functools.partial(Newton, problem.states)
    tolerance = None if options.tolerance is None else positive_number(options.tolerance, "tolerance")
    return Settings(rule, tolerance, whole_number(options.max_iterations, "max_iterations"))


class _Search:
    """One start. A descent cannot leave a saddle, a dead end short of the limits, or a sample's basin: this can."""

    def __init__(
        self, problem: Problem, settings: Settings, project: Projector, generator: np.random.Generator
    ) -> None:
        self._problem, self._settings, self._project, self._generator = problem, settings, project, generator

    def informative(self, start: Iterate, initial: Candidate) -> Iterate:
        """Raises FimError if nothing near the start has a finite cost."""
        problem, sizes = self._problem, initial.input_sizes
        if problem.gram_cost is None or (not _why_infinite(initial.iterate) and np.isfinite(start.criterion.smooth)):
            return start
        found, has_choices = start, any(run.free_times or run.choices.movable.any() for run in problem.runs)
        for attempt in range(3):
            found = self._resampled(found, sizes) if attempt != 1 else self._shaken(start, sizes) or found
            if found is not start and not _why_infinite(found):
                if not has_choices:
                    warnings.warn(_UNINFORMATIVE, FimWarning, stacklevel=4)
                return found
        # A prediction's variance may be finite only for a singular design, which the descent's stand-in leads to.
        if has_choices and np.isfinite(found.criterion.smooth) and not problem.target:
            return found
        raise FimError(_why_infinite(found) or _why_infinite(initial.iterate))

    def run(self, start: Iterate, sizes: list[Array], callback: Callable[[Step], object] | None = None) -> Candidate:
        """Raises IntegrationError if the descent cannot begin."""
        with progress("Optimising") as display:
            self._history = history = History(self._settings.max_iterations, callback, display)
            # At a symmetric start no gradient may point to the limits, and like experiments would stay alike.
            violation = Standing(start, Groups(self._problem)).violations.max()
            if (nudge := _NUDGE * max(min(violation, 1.0), _has_twins(start))) > 1e-3 * _NUDGE:
                start = self._shaken(start, sizes, nudge) or start
                sizes = [_size_shown(plan, own, nudge) for plan, own in zip(start.plans, sizes, strict=True)]
            best = self._descend(self._resampled(start, sizes), sizes)
            for amplitude, is_lenient in _ATTEMPTS[not self._problem.path_limits :]:
                if best.stop.is_stuck and not history.is_over:
                    best = self._better(best, self._shaken(start, sizes, amplitude), is_lenient)
            if best.stop.is_final and best.standing.is_met and (best.is_at_saddle or _never_moved(best)):
                best = self._better(best, self._shaken(best.iterate, best.input_sizes, 0.1))
            for _ in range(_MOST_EXCHANGES):
                before = best
                for plans in self._exchanges(best.iterate) if best.stop.is_final else []:
                    if best is before and not history.is_over:
                        best = self._better(best, self._at(best.iterate, plans, best.input_sizes))
                if best is before or history.is_over:
                    break
        return replace(best, history=tuple(history.steps))

    def _exchanges(self, iterate: Iterate) -> list[list[Plan]]:
        return [*exchanged(iterate, self._generator)[:3], *replicated(iterate)]

    def _shaken(self, iterate: Iterate, sizes: list[Array], amplitude: float | None = None) -> Iterate | None:
        return shaken(iterate, sizes, self._project, self._generator, self._settings.rule().most_growth, amplitude)

    def _descend(self, start: Iterate, sizes: list[Array], is_lenient: bool = False) -> Candidate:
        position = Position(start, sizes, self._settings.rule(), self._project, is_lenient)
        return descend(position, self._history, self._settings.tolerance)

    def _better(self, best: Candidate, start: Iterate | None, is_lenient: bool = False) -> Candidate:
        with contextlib.suppress(IntegrationError):
            if start is not None and (other := self._descend(start, best.input_sizes, is_lenient)).beats(best):
                return other
        return best

    def _resampled(self, iterate: Iterate, sizes: list[Array]) -> Iterate:
        for plans in exchanged(iterate, self._generator)[:1]:
            if (other := self._at(iterate, plans, sizes)) and other.criterion.smooth <= iterate.criterion.smooth:
                return other
        return iterate

    def _at(self, near: Iterate, plans: list[Plan], sizes: list[Array]) -> Iterate | None:
        with contextlib.suppress(FimError):
            plans = [inside(self._problem, *part) for part in zip(self._problem.runs, plans, sizes, strict=True)]
            found = followed(near, plans, sizes, self._project, self._settings.rule().most_growth)
            return found if np.isfinite(found.criterion.smooth) else None
        return None


def _size_shown(shaken: Plan, sizes: Array, amplitude: float) -> Array:
    """A shake that had to be calmed to suit the limits shows by how much the sizes, a mere guess, were too great."""
    share = (np.abs(shaken.coefficients) / sizes).max(initial=0.0) / amplitude
    return sizes * share if 0 < share < 1 else sizes


def _require_a_possible_start(initial: Candidate) -> None:
    """No plan can mend a limit on the states that a given initial state breaks."""
    groups, names = initial.standing.groups, initial.iterate.problem.path_limits.items
    for index, motions in enumerate(initial.iterate.motions * (not initial.standing.is_met)):
        if motions[0].run.choices.movable.any() or not groups.paths:
            continue
        quantities = np.array([motion.values.path[0] for motion in motions])
        excess, allowed = groups.path_excess(quantities), PATH_TOLERANCE * initial.standing.sizes[groups.of_run(index)]
        for scenario, k in np.argwhere((excess > allowed[: groups.paths]) & ~motions[0].run.equations.path_feels_input):
            raise FimError(
                f"The constraint {names[k]} cannot be met: it is {quantities[scenario, k]:.6g} at the start, whatever "
                "the input. Change the initial state, or relax the constraint."
            )


def _has_twins(start: Iterate) -> bool:
    return len({plan.unknowns.tobytes() for plan in start.plans}) < len(start.plans)


def _never_moved(candidate: Candidate) -> bool:
    """The gradient vanishes at rest, even when that is the worst input of all."""
    is_still = all(
        np.ptp(plan.coefficients, axis=0).max(initial=0.0) <= 1e-3 * sizes.max(initial=0.0)
        for plan, sizes in zip(candidate.iterate.plans, candidate.input_sizes, strict=True)
    )
    return is_still and abs(candidate.history[0].cost - candidate.cost) <= SAME_COST * candidate.unit


def _why_infinite(iterate: Iterate) -> str:
    """Empty if the criterion is finite, and not merely by rounding noise."""
    problem = iterate.problem
    if (gram_cost := problem.gram_cost) is None:
        return ""
    experiments = functools.cache(lambda: [problem.experiment(index, plan) for index, plan in enumerate(iterate.plans)])
    pairs = zip(problem.scenarios, iterate.grams, strict=True)
    return next(filter(None, (gram_cost.why_infinite(parameters, gram, experiments) for parameters, gram in pairs)), "")


def _solve_random(
    problem: Problem,
    settings: Settings,
    plans: list[Plan],
    found: list[tuple[Plan, Array]],
    generator: np.random.Generator,
) -> Candidate | None:
    sizes, tolerance = [own for _, own in found], first_pass_tolerance(problem)
    for _ in range(_RANDOM_TRIES):
        with contextlib.suppress(FimError):
            project, motions = Projector(problem), []
            for index, (run, first, (best, own)) in enumerate(zip(problem.runs, plans, found, strict=True)):
                mesh = replace(first.mesh, checkpoints=np.empty(0))
                coarse = Plan(mesh, best.input.at(mesh.basis.centres), best.numbers, best.times)
                motions.append(project(index, random_plan(problem, run, coarse, own, generator), tolerance))
            if np.isfinite((start := Iterate(problem, motions, tolerance, Smoothing())).criterion.smooth):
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
    if (
        np.isfinite(initial.cost)
        and initial.standing.is_met
        and initial.rank < best.rank
        and problem.allows(initial.iterate.plans)
    ):
        is_optimal = best.stop.converged and not replace(initial, unit=best.unit).beats(best)
        advice = "" if is_optimal else " Try more starts." if best.stop.converged else f" {best.stop.message}"
        stop = Stop(is_optimal, f"No better input than the start was found.{advice}")
        return replace(initial, stop=stop, history=best.history, unit=best.unit)
    if best.stop.is_stuck and best.standing.breach > 100:
        raise FimError(
            f"{unmet_constraints(best.iterate, best.standing, 'cannot be met')} Relax it or the limits that compete "
            "with it, or allow a longer duration. If it should be possible, try more starts."
        )
    if reason := _why_infinite(best.iterate):
        raise FimError(f"The search led to experiments that tell too little. {reason}")
    if not best.standing.is_met:
        reason = "" if best.stop.converged else f"{best.stop.message} "
        return replace(best, stop=Stop(False, reason + unmet_constraints(best.iterate, best.standing, "is not met")))
    return best
