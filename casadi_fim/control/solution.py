"""What `optimize` returns, and `design` builds on."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.descent.history import Step
from casadi_fim.control.descent.refinement import with_fitting_grids
from casadi_fim.control.lqr import Gain, ReferenceTrajectory, regulator_gain
from casadi_fim.control.multistart import Outcome, solve_again
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.results.bench_protocol import protocol
from casadi_fim.control.results.costate import Costate, costate_curve
from casadi_fim.control.results.replay import Replay
from casadi_fim.control.results.report import ConstraintReport, costliest_limit, report_constraints
from casadi_fim.control.search import Settings
from casadi_fim.control.starts.warm_start import with_numbers
from casadi_fim.control.status import Status
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import stretched
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.aliases import Values
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.deferred import Deferred, deferrable

Item = TypeVar("Item")
Result = TypeVar("Result", bound="Solution")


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
    message: str = deferrable()
    history: tuple[Step, ...]
    constraints: tuple[ConstraintReport, ...] = deferrable()
    needs_feedback: bool = deferrable()
    initial_trajectories: tuple[Trajectory, ...] = deferrable()
    initial_cost: float
    start_costs: Array
    status: Status = Status.UNKNOWN
    costates: tuple[Costate, ...] = ()
    _solver: tuple[Candidate, Settings] | None = None  # A loaded result has none.
    _noun: ClassVar[str] = "result"

    @classmethod
    def _of(cls: type[Result], outcome: Outcome) -> Result:
        return cls(**solution_fields(outcome, at_nominal(outcome.best.iterate), at_nominal(outcome.initial)))

    def solve_again(
        self: Result,
        *,
        parameters: Values | None = None,
        initial_state: Values | Sequence[Values] | None = None,
        settings: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
        shift: float = 0,
    ) -> Result:
        """The same problem with these numbers, started from this result, its mesh and its multipliers.

        - `settings` need name only those that change. A `Free` setting or state that is given a number stays at it.
        - With several experiments, one `initial_state` or `settings` serves all, and a list has one for each.
        - `shift` first moves the start that much earlier in time, as a control loop does after each step. The problem
          itself still begins at t = 0.

        It makes one start, and calls no callback. This result stays as it is.
        """
        if self._solver is None:
            raise FimError(
                "A loaded result cannot solve again, as a file does not hold its costs and constraints. Call optimize "
                "or design with its .experiment as the start, and solve again from what that returns."
            )
        problem = with_numbers(self._solver[0].iterate.problem, parameters, initial_state, settings)
        return self._of(solve_again(*self._solver, problem, shift))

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

    @property
    def costate(self) -> Costate:
        """`costate(t)` is lambda, for the Hamiltonian L + lambda . f."""
        return _only(self.costates, "costates")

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
            lines += costliest_limit(self.constraints, self._noun)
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


def solution_fields(outcome: Outcome, best: Iterate, initial: Iterate, remark: str = "") -> dict[str, Any]:
    """The arguments of `Solution`, given the outcome's iterates at the nominal parameters. A `remark` ends its message.

    What a control loop does not read is worked out only when it is asked for.
    """
    found, problem = replace(outcome.best, iterate=_lean(outcome.best.iterate)), best.problem
    (experiments, trajectories), replay = _experiments_and_trajectories(best), Replay(found)
    gains = zip(range(len(experiments)), experiments, trajectories, found.input_sizes, strict=True)
    costates = (functools.partial(costate_curve, found, index) for index in range(len(experiments)))
    return {
        "experiments": experiments,
        "trajectories": trajectories,
        "gains": tuple(Gain(functools.partial(_gain, problem, *parts), problem.states) for parts in gains),
        "cost": outcome.best.cost,
        "status": found.stop.status,
        "converged": found.stop.converged,
        "message": Deferred(_message, found.stop.message, replay, remark),
        "history": found.history,
        "constraints": Deferred(
            report_constraints, found, found.iterate if best is outcome.best.iterate else _lean(best)
        ),
        "needs_feedback": Deferred(replay.needs_feedback),
        "initial_trajectories": Deferred(_trajectories, _lean(initial)),
        "initial_cost": outcome.initial.written_cost,
        "start_costs": outcome.start_costs,
        "costates": tuple(Costate(source, problem.model.state_names) for source in costates),
        "_solver": (found, outcome.settings),
    }


def _lean(iterate: Iterate) -> Iterate:
    """With x alone of the extended state, as a result may be kept for long. What that has taught stays known."""
    if iterate.problem.gram_cost is None:
        return iterate
    rollouts = [[replace(rollout, curve=rollout.state) for rollout in own] for own in iterate.rollouts]
    lean = Iterate(iterate.problem, rollouts, iterate.tolerance, iterate.smoothing)
    vars(lean)["grams"] = iterate.grams
    return lean


def _message(message: str, replay: Replay, remark: str) -> str:
    unstable = " The motion is too unstable to replay open loop: the input needs its feedback gain."
    return message + unstable * replay.needs_feedback() + remark


def _trajectories(iterate: Iterate) -> tuple[Trajectory, ...]:
    return _experiments_and_trajectories(iterate)[1]


def _experiments_and_trajectories(iterate: Iterate) -> tuple[tuple[Experiment, ...], tuple[Trajectory, ...]]:
    problem = iterate.problem
    experiments = tuple(problem.experiment(index, decision) for index, decision in enumerate(iterate.decisions))
    trajectories = []
    for experiment, (rollout,) in zip(experiments, iterate.rollouts, strict=True):
        state = rollout.state if (time_scale := rollout.time_scale) == 1 else stretched(rollout.state, time_scale)
        trajectories.append(Trajectory.of(Setup(problem.model, experiment), problem.parameters, state))
    return experiments, tuple(trajectories)


def _gain(problem: Problem, index: int, experiment: Experiment, trajectory: Trajectory, sizes: Array) -> Curve:
    setup = Setup(problem.model, experiment)
    constants, reference = setup.constants(problem.parameters), problem.references[index]
    return regulator_gain(
        problem, ReferenceTrajectory(constants, trajectory._state, setup.input, reference, setup.duration, sizes)
    )
