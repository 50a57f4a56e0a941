"""The costate's jumps where the motion crossed a switch or a kink, whose time moves with the decision."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.passes import Outcome, Pass
from casadi_fim.numerics.switching.turns import abrupt, pull_back
from casadi_fim.numerics.values.arrays import Array


class CrossingJumps:
    """Runs the backward passes of a motion from each crossing to the one before.

    `weights` are the cost's derivatives in the forward pass's integrals. Afterwards, each of `times` has its gradient
    in the input and in the input's slope, and `in_constants` is the gradient of them all in k.
    """

    def __init__(self, rollout: Rollout, weights: Array) -> None:
        self._motion, self._weights = rollout, weights
        self._constants, self._switches = np.append(rollout.constants, 0.0), rollout.run.equations.forward.switches
        self._turns = abrupt(self._switches, rollout.turns, self._constants) if self._switches else rollout.turns
        self.times = self._turns[:, 0]
        self.in_input, self.in_slope = np.zeros((2, len(self.times), rollout.decision.input.channels))
        self.in_constants = np.zeros(len(rollout.constants))

    def run(self, integrator: Integrator, task: Pass) -> Outcome:
        """The outcome's `end`, `samples` and `before_events` are those of the whole pass."""
        start, end = task.schedule.edges[[0, -1]]
        inside = self.times[(self.times > start) & (self.times < end)]
        outcomes, y = [], task.start
        for low, high in reversed(list(pairwise(np.unique([start, *inside, end])))):
            outcomes.append(integrator.run(replace(_part(task, low, high), start=y) if len(inside) else task))
            y = outcomes[-1].end
            for index in np.flatnonzero(self.times == low)[::-1]:
                y = self._jumped(index, y)
        samples = np.concatenate([outcome.samples for outcome in outcomes[::-1]])
        before_events = np.concatenate([outcome.before_events for outcome in outcomes[::-1]])
        return replace(outcomes[-1], end=y, samples=samples, before_events=before_events)

    def _jumped(self, index: int, y: Array) -> Array:
        assert self._switches
        size, inputs = self._motion.run.equations.size, self.in_input.shape[1]
        jumps = pull_back(self._switches, self._turns[index], self._constants, np.append(y[:size], self._weights))
        self.in_input[index], self.in_slope[index] = jumps[1][:inputs], jumps[2][:inputs]
        self.in_constants += jumps[3][:-1]
        return np.concatenate([jumps[0][:size], y[size:]])


def _part(task: Pass, low: float, high: float) -> Pass:
    """Of a backward pass. What happens at `low` is left to the part before, if there is one."""
    edges, jumps = task.schedule.edges, task.jumps
    first, last = edges.searchsorted(low, "right"), edges.searchsorted(high)
    if jumps is not None:
        jumps = jumps[first - 1 : last].copy()
        jumps[-1] *= edges[last] == high
    events, samples = (
        (times <= high) & ((times > low) | (low == edges[0])) for times in (task.event_times, task.sample_times)
    )
    schedule = replace(task.schedule, edges=np.concatenate([[low], edges[first:last], [high]]))
    timed = {"event_times": task.event_times[events], "sample_times": task.sample_times[samples]}
    return replace(task, schedule=schedule, jumps=jumps, event_data=task.event_data[events], **timed)
