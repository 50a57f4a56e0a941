"""The forecast under drift and process noise: a Kalman filter's, from the measurements before."""

import functools

import numpy as np

from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.integration import integrator_for
from casadi_fim.dynamics.model import derived
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.filter_equations import FilterEquations
from casadi_fim.estimation.likelihood.forecast import Forecast, Response, matrices
from casadi_fim.estimation.likelihood.observations import Observations, Weights
from casadi_fim.estimation.likelihood.white_noise import NO_NOISE, refuse
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.passes import Pass
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# The mean needs the full accuracy, as errors are small differences from it. The covariance, and all
# the derivatives, may be this much coarser.
_COARSER_COVARIANCE, _COARSER = 10, 1e3
_UNDEFINED = "The filter's forecast of {output}, or its derivative, is NaN or infinite at t = {time:.6g}"


class KalmanFilter:
    """Forecasts one recording up to `end`. The initial state is exact, and each drift starts as it goes on."""

    def __init__(self, setup: Setup, observations: Observations, end: float, order: int, free_state: bool) -> None:
        model, self._noise = setup.model, noise_of(setup.model)
        self._setup, self._observations, self._extended = setup, observations, extend(model, order, free_state)
        self._equations = derived(
            model, ("filter", order, free_state), lambda: FilterEquations(model, order, free_state)
        )
        self._times, self._schedule = setup.on_doses(observations.times), setup.schedule((0.0, end))
        self._times = np.minimum(self._times, self._schedule.edges[-1])
        self._inputs = setup.input.at(self._times)
        data = [observations.values, observations.seen, np.nan_to_num(observations.deviations) ** 2]
        self._weights = observations.seen * 1.0
        if self._noise.constant is not None and self._equations.correlated:
            weights = Weights(observations, self._noise.constant)
            data.append(np.reshape(np.asarray(weights.matrices), (len(self._times), -1)))
            self._weights = weights.diagonal
        self._data = np.hstack(data)
        self._integrator: Integrator | None = None

    def __call__(self, parameters: Array, state: Array | None, accuracy: float, trial: bool) -> Forecast:
        setup, extended, equations = self._setup, self._extended, self._equations
        c, n, (i, j) = setup.constants(parameters), len(setup.model.state_names), equations.pairs
        given = setup.start(c, extended.order, len(parameters)) if state is None else (state,)
        start = self._widened(extended.pack(*given) + extended.unit_start)
        if equations.means > n and not (self._noise.drift_time(0, start[:n], self._inputs[0], c).full() > 0).all():
            raise IntegrationError("A Noise's drift_time is not positive at these parameters.")
        start[equations.means + np.flatnonzero((i == j) & (i >= n))] = 1.0
        if self._integrator is None:
            self._units = nonzero_sizes(np.r_[1.0, parameters, start[:n]][: 1 + equations.unknowns])
            sizes = self._least_sizes(np.r_[nonzero_sizes(start[: equations.means]), np.abs(start[equations.means :])])
            self._integrator = integrator_for(
                setup.model, equations.kernel, nonzero_sizes(np.maximum(sizes, np.abs(start))), c, self._least_sizes
            )
        jumps = None
        if len(setup.dose_times):
            jumps = setup.jumps(self._schedule, self._widened(setup.extended_doses(extended, c)))
        task = Pass(
            self._schedule,
            start,
            [setup.input],
            c,
            accuracy,
            jumps=jumps,
            event_times=self._times,
            event_data=self._data,
        )
        outcome = self._integrator.run(task, trial=trial)
        with np.errstate(all="ignore"):
            return self._forecast(outcome.before_events, c, outcome.end[:n])

    def _widened(self, extended_states: Array) -> Array:
        """From the state and its derivatives to all that the pass carries."""
        columns, present = self._extended.unpack(extended_states), self._equations.present
        whole = np.zeros((*columns.shape[:-2], *present.shape))
        whole[..., : columns.shape[-1]] = columns
        return whole[..., present]

    def _least_sizes(self, peaks: Array) -> Array:
        """A covariance counts against the variances that it joins, and a derivative against what it is that of."""
        equations, (i, j) = self._equations, self._equations.pairs
        means, values = equations.means, peaks[: equations.present.shape[1]]
        deviations = np.zeros(means)
        deviations[i[i == j]] = np.sqrt(values[means:][i == j])
        deviations = np.where(deviations > 0, deviations, 1e-3 * values[:means])
        least = np.zeros(equations.present.shape)
        least[equations.present] = _COARSER * peaks
        least[0] = np.r_[1e-3 * values[:means], _COARSER * deviations[i] * deviations[j]]
        least[1:] = np.maximum(least[1:], np.outer(1 / self._units[1:], least[0]))
        least[0, means:] *= _COARSER_COVARIANCE / _COARSER
        return least[equations.present]

    def _forecast(self, met: Array, c: Array, final_state: Array) -> Forecast:
        model, observations, log = self._setup.model, self._observations, self._noise.log
        errors, variances, expected, alone, *slopes = self._equations.forecast(
            self._times, met, self._inputs, c, self._data
        )
        error_slopes, variance_slopes, jacobian = (s.reshape(*errors.shape, self._equations.unknowns) for s in slopes)
        refuse(model, observations, ~(variances > 0), NO_NOISE)
        rows = np.dstack([error_slopes, errors]) / np.sqrt(variances)[:, :, None]
        refuse(model, observations, ~np.isfinite(rows).all(axis=2), _UNDEFINED)
        outputs = np.where(log, np.exp(expected), expected)
        return Forecast(
            rows,
            self._weights / np.sqrt(variances),
            variance_slopes / (2 * variances[:, :, None]),
            None,
            outputs,
            jacobian * np.where(log, outputs, 1.0)[:, :, None],
            np.sqrt(alone),
            met[:, : len(final_state)],
            final_state,
            np.empty((len(final_state), 0)),
            functools.partial(self._response, met, c),
        )

    def _response(self, met: Array, c: Array) -> Response:
        flat, means = self._equations.response(self._times, met, self._inputs, c, self._data), self._equations.means
        return Response(*map(matrices, flat, (means, means, self._weights.shape[1], means)))
