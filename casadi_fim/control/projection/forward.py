"""The projection operator: from a decision to the motion that obeys the dynamics.

A stable motion is simply integrated. An unstable one stops at its mesh's feedback times, where feedback corrects the
rest of the input for how far x has strayed from the curve that was wanted. So the input always stays a spline.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.dynamics.integration import integrator_for
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.passes import NO_TURNS, Outcome, Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, Indices, nonzero_sizes
from casadi_fim.numerics.values.copies import shallow_copy
from casadi_fim.numerics.values.times import union

# (the decision so far, the number of a feedback time, x there in each scenario) -> the decision from there on.
Feedback = Callable[[Decision, int, Array], Decision]


class FeedbackInterval(NamedTuple):
    """From one feedback time to the next. `doses` fall in it, each at the start of a segment of the schedule."""

    schedule: Schedule
    doses: slice
    segments: Indices

    def holding(self, times: Array) -> slice:
        """Those of the ascending `times` in this interval. A feedback time belongs to the one before it."""
        start, end = self.schedule.edges[[0, -1]]
        return slice(times.searchsorted(start, "right") if start else 0, times.searchsorted(end, "right"))


def feedback_intervals(run: Run, decision: Decision) -> list[FeedbackInterval]:
    cache = {} if decision.given else decision.mesh.cache
    if FeedbackInterval not in cache:
        cache[FeedbackInterval], doses = [], run.setup.dose_times
        for start, end in pairwise([0.0, *decision.mesh.feedback_times, run.duration]):
            schedule = Schedule.across(start, end, [*filter(None, [decision.given]), *run.known]).restarting_at(doses)
            if not decision.given:  # Whatever the coefficients, a step that crosses one break at most misses no bump.
                breaks = decision.mesh.basis.breaks
                fences = union(schedule.fences, breaks[(breaks > start) & (breaks < end)])
                schedule = (
                    schedule.restarting_at(breaks) if decision.mesh.basis.stepwise else Schedule(schedule.edges, fences)
                )
            within = slice(*doses.searchsorted([start, end]))
            cache[FeedbackInterval].append(
                FeedbackInterval(schedule, within, schedule.edges.searchsorted(doses[within]))
            )
    return cache[FeedbackInterval]


class Projector:
    """Runs the forward passes of one solve. `levels` are taken off each run's running cost while it is integrated."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._is_for_results = problem, False
        self._integrators: dict[tuple[int, int], Integrator] = {}
        self._floors: dict[tuple[int, int], Array] = {}
        self.levels = np.zeros(len(problem.runs))
        self.least_cost = 0.0  # Below this, the cost's integral is not worth following.

    def for_results(self) -> "Projector":
        """For rollouts that are not differentiated. Their curves hold x alone if that will do, which saves memory."""
        other = shallow_copy(self)
        other._is_for_results = True
        return other

    def follow(self, iterate: Iterate, cost_scale: float) -> None:
        """Suit the running cost's integration to this iterate."""
        self.least_cost = tuning.COST_FLOOR * cost_scale
        for index, (rollout, *_) in enumerate(iterate.rollouts):
            # Only a cost that is large beside its changes needs a level.
            is_large = self.least_cost > 0 and tuning.COST_FLOOR * abs(rollout.totals[0]) > cost_scale
            self.levels[index] = rollout.totals[0] / rollout.run.duration if is_large else 0.0

    def __call__(
        self, index: int, decision: Decision, tolerance: float, smoothing: Smoothing, feedback: Feedback | None = None,
        *, trial: bool = False,
    ) -> list[Rollout]:  # fmt: skip
        """That run's motion in each scenario. Raises IntegrationError."""
        run, scenarios = self._problem.runs[index], self._problem.scenarios
        equations, times = run.equations, run.sample_times(decision)
        data = self._problem.formulation.data(smoothing.gauges, smoothing.softness)
        is_lean = self._is_for_results and not (equations.uses_quadrature or run.free_times) and equations.states
        motions = [_Motion(run, parameters, decision.static, data, self.levels[index]) for parameters in scenarios]
        for number, interval in enumerate(feedback_intervals(run, decision)):
            if number and feedback:
                decision = feedback(
                    decision, number - 1, np.array([motion.state[: equations.states] for motion in motions])
                )
            for scenario, motion in enumerate(motions):
                task = Pass(interval.schedule, motion.state, [decision.input, *run.known], motion.constants, tolerance)
                task.stored = equations.states if is_lean else equations.size
                if len(interval.segments):
                    task.jumps = _dose_jumps(interval, motion.beginning, len(motion.state))
                if len(times) and equations.has_events:
                    task.event_times = times[interval.holding(times)]
                    task.event_data = np.empty((len(task.event_times), 0))
                elif len(times):
                    task.sample_times = times[interval.holding(times)]
                motion.outcomes.append(self._integrator(index, scenario, motion).run(task, trial=trial))
                motion.state = motion.outcomes[-1].end
        return [motion.rollout(decision) for motion in motions]

    def replayed(self, near: Iterate, decisions: list[Decision], tolerance: float, trial: bool = True) -> Iterate:
        """Open loop, under the smoothing of an iterate `near` them. Raises IntegrationError."""
        rollouts = [
            self(index, decision, tolerance, near.smoothing, trial=trial) for index, decision in enumerate(decisions)
        ]
        return Iterate(near.problem, rollouts, tolerance, near.smoothing)

    def _integrator(self, index: int, scenario: int, motion: "_Motion") -> Integrator:
        key, equations = (index, scenario), self._problem.runs[index].equations
        if key not in self._integrators:
            reached = (np.abs(motion.beginning.state) + np.abs(motion.beginning.doses).sum(axis=0))[: equations.states]
            sizes = np.ones(equations.forward.size)
            sizes[: equations.size] = nonzero_sizes(
                equations.extension.sizes(reached, motion.constants[: equations.model_constants])
            )
            floors = self._floors[key] = np.zeros(len(sizes))
            self._integrators[key] = integrator_for(
                self._problem.model, equations.forward, sizes, motion.constants[: equations.model_constants],
                lambda peaks: floors, reads_outputs=self._problem.gram_cost is not None,
            )  # fmt: skip
        self._floors[key][equations.size] = self.least_cost
        return self._integrators[key]


