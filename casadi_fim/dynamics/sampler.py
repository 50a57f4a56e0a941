"""The outputs at the sample times, with their derivatives in the unknowns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.integration import integrator_for, output_checks, require_finite_outputs
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import Outcome, Pass
from casadi_fim.numerics.values.arrays import Array, Mask


@dataclass(frozen=True)
class Samples:
    """The unknowns are the parameters, followed by the initial state when that is free."""

    outputs: Array  # (samples, outputs)
    jacobian: Array  # (samples, outputs, unknowns)
    hessian: Array | None  # (samples, outputs, unknowns, unknowns), at order 2
    states: Array  # (samples, states)
    final_state: Array  # (states,)
    final_jacobian: Array  # (states, unknowns)
    _columns: Callable[[], Array] = field(repr=False)

    @functools.cached_property
    def state_jacobian(self) -> Array:
        """(samples, states, unknowns)"""
        return self._columns()[:, 1 : 1 + self.jacobian.shape[2]].transpose(0, 2, 1)


class OutputSampler:
    """Evaluates one experiment, or the `span` of it, at ascending `times` for any parameter values.

    A dose at the span's start belongs to it, and one at its end does not. Outputs outside the (samples, outputs) mask
    `measured` may be NaN. It learns from each call, so it belongs to one solve and one thread.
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
        measured: Mask | None = None,
    ) -> None:
        self.setup = setup = Setup(model, experiment)
        self._extended = extend(model, order, free_initial_state, setup.seeded if order else None)
        self._times, self._measured = setup.on_doses(times), measured
        self._inputs = setup.input.at(self._times)
        self._schedule = setup.schedule(span and tuple(setup.on_doses(np.array(span, dtype=float))))
        self._integrator: Integrator | None = None
        self._fixed_motion: Outcome | None = None

    def __call__(
        self,
        parameters: Array,
        initial_state: Array | None = None,
        *,
        tolerance: float = TIGHT_TOLERANCE,
        trial: bool = False,
    ) -> Samples:
        """Raises IntegrationError. `initial_state` is the state where the span begins; the experiment's by default."""
        extended, setup, c = self._extended, self.setup, self.setup.constants(parameters)
        n, q = extended.blocks[0], extended.unknowns
        given = setup.start(c, extended.order, len(parameters)) if initial_state is None else (initial_state,)
        start = extended.pack(*given) + extended.unit_start
        if self._integrator is None:
            least = functools.partial(extended.least_sizes, c) if extended.free_initial_state else None
            self._integrator = integrator_for(setup.model, extended.kernel, extended.sizes(start[:n], c), c, least)
        jumps = setup.jumps(self._schedule, setup.extended_doses(extended, c)) if len(setup.dose_times) else None
        # A motion that no unknown changes is integrated once, tightly, so its error cannot change between iterates.
        is_fixed = q > 0 and len(start) == n and initial_state is None
        tolerance = min(tolerance, TIGHT_TOLERANCE) if is_fixed else tolerance
        task = Pass(self._schedule, start, [setup.input], c, tolerance, self._times, jumps=jumps)
        outcome = (is_fixed and self._fixed_motion) or self._integrator.run(task, trial=trial)
        self._fixed_motion = outcome if is_fixed else None
        outputs, first, second = extended.outputs(self._times, outcome.samples, self._inputs, c)
        require_finite_outputs(self._times, outputs, first, second, measured=self._measured)
        if checks := output_checks(setup.model, extended.order > 0):
            point, peaks = (outcome.samples[:, :n], self._inputs, c), outcome.peaks[:n]
            checks.require_real(self._times, *point, peaks=peaks, tolerance=tolerance)
        hessian = None
        if extended.order == 2:
            hessian, (i, j) = np.empty((*outputs.shape, q, q)), extended.pairs
            hessian[:, :, i, j] = hessian[:, :, j, i] = second.reshape(*outputs.shape, len(i))
        jacobian, final_jacobian = first.reshape(*outputs.shape, q), extended.unpack(outcome.end)[1 : 1 + q].T
        columns = functools.partial(extended.unpack, outcome.samples)
        return Samples(outputs, jacobian, hessian, outcome.samples[:, :n], outcome.end[:n], final_jacobian, columns)
