"""Plain optimal control."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, TypeAlias, TypeVar

import casadi as ca
from numpy.typing import ArrayLike

from casadi_fim.control.descent.history import Step
from casadi_fim.control.multistart import Options, solve
from casadi_fim.control.problem.problem import ProblemOptions, pose
from casadi_fim.control.solution import Solution
from casadi_fim.control.terms.costs import FinalCost, RunningCost
from casadi_fim.control.terms.windows import Timed
from casadi_fim.dynamics.experiment.description import Experiments, experiment_list
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.numerics.values.aliases import Bounds, Matrix, TimeFunctions, Values
from casadi_fim.numerics.values.arrays import Array, named_vector

Comparisons: TypeAlias = ca.SX | ca.MX | Sequence[ca.SX | ca.MX]
PathConstraints: TypeAlias = Comparisons | Timed | Sequence[ca.SX | ca.MX | Timed]
Names: TypeAlias = str | ca.SX | ca.MX | Sequence[str | ca.SX | ca.MX]
Method: TypeAlias = Literal["auto", "lbfgs", "gradient"]
Group = TypeVar("Group")


def optimize(
    model: Model,
    parameters: Values | None,
    experiment: Experiments,
    *,
    running_cost: RunningCost | None = None,
    final_cost: FinalCost | None = None,
    input_bounds: Bounds | None = None,
    input_rate_bounds: Bounds | None = None,
    constraints: PathConstraints | None = None,
    final_constraints: Comparisons | None = None,
    integral_constraints: Comparisons | None = None,
    hold: ArrayLike | None = None,
    fixed: Names | None = None,
    scenarios: Sequence[Values] | ArrayLike | None = None,
    worst_case: bool = False,
    state_guess: TimeFunctions | Trajectory | None = None,
    starts: int = 1,
    seed: int | None = 0,
    method: Method = "auto",
    direction_weights: Sequence[Matrix] | None = None,
    tolerance: float | None = None,
    max_iterations: int = 3000,
    callback: Callable[[Step], object] | None = None,
    executor: Executor | None = None,
) -> Solution:
    """The input, and all that is `Free` in the experiment, that minimise the integral of `running_cost` + `final_cost`.

    - Costs are CasADi expressions in the model's symbols; `running_cost` may also be a `TrackingCost`.
    - `input_bounds` and `input_rate_bounds` are (low, high), or {name: (low, high)}. `constraints` (all along),
      `final_constraints` and `integral_constraints` are lists of comparisons: `[v <= 0.12]`, `[v == 0]`, `[u**2 <= 3]`.
    - `At(time, ...)` and `During(start, end, ...)` put a constraint or a cost at an instant, or on a window.
    - Costs may hold `fabs`, `fmax` and `fmin`: least fuel is `fabs(u)`, and a soft limit is `1000 * fmax(0, v - 1.3)`.
    - `hold` lists the times at which a stepwise input may change. `fixed` names inputs that keep their start.
    - `scenarios` lists parameter vectors. Their mean cost is minimised, or the `worst_case`; constraints hold in all.
    - `state_guess` is a state or a function of time that feedback holds the first motion to. It need not be feasible.
    - `starts` - 1 random starts, drawn from `seed`, are tried as well, on the local cores or on `executor`.
    - `method` "auto" takes Newton's direction, "lbfgs" a quasi-Newton one, and "gradient" the paper's, with
      `direction_weights` = (Qn, Rn).
    - The descent stops when a step is predicted to gain less than `tolerance` (1e-6) of the cost. `callback(step)` sees
      every iterate, and may raise StopIteration to get the best so far.
    """
    arguments = locals()
    setups, values = checked(model, parameters, experiment)
    return Solution._of(solve(pose(setups, values, grouped(ProblemOptions, arguments)), grouped(Options, arguments)))


def checked(model: Model, parameters: Values | None, experiment: Experiments) -> tuple[list[Setup], Array]:
    setups = [Setup(model, each) for each in experiment_list(experiment)]
    return setups, named_vector(parameters, "parameters", model.parameter_names)


def grouped(kind: type[Group], arguments: Mapping[str, Any]) -> Group:
    """Those of a verb's arguments that are the fields of this dataclass."""
    return kind(**{field.name: arguments[field.name] for field in dataclasses.fields(kind)})  # type: ignore[arg-type]
