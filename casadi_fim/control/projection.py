"""The projection operator: from any curve xi = (alpha, mu) to the motion eta = (z, u) that tracks it."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.problem import Problem, Scenario
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.passes import Pass, Schedule


@dataclass(frozen=True)
class Feedback:
    """The term K (alpha - x) of the input. `gain` holds K row by row."""

    anchor: Curve
    gain: Curve

    def gain_at(self, times: Array) -> Array:
        return self.gain.at(times).reshape(len(times), -1, self.anchor.channels)


@dataclass(frozen=True)
class Law:
    """u = mu + K (alpha - x). A stable motion needs no feedback, and is cheaper without."""

    feedforward: Curve
    feedback: Feedback | None = None

    @property
    def curves(self) -> list[Curve]:
        return [self.feedforward, *([self.feedback.anchor, self.feedback.gain] if self.feedback else [])]

    def input(self, times: Array, states: Array) -> Array:
        inputs = self.feedforward.at(times)
        if self.feedback is None:
            return inputs
        errors = self.feedback.anchor.at(times) - states[:, : self.feedback.anchor.channels]
        return inputs + np.einsum("tij,tj->ti", self.feedback.gain_at(times), errors)


Points = tuple[Array, Array, Array, Array, Array]  # Rows of (t, z, u, p, w).


@dataclass(frozen=True)
class Motion:
    """One scenario under one law."""

    law: Law
    parameters: Array
    state: Curve
    running_cost: float
    final_cost: float
    limited: Array  # The quantities of the integral limits, then of the final ones.
    totals: Array  # What the accumulated cost is a function of.
    samples: Points | None  # Each is None if the problem has no terms there.
    end: Points | None

    def input(self, times: Array) -> Array:
        return self.law.input(times, self.state.at(times)) if self.law.feedback else self.law.feedforward.at(times)


def points(problem: Problem, law: Law, parameters: Array, times: Array, states: Array) -> Points:
    return times, states, law.input(times, states), parameters, problem.known_at(times)


def points_along(problem: Problem, motion: Motion, times: Array) -> Points:
    return points(problem, motion.law, motion.parameters, times, motion.state.at(times))


class Projector:
    """Runs the forward passes of one solve."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._integrators: dict[tuple[int, bool], Integrator] = {}
        self._end = np.array([problem.duration])

    def schedule(self, law: Law) -> Schedule:
        detailed = [law.feedforward, *self._problem.known]
        schedule = Schedule.across(0.0, self._problem.duration, detailed)
        return schedule.restarting_at(law.feedback.anchor.corners) if law.feedback else schedule

    def __call__(
        self, law: Law, tolerance: float, schedule: Schedule | None = None, *, trial: bool = False
    ) -> list[Motion]:
        """The motion in each scenario. Raises IntegrationError."""
        schedule = schedule or self.schedule(law)
        scenarios = enumerate(self._problem.scenarios)
        return [self._move(self._integrator(i, law), s, law, tolerance, schedule, trial) for i, s in scenarios]

    def _integrator(self, index: int, law: Law) -> Integrator:
        key = (index, law.feedback is not None)
        if key not in self._integrators:
            kernel = self._problem.equations.forward(law.feedback is not None)
            self._integrators[key] = Integrator(kernel, self._problem.scenarios[index].sizes)
        return self._integrators[key]

    def _move(
        self, integrator: Integrator, scenario: Scenario, law: Law, tolerance: float, schedule: Schedule, trial: bool
    ) -> Motion:
        problem, equations, p = self._problem, self._problem.equations, scenario.parameters
        size, times = equations.size, problem.sample_times
        task = Pass(schedule, scenario.start, [*law.curves, *problem.known], p, tolerance, times, stored=size)
        outcome = integrator.run(task, trial=trial)
        integrals, first_total = outcome.end[size:], 1 + len(problem.integral_limits)
        samples, end, final, totals = None, None, np.zeros(1), integrals[first_total:]
        if equations.has_final_terms:
            end = points(problem, law, p, self._end, outcome.end[None, :size])
            final = equations.values("final")(*end)[0][0]
            require_finite(final, "final_cost or a final constraint")
        if len(times):
            samples = points(problem, law, p, times, outcome.samples[:, :size])
            totals = equations.values("sampled")(*samples)[0].sum(axis=0)
            require_finite(totals, "An output or its derivative at a sample time")
        limited = np.concatenate([integrals[1:first_total], final[1:]])
        return Motion(law, p, outcome.curve, integrals[0], final[0], limited, totals, samples, end)


def require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise IntegrationError(
            f"{name} is NaN or infinite. Look for a division by zero, or a root or logarithm of a value that reaches 0."
        )