class _Motion:
    """One scenario's, while it is integrated from one feedback time to the next. Its constants end with the level."""

    def __init__(self, run: Run, parameters: Array, static: Array, data: Array, level: float) -> None:
        self._run, self.beginning = run, run.begin(parameters, static)
        self.outcomes: list[Outcome] = []
        self.constants = run.constants(parameters, static, [*data.tolist(), level])
        self.state = np.zeros(run.equations.forward.size)
        self.state[: run.equations.size] = self.beginning.state

    def rollout(self, decision: Decision) -> Rollout:
        run, size, doses = self._run, self._run.equations.size, self._run.setup.dose_times
        end, totals = self.state[:size], self.state[size:]
        if len(doses):
            end = end + self.beginning.doses[doses >= run.duration].sum(axis=0)
        totals[0] += self.constants[-1] * run.duration
        parts = [(o.curve, o.before_events if run.equations.has_events else o.samples, o.turns) for o in self.outcomes]
        curve, samples, turns = parts[0] if len(parts) == 1 else _joined(*zip(*parts, strict=True))
        curve = curve if size else Curve.constant(np.empty(0), run.duration)
        curve.corners = doses
        return Rollout(run, decision, self.constants[:-1], self.beginning, curve, end, totals, samples[:, :size], turns)


def _dose_jumps(interval: FeedbackInterval, beginning: Beginning, size: int) -> Array:
    jumps = np.zeros((len(interval.schedule.edges) - 1, size))
    np.add.at(jumps[:, : len(beginning.state)], interval.segments, beginning.doses[interval.doses])
    return jumps


def _joined(curves: Sequence[Curve], samples: Sequence[Array], turns: Sequence[Array]) -> tuple[Curve, Array, Array]:
    breaks = np.concatenate([curves[0].breaks[:1], *(curve.breaks[1:] for curve in curves)])
    curve, turned = Curve(breaks, np.concatenate([curve.coefficients for curve in curves])), [*filter(len, turns)]
    return curve, np.concatenate(samples), np.concatenate(turned) if turned else NO_TURNS
