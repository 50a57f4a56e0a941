"""Designing the experiments that teach the most about the parameters."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Literal

from numpy.typing import ArrayLike

from casadi_fim.control.descent.history import Step
from casadi_fim.control.multistart import Options, solve
from casadi_fim.control.optimize import Comparisons, Method, Names, PathConstraints, checked, grouped
from casadi_fim.control.problem.problem import ProblemOptions, pose
from casadi_fim.control.terms.costs import FinalCost, RunningCost
from casadi_fim.dynamics.experiment.description import Experiments
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.experiment_design.information_cost import CriterionOptions, InformationCost
from casadi_fim.experiment_design.interest import InterestLike
from casadi_fim.experiment_design.prior import PriorLike
from casadi_fim.experiment_design.result import Design
from casadi_fim.numerics.values.aliases import Bounds, Matrix, Scale, TimeFunction, TimeFunctions, Values


def design(
    model: Model,
    parameters: Values | None,
    experiment: Experiments,
    *,
    criterion: Literal["E", "A", "D", "condition"] = "E",
    information_weight: float = 1.0,
    scale: Scale | None = None,
    prior: PriorLike | None = None,
    interest: InterestLike | None = None,
    target: float | None = None,
    time_weight: TimeFunction | None = None,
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
) -> Design:
    """The input, and all that is `Free`, that minimise `information_weight` x `criterion` + the other costs.

    - `experiment` may be a list, whose information adds up. Costs and limits apply to each.
    - `criterion` is a function of the information F: "E" is 1/lambda_min, "A" the trace of the inverse, "D" is
      det^(-1/p) and "condition" is lambda_max/lambda_min.
    - F is the experiments', weighted in time by `time_weight`, plus `prior`: a matrix in the parameters' own units, an
      `Information`, a fit, a design, or a list of those. `scale`, "relative" or a size for each parameter, applies to
      that sum.
    - `interest` lists the parameters, or the expressions in them, that the criterion covers. The rest are nuisance.
    - `target` makes criterion <= target a limit. The other costs are minimised; without any, the duration is.

    The other arguments are those of `optimize`; "auto" takes the quasi-Newton direction.
    """
    arguments = locals()
    setups, values = checked(model, parameters, experiment)
    cost = InformationCost(setups, values, grouped(CriterionOptions, arguments))
    problem = pose(setups, values, grouped(ProblemOptions, arguments), cost)
    return Design._of(solve(problem, grouped(Options, arguments)))
