"""What each of the usual sources of noise on a rig would do to a few weighted sums of the residuals.

The sources are white noise and drifts on each output, and quick and slow disturbances of each state and input, which
reach the outputs through the dynamics, linearised about the fitted motion. A sum is linear in every source, so one
backward recursion gives all their covariances, in time that is linear in the samples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.likelihood.observations import Weights, is_correlated
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.batch import Batch

# Time constants, as fractions of a recording's length. What is much slower cannot be told from the model's own trends.
_DRIFT_TIMES, _DISTURBANCE_TIME = np.array([1 / 48, 1 / 12, 1 / 3]), 1 / 12
_CHUNK = 256  # Samples; it bounds the memory.


class Source(NamedTuple):
    kind: str  # "white", "drift", "state" or "input".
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
    for time in _DRIFT_TIMES * length:
        drift = _Drift(steps, first, time)
        total = np.sum([_squares(drift(probes[rows].copy(), rows)) for rows in _chunks(len(steps))], axis=0)
        sources += [Source("drift", *pair) for pair in zip(model.output_names, total, strict=True)]
    # A filter has taken the disturbances out, and segments that join have had none.
    if model.state_names and not problem.is_filtered and not point.shooting.has_gaps:
        with np.errstate(all="ignore"):
            sources += _disturbances(point, probes, steps, first, _Drift(steps, first, _DISTURBANCE_TIME * length))
    return [source for source in sources if np.isfinite(source.covariance).all()]


def _disturbances(point: Point, probes: Array, steps: Array, first: Array, slow: "_Drift") -> list[Source]:
    from scipy.linalg import expm

    model = point.shooting.problem.model
    rates, drives, shown = _linearised(point)
    rates = np.where(first[:, None, None], rates, (rates + np.roll(rates, 1, axis=0)) / 2)
    carry, total = np.zeros((rates.shape[1], probes.shape[2])), np.zeros(1)
    for rows in _chunks(len(steps)):
        # Each interval's disturbance acts at its middle.
        halves = expm(np.nan_to_num(rates[rows] * steps[rows, None, None] / 2)).transpose(0, 2, 1)
        costates = shown[rows].transpose(0, 2, 1) @ probes[rows]
        carry = _backward(costates, halves @ halves * ~first[rows, None, None], carry, np.matmul)
        costates = halves @ costates
        effects = np.concatenate([costates, drives[rows].transpose(0, 2, 1) @ costates], axis=1)
        lengths = steps[rows, None, None]
        total = total + np.concatenate([_squares(effects * np.sqrt(lengths)), _squares(slow(effects * lengths, rows))])
    places = [("state", name) for name in model.state_names] + [("input", name) for name in model.input_names]
    return [Source(*place, covariance) for place, covariance in zip(places * 2, total, strict=True)]


def _linearised(point: Point) -> tuple[Array, Array, Array]:
    """At each sample, the rates' derivatives in the states and the inputs, and the weighted outputs' in the states."""
    problem, parts = point.shooting.problem, []
    model = problem.model
    slopes = derived(model, "slopes", lambda: _slopes(model))
    for segment, forecast in zip(point.shooting.segments, point.forecasts, strict=True):
        setup, observed = problem.setups[segment.recording], problem.observed[segment.recording]
        times, constants = observed.times, setup.constants(point.parameters[segment.parameters])
        flat = slopes(times, forecast.states, setup.input.at(times), constants)
        n, k, m = map(len, (model.state_names, model.input_names, model.output_names))
        shapes = zip(flat, ((n, n), (n, k), (m, n)), strict=True)
        rates, drives, shown = (np.where(np.isfinite(f), f, 0.0).reshape(len(times), *shape) for f, shape in shapes)
        if problem.covariance is not None and is_correlated(problem.covariance):
            parts.append((rates, drives, Weights(observed, problem.covariance)(shown)))
        else:
            parts.append((rates, drives, shown * point.weights[segment.rows, :, None]))
    rates, drives, shown = map(np.concatenate, zip(*parts, strict=True))
    return rates, drives, shown


def _slopes(model: Model) -> Batch:
    _, x, u, _ = point = fresh_symbols(model)
    rate, measured = model.dynamics(*point), noise_of(model).measured(*point)
    return Batch(point, [ca.jacobian(rate, x).T, ca.jacobian(rate, u).T, ca.jacobian(measured, x).T])


class _Drift:
    """Turns the effects of a stationary Ornstein-Uhlenbeck process into those of its innovations, last rows first."""

    def __init__(self, steps: Array, first: Array, time: float) -> None:
        self._memory, self._carry = np.exp(-steps / time) * ~first, np.zeros(1)

    def __call__(self, effects: Array, rows: slice) -> Array:
        self._carry = _backward(effects, self._memory[rows], self._carry, np.multiply)
        return effects * np.sqrt(1 - self._memory[rows, None, None] ** 2)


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
