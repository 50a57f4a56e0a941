"""What `optimize` returns, and `design` builds on."""

import functools
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from casadi_fim.control.bench_protocol import protocol
from casadi_fim.control.descent.history import Step
from casadi_fim.control.descent.refinement import with_fitting_grids
from casadi_fim.control.lqr import Gain, ReferenceTrajectory, regulator_gain
from casadi_fim.control.multistart import Outcome
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.report import ConstraintReport, report_constraints
from casadi_fim.control.status import Status
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import stretched
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array

Item = TypeVar("Item")


class SeveralExperimentsError(FimError, AttributeError):
    """One experiment's attribute was asked of a result that has several."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The best experiments found. Their figures come from integrating them again at a tight tolerance.

    `experiment.input(t)` replays open loop, unless the motion `needs_feedback`; then the figures are those under
    u = input(t) + gain(t) (trajectory.state(t) - x). `trajectory` and `initial_trajectory`, the start's, are at the
    nominal parameters. `initial_cost` is infinite for a start that teaches nothing. `start_costs` holds the cost
    reached from each start, and infinity for one that failed or did not meet the constraints.
    """

    experiments: tuple[Experiment, ...]
    trajectories: tuple[Trajectory, ...]
    gains: tuple[Gain, ...]
    cost: float
    converged: bool
    message: str
    history: tuple[Step, ...]
    constraints: tuple[ConstraintReport, ...]
    needs_feedback: bool
    initial_trajectories: tuple[Trajectory, ...]
    initial_cost: float
    start_costs: Array
    status: Status = Status.UNKNOWN

    @property
    def experiment(self) -> Experiment:
        return _only(self.experiments, "experiments")

    @property
    def trajectory(self) -> Trajectory:
        return _only(self.trajectories, "trajectories")

    @property
    def initial_trajectory(self) -> Trajectory:
        return _only(self.initial_trajectories, "initial_trajectories")

    @property
    def gain(self) -> Gain:
        return _only(self.gains, "gains")

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *self._details(), self.message])

    def _headline(self) -> str:
        return (
            f"Cost {self.cost:.6g}, from {self.initial_cost:.6g} at the start, after {len(self.history) - 1} iterations"
        )

    def _protocols(self) -> list[str]:
        titles = (
            [f"Experiment {k + 1}" for k in range(len(self.experiments))] if self.experiments[1:] else ["Experiment"]
        )
        return list(map(protocol, self.experiments, self.trajectories, titles))

    def _details(self) -> list[str]:
        lines = self._protocols()
        if self.constraints:
            active = dict.fromkeys(str(constraint) for constraint in self.constraints if constraint.active)
            lines.append(f"Active constraints: {'; '.join(active) or 'none'}.")
        optima, starts = np.sort(self.start_costs[np.isfinite(self.start_costs)]), len(self.start_costs)
        if starts > 1 and len(optima):
            near = np.sum(optima <= optima[0] + 1e-3 * abs(optima[0]))
            lines.append(
                f"Of {starts} starts, {near} came within 0.1% of the best cost and {starts - len(optima)} failed; "
                f"the median cost is {np.median(optima):.6g} and the worst {optima[-1]:.6g}."
            )
        return lines


def _only(items: tuple[Item, ...], name: str) -> Item:
    if len(items) > 1:
        raise SeveralExperimentsError(f"This result has {len(items)} experiments. Choose one, as in .{name}[0].")
    return items[0]


def at_nominal(iterate: Iterate) -> Iterate:
    """The same decisions at the nominal parameters alone."""
    problem = iterate.problem
    if problem.is_nominal:
        return iterate
    nominal = Iterate(problem.nominal(), [], TIGHT_TOLERANCE, iterate.smoothing)
    for index, parameters in enumerate(problem.scenarios):
        if np.array_equal(parameters, problem.parameters):
            return Iterate(
                nominal.problem, [[own[index]] for own in iterate.rollouts], iterate.tolerance, iterate.smoothing
            )
    return with_fitting_grids(
        Projector(nominal.problem).replayed(nominal, iterate.decisions, TIGHT_TOLERANCE), 100 * TIGHT_TOLERANCE
    )


def solution_fields(outcome: Outcome, best: Iterate, initial: Iterate) -> dict[str, Any]:
    """The arguments of `Solution`, given the outcome's iterates at the nominal parameters."""
    found, problem = outcome.best, best.problem
    experiments, trajectories = _experiments_and_trajectories(best)
    message = found.stop.message
    if outcome.needs_feedback:
        message += " The motion is too unstable to replay open loop: the input needs its feedback gain."
    gains = zip(range(len(experiments)), experiments, trajectories, found.input_sizes, strict=True)
    return {
        "experiments": experiments,
        "trajectories": trajectories,
        "gains": tuple(Gain(functools.partial(_gain, problem, *parts), problem.states) for parts in gains),
        "cost": found.cost,
        "status": found.stop.status,
        "converged": found.stop.converged,
        "message": message,
        "history": found.history,
        "constraints": report_constraints(found.iterate, best),
        "needs_feedback": outcome.needs_feedback,
        "initial_trajectories": _experiments_and_trajectories(initial)[1],
        "initial_cost": outcome.initial.cost.exact,
        "start_costs": outcome.start_costs,
    }


def _experiments_and_trajectories(iterate: Iterate) -> tuple[tuple[Experiment, ...], tuple[Trajectory, ...]]:
    problem = iterate.problem
    experiments = tuple(problem.experiment(index, decision) for index, decision in enumerate(iterate.decisions))
    trajectories = []
    for experiment, (rollout,) in zip(experiments, iterate.rollouts, strict=True):
        state = rollout.state if (time_scale := rollout.constants[-1]) == 1 else stretched(rollout.state, time_scale)
        trajectories.append(Trajectory.of(Setup(problem.model, experiment), problem.parameters, state))
    return experiments, tuple(trajectories)


def _gain(problem: Problem, index: int, experiment: Experiment, trajectory: Trajectory, sizes: Array) -> Curve:
    setup = Setup(problem.model, experiment)
    constants, reference = setup.constants(problem.parameters), problem.references[index]
    return regulator_gain(
        problem, ReferenceTrajectory(constants, trajectory._state, setup.input, reference, setup.duration, sizes)
    )
