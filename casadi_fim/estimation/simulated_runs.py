"""Recordings as a rig with the model's noise would give them."""

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import measurement_of, rate_of
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.integration import integrator_for, require_finite_outputs
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sampler import OutputSampler
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.estimation.recording import Recording
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# A disturbance is a kick in the middle of each short step. A variance is then off by (rate * step)^2 / 6.
_STEP_TIMES_RATE, _FEWEST_STEPS, _MOST_STEPS = 0.2, 400, 50_000
_ACCURACY = 1e-8


class SimulatedRuns:
    """Of one experiment that has sample times."""

    def __init__(self, setup: Setup, parameters: Array) -> None:
        times = np.asarray(setup.sample_times)
        self._model, self._experiment, self._times = setup.model, setup.experiment, times
        self._point = setup.input.at(times), setup.constants(parameters)
        self._states = OutputSampler(setup.model, setup.experiment, times)(parameters).states

    def draw(self, generator: np.random.Generator) -> tuple[Recording, float]:
        """A run, and its white noise's chi-square. Raises IntegrationError where a disturbance derails the model."""
        model, noise, times = self._model, noise_of(self._model), self._times
        states = self._disturbed_states(generator) if noise.disturbed.any() else self._states
        values, variances, drifts, drift_times, _ = _at_samples(model)(times, states, *self._point)
        require_finite_outputs(times, values, variances, drifts, drift_times)
        white = generator.standard_normal(values.shape)
        values += white * np.sqrt(variances) if noise.constant is None else white @ np.linalg.cholesky(noise.constant).T
        if noise.drifting.any():
            memory = np.exp(-np.diff(times, prepend=-np.inf)[:, None] / drift_times)
            wander = generator.standard_normal(values.shape) * np.sqrt(1 - memory**2)
            for k in range(1, len(times)):
                wander[k] += memory[k] * wander[k - 1]
            values += drifts * wander
        values[:, noise.log] = np.exp(values[:, noise.log])
        return Recording(self._experiment, values), float((white**2).sum())

    def _disturbed_states(self, generator: np.random.Generator) -> Array:
        setup, (_, c), end = Setup(self._model, self._experiment), self._point, self._times[-1]
        if not end:
            return self._states
        rate = np.nan_to_num(_at_samples(self._model)(self._times, self._states, *self._point)[-1], posinf=0).max()
        steps = int(np.clip(rate * end / _STEP_TIMES_RATE, _FEWEST_STEPS, _MOST_STEPS))
        edges = np.union1d(np.linspace(0, end, steps + 1), self._times)
        kicks = generator.standard_normal((len(edges) - 1, self._states.shape[1])) * np.sqrt(np.diff(edges))[:, None]
        schedule, plain = setup.schedule(), extend(self._model, 0)
        jumps = setup.jumps(schedule, setup.extended_doses(plain, c)) if len(setup.dose_times) else None
        task = Pass(
            schedule,
            setup.start(c).value,
            [setup.input],
            c,
            _ACCURACY,
            self._times,
            jumps=jumps,
            event_times=(edges[1:] + edges[:-1]) / 2,
            event_data=kicks,
        )
        kernel = derived(self._model, "kicked", lambda: _kicked(self._model))
        return integrator_for(self._model, kernel, nonzero_sizes(np.abs(self._states).max(axis=0)), c).run(task).samples


def _kicked(model: Model) -> Kernel:
    t, x, u, c = point = fresh_symbols(model)
    kick = ca.SX.sym("kick", x.numel())
    return Kernel(t, x, u, c, rate_of(model, point, False), event=(kick, x + noise_of(model).process(*point) * kick))


def _at_samples(model: Model) -> Batch:
    """What is measured, its white variance, its drift's size and time, and the dynamics' quickest rate."""

    def build() -> Batch:
        noise, point = noise_of(model), fresh_symbols(model)
        slopes = ca.jacobian(rate_of(model, point, False), point[1]) if noise.disturbed.any() else ca.SX(1, 1)
        # The trace of A^2 is the sum of the eigenvalues' squares, whatever the states' units.
        rate = ca.sqrt(ca.sum1(ca.sum2(ca.fabs(slopes * slopes.T))))
        measured, variances = measurement_of(model, point, False)
        return Batch(point, [measured, variances, noise.drift(*point), noise.drift_time(*point), rate])

    return derived(model, "noise at samples", build)
