"""Designing the input that teaches the most about the parameters."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from casadi_fim.control.history import Step
from casadi_fim.control.problem import pose
from casadi_fim.control.solution import solution_fields
from casadi_fim.control.solver import solve
from casadi_fim.dynamics.experiment import Experiment, checked_parameters
from casadi_fim.dynamics.model import Model
from casadi_fim.experiment_design.information_cost import information_cost
from casadi_fim.experiment_design.result import Design


def design(
    model: Model,
    parameters: Any,
    experiment: Experiment,
    *,
    criterion: str = "E",
    information_weight: float = 1.0,
    scale: Any = None,
    prior: Any = None,
    interest: Any = None,
    time_weight: Any = None,
    running_cost: Any = None,
    final_cost: Any = None,
    input_bounds: Any = None,
    constraints: Any = None,
    final_constraints: Any = None,
    integral_constraints: Any = None,
    hold: Any = None,
    scenarios: Any = None,
    worst_case: bool = False,
    state_guess: Any = None,
    starts: int = 1,
    seed: int | None = 0,
    method: str = "lbfgs",
    direction_weights: Any = None,
    tolerance: float | None = None,
    max_iterations: int = 3000,
    callback: Callable[[Step], object] | None = None,
    executor: Executor | None = None,
) -> Design:
    """The input that minimises `information_weight` x `criterion` + the integral of `running_cost` + `final_cost`.

    - `criterion` is a function of the information F: "E" is 1/lambda_min, "A" the trace of the inverse, "D" is
      det^(-1/p) and "condition" is lambda_max/lambda_min.
    - F is the experiment's, weighted in time by `time_weight`, plus `prior`: a matrix in the parameters' own units, an
      `Information` or a fit. `scale`, "relative" or a size for each parameter, applies to that sum.
    - `interest` names the parameters that the criterion covers. The others are nuisance: unknown, but of no value.

    The other arguments are those of `optimize`. The default `tolerance` eases from 1e-6 to 1e-4 in a long solve.
    """
    values = checked_parameters(model, parameters, experiment)
    cost = information_cost(
        model,
        values,
        experiment,
        criterion=criterion,
        information_weight=information_weight,
        scale=scale,
        prior=prior,
        interest=interest,
        time_weight=time_weight,
    )
    problem = pose(
        model,
        values,
        experiment,
        cost,
        running_cost=running_cost,
        final_cost=final_cost,
        input_bounds=input_bounds,
        constraints=constraints,
        final_constraints=final_constraints,
        integral_constraints=integral_constraints,
        hold=hold,
        scenarios=scenarios,
        worst_case=worst_case,
    )
    outcome = solve(
        problem,
        state_guess=state_guess,
        starts=starts,
        seed=seed,
        method=method,
        direction_weights=direction_weights,
        tolerance=tolerance,
        max_iterations=max_iterations,
        callback=callback,
        executor=executor,
    )
    return Design(
        **solution_fields(problem, outcome),
        information=cost.information(values, outcome.best_nominal.totals),
        initial_information=cost.information(values, outcome.initial_nominal.totals),
        prior=cost.prior,
        criterion=criterion,
        interest=tuple(model.parameter_names[index] for index in cost.interest),
    )
