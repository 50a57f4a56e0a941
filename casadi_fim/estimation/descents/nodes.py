"""Where multiple shooting puts its nodes, and the states that it first gives them."""

import contextlib

import numpy as np

from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.forecast import Forecast
from casadi_fim.estimation.likelihood.observations import centred
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Segment, Shooting
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_FEWEST_SEGMENTS = 8
_ALIKE = 0.5  # An autocorrelation; a sine falls to it in a sixth of its period.
_CORRECTIONS = 4


def node_times(problem: Problem, index: int) -> Array:
    """Nodes as far apart as the data stay alike, with enough samples between them to show a state."""
    recording = problem.observed[index]
    signal = centred(recording.values, recording.seen)
    samples, seen = len(signal), max(int(recording.seen.sum()), 1)
    power = np.abs(np.fft.rfft(signal, 2 * samples, axis=0)) ** 2
    likeness = np.fft.irfft(power, axis=0)[:samples, signal.any(axis=0)]
    unlike = np.flatnonzero((likeness[1:] < _ALIKE * likeness[1:2]).any(axis=1)) + 1
    length = min(unlike[0] if len(unlike) else samples, samples // _FEWEST_SEGMENTS)
    length = max(length, 2, int(np.ceil(len(problem.model.state_names) * samples / seen)))
    times = recording.times[length:-1:length]
    return np.unique(np.r_[0.0, times[times < recording.times[-1]]])


def follow_data(shooting: Shooting, single: Shooting, start: Array, accuracy: float) -> Point:
    """Nodes that agree with what was measured there. `start` holds the unknowns of `single`.

    What is not measured carries on from the segment before. As that can run away, it goes back to its initial value
    wherever the segment then fits better. Raises IntegrationError.
    """
    forecasts: list[Forecast] = []
    unknowns, initial = np.zeros(shooting.size), np.empty(0)
    unknowns[: shooting.count] = start[: shooting.count]
    for segment in shooting.segments:
        if segment.span[0] == 0:
            unknowns[segment.place] = start[single.segments[segment.recording].place]
            initial, forecast = (
                shooting.node_state(segment, unknowns),
                shooting.forecast(segment, unknowns, accuracy, False),
            )
        else:
            sources = (initial, forecasts[-1].final_state)
            unknowns[segment.place], forecast = _best_node(
                shooting, segment, start[segment.parameters], sources, accuracy
            )
        forecasts.append(forecast)
    return Point(shooting, unknowns, forecasts, accuracy)


def _best_node(
    shooting: Shooting, segment: Segment, parameters: Array, sources: tuple[Array, Array], accuracy: float
) -> tuple[Array, Forecast]:
    first, second = (_agreeing(shooting.problem, segment, parameters, source) for source in sources)
    tried = []
    for state in [first] if np.allclose(first, second, rtol=1e-6, atol=0) else [first, second]:
        with contextlib.suppress(IntegrationError):
            tried.append((state, segment.forecaster(parameters, state, accuracy, True)))
    if not tried:  # Noise may have put a measured state where the model is undefined.
        return sources[-1], segment.forecaster(parameters, sources[-1], accuracy, False)
    return min(reversed(tried), key=lambda pair: np.abs(pair[1].rows[:, :, -1]).sum())


def _agreeing(problem: Problem, segment: Segment, parameters: Array, state: Array) -> Array:
    """The state nearby whose outputs are the segment's first measurements, by Gauss-Newton."""
    extended, setup, first = extend(problem.model, 1, True), problem.setups[segment.recording], segment.rows.start
    time, seen, log = np.array(segment.span[:1]), problem.seen[first], noise_of(problem.model).log
    measured = problem.values[first].copy()
    measured[log] = np.exp(measured[log])
    variances = problem.variances if problem.covariance is None else np.diag(problem.covariance)
    weights = (1 / np.sqrt(variances) / np.where(log, measured, 1.0))[seen]
    input, constants, best, least = setup.input.at(time), setup.constants(parameters), state, np.inf
    for _ in range(_CORRECTIONS * bool(seen.any() and len(state))):
        outputs, slopes, _ = extended.outputs(time, extended.pack(state) + extended.unit_start, input, constants)
        errors, slopes = weights * (outputs[0] - measured)[seen], slopes.reshape(len(seen), -1)[seen, len(parameters) :]
        if not (np.isfinite(errors).all() and np.isfinite(slopes).all()):
            break
        if not np.abs(errors).sum() < least:
            break
        best, least, sizes = state, np.abs(errors).sum(), nonzero_sizes(state).clip(1e-100)
        slopes = weights[:, None] * slopes * sizes
        balance = nonzero_sizes(np.abs(slopes).max(axis=1)).clip(1e-100)
        state = state - sizes * np.linalg.lstsq(slopes / balance[:, None], errors / balance, rcond=1e-6)[0]
    return best
