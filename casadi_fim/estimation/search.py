"""From one start to the best minimum within reach."""

from collections.abc import Iterator

import numpy as np

from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.descent import Descent, Log, integration_error, moved, resolution
from casadi_fim.estimation.horizon import grow_horizon
from casadi_fim.estimation.multiple_shooting import shoot_in_segments, with_gaps_judged
from casadi_fim.estimation.newton import descend_by_line_search
from casadi_fim.estimation.plausibility import is_convincing
from casadi_fim.estimation.problem import Problem
from casadi_fim.estimation.restarts import rescaled_starts
from casadi_fim.estimation.shooting import Shooting
from casadi_fim.estimation.trust_region import descend
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

METHODS = ("auto", "single_shooting", "multiple_shooting", "newton", "gradient")
MAX_ITERATIONS = 2000

# Minima are found with a cheap integration, and only the best one is refined.
ROUGH_ACCURACY = 1e-7
_ROUGH_TOLERANCE = 0.1
_ROUGH_ITERATIONS = 40
_RESTARTS_IN_SEGMENTS = 2


def checked_method(method: str) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise FimError(f"method must be one of {', '.join(METHODS)}, but is {method!r:.100}.")
    return method


def search(problem: Problem, method: str, log: Log, tolerance: float) -> Descent:
    """Raises IntegrationError if the model could be integrated nowhere."""
    single = Shooting(problem, order=2 if method == "newton" else 1)
    if method in ("newton", "gradient"):
        log.stage = method
        return descend_by_line_search(single.evaluate(single.unknowns(problem.guess), TIGHT_TOLERANCE), log, tolerance)
    best = None
    for candidate in _candidates(single, single.unknowns(problem.guess), method, log):
        if best is None or is_better(candidate, best):
            best = candidate
            if is_convincing(best):
                break
        elif candidate.converged and not is_better(best, candidate) and is_convincing(best, found_twice=True):
            break
        if not log.remaining:
            break
    assert best is not None
    return refine(best, log, tolerance)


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
        if ahead is not None and ahead.squares < point.squares + resolution(point):
            log.add(point := ahead)
        else:
            point = point.shooting.evaluate(point.unknowns, TIGHT_TOLERANCE)
    return with_gaps_judged(descend(point, log, tolerance))


def is_better(candidate: Descent, best: Descent) -> bool:
    """Clearly lower, or as low and converged. A tie goes to the earlier one, which is nearer the user's guess."""
    margin = 0.1 * best.point.squares / best.point.shooting.problem.redundancy
    if candidate.converged and not best.converged:
        return candidate.point.squares < best.point.squares * 1.01 + margin
    return candidate.point.squares < best.point.squares * (0.99 if best.converged > candidate.converged else 1) - margin


def _candidates(single: Shooting, start: Array, method: str, log: Log) -> Iterator[Descent]:
    """Minima by ever more laborious routes, for as long as the caller asks. There is at least one."""
    if method == "multiple_shooting" and (descents := shoot_in_segments(single, start, log, ROUGH_ACCURACY)):
        yield from descents
        return
    failure, found = None, False
    try:
        point = single.evaluate(start, ROUGH_ACCURACY)
    except IntegrationError as error:
        failure = error
    else:
        log.stage, found = "single shooting", True
        yield descend(point, log, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
    for descent in _fallbacks(single, start, log) if method == "auto" else ():
        found = True
        yield descent
    if not found:
        values = np.array2string(start[: single.count], precision=6, separator=", ")
        raise IntegrationError(f"The fit cannot start from the guess {values}. {failure}")


def _fallbacks(single: Shooting, start: Array, log: Log) -> Iterator[Descent]:
    yield from shoot_in_segments(single, start, log, ROUGH_ACCURACY)
    if (grown := grow_horizon(single, start, log, ROUGH_ACCURACY)) is not None:
        yield descend(grown, log, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
    for rank, point in enumerate(rescaled_starts(single, start, ROUGH_ACCURACY)):
        log.stage = "rescaled guess"
        yield descend(point, log, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        if rank < _RESTARTS_IN_SEGMENTS:
            yield from shoot_in_segments(single, point.unknowns, log, ROUGH_ACCURACY)
