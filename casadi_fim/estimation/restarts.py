"""Other places to start from."""

from collections.abc import Iterator

import numpy as np

from casadi_fim.estimation.problem import Mask, Problem
from casadi_fim.estimation.shooting import Point, Shooting
from casadi_fim.numerics.arrays import Array, nonzero_sizes, whole_number

_FACTORS = 10.0 ** np.array([0.5, 1, 2, 3, 4, 6, 9])
_DECADES = 2


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", least=0))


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


def rescaled_starts(single: Shooting, start: Array, accuracy: float) -> Iterator[Point]:
    """Starts for a guess that is wrong by orders of magnitude, where the slope says nothing."""
    problem, count = single.problem, single.count

    def at(parameters: Array) -> Point | None:
        return single.attempt(np.r_[parameters.clip(problem.low, problem.high), start[count:]], accuracy)

    def best_along(parameters: Array, which: Mask, best: Point | None) -> Point | None:
        for factors in (1 / _FACTORS, _FACTORS):
            lowest = np.inf if best is None else best.squares
            for factor in factors:
                trial = at(np.where(which, nonzero_sizes(parameters) * np.copysign(factor, parameters), parameters))
                if trial is not None and (best is None or trial.squares < best.squares * 0.999):
                    best = trial
                elif best is not None and (trial is None or trial.squares > 2 * lowest):
                    break
        return best

    first = best = at(start[:count])
    for which in [problem.free, *np.eye(count, dtype=bool)[problem.free]]:
        best = best_along(start[:count] if best is None else best.parameters, which, best)
    if best is not None and best is not first:
        yield best
    scattered = map(at, random_starts(problem, 24, np.random.default_rng(0)))
    ranked = sorted((point.squares, tuple(point.parameters)) for point in scattered if point is not None)
    yield from filter(None, (at(np.array(parameters)) for _, parameters in ranked[:4]))
