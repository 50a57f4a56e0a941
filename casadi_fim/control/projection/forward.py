"""The projection operator: from a plan to the motion that obeys the dynamics.

A stable motion is simply integrated. An unstable one stops at its mesh's checkpoints, where feedback corrects the rest
of the input for how far x has strayed from the curve that was wanted. So the input always stays a spline.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan, Run
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.passes import NO_TURNS, Outcome, Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, Indices, nonzero_sizes

# (the plan so far, the number of a checkpoint, x there in each scenario) -> the plan from there on.
Feedback = Callable[[Plan, int, Array], Plan]


class Leg(NamedTuple):
    """From one checkpoint to the next. `doses` fall in it, each at the start of a segment of the schedule."""

    schedule: Schedule
    doses: slice
    segments: Indices

    def holding(self, times: Array) -> slice:
        """Those of the ascending `times` that belong to this leg: a checkpoint's go to the leg before it."""
        start, end = self.schedule.edges[[0, -1]]
        return slice(times.searchsorted(start, "right") if start else 0, times.searchsorted(end, "right"))


def legs(run: Run, plan: Plan) -> list[Leg]:
    cache = {} if plan.given else plan.mesh.cache
    if Leg not in cache:
        cache[Leg], doses = [], run.setup.dose_times
        for start, end in pairwise([0.0, *plan.mesh.checkpoints, run.duration]):
            schedule = Schedule.across(start, end, [*filter(None, [plan.given]), *run.known]).restarting_at(doses)
            if not plan.given:  # Whatever the coefficients, a step that crosses one break at most misses no bump.
                breaks = plan.mesh.basis.breaks
                fences = np.union1d(schedule.fences, breaks[(breaks > start) & (breaks < end)])
                schedule = (
                    schedule.restarting_at(breaks) if plan.mesh.basis.stepwise else Schedule(schedule.edges, fences)
                )
            within = slice(*doses.searchsorted([start, end]))
            cache[Leg].append(Leg(schedule, within, schedule.edges.searchsorted(doses[within])))
    return cache[Leg]


class Projector:
    """Runs the forward passes of one solve. `levels` are taken off each run's running cost while it is integrated."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._integrators: dict[tuple[int, int], Integrator] = {}
        self._floors: dict[tuple[int, int], Array] = {}
        self.levels = np.zeros(len(problem.runs))
        self.least_cost = 0.0  # Below this, the cost's integral is not worth following.

    def follow(self, iterate: Iterate, unit: float) -> None:
        """Suit the running cost's integration to this iterate, whose cost can change by about `unit`."""
        self.least_cost = 0.1 * unit
        for index, (motion, *_) in enumerate(iterate.motions):
            # Only a cost that is large beside its changes needs a level.
            if abs(motion.totals[0]) > 10 * unit or self.levels[index]:
                self.levels[index] = motion.totals[0] / motion.run.duration * (abs(motion.totals[0]) > 10 * unit)

    def __call__(
        self, index: int, plan: Plan, tolerance: float, feedback: Feedback | None = None, *, trial: bool = False
    ) -> list[Motion]:
        """That run's motion in each scenario. Raises IntegrationError."""
        run, scenarios = self._problem.runs[index], self._problem.scenarios
        equations, times = run.equations, run.sample_times(plan)
        beginnings = [run.begin(parameters, plan.numbers) for parameters in scenarios]
        constants = [run.constants(parameters, plan.numbers) for parameters in scenarios]
        totals = np.zeros(equations.forward.size - equations.size)
        states = [np.concatenate([beginning.state, totals]) for beginning in beginnings]
        outcomes: list[list[Outcome]] = [[] for _ in scenarios]
        for number, leg in enumerate(legs(run, plan)):
            if number and feedback:
                plan = feedback(plan, number - 1, np.array(states)[:, : equations.states])
            sampling = {"event_times" if equations.has_events else "sample_times": times[leg.holding(times)]}
            if equations.has_events:
                sampling["event_data"] = np.empty((len(sampling["event_times"]), 0))
            for scenario, beginning in enumerate(beginnings):
                task = Pass(
                    leg.schedule, states[scenario], [plan.input, *run.known],
                    np.append(constants[scenario], self.levels[index]), tolerance, stored=equations.size,
                    jumps=_dose_jumps(leg, beginning, len(states[scenario])), **sampling,
                )  # fmt: skip
                outcome = self._integrator(index, scenario, beginning, constants[scenario], number).run(
                    task, trial=trial
                )
                outcomes[scenario].append(outcome)
                states[scenario] = outcome.end
        return [self._motion(index, plan, *parts) for parts in zip(constants, beginnings, outcomes, strict=True)]

    def _motion(
        self, index: int, plan: Plan, constants: Array, beginning: Beginning, outcomes: list[Outcome]
    ) -> Motion:
        run = self._problem.runs[index]
        size, doses = run.equations.size, run.setup.dose_times
        end, totals = outcomes[-1].end[:size], outcomes[-1].end[size:].copy()
        if len(doses):
            end = end + beginning.doses[doses >= run.duration].sum(axis=0)
        totals[0] += self.levels[index] * run.duration
        samples = np.concatenate([o.before_events if run.equations.has_events else o.samples for o in outcomes])
        curve = joined_curve([o.curve for o in outcomes], doses) if size else Curve.constant(np.empty(0), run.duration)
        turns = np.concatenate([outcome.turns for outcome in outcomes if len(outcome.turns)] or [NO_TURNS])
        return Motion(run, plan, constants, beginning, curve, end, totals, samples[:, :size], turns)

    def _integrator(self, index: int, scenario: int, beginning: Beginning, constants: Array, leg: int) -> Integrator:
        key, equations = (index, scenario), self._problem.runs[index].equations
        if key not in self._integrators:
            reached = (np.abs(beginning.state) + np.abs(beginning.doses).sum(axis=0))[: equations.states]
            sizes = np.ones(equations.forward.size)
            sizes[: equations.size] = nonzero_sizes(equations.extension.sizes(reached, constants[:-1]))
            floors = self._floors[key] = np.zeros(len(sizes))
            self._integrators[key] = Integrator(equations.forward, sizes, lambda peaks: floors)
        integrator, floors = self._integrators[key], self._floors[key]
        # A later leg need not follow what has died away since the first.
        if leg < 2:
            floors[:] = 1e-2 * integrator.sizes if leg else 0.0
        floors[equations.size] = self.least_cost
        return integrator


def _dose_jumps(leg: Leg, beginning: Beginning, size: int) -> Array | None:
    if not len(leg.segments):
        return None
    jumps = np.zeros((len(leg.schedule.edges) - 1, size))
    np.add.at(jumps[:, : len(beginning.state)], leg.segments, beginning.doses[leg.doses])
    return jumps


def joined_curve(curves: Sequence[Curve], corners: Array) -> Curve:
    if len(curves) == 1:
        return Curve(curves[0].breaks, curves[0].coefficients, corners)
    breaks = np.concatenate([curves[0].breaks[:1], *(curve.breaks[1:] for curve in curves)])
    return Curve(breaks, np.concatenate([curve.coefficients for curve in curves]), corners)
