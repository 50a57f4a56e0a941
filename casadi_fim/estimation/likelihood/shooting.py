"""The residuals and their derivatives, from one integration for each segment of each recording.

A segment starts at a node. A recording's first node is its initial state. The state at any later node is unknown, and
the gap between it and the end of the segment before counts as further residuals: that is multiple shooting.
The vector of unknowns holds all the model's parameters, then the unknown entries of each node's state.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.dynamics.experiment import initial_state_value, input_curve
from casadi_fim.dynamics.sampler import OutputSampler, Samples
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.numerics.arrays import Array, Indices
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

_LARGEST_VALUE = 1e100  # Its square, and sums of such squares, stay finite.


@dataclass(frozen=True)
class Segment:
    recording: int
    span: tuple[float, float]
    sampler: OutputSampler
    measurements: Array  # With zero in the gaps.
    weights: Array
    unknown: Indices  # The entries of the node's state that are unknown,
    place: slice  # and where they stand among the unknowns.
    continues: bool
    restarts: int  # At the corners of the input.

    def block(self, samples: Samples, count: int) -> Array:
        """Weighted rows of [d/d(the `count` parameters), d/d(node's unknowns), residual], sample by sample."""
        errors = (samples.outputs - self.measurements)[:, :, None]
        rows = self.weights @ np.concatenate([self.columns(samples.jacobian, count), errors], axis=2)
        return rows.reshape(-1, rows.shape[2])

    def columns(self, derivatives: Array, count: int) -> Array:
        """Drops the derivatives in the known entries of the node's state."""
        if derivatives.shape[-1] == count + len(self.unknown):
            return derivatives
        return derivatives[..., np.r_[:count, count + self.unknown]]


class Shooting:
    """`nodes` has, for each recording, the times of its nodes, from 0. By default that is the only one."""

    def __init__(self, problem: Problem, nodes: Sequence[Array] | None = None, order: int = 1) -> None:
        self.problem, self.count = problem, len(problem.guess)
        self.segments: list[Segment] = []
        self.size = self.count
        for index in range(len(problem.recordings)):
            self._add_segments(index, np.zeros(1) if nodes is None else nodes[index], order)
        self.has_gaps = len(self.segments) > len(problem.recordings)
        self.gap_weights = np.ones(len(problem.model.state_names))

    def _add_segments(self, index: int, nodes: Array, order: int) -> None:
        problem, recording = self.problem, self.problem.recordings[index]
        ends = [*nodes[1:], recording.times[-1] or recording.experiment.duration]
        firsts = [*np.searchsorted(recording.times, nodes), len(recording.times)]
        corners = input_curve(problem.model, recording.experiment).corners
        for k, span in enumerate(zip(nodes, ends, strict=True)):
            rows, unknown = slice(firsts[k], firsts[k + 1]), np.flatnonzero(problem.fitted_states | (k > 0))
            sampler = OutputSampler(
                problem.model,
                recording.experiment,
                recording.times[rows],
                order=order,
                free_initial_state=bool(len(unknown)),
                span=span,
            )
            values, weights = recording.measurements[rows], problem.weights[index][rows]
            values, place = np.where(np.isnan(values), 0.0, values), slice(self.size, self.size + len(unknown))
            continues, restarts = k + 1 < len(nodes), int(np.ptp(np.searchsorted(corners, span)))
            self.segments.append(Segment(index, span, sampler, values, weights, unknown, place, continues, restarts))
            self.size = place.stop

    def unknowns(self, parameters: Array, states: Sequence[Array] | None = None) -> Array:
        """`states` has a whole state for each segment; by default, the experiments' initial states."""
        if states is None:
            states = [self.initial_state(segment, parameters) for segment in self.segments]
        return np.concatenate([parameters, *(x[s.unknown] for s, x in zip(self.segments, states, strict=True))])

    def initial_state(self, segment: Segment, parameters: Array) -> Array:
        experiment = self.problem.recordings[segment.recording].experiment
        return initial_state_value(self.problem.model, experiment, parameters)

    def node_state(self, segment: Segment, unknowns: Array) -> Array:
        if len(segment.unknown) == len(self.gap_weights):
            return unknowns[segment.place]
        state = self.initial_state(segment, unknowns[: self.count]).copy()
        state[segment.unknown] = unknowns[segment.place]
        return state

    def sample(self, segment: Segment, unknowns: Array, accuracy: float, trial: bool) -> Samples:
        state = self.node_state(segment, unknowns) if len(segment.unknown) else None
        if accuracy <= TIGHT_TOLERANCE:  # The errors of many restarts or recordings add up.
            accuracy /= min(max((segment.restarts + len(self.problem.recordings)) / 3, 5), 100)
        return segment.sampler(unknowns[: self.count], state, tolerance=accuracy, trial=trial)

    def evaluate(self, unknowns: Array, accuracy: float, trial: bool = False) -> "Point":
        """Raises IntegrationError."""
        return Point(self, unknowns, [self.sample(s, unknowns, accuracy, trial) for s in self.segments], accuracy)

    def attempt(self, unknowns: Array, accuracy: float) -> "Point | None":
        """None where the model cannot be integrated, or only with far more steps than before."""
        try:
            return self.evaluate(unknowns, accuracy, trial=True)
        except IntegrationError:
            return None


class Point:
    """The residuals at `unknowns`, integrated to the relative `accuracy`. `squares` is the sum that is minimised."""

    def __init__(self, shooting: Shooting, unknowns: Array, samples: list[Samples], accuracy: float) -> None:
        self.shooting, self.unknowns, self.samples, self.accuracy = shooting, unknowns, samples, accuracy
        self.parameters, self.gap_weights = unknowns[: shooting.count], shooting.gap_weights
        with np.errstate(all="ignore"):
            self.blocks = [
                s.block(sample, shooting.count) for s, sample in zip(shooting.segments, samples, strict=True)
            ]
            self.gaps = {k: self._gap(k) for k, segment in enumerate(shooting.segments) if segment.continues}
        if not all(np.abs(rows).max(initial=0) < _LARGEST_VALUE for rows in [*self.blocks, *self.gaps.values()]):
            raise IntegrationError("The outputs or their derivatives overflow.")
        self.misfit = sum(float(block[:, -1] @ block[:, -1]) for block in self.blocks)
        self.squares = self.misfit + sum(float(gap[:, -1] @ gap[:, -1]) for gap in self.gaps.values())

    def _gap(self, k: int) -> Array:
        """Rows like a block's, for the gap after segment k. Their derivative in the next node is -`gap_weights`."""
        (segment, following), samples = self.shooting.segments[k : k + 2], self.samples[k]
        gap = samples.final_state - self.unknowns[following.place]
        slopes = segment.columns(samples.final_jacobian, self.shooting.count)
        return self.gap_weights[:, None] * np.column_stack([slopes, gap])

    @functools.cached_property
    def influences(self) -> Array:
        """For each unknown, the norm of the weighted outputs' derivative."""
        count, squares = self.shooting.count, np.zeros(self.shooting.size)
        for segment, block in zip(self.shooting.segments, self.blocks, strict=True):
            sums = np.einsum("ij,ij->j", block, block)
            squares[:count] += sums[:count]
            squares[segment.place] = sums[count:-1]
        return np.sqrt(squares)

    @functools.cached_property
    def gradient(self) -> Array:
        """That of half the sum of squares."""
        count, segments, gradient = self.shooting.count, self.shooting.segments, np.zeros(self.shooting.size)
        for k, rows in [*enumerate(self.blocks), *self.gaps.items()]:
            part = rows[:, -1] @ rows
            gradient[:count] += part[:count]
            gradient[segments[k].place] += part[count:-1]
        for k, gap in self.gaps.items():
            gradient[segments[k + 1].place] -= self.gap_weights * gap[:, -1]
        return gradient

    @functools.cached_property
    def state_sizes(self) -> Array:
        """Typical of the segments, so that one wild segment does not set it."""
        peaks = np.array([np.abs(np.vstack([s.states, s.final_state])).max(axis=0) for s in self.samples])
        return np.maximum(np.median(peaks, axis=0), 1e-3 * peaks.max(axis=0))

    def nodes(self) -> list[Array]:
        """For each recording, a row of [time, state] for each node."""
        shooting = self.shooting
        rows = [np.append(s.span[0], shooting.node_state(s, self.unknowns))[None] for s in shooting.segments]
        return self.by_recording(rows)

    def initial_states(self) -> list[Array]:
        return [nodes[0, 1:] for nodes in self.nodes()]

    def by_recording(self, parts: Sequence[Array]) -> list[Array]:
        """Joins an array for each segment into one for each recording."""
        groups: list[list[Array]] = [[] for _ in self.shooting.problem.recordings]
        for segment, part in zip(self.shooting.segments, parts, strict=True):
            groups[segment.recording].append(part)
        return [np.concatenate(group) for group in groups]

    def weighted_residuals(self) -> list[Array]:
        """(samples, outputs) for each recording, with NaN in the gaps."""
        pairs = zip(self.shooting.problem.recordings, self.by_recording([b[:, -1] for b in self.blocks]), strict=True)
        return [np.where(np.isnan(r.measurements), np.nan, rows.reshape(r.measurements.shape)) for r, rows in pairs]
