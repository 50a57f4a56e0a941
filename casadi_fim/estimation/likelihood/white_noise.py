"""The forecast under white noise: the model's own outputs, with a size that may follow them and the parameters."""

import functools

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import measurement_of, rate_of
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sampler import OutputSampler, Samples
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.forecast import Forecast, Response, matrices
from casadi_fim.estimation.likelihood.observations import Observations, Weights
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.values.arrays import Array, Mask


class WhiteNoise:
    """Forecasts the `span` of one recording. `covariance` is the noise's, or None for the model's own expressions."""

    def __init__(
        self,
        setup: Setup,
        observations: Observations,
        covariance: Array | None,
        span: tuple[float, float],
        order: int,
        free_state: bool,
    ) -> None:
        self._setup, self._observations, self._log = setup, observations, noise_of(setup.model).log
        self._sampler = OutputSampler(
            setup.model,
            setup.experiment,
            observations.times,
            order=order,
            free_initial_state=free_state,
            span=span,
            measured=observations.seen,
        )
        self._weights = None if covariance is None else Weights(observations, covariance)
        self._inputs = setup.input.at(observations.times) if covariance is None else np.empty(0)
        self._gaps = None if observations.seen.all() else ~observations.seen

    def __call__(self, parameters: Array, state: Array | None, accuracy: float, trial: bool) -> Forecast:
        samples = self._sampler(parameters, state, tolerance=accuracy, trial=trial)
        with np.errstate(all="ignore"):
            errors, curvatures = self._errors(samples)
            if self._weights is None:
                deviations, size_slopes = self._sizes(samples, parameters)
                weights = np.where(self._observations.seen, 1 / deviations, 0.0)
                rows = errors * weights[:, :, None]
                curvatures = None if curvatures is None else curvatures * weights[:, :, None, None]
            else:
                deviations, weights, size_slopes = self._weights.deviations, self._weights.diagonal, None
                rows, curvatures = self._weights(errors), None if curvatures is None else self._weights(curvatures)
        return Forecast(
            rows,
            weights,
            size_slopes,
            curvatures,
            samples.outputs,
            samples.jacobian,
            deviations,
            samples.states,
            samples.final_state,
            samples.final_jacobian,
            functools.partial(self._response, samples.states, parameters, weights),
        )

    def _response(self, states: Array, parameters: Array, weights: Array) -> Response:
        setup, times = self._setup, self._observations.times
        slopes = derived(setup.model, "slopes", lambda: _slopes(setup.model))
        flat = slopes(times, states, setup.input.at(times), setup.constants(parameters))
        rates, drives, shown = map(matrices, flat, (states.shape[1], states.shape[1], weights.shape[1]))
        return Response(rates, drives, self._weights(shown) if self._weights else shown * weights[:, :, None], None)

    def _errors(self, samples: Samples) -> tuple[Array, Array | None]:
        """[derivatives, error] and the second derivatives, on the scale on which the noise is added."""
        errors, second, log = (
            np.concatenate([samples.jacobian, samples.outputs[:, :, None]], axis=2),
            samples.hessian,
            self._log,
        )
        if second is not None:
            second = second.copy()
        if log.any():
            y = samples.outputs[:, log]
            refuse(self._setup.model, self._observations, log & ~(samples.outputs > 0), _NOT_POSITIVE)
            errors[:, log] = np.dstack([first := samples.jacobian[:, log] / y[:, :, None], np.log(y)])
            if second is not None:
                second[:, log] = second[:, log] / y[:, :, None, None] - first[..., None] * first[:, :, None]
        errors[:, :, -1] -= self._observations.values
        for table in (errors, second):
            if table is not None and self._gaps is not None:
                table[self._gaps] = 0.0
        return errors, second

    def _sizes(self, samples: Samples, parameters: Array) -> tuple[Array, Array | None]:
        model, observations = self._setup.model, self._observations
        shape, has_slopes = observations.seen.shape, samples.jacobian.shape[2] > 0
        variances, *slopes = derived(model, ("variances", has_slopes), lambda: _variances(model, has_slopes))(
            observations.times, samples.states, self._inputs, self._setup.constants(parameters)
        )
        own = np.isfinite(observations.deviations)
        deviations = np.where(own, observations.deviations, np.sqrt(variances))
        refuse(model, observations, ~(deviations > 0) | np.isinf(deviations), NO_NOISE)
        if not has_slopes:
            return deviations, None
        in_states, in_parameters = slopes
        total = in_states.reshape(*shape, samples.states.shape[1]) @ samples.state_jacobian
        total[:, :, : len(parameters)] += in_parameters.reshape(*shape, len(parameters))
        return deviations, np.where((observations.seen & ~own)[:, :, None], total / (2 * variances[:, :, None]), 0.0)


_NOT_POSITIVE = "The model's {output} is not positive at t = {time:.6g}, which log noise needs"
NO_NOISE = (
    "The noise of {output} is zero or not finite at t = {time:.6g}. Give its Noise a deviation that stays positive"
)


def refuse(model: Model, observations: Observations, wrong: Mask, message: str) -> None:
    """Only a value that was measured can be wrong."""
    if (wrong := wrong & observations.seen).any():
        row, column = np.argwhere(wrong)[0]
        cause = message.format(output=model.output_names[column], time=observations.times[row])
        raise IntegrationError(f"{cause}. To leave that sample out, make it NaN.")


def _slopes(model: Model) -> Batch:
    _, x, u, c = point = fresh_symbols(model)
    drives = ca.vertcat(u, c[: len(model.parameter_names), 0])
    rate, measured = rate_of(model, point, True), measurement_of(model, point)[0]
    return Batch(point, [ca.jacobian(rate, x).T, ca.jacobian(rate, drives).T, ca.jacobian(measured, x).T])


def _variances(model: Model, with_slopes: bool) -> Batch:
    _, x, _, c = point = fresh_symbols(model)
    variances = measurement_of(model, point, with_slopes)[1]
    slopes = [ca.jacobian(variances, x).T, ca.jacobian(variances, c)[:, : len(model.parameter_names)].T]
    return Batch(point, [variances, *slopes * with_slopes])
