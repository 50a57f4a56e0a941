"""The forecasts of the measurements, from one integration for each segment of each recording.

A segment starts at a node. A recording's first node is its initial state. The state at any later node is unknown, and
the gap between it and the end of the segment before counts as further residuals: that is multiple shooting.
The vector of unknowns holds all the problem's parameters, then the unknown entries of each node's state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.effort import Effort, work_of
from casadi_fim.estimation.likelihood.forecast import Forecast, Forecaster
from casadi_fim.estimation.likelihood.kalman import KalmanFilter
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.white_noise import WhiteNoise
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, Indices


@dataclass(frozen=True)
class Segment:
    recording: int
    span: tuple[float, float]
    rows: slice  # Among the samples of all the recordings.
    forecaster: Forecaster
    parameters: Indices  # Where the model's parameters stand among the unknowns.
    unknown: Indices  # The entries of the node's state that are unknown,
    place: slice  # and where they stand.
    continues: bool
    restarts: int  # At the corners of the input.

    def columns(self, derivatives: Array, count: int, extra: int = 0) -> Array:
        """From a forecast's unknowns to the problem's `count` parameters and the node's. `extra` columns follow."""
        own, width = len(self.parameters), derivatives.shape[-1] - extra
        if own == count and width == count + len(self.unknown):
            return derivatives
        result = np.zeros((*derivatives.shape[:-1], count + len(self.unknown) + extra))
        if width:
            result[..., self.parameters] = derivatives[..., :own]
        result[..., count:] = derivatives[..., np.r_[own + self.unknown, width : width + extra]]
        return result


class Shooting:
    """`nodes` has, for each recording, the times of its nodes, from 0. By default that is the only one."""

    def __init__(
        self, problem: Problem, nodes: Sequence[Array] | None = None, order: int = 1, effort: Effort | None = None
    ) -> None:
        self.effort = effort or Effort()
        self.problem, self.count, self.order = problem, len(problem.guess), order if problem.unknowns else 0
        self.segments: list[Segment] = []
        self.size = self.count
        for index in range(len(problem.recordings)):
            self._add_segments(index, np.zeros(1) if nodes is None else nodes[index], self.order)
        wider = len(problem.model.state_names) / (1 + len(problem.model.parameter_names))
        self.work = sum(  # Of one evaluation.
            work_of(s.rows.stop - s.rows.start, s.restarts, 1 + wider * bool(len(s.unknown))) for s in self.segments
        )
        self.has_gaps = len(self.segments) > len(problem.recordings)
        self.gap_weights = np.ones(len(problem.model.state_names))

    def _add_segments(self, index: int, nodes: Array, order: int) -> None:
        problem, setup, observed = self.problem, self.problem.setups[index], self.problem.observed[index]
        ends, times = [*nodes[1:], observed.times[-1] or setup.duration], observed.times
        firsts, before = [*np.searchsorted(times, nodes), len(times)], problem.rows[index].start
        for k, span in enumerate(zip(nodes, ends, strict=True)):
            part, unknown = observed[firsts[k] : firsts[k + 1]], np.flatnonzero(problem.fitted_states | (k > 0))
            if problem.is_filtered:
                forecaster: Forecaster = KalmanFilter(setup, part, span[1], min(order, 1), bool(len(unknown)))
            else:
                forecaster = WhiteNoise(setup, part, problem.covariance, span, order, bool(len(unknown)))
            rows, place = slice(before + firsts[k], before + firsts[k + 1]), slice(self.size, self.size + len(unknown))
            continues, restarts = k + 1 < len(nodes), int(np.ptp(np.searchsorted(setup.input.corners, span)))
            own = problem.places[index]
            self.segments.append(Segment(index, span, rows, forecaster, own, unknown, place, continues, restarts))
            self.size = place.stop

    def unknowns(self, parameters: Array, states: Sequence[Array] | None = None) -> Array:
        """`states` has a whole state for each segment; by default, the experiments' initial states."""
        if states is None:
            states = [self.initial_state(s, parameters) if len(s.unknown) else np.empty(0) for s in self.segments]
        return np.concatenate([parameters, *(x[s.unknown] for s, x in zip(self.segments, states, strict=True))])

    def initial_state(self, segment: Segment, parameters: Array) -> Array:
        setup = self.problem.setups[segment.recording]
        return setup.start(setup.constants(parameters[segment.parameters])).value

    def node_state(self, segment: Segment, unknowns: Array) -> Array:
        if len(segment.unknown) == len(self.gap_weights):
            return unknowns[segment.place]
        state = self.initial_state(segment, unknowns).copy()
        state[segment.unknown] = unknowns[segment.place]
        return state

    def forecast(self, segment: Segment, unknowns: Array, accuracy: float, trial: bool) -> Forecast:
        state = self.node_state(segment, unknowns) if len(segment.unknown) else None
        # The errors of many restarts add up, unless a filter corrects them as it goes.
        if accuracy <= TIGHT_TOLERANCE and not self.problem.is_filtered:
            accuracy /= min(max(segment.restarts / 3, 10), 100)
        return segment.forecaster(unknowns[segment.parameters], state, accuracy, trial)

    def evaluate(self, unknowns: Array, accuracy: float, trial: bool = False) -> Point:
        """Raises IntegrationError."""
        self.effort.spend(self.work)
        if not self.problem.model.state_names:  # Nothing is integrated, so nothing is rough.
            accuracy = TIGHT_TOLERANCE
        return Point(self, unknowns, [self.forecast(s, unknowns, accuracy, trial) for s in self.segments], accuracy)

    def attempt(self, unknowns: Array, accuracy: float) -> Point | None:
        """None where the model cannot be integrated, or only with far more steps than before."""
        try:
            return self.evaluate(unknowns, accuracy, trial=True)
        except IntegrationError:
            return None
