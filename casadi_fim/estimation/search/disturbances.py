"""A start for a fit that also estimates the sensors' noise and the disturbances."""

from dataclasses import replace

import numpy as np

from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.descents.descent import Log
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.search.plausibility import series_of
from casadi_fim.estimation.search.routes import ROUGH_ACCURACY, Search
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_LEAST_RELATIVE_NOISE = 1e-7
_GOOD_FIT = 0.1  # The share of the variation that it leaves.
# A first sample that the initial state can match would drive its noise to zero, and the likelihood to infinity.
_LEAST_DEVIATION = 1e-3  # Of the first guess.
_LEAST_DISTURBANCE = 1e-5  # Likewise. At zero it would have no slope by which to return.


def with_first_noise(problem: Problem, method: str, log: Log) -> tuple[Problem, Array]:
    """The problem, with the hidden parameters guessed from a fit under white noise, and the unknowns to start from."""
    white = Shooting(problem.as_if_white())
    start = white.unknowns(problem.guess)
    try:
        point = (
            Search(white, start, log)
            .run("multiple_shooting" if method == "multiple_shooting" else "single_shooting")
            .point
        )
    except IntegrationError:
        point = Search(white, start, log).run("auto").point
    problem = with_noise_of(point, problem)
    single = Shooting(problem)
    fitted = single.unknowns(
        np.r_[point.parameters[: problem.shown], problem.guess[problem.shown :]], point.initial_states()
    )
    if point.misfit < _GOOD_FIT * point.variation:
        return problem, fitted
    # Strong disturbances can make that fit worse than the guess.
    trials = [single.attempt(unknowns, ROUGH_ACCURACY) for unknowns in (fitted, single.unknowns(problem.guess))]
    return problem, min(filter(None, trials), key=lambda trial: trial.objective).unknowns if any(trials) else fitted


def with_noise_of(white: Point, problem: Problem) -> Problem:
    """With a guess and a floor for each hidden parameter, from the residuals of a point under white noise."""
    deviations, disturbances = _sizes(white)
    if problem.noise == "pooled":
        deviations = np.sqrt(np.mean(deviations**2, keepdims=True))
    disturbances, shown = disturbances[list(problem.disturbances)], problem.shown
    low = np.r_[problem.low[:shown], _LEAST_DEVIATION * deviations, _LEAST_DISTURBANCE * disturbances]
    return replace(problem, guess=np.r_[problem.guess[:shown], deviations, disturbances], low=low)


def with_sensors_kept(point: Point) -> Point | None:
    """A start with each sensor's noise at its floor or above, and bounded there. None if they all are.

    Beside disturbances, a sensor's variance r shows as a lag-1 autocorrelation of about -r / s^2 in forecast errors of
    size s. So n values cannot tell s^2 / sqrt(n) from zero, and the likelihood often prefers zero. Whatever one sample
    measures alone, such as a level at rest, would then seem to be known exactly.
    """
    problem = point.shooting.problem
    sensors = slice(problem.shown, len(problem.guess) - len(problem.disturbances))
    errors = np.concatenate([forecast.deviations for forecast in point.forecasts])
    floors = np.array(
        [
            np.median(s[seen]) / seen.sum() ** 0.25 if seen.any() else np.inf
            for s, seen in zip(errors.T, problem.seen.T, strict=True)
        ]
    )
    floors = np.nan_to_num(floors.min(keepdims=True) if problem.noise == "pooled" else floors, posinf=0.0)
    if (point.parameters[sensors] >= floors).all():
        return None
    low, unknowns = problem.low.copy(), point.unknowns.copy()
    low[sensors] = np.maximum(low[sensors], floors)
    unknowns[sensors] = np.maximum(unknowns[sensors], floors)
    return Shooting(replace(problem, low=low)).attempt(unknowns, point.accuracy)


def _sizes(point: Point) -> tuple[Array, Array]:
    """Each output's noise is what is rough in its residuals. Each state gets a disturbance that would, over a
    recording, move it by the fraction that the residuals are of the outputs."""
    problem = point.shooting.problem
    with np.errstate(all="ignore"):
        tables = point.split(np.where(problem.seen, point.errors / point.weights, np.nan))
    levels = np.where(noise_of(problem.model).log, 1.0, np.sqrt(problem.variances))
    deviations, fractions = levels.copy(), []
    for output in np.flatnonzero(problem.seen.any(axis=0)).tolist():
        series = series_of(tables, output)
        whole, bends = np.concatenate(series), np.concatenate([np.diff(values, 2) for values in series])
        size = max(np.sqrt(np.mean(whole**2)), _LEAST_RELATIVE_NOISE * levels[output])
        deviations[output] = np.clip(np.sqrt(np.mean(bends**2) / 6) if len(bends) else size, 1e-3 * size, size)
        fractions.append(size / np.sqrt(problem.variances[output]))
    states = np.concatenate([forecast.states for forecast in point.forecasts])
    spreads = np.maximum(states.std(axis=0), 1e-3 * np.abs(states).max(axis=0))
    duration = np.mean([run.times[-1] or run.experiment.duration for run in problem.recordings])
    return deviations, np.mean(fractions) * nonzero_sizes(spreads) / np.sqrt(duration)
