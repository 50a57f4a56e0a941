"""Multiple shooting: short segments that follow the data, drawn together step by step.

An error in a frequency or a growth rate has no time to build up within a segment, so the cost has few of the local
minima that it has over a whole oscillating record, and stays smooth over a chaotic one.
"""

import numpy as np

from casadi_fim.dynamics.sampler import Samples
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.descent import Descent, Log
from casadi_fim.estimation.problem import Problem, centred, weighted
from casadi_fim.estimation.shooting import LARGEST_VALUE, Point, Segment, Shooting
from casadi_fim.estimation.trust_region import descend
from casadi_fim.numerics.arrays import Array, nonzero_sizes

_FEWEST_SEGMENTS = 8
_CORRECTIONS = 2
# The weight of a gap against that of the same error in a segment's own data. The gaps shrink with its square.
_TIGHTNESSES = (0.3, 3.0, 30.0, 300.0, 3000.0)
_ITERATIONS_PER_TIGHTNESS = 30
_LOOSE_TOLERANCE = 0.3
# Gaps count as closed when they hold less than this share of the sum of squares.
_CLOSED = 1e-4

GAPS_REMAIN = (
    "The model follows the data piece by piece, but no single trajectory does. Fit the record as several shorter "
    "recordings with fit_initial_state=True."
)


def shoot_in_segments(single: Shooting, start: Array, log: Log, accuracy: float) -> list[Descent]:
    """Candidates from the unknowns `start` of `single`: single shooting, and the segments if they had to stay."""
    problem, log.stage = single.problem, "multiple shooting"
    shooting = Shooting(problem, [node_times(problem, index) for index in range(len(problem.recordings))])
    if not shooting.has_gaps:
        return []
    try:
        point = _follow_data(shooting, single, start, accuracy)
    except IntegrationError:
        return []
    for tightness in _TIGHTNESSES:
        shooting.gap_weights = tightness * gap_scales(point)
        point = Point(shooting, point.unknowns, point.samples, point.accuracy)
        descent = descend(point, log, _LOOSE_TOLERANCE, _ITERATIONS_PER_TIGHTNESS)
        point = descent.point
        whole = single.attempt(single.unknowns(point.parameters, point.initial_states()), accuracy)
        if can_join := whole is not None and whole.squares < 3 * point.squares:
            break
        if tightness > 10:  # The gaps' weight magnifies the integration's error.
            point = shooting.attempt(point.unknowns, accuracy / tightness) or point
    log.stage = "joined segments"
    joined = [] if whole is None else [descend(whole, log, _LOOSE_TOLERANCE, _ITERATIONS_PER_TIGHTNESS)]
    return joined if can_join else [*joined, with_gaps_judged(descent)]


def with_gaps_judged(descent: Descent) -> Descent:
    point = descent.point
    allowed = _CLOSED * point.squares + (1e-6 * point.shooting.problem.magnitude) ** 2
    return descent if point.squares - point.misfit <= allowed else Descent(point, GAPS_REMAIN)


def closed_gap_weights(point: Point) -> Array:
    return _TIGHTNESSES[-1] * gap_scales(point)


def node_times(problem: Problem, index: int) -> Array:
    """Nodes as far apart as the data stay alike, which is a quarter of a period, and enough to show a state."""
    recording = problem.recordings[index]
    signal = weighted(problem.weights[index], centred(recording.measurements))
    samples, seen = len(signal), max(int(np.isfinite(recording.measurements).sum()), 1)
    power = np.abs(np.fft.rfft(signal, 2 * samples, axis=0)) ** 2
    likeness = np.fft.irfft(power, axis=0)[:samples, signal.any(axis=0)]
    unlike = np.flatnonzero((likeness[1:] < 0.2 * likeness[1:2]).any(axis=1)) + 1
    length = min(unlike[0] if len(unlike) else samples, samples // _FEWEST_SEGMENTS)
    length = max(length, 2, int(np.ceil(len(problem.model.state_names) * samples / seen)))
    times = recording.times[length:-1:length]
    return np.unique(np.r_[0.0, times[times < recording.times[-1]]])


def gap_scales(point: Point) -> Array:
    """For each state, how much a unit change at a node moves that segment's weighted outputs."""
    shooting = point.shooting
    nodes = [segment for segment in shooting.segments if segment.span[0] > 0]
    influence = np.median([point.influences[segment.place] for segment in nodes], axis=0)
    signal = np.sqrt(shooting.problem.variation / len(shooting.segments)) or 1.0
    # A state that the outputs hardly show still has to be continuous.
    return np.maximum(influence, 0.03 * signal / nonzero_sizes(point.state_sizes))


def _follow_data(shooting: Shooting, single: Shooting, start: Array, accuracy: float) -> Point:
    """Starts each segment where the one before ended, then moves that node toward the segment's data."""
    samples: list[Samples] = []
    unknowns, peaks = np.zeros(shooting.size), np.zeros(len(shooting.gap_weights))
    unknowns[: shooting.count] = start[: shooting.count]
    for segment in shooting.segments:
        first = segment.span[0] == 0
        unknowns[segment.place] = start[single.segments[segment.recording].place] if first else samples[-1].final_state
        sample = shooting.sample(segment, unknowns, accuracy, trial=False)
        peaks = np.maximum(peaks, np.abs(np.vstack([sample.states, sample.final_state])).max(axis=0))
        for _ in range(0 if first else _CORRECTIONS):
            if (better := _toward_data(shooting, segment, unknowns, sample, peaks, accuracy)) is None:
                break
            unknowns[segment.place], sample = better
        samples.append(sample)
    return Point(shooting, unknowns, samples, accuracy)


def _toward_data(
    shooting: Shooting, segment: Segment, unknowns: Array, sample: Samples, peaks: Array, accuracy: float
) -> tuple[Array, Samples] | None:
    """A damped step in the node's state that leaves alone what the data hardly show, if it helps enough."""
    rows = segment.block(sample, shooting.count)[:, shooting.count :]
    if not np.abs(rows).max(initial=0) < LARGEST_VALUE:
        return None
    slopes, residuals = rows[:, :-1] * peaks, rows[:, -1]
    if not (strongest := np.linalg.norm(slopes, axis=0).max()):
        return None
    for damping in (0.1, 1.0):
        normal = slopes.T @ slopes + (damping * strongest) ** 2 * np.eye(len(peaks))
        state = unknowns[segment.place] - peaks * np.linalg.solve(normal, slopes.T @ residuals)
        try:
            trial = segment.sampler(unknowns[: shooting.count], state, tolerance=accuracy, trial=True)
        except IntegrationError:
            continue
        if np.abs(segment.block(trial, shooting.count)[:, -1]).sum() < 0.9 * np.abs(residuals).sum():
            return state, trial
    return None
