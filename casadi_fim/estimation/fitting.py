"""From one start to its fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.descents.descent import CONVERGED, CallbackStopError, Descent, FitStep, Log
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.search.disturbances import with_first_noise, with_noise_of, with_sensors_kept
from casadi_fim.estimation.search.routes import MAX_ITERATIONS, refine, search
from casadi_fim.estimation.summary import summarise
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.progress import progress
from casadi_fim.numerics.values.arrays import Array


@dataclass(frozen=True)
class Reached:
    """A start's fit. Starts compare by `objective`, in which `squares` is about one for each value."""

    fit: Fit
    objective: float
    squares: float


def fit_from(
    start: Array,
    problem: Problem,
    method: str = "auto",
    tolerance: float = 1e-6,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callable[[FitStep], object] | None = None,
) -> Reached | str:
    """Or why there is no fit."""
    with progress("Fitting") as display:

        def report(step: FitStep) -> None:
            display.advance(cost=step.cost)
            if callback is not None:
                callback(step)

        log = Log(max_iterations, report)
        try:
            descent = _search_until_stopped(
                problem if start is problem.guess else replace(problem, guess=start), method, log, tolerance
            )
        except IntegrationError as error:
            return str(error)
    return Reached(summarise(descent, log.steps), descent.point.objective, descent.point.squares)


def _search_until_stopped(problem: Problem, method: str, log: Log, tolerance: float) -> Descent:
    if not problem.unknowns:
        log.add(point := Shooting(problem).evaluate(problem.guess, TIGHT_TOLERANCE))
        return Descent(point, CONVERGED)
    try:
        problem, start = with_first_noise(problem, method, log) if problem.hidden else (problem, None)
        descent = search(problem, method, log, tolerance, start)
        if problem.hidden and descent.converged and (kept := with_sensors_kept(descent.point)):
            problem, log.whole, log.best = kept.shooting.problem, kept.shooting, kept
            return refine(Descent(kept, ""), log, tolerance)
        return descent
    except CallbackStopError as stop:
        message = f"The callback stopped the fit after {len(log.steps) - 1} iterations."
        return Descent(_best_so_far(problem, stop.point, log), message)


def _best_so_far(problem: Problem, last: Point, log: Log) -> Point:
    """The last iterate may be of segments, of a beginning only or of a restart, so it competes on the whole record."""
    parameters = last.parameters
    if problem.hidden and log.whole is None:  # The noise has no first guess yet.
        problem = with_noise_of(last, problem)
        parameters = np.r_[parameters[: problem.shown], problem.guess[problem.shown :]]
    whole = Shooting(problem)
    try:
        log.consider(whole.evaluate(whole.unknowns(parameters, last.initial_states()), TIGHT_TOLERANCE))
    except IntegrationError:
        if log.best is None:
            raise
    best = log.best or last
    return best.shooting.attempt(best.unknowns, TIGHT_TOLERANCE) or best
