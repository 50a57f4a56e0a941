"""`estimate`: the front door of fitting."""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.descents.descent import FitStep
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.fitting import Reached, fit_from
from casadi_fim.estimation.likelihood.arguments import Names, NoiseName, checked_problem
from casadi_fim.estimation.likelihood.losses import LossName
from casadi_fim.estimation.likelihood.prior import PriorLike
from casadi_fim.estimation.recording import Recordings
from casadi_fim.estimation.search.restarts import random_starts
from casadi_fim.estimation.search.routes import MAX_ITERATIONS, Method, checked_method
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.values.aliases import Bounds, Values
from casadi_fim.numerics.values.arrays import positive_number, seed_sequence, whole_number
from casadi_fim.numerics.values.sizes import STARTS


def estimate(
    model: Model,
    guess: Values,
    recordings: Recordings,
    bounds: Bounds | None = None,
    fit_initial_state: Names = False,
    *,
    fixed: Names = (),
    separate: Names = (),
    noise: NoiseName | None = None,
    loss: LossName = "squares",
    prior: PriorLike | None = None,
    method: Method = "auto",
    starts: int = 1,
    seed: int | None = 0,
    tolerance: float = 1e-6,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callable[[FitStep], object] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit the model's parameters to one recording or a list of them, by maximum likelihood.

    bounds: (low, high), each a number or one for each parameter, or {name: (low, high)}.
    fit_initial_state: True, or the names of some states, to fit where each recording starts as well.
    fixed, separate: the names of parameters that keep their guess, and of those that differ between recordings.
    noise: estimate the sensors' white noise, as one variance ("pooled"), one for each output ("per_output"), or those
        and a disturbance on each state ("process"). By default the model's noise is used, or "pooled" if it has none.
    loss: "huber" and "student" resist outliers.
    prior: {name: (mean, deviation)}, an earlier fit, an expression that is standard normal, or a list of those.
    method: "auto" is "single_shooting" (Levenberg-Marquardt), followed by "multiple_shooting" and other routes
        until a result is convincing. "newton" and "gradient" are the paper's Algorithm 1.
    starts, seed, executor: the guess and `starts` - 1 random starts are tried, in parallel, and the best fit is kept.
    tolerance: stop when the next step would be this many standard errors. max_iterations: for each start.
    callback: gets each iterate's record, and may raise StopIteration to get the best fit so far. With several starts
        or an executor it gets those of the best start, at the end.
    """
    if isinstance(model, Model) and not model.parameter_names:
        raise FimError("The model has no parameters to fit. List the unknown ones as Model(parameters=...).")
    problem = checked_problem(
        model,
        guess,
        recordings,
        bounds,
        fit_initial_state,
        fixed,
        separate=separate,
        noise=noise,
        loss=loss,
        prior=prior,
    )
    if problem.unknowns == problem.hidden:
        raise FimError("Every parameter is fixed, so there is nothing to fit. Free one, or use validate.")
    if (stuck := problem.deviations & problem.free & (problem.guess == 0)).any():
        raise FimError(
            f"The guess of {problem.names[stuck.argmax()]} is 0, where a noise has no slope. Guess its size."
        )
    if callback is not None and not callable(callback):
        raise FimError(f"callback must be a function of one step, but is {type(callback).__name__}.")
    seeds, others = seed_sequence(seed), whole_number(starts, "starts", limit=STARTS) - 1
    is_local = not others and executor is None
    solve = functools.partial(
        fit_from,
        problem=problem,
        method=checked_method(method),
        tolerance=positive_number(tolerance, "tolerance"),
        max_iterations=whole_number(max_iterations, "max_iterations", least=0),
        callback=callback if is_local else None,
    )
    guesses = [problem.guess, *(random_starts(problem, others, np.random.default_rng(seeds)) if others else ())]
    outcomes = map_tasks(solve, guesses, executor, "Starts")
    if not (reached := [outcome for outcome in outcomes if isinstance(outcome, Reached)]):
        raise IntegrationError(outcomes[0])
    best = min(reached, key=lambda one: one.objective + 0.01 * one.squares * (not one.fit.converged))
    if callback is not None and not is_local:
        with contextlib.suppress(StopIteration):
            for step in best.fit.history:
                callback(step)
    # Where the noise is estimated too, each start's sum of squares has its own weights, but their objectives compare.
    unit = 0.5 if problem.is_least_squares else best.fit.cost / (best.squares or 1.0)
    rises = np.array([one.objective - best.objective if isinstance(one, Reached) else np.inf for one in outcomes])
    costs = best.fit.cost + np.where(np.isinf(rises), 1.0, unit) * rises
    return replace(best.fit, model=model, recordings=problem.recordings, start_costs=costs)
