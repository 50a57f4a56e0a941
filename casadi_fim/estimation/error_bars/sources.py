"""What each of the usual sources of noise on a rig would do to a few weighted sums of the residuals.

The sources are white noise, drifts and a random walk on each output; quick and slow disturbances of each state and
input; and a wander of each parameter, which is how a missing nonlinearity shows. The last two kinds reach the outputs
through the dynamics and any filter, linearised about the fitted motion. A sum is linear in every source, so one
backward recursion gives all their covariances, in time that is linear in the samples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, Mask

# Time constants, as fractions of a recording's length. The random walk stands for any slower drift.
_DRIFT_TIMES, _DISTURBANCE_TIME, _PARAMETER_TIME = np.array([1 / 48, 1 / 12]), 1 / 12, 1 / 3
_CHUNK = 256  # Samples; it bounds the memory.


class Source(NamedTuple):
    kind: str  # "white", "drift", "walk", "state", "input" or "parameter".
    name: str
    covariance: Array


def sources_of(point: Point, probes: Array, envelope: Array | None) -> list[Source]:
    """`probes` is (samples, outputs, sums). An `envelope` on the white noise is a further source for each output."""
    problem, model = point.shooting.problem, point.shooting.problem.model
    steps = np.concatenate([np.diff(run.times, prepend=0.0) for run in problem.recordings])
    first = np.concatenate([np.arange(len(run.times)) == 0 for run in problem.recordings])
    length = max(run.times[-1] - run.times[0] for run in problem.recordings) or 1.0
    sources = []
    for sums in [probes] if envelope is None else [probes, probes * envelope[:, :, None]]:
        sources += [Source("white", *pair) for pair in zip(model.output_names, _squares(sums), strict=True)]
    for kind, time in [*(("drift", time) for time in _DRIFT_TIMES * length), ("walk", np.inf)]:
        drift = _Drift(steps, first, time)
        total = np.sum([_squares(drift(probes[rows].copy(), rows)) for rows in _chunks(len(steps))], axis=0)
        sources += [Source(kind, *pair) for pair in zip(model.output_names, total, strict=True)]
    # Segments that join, though one integration cannot follow them, have had no disturbance.
    if model.state_names and not point.shooting.has_gaps:
        with np.errstate(all="ignore"):
            sources += _disturbances(point, probes, steps, first, length)
    return [source for source in sources if np.isfinite(source.covariance).all()]


def _disturbances(point: Point, probes: Array, steps: Array, first: Mask, length: float) -> list[Source]:
    from scipy.linalg import expm  # Slow to import.

    problem, responses = point.shooting.problem, [forecast.response() for forecast in point.forecasts]
    model, count = problem.model, len(problem.model.state_names)
    rates, drives, shown = (np.concatenate([response[k] for response in responses]) for k in range(3))
    updates = [response.kept for response in responses if response.kept is not None]
    kept = np.roll(np.concatenate(updates), 1, axis=0).transpose(0, 2, 1) if updates else None
    rates = np.where(first[:, None, None], rates, (rates + np.roll(rates, 1, axis=0)) / 2)
    # An input that stays zero was not measured.
    inputs = np.flatnonzero(np.any([setup.input.peaks() for setup in problem.setups], axis=0))
    parameters = np.flatnonzero(
        problem.free[problem.places[0]] & drives[:, :, len(model.input_names) :].any(axis=(0, 1))
    )
    drives = drives[:, :, np.r_[inputs, len(model.input_names) + parameters]].transpose(0, 2, 1)
    places = [("state", name) for name in model.state_names] + [("input", model.input_names[k]) for k in inputs]
    slow, wander = (_Drift(steps, first, time * length) for time in (_DISTURBANCE_TIME, _PARAMETER_TIME))
    carry, total = np.zeros((rates.shape[1], probes.shape[2])), np.zeros((1, 1, 1))
    for rows in _chunks(len(steps)):
        # Each interval's disturbance acts at its middle.
        lengths = steps[rows, None, None]
        halves = expm(rates[rows] * lengths / 2).transpose(0, 2, 1)
        costates = shown[rows].transpose(0, 2, 1) @ (probes[rows] / point.scales[:, None])
        back = halves @ halves if kept is None else kept[rows] @ halves @ halves
        carry = _backward(costates, back * ~first[rows, None, None], carry, np.matmul)
        costates = halves @ costates
        pushes, changes = np.split(np.hstack([costates[:, :count], drives[rows] @ costates]), [len(places)], axis=1)
        effects = pushes * np.sqrt(lengths), slow(pushes * lengths, rows), wander(changes * lengths, rows)
        total = total + _squares(np.hstack(effects))
    places = places * 2 + [("parameter", model.parameter_names[k]) for k in parameters]
    return [Source(*place, covariance) for place, covariance in zip(places, total, strict=True)]


class _Drift:
    """Turns the effects of a stationary Ornstein-Uhlenbeck process into those of its innovations, last rows first.

    With an infinite `time` it is a random walk from t = 0.
    """

    def __init__(self, steps: Array, first: Mask, time: float) -> None:
        self._memory, self._carry = np.exp(-steps / time) * ~first, np.zeros(1)
        self._innovations = np.sqrt(steps if np.isinf(time) else 1 - self._memory**2)

    def __call__(self, effects: Array, rows: slice) -> Array:
        self._carry = _backward(effects, self._memory[rows], self._carry, np.multiply)
        return effects * self._innovations[rows, None, None]


def _backward(effects: Array, factors: Array, carry: Array, times: Callable[[Array, Array], Array]) -> Array:
    """Adds to each row, in place, what is carried back from the later ones, and gives what goes on from the first."""
    for row, factor in zip(effects[::-1], factors[::-1], strict=True):
        row += carry
        carry = times(factor, row)
    return carry


def _chunks(count: int) -> Iterator[slice]:
    return (slice(max(stop - _CHUNK, 0), stop) for stop in range(count, 0, -_CHUNK))


def _squares(effects: Array) -> Array:
    """From (samples, sources, sums) to each source's covariance."""
    by_source = np.ascontiguousarray(effects.transpose(1, 0, 2))
    return by_source.transpose(0, 2, 1) @ by_source
