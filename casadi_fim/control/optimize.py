"""Plain optimal control."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from casadi_fim.control.history import Step
from casadi_fim.control.problem import pose
from casadi_fim.control.solution import Solution, solution_fields
from casadi_fim.control.solver import solve
from casadi_fim.dynamics.experiment import Experiment, checked_parameters
from casadi_fim.dynamics.model import Model


def optimize(
    model: Model,
    parameters: Any,
    experiment: Experiment,
    *,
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
) -> Solution:
    """The input that minimises the integral of `running_cost` plus `final_cost`, starting from the experiment's.

    - Costs are CasADi expressions in the model's symbols; `running_cost` may also be a `TrackingCost`.
    - `input_bounds` is (low, high). `constraints` (all along), `final_constraints` and `integral_constraints` are lists
      of comparisons, such as `[v <= 0.12, v >= -0.12]`, `[v == 0]` and `[u**2 <= 3]`.
    - `hold` lists the times at which a stepwise input may change.
    - `scenarios` lists parameter vectors. Their mean cost is minimised, or the `worst_case`; constraints hold in all.
    - `state_guess` is a state or a function of time that feedback holds the first motion to. It need not be feasible.
    - `starts` - 1 random inputs, drawn from `seed`, are tried as well, on the local cores or on `executor`.
    - `method` is "lbfgs", or "gradient" for the paper's Riccati direction with `direction_weights` = (Qn, Rn).
    - The descent stops when steps gain less than `tolerance` (1e-6) of the cost. `callback(step)` sees every iterate,
      and may raise StopIteration to end the solve there.
    """
    problem = pose(
        model,
        checked_parameters(model, parameters, experiment),
        experiment,
        None,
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
    return Solution(**solution_fields(problem, outcome))
