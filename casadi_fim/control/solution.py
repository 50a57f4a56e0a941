"""What `optimize` returns, and `design` builds on."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.control.history import Step
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion
from casadi_fim.control.regulator import Gain, regulator_gain
from casadi_fim.control.report import Constraint, report_constraints
from casadi_fim.control.solver import Outcome
from casadi_fim.control.starts import input_sizes
from casadi_fim.dynamics.experiment import Experiment
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.numerics.approximation import approximate
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The best input found. Its figures come from integrating it again at a tight tolerance.

    `experiment.input(t)` replays open loop, unless the motion `needs_feedback`; then the figures are those under
    u = input(t) + gain(t) (trajectory.state(t) - x). `trajectory` and `initial_trajectory`, the start's, are at the
    nominal parameters. `initial_cost` is infinite for a start that teaches nothing. `start_costs` holds the cost
    reached from each start, and infinity for one that failed or did not meet the constraints.
    """

    experiment: Experiment
    trajectory: Trajectory
    gain: Gain
    cost: float
    converged: bool
    message: str
    history: tuple[Step, ...]
    constraints: tuple[Constraint, ...]
    needs_feedback: bool
    initial_trajectory: Trajectory
    initial_cost: float
    start_costs: Array

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *self._details(), self.message])

    def _headline(self) -> str:
        return (
            f"Cost {self.cost:.6g}, from {self.initial_cost:.6g} at the start, after {len(self.history) - 1} iterations"
        )

    def _details(self) -> list[str]:
        lines = []
        if self.constraints:
            active = [str(constraint) for constraint in self.constraints if constraint.active]
            lines.append(f"Active constraints: {'; '.join(active) or 'none'}.")
        optima, starts = np.sort(self.start_costs[np.isfinite(self.start_costs)]), len(self.start_costs)
        if starts > 1 and len(optima):
            near = np.sum(optima <= optima[0] + 1e-3 * abs(optima[0]))
            lines.append(
                f"Of {starts} starts, {near} came within 0.1% of the best cost and {starts - len(optima)} failed; "
                f"the median cost is {np.median(optima):.6g} and the worst {optima[-1]:.6g}."
            )
        return lines


def solution_fields(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    """The arguments of `Solution`."""
    best, final = outcome.best, outcome.best_nominal
    feedback = final.law.feedback
    state, input = final.state.select(slice(problem.states)), final.law.feedforward
    message = best.stop.message
    if feedback is not None:
        message += " The motion is too unstable to replay open loop: the input needs its feedback gain."
    return {
        "experiment": problem.experiment.with_input(input),
        "trajectory": Trajectory(problem.model, problem.parameters, state, input),
        "gain": Gain(feedback.gain if feedback else functools.partial(_gain, problem, state, input), problem.states),
        "cost": best.value,
        "converged": best.stop.converged,
        "message": message,
        "history": best.history,
        "constraints": report_constraints(problem, best.motions, final),
        "needs_feedback": feedback is not None,
        "initial_trajectory": _initial_trajectory(problem, outcome.initial_nominal),
        "initial_cost": outcome.initial.value,
        "start_costs": outcome.start_costs,
    }


def _initial_trajectory(problem: Problem, motion: Motion) -> Trajectory:
    input = motion.law.feedforward
    if motion.law.feedback:  # It pulls towards a mere guess, so it is part of the input.
        input = approximate(motion.input, motion.state.breaks, 1e-4, "The input")
    return Trajectory(problem.model, motion.parameters, motion.state.select(slice(problem.states)), input)


def _gain(problem: Problem, state: Curve, input: Curve) -> Curve:
    return regulator_gain(problem, state, input, input_sizes(problem, state, input))
