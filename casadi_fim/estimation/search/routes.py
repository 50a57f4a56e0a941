"""From one start to the best minimum within reach."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Literal, TypeAlias, get_args

import numpy as np

from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.descents.descent import Descent, Log, decrease_of, integration_error, moved, resolution
from casadi_fim.estimation.descents.multiple_shooting import shoot_in_segments, with_gaps_judged
from casadi_fim.estimation.descents.newton import descend_by_line_search
from casadi_fim.estimation.descents.trust_region import descend
from casadi_fim.estimation.likelihood.effort import BudgetSpentError
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.search.horizon import grow_horizon
from casadi_fim.estimation.search.plausibility import is_convincing, is_on_plateau, is_plausible
from casadi_fim.estimation.search.restarts import rescaled_starts, scattered_starts
from casadi_fim.estimation.search.rival_outputs import rival_starts
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array

Method: TypeAlias = Literal["auto", "single_shooting", "multiple_shooting", "newton", "gradient"]
METHODS = get_args(Method)
MAX_ITERATIONS = 2000

# Minima are found with a cheap integration, and only the best one is refined.
ROUGH_ACCURACY = 1e-7
_ROUGH_TOLERANCE = 0.1
_ROUGH_ITERATIONS = 40
_RESTARTS_IN_SEGMENTS = 2
# Past a plausible minimum, the whole fit may take this many times the work that it would have by stopping there.
_MOST_WORK = 2.5
_LARGE_MODEL = 5000  # Operations in the rates, times the parameters.
_ANOTHER_MINIMUM = 2.0  # Standard errors away.
_FINISHING = 12  # The refinement and the error bars, in rough evaluations.


def checked_method(method: str) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise FimError(f"method must be one of {', '.join(METHODS)}, but is {method!r:.100}.")
    return method


def search(problem: Problem, method: str, log: Log, tolerance: float, start: Array | None = None) -> Descent:
    """From the unknowns `start`, or the guess. Raises IntegrationError if the model could be integrated nowhere."""
    single = Shooting(problem, order=2 if method == "newton" else 1)
    start = single.unknowns(problem.guess) if start is None else start
    log.whole = single
    if method in ("newton", "gradient"):
        log.stage = method
        return descend_by_line_search(single.evaluate(start, TIGHT_TOLERANCE), log, tolerance)
    rough = Search(single, start, log).run(method)
    try:
        return refine(rough, log, tolerance)
    except IntegrationError:  # The motion is so sensitive that only the rough integration's error kept it finite.
        log.best = None
        return refine(Search(single, start, log, TIGHT_TOLERANCE).run(method), log, tolerance)


def refine(rough: Descent, log: Log, tolerance: float) -> Descent:
    """Goes on to the `tolerance`, with a tight integration unless the rough one's error is far below that."""
    log.stage, point = "refinement", rough.point
    if (
        not rough.converged
        or (3 * integration_error(point)) ** 2 * point.shooting.problem.redundancy > tolerance**2 * point.squares
    ):
        ahead = None
        if rough.last_step is not None and log.remaining:
            ahead = point.shooting.attempt(moved(point, rough.last_step), TIGHT_TOLERANCE)
        if ahead is not None and ahead.objective < point.objective + resolution(point):
            log.add(point := ahead)
        else:
            point = point.shooting.evaluate(point.unknowns, TIGHT_TOLERANCE)
    return with_gaps_judged(descend(point, log, tolerance, running_off=rough.running_off))


def is_better(candidate: Descent, best: Descent) -> bool:
    """Clearly lower, or as low and converged. A tie goes to the earlier one, which is nearer the user's guess."""
    margin = 0.1 * best.point.squares / best.point.shooting.problem.redundancy
    allowance = 0.01 * best.point.squares
    if candidate.converged and not best.converged:
        return candidate.point.objective < best.point.objective + allowance + margin
    return (
        candidate.point.objective < best.point.objective - allowance * (best.converged > candidate.converged) - margin
    )


def _is_far_lower(point: Point, best: Point) -> bool:
    """By more than two rough descents to one minimum differ."""
    return point.objective < best.objective - resolution(best) - decrease_of(best, _ANOTHER_MINIMUM)


def _is_large(problem: Problem) -> bool:
    """Whether a search with no budget would take minutes. On a small model it rescues many a poor guess in seconds."""
    return problem.model.dynamics.n_instructions() * len(problem.guess) > _LARGE_MODEL


