"""Other places to start from."""

import heapq

import numpy as np

from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.numerics.values.arrays import Array

_FACTORS = 10.0 ** np.array([0.5, 1, 2, 3, 4, 6, 9])
_DECADES = 2
_SCATTERED, _KEPT = 24, 4


def random_starts(problem: Problem, count: int, generator: np.random.Generator) -> Array:
    """A Latin hypercube: between the bounds where there are two, or else within two decades of the guess."""
    shape = (count, len(problem.guess))
    places = (generator.random(shape).argsort(axis=0) + generator.random(shape)) / max(count, 1)
    return np.column_stack(list(map(_spread, places.T, problem.guess, problem.low, problem.high)))


def _spread(places: Array, guess: float, low: float, high: float) -> Array:
    if np.isfinite(high - low):
        values = low * (high / low) ** places if low * high > 0 else low + (high - low) * places
    elif guess:
        least, most = sorted(np.clip([guess / 10**_DECADES, guess * 10**_DECADES], low, high))
        values = least * (most / least) ** places
    else:
        signs = 1 if low == 0 else -1 if high == 0 else np.resize([1, -1], len(places))
        values = signs * 10 ** (_DECADES * (2 * places - 1))
    return values.clip(low, high)


def rescaled_starts(single: Shooting, start: Array, accuracy: float) -> list[Point]:
    """For a guess that is wrong by orders of magnitude: the best rescaling of all, then of each, if one helps."""
    problem = single.problem
    first = best = single.attempt(start, accuracy)
    for which in [problem.free, *np.eye(single.count, dtype=bool)[problem.free]]:
        centre = start[: single.count] if best is None else best.parameters
        tolerable = np.inf if best is None else best.objective + best.squares
        for factors in (1 / _FACTORS, _FACTORS):
            for factor in factors:
                rescaled = np.where(which, np.where(centre == 0, 1.0, centre) * factor, centre)
                trial = _attempt(single, rescaled, start, accuracy)
                if trial is not None and (best is None or trial.objective < best.objective - 1e-3 * best.squares):
                    best = trial
                elif best is not None and (trial is None or trial.objective > tolerable):
                    break
    return [] if best is None or best is first else [best]


def scattered_starts(single: Shooting, start: Array, accuracy: float) -> list[Point]:
    """The best few of a fixed scatter around the guess."""
    scatter = random_starts(single.problem, _SCATTERED, np.random.default_rng(0))
    points = filter(None, (_attempt(single, parameters, start, accuracy) for parameters in scatter))
    return heapq.nsmallest(_KEPT, points, key=lambda point: point.objective)


def _attempt(single: Shooting, parameters: Array, start: Array, accuracy: float) -> Point | None:
    within = parameters.clip(single.problem.low, single.problem.high)
    return single.attempt(np.r_[within, start[single.count :]], accuracy)
