"""The outputs at the sample times, with their derivatives in the unknowns."""

import functools
from dataclasses import dataclass

import numpy as np

from casadi_fim.dynamics.experiment import Experiment, input_curve
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import Pass, Schedule


@dataclass(frozen=True)
class Samples:
    """The unknowns are the parameters, followed by the initial state when that is free."""

    outputs: Array  # (samples, outputs)
    jacobian: Array  # (samples, outputs, unknowns)
    hessian: Array | None  # (samples, outputs, unknowns, unknowns), at order 2
    states: Array  # (samples, states)
    final_state: Array  # (states,)
    final_jacobian: Array  # (states, unknowns)


class OutputSampler:
    """Evaluates one experiment, or the `span` of it, at ascending `times` for any parameter values.

    It learns from each call, so it belongs to one solve and one thread.
    """

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        times: Array,
        *,
        order: int = 1,
        free_initial_state: bool = False,
        span: tuple[float, float] | None = None,
    ) -> None:
        self._extended = extend(model, order, free_initial_state)
        self._experiment, self._times = experiment, times
        self._input = input_curve(model, experiment)
        self._inputs = self._input.at(times)
        self._schedule = Schedule.across(*(span or (0.0, experiment.duration)), [self._input])
        self._integrator: Integrator | None = None

    def __call__(
        self,
        parameters: Array,
        initial_state: Array | None = None,
        *,
        tolerance: float = TIGHT_TOLERANCE,
        trial: bool = False,
    ) -> Samples:
        """Raises IntegrationError. `initial_state` is the state where the span begins; the experiment's by default."""
        extended, (n, _) = self._extended, self._extended.blocks
        start = extended.start(self._experiment, parameters, initial_state)
        if self._integrator is None:
            least = functools.partial(extended.least_sizes, parameters.copy()) if extended.free_initial_state else None
            self._integrator = Integrator(extended.kernel, extended.sizes(start[:n], parameters), least)
        task = Pass(self._schedule, start, [self._input], parameters, tolerance, self._times)
        outcome = self._integrator.run(task, trial=trial)
        outputs, first, second = extended.outputs(self._times, outcome.samples, self._inputs, parameters)
        require_finite_outputs(self._times, outputs, first, second)
        q, hessian = extended.unknowns, None
        if extended.order == 2:
            hessian, (i, j) = np.empty((*outputs.shape, q, q)), extended.pairs
            hessian[:, :, i, j] = hessian[:, :, j, i] = second.reshape(*outputs.shape, len(i))
        final_jacobian = outcome.end[n : n * (1 + q)].reshape(q, n).T
        jacobian = first.reshape(*outputs.shape, q)
        return Samples(outputs, jacobian, hessian, outcome.samples[:, :n], outcome.end[:n], final_jacobian)


def require_finite_outputs(times: Array, *values: Array) -> None:
    for array in values:
        if not np.isfinite(array).all():
            first = times[~np.isfinite(array).all(axis=1)][0]
            raise IntegrationError(
                f"The outputs or their derivatives are NaN or infinite at t = {first:.6g}. "
                "Look for a division by zero, or a root or logarithm of a value that reaches zero."
            )
