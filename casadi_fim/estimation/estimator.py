"""`estimate`: the front door of fitting."""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_fim.dynamics.fisher import Information
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.error_bars.diagnosis import diagnose
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.likelihood.problem import Problem, checked_problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.search.descent import CallbackStopError, Descent, FitStep, Log
from casadi_fim.estimation.search.output_noise import reweighted, with_balanced_outputs
from casadi_fim.estimation.search.restarts import random_starts
from casadi_fim.estimation.search.routes import MAX_ITERATIONS, checked_method, search
from casadi_fim.numerics.arrays import Array, positive_number, seed_sequence, whole_number
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.progress import progress


def estimate(
    model: Model,
    guess: Any,
    recordings: Any,
    bounds: Any = None,
    fit_initial_state: Any = False,
    *,
    fixed: Any = (),
    noise: str | None = None,
    method: str = "auto",
    starts: int = 1,
    seed: int | None = 0,
    tolerance: float = 1e-6,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callable[[FitStep], object] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit the model's parameters to one recording or a list of them, by weighted least squares.

    bounds: (low, high), each a number or one for each parameter.
    fit_initial_state: True, or the names of some states, to fit where each recording starts as well.
    fixed: the names of parameters that keep their guess.
    noise: estimate one variance for all outputs ("pooled") or one for each ("per_output"). By default the model's
        `noise_covariance` is used, or "pooled" if it has none.
    method: "auto" is "single_shooting" (Levenberg-Marquardt), followed by "multiple_shooting" and other routes
        until a result is convincing. "newton" and "gradient" are the paper's Algorithm 1.
    starts, seed, executor: the guess and `starts` - 1 random starts are tried, in parallel, and the best fit is kept.
    tolerance: stop when the next step would be this many standard errors. max_iterations: for each start.
    callback: gets each iterate's record, and may raise StopIteration to end the fit there. With several starts or an
        executor it gets those of the best start, at the end.
    """
    problem = checked_problem(model, guess, recordings, bounds, fit_initial_state, fixed)
    if not isinstance(noise, str | None) or noise not in (None, "pooled", "per_output"):
        raise FimError(f'noise must be "pooled" or "per_output", but is {noise!r:.100}. Known noise goes in the Model.')
    if callback is not None and not callable(callback):
        raise FimError(f"callback must be a function of one step, but is {type(callback).__name__}.")
    if noise is not None:
        problem = replace(problem, covariance=np.eye(len(model.output_names)), noise_is_known=False)
    settings = (
        with_balanced_outputs(problem) if noise == "per_output" else problem,
        noise or ("known" if problem.noise_is_known else "pooled"),
        checked_method(method),
        positive_number(tolerance, "tolerance"),
        whole_number(max_iterations, "max_iterations", least=0),
    )
    seeds, others = seed_sequence(seed), whole_number(starts, "starts") - 1
    guesses = [problem.guess, *(random_starts(problem, others, np.random.default_rng(seeds)) if others else ())]
    is_local = not others and executor is None
    solve = functools.partial(_fit_from, *settings, callback if is_local else None)
    outcomes = map_tasks(solve, guesses, executor, "Starts")
    fits = [outcome for outcome in outcomes if isinstance(outcome, Fit)]
    if not fits:
        raise IntegrationError(outcomes[0])
    best = min(fits, key=lambda fit: _badness(fit) + 0.01 * (not fit.converged))
    if callback is not None and not is_local:
        with contextlib.suppress(StopIteration):
            for step in best.history:
                callback(step)
    # Under "per_output" each start has weights of its own, so the costs are put on the best one's scale.
    costs = [best.cost * np.exp(_badness(o) - _badness(best)) if isinstance(o, Fit) else np.inf for o in outcomes]
    return replace(best, model=model, recordings=problem.recordings, start_costs=np.array(costs))


def _badness(fit: Fit) -> float:
    """The logarithm of the cost, or what stands for it in the likelihood when each output has its own variance."""
    logarithm = np.log(max(fit.cost, 1e-300))
    if fit.noise != "per_output" or fit.degrees_of_freedom < 1:
        return logarithm
    counts = sum(np.isfinite(recording.measurements).sum(axis=0) for recording in fit.recordings)
    return float(np.average(np.log(np.diag(fit.noise_covariance)), weights=counts))


def _fit_from(
    problem: Problem,
    noise: str,
    method: str,
    tolerance: float,
    max_iterations: int,
    callback: Callable[[FitStep], object] | None,
    start: Array,
) -> Fit | str:
    """The fit, without the model, whose symbols would not survive the trip from a worker, or why there is none."""
    with progress("Fitting") as display:

        def report(step: FitStep) -> None:
            display.advance(cost=step.cost)
            if callback is not None:
                callback(step)

        log = Log(max_iterations, report)
        try:
            descent = _search_until_stopped(replace(problem, guess=start), noise, method, log, tolerance)
        except IntegrationError as error:
            return str(error)
    return _summarise(descent, noise, log)


def _search_until_stopped(problem: Problem, noise: str, method: str, log: Log, tolerance: float) -> Descent:
    try:
        descent = search(problem, method, log, tolerance)
        return reweighted(descent, log, tolerance) if noise == "per_output" else descent
    except CallbackStopError as stop:
        # The iterate may be of segments or of a beginning only, so it is judged again on the whole record.
        whole = Shooting(problem)
        is_whole = stop.point.shooting.size == whole.size
        point = whole.evaluate(
            stop.point.unknowns if is_whole else whole.unknowns(stop.point.parameters), TIGHT_TOLERANCE
        )
        return Descent(point, f"The callback stopped the fit after {len(log.steps) - 1} iterations.")


def _summarise(descent: Descent, noise: str, log: Log) -> Fit:
    point, problem = descent.point, descent.point.shooting.problem
    model, parameters, uncertainty = problem.model, point.parameters.copy(), Uncertainty(point)
    robust_covariance, robust_freedom = uncertainty.robust()
    variance = uncertainty.variance
    return Fit(
        parameter_names=model.parameter_names,
        state_names=model.state_names,
        output_names=model.output_names,
        parameters=parameters,
        covariance=uncertainty.covariance(),
        robust_covariance=robust_covariance,
        information=Information(uncertainty.information(), model.parameter_names, parameters, np.ones(len(parameters))),
        rank=uncertainty.rank,
        residual_sum_of_squares=point.misfit,
        degrees_of_freedom=uncertainty.freedom,
        robust_degrees_of_freedom=robust_freedom,
        noise=noise,
        noise_covariance=problem.covariance * np.where(problem.covariance == 0, 0.0, variance),
        converged=descent.converged,
        message=descent.message,
        warnings=diagnose(point, uncertainty),
        history=tuple(log.steps),
        start_costs=np.array([point.misfit / 2]),
        bounds=(problem.low, problem.high),
        fitted_states=tuple(np.array(model.state_names)[problem.fitted_states].tolist()),
        recordings=problem.recordings,
        predictions=tuple(point.by_recording([samples.outputs for samples in point.samples])),
        nodes=tuple(point.nodes()),
    )
