"""One start's search: a local solve, and more of them wherever that may have been trapped."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.candidate import Candidate, Duals
from casadi_fim.control.descent.first_projection import inside, rolled_out
from casadi_fim.control.descent.history import History, Step
from casadi_fim.control.descent.local_solve import EARLIER_WAS_BETTER, LocalSolver, Opening
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.starts.exchange import exchanged
from casadi_fim.control.starts.perturbation import perturbed
from casadi_fim.control.starts.replication import replicated
from casadi_fim.control.status import Status
from casadi_fim.errors import FimError, FimWarning, IntegrationError
from casadi_fim.numerics.progress import progress
from casadi_fim.numerics.values.arrays import Array

_RETRY_OPENINGS = (Opening.RELAXED_RESTORATION, Opening.RESTORATION)
_UNINFORMATIVE = "The starting input gives no information on some parameter, so the search starts from a perturbed one."


class Settings(NamedTuple):
    hessian: Callable[[], HessianModel]
    tolerance: float | None
    max_iterations: int


class Search:
    """One start. A descent cannot leave a saddle, a dead end of the constraints, or a sample's basin: this can."""

    def __init__(self, problem: Problem, settings: Settings, project: Projector, seed: Any) -> None:
        self._problem, self._settings, self._project, self._seed = problem, settings, project, seed

    @functools.cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def informative(self, start: Iterate, initial: Candidate) -> Iterate:
        """Raises FimError if nothing near the start has a finite cost."""
        problem, sizes = self._problem, initial.input_sizes
        if problem.gram_cost is None or (not why_infinite(initial.iterate) and np.isfinite(start.criterion.smooth)):
            return start
        found, has_choices = start, any(run.free_times or run.choices.movable.any() for run in problem.runs)
        for attempt in range(3):
            found = self._resampled(found, sizes) if attempt != 1 else self._perturbed(start, sizes) or found
            if found is not start and not why_infinite(found):
                if not has_choices:
                    warnings.warn(_UNINFORMATIVE, FimWarning, stacklevel=4)
                return found
        # A prediction's variance may be finite only for a singular design, which the descent's stand-in leads to.
        if has_choices and np.isfinite(found.criterion.smooth) and not problem.target:
            return found
        raise FimError(why_infinite(found) or why_infinite(initial.iterate))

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
            if best.stop is EARLIER_WAS_BETTER and (
                again := self._at(best.iterate, best.iterate.decisions, best.input_sizes)
            ):
                with contextlib.suppress(IntegrationError):
                    other = self._descend(again, best.input_sizes)
                    best = best if best.beats(other) else other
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


def _has_twins(start: Iterate) -> bool:
    return len({decision.unknowns.tobytes() for decision in start.decisions}) < len(start.decisions)


def _never_moved(candidate: Candidate, history: History) -> bool:
    """The gradient vanishes at rest, even when that is the worst input of all."""
    is_still = all(
        np.ptp(decision.coefficients, axis=0).max(initial=0.0) <= tuning.MIN_RANGE * sizes.max(initial=0.0)
        for decision, sizes in zip(candidate.iterate.decisions, candidate.input_sizes, strict=True)
    )
    return is_still and abs(history.steps[0].cost - candidate.cost) <= tuning.SAME_COST * candidate.cost_scale


def why_infinite(iterate: Iterate) -> str:
    """Empty if the criterion is finite, and not merely by rounding noise."""
    problem = iterate.problem
    if (gram_cost := problem.gram_cost) is None:
        return ""
    experiments = functools.cache(
        lambda: [problem.experiment(index, decision) for index, decision in enumerate(iterate.decisions)]
    )
    pairs = zip(problem.scenarios, iterate.grams, strict=True)
    return next(filter(None, (gram_cost.why_infinite(parameters, gram, experiments) for parameters, gram in pairs)), "")