class Search:
    """Tries ever more laborious routes to a minimum, until one is convincing or the budget is spent."""

    def __init__(self, single: Shooting, start: Array, log: Log, accuracy: float = ROUGH_ACCURACY) -> None:
        self._single, self._log, self._start, self._accuracy = single, log, start, accuracy
        self._best: Descent | None = None
        self._other_starts: list[Array] = []
        self._failure = ""

    def run(self, method: str) -> Descent:
        effort = self._single.effort
        effort.is_gaining = self._is_gaining
        with contextlib.suppress(BudgetSpentError):
            self._follow(self._candidates(method))
        effort.limit, effort.is_gaining = np.inf, bool
        if self._best is None:
            problem = self._single.problem
            values = np.array2string(problem.guess[: problem.shown], precision=6, separator=", ")
            raise IntegrationError(f"The fit cannot start from the guess {values}. {self._failure}")
        return self._among_rivals(self._best)

    def _follow(self, candidates: Iterator[Descent]) -> None:
        effort = self._single.effort
        for candidate in candidates:
            if candidate.converged and self._single is self._log.whole:
                self._log.consider(candidate.point)
            if self._best is None or is_better(candidate, self._best):
                if self._best is None or _is_far_lower(candidate.point, self._best.point):
                    effort.limit = np.inf
                self._best, done = candidate, is_convincing(candidate)
                if is_plausible(candidate) or (candidate.converged and _is_large(self._single.problem)):
                    finishing = _FINISHING * self._single.work
                    effort.limit = min(effort.limit, _MOST_WORK * (effort.spent + finishing) - finishing)
            else:
                done = (
                    candidate.converged
                    and not is_better(self._best, candidate)
                    and is_convincing(self._best, found_twice=True)
                )
            if done or not self._log.remaining:
                break

    def _is_gaining(self) -> bool:
        """Whether the route that is being tried has come below the best minimum."""
        lowest, best = self._log.best, self._best
        return bool(lowest and best and lowest.shooting is self._single and _is_far_lower(lowest, best.point))

    def _among_rivals(self, best: Descent) -> Descent:
        for start in rival_starts(best.point) if self._log.remaining else ():
            if (point := self._single.attempt(start, best.point.accuracy)) is not None:
                rival = self._descend(point, "rival output")
                best = rival if is_better(rival, best) else best
        return best

    def _candidates(self, method: str) -> Iterator[Descent]:
        if method == "multiple_shooting":
            yield from self._in_segments(self._start)
        if self._best is None:
            try:
                point = self._single.evaluate(self._start, self._accuracy)
            except IntegrationError as error:
                self._failure = str(error)
            else:
                yield self._descend(point, "single shooting")
        if method == "auto":
            segments, horizon, others = (
                self._from_the_start_in_segments(),
                self._by_horizon(),
                self._from_other_starts(),
            )
            # On a plateau no slope helps, however the record is cut up. But a term at a wrong frequency is as idle as
            # one on a plateau, so under a budget the cheapest route still comes first.
            if self._best is None or not is_on_plateau(self._best.point):
                yield from itertools.chain(segments, horizon, others)
            elif is_plausible(self._best):
                yield from itertools.chain(horizon, others, segments)
            else:
                yield from itertools.chain(others, segments, horizon)
            for start in self._other_starts[:_RESTARTS_IN_SEGMENTS]:
                yield from self._in_segments(start)

    def _from_the_start_in_segments(self) -> Iterator[Descent]:
        yield from self._in_segments(self._start)

    def _by_horizon(self) -> Iterator[Descent]:
        if (point := grow_horizon(self._single, self._start, self._log, self._accuracy)) is not None:
            yield self._descend(point, "growing horizon")

    def _from_other_starts(self) -> Iterator[Descent]:
        for stage, find in (("rescaled guess", rescaled_starts), ("scattered guess", scattered_starts)):
            for point in find(self._single, self._start, self._accuracy):
                self._other_starts.append(point.unknowns)
                yield self._descend(point, stage)

    def _in_segments(self, start: Array) -> list[Descent]:
        to_beat = np.inf if self._best is None else self._best.point.objective + 0.01 * self._best.point.squares
        return shoot_in_segments(self._single, start, self._log, self._accuracy, to_beat)

    def _descend(self, point: Point, stage: str) -> Descent:
        self._log.stage = stage
        return descend(point, self._log, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
