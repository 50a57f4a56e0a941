"""One experiment's information matrix: a pass of its information system, then the sum or the integral."""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.information.quadrature import FAINT, Terms, integrate
from casadi_fim.dynamics.information.system import InformationSystem, information_system
from casadi_fim.dynamics.integration import integrator_for, output_checks, require_finite_outputs
from casadi_fim.dynamics.model import derived
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Outcome, Pass
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

_STEPWISE = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_FMIN, ca.OP_FMAX}
# Rounding leaves the same last bit about every third time, so one try would not show it.
_NUDGES = 1 + 1e-13 * np.arange(1, 17)
_PROBED_TIMES = 64


def matrix_of(setup: Setup, parameters: Array, weight: Curve) -> Array:
    """With zeros for a parameter that cancels out, such as a pendulum's mass, whose sensitivity is rounding noise."""
    system = information_system(setup.model, setup.sample_times is not None, [setup])
    evaluation = derived(setup.model, ("evaluation", id(system)), lambda: _Evaluation(system))
    with np.errstate(over="ignore", invalid="ignore"):
        matrix, probe = evaluation(setup, parameters, weight)
    if not np.isfinite(matrix).all():
        raise IntegrationError("The information overflows. Check the parameter values, or shorten the experiment.")
    if (faint := faint_parameters(matrix, parameters)).any():
        # A faint effect that is real stays the same under a change that only rounding feels: of the motion, or of where
        # the outputs are evaluated.
        again = evaluation(setup, parameters * (1 + 1e-11), weight)[0]
        steady = np.isclose(np.diag(again), np.diag(matrix), rtol=1e-4, atol=0)
        steady &= np.isclose([probe(nudge) for nudge in _NUDGES], probe(1.0), rtol=1e-4, atol=0).all(axis=0)
        noise = faint & ~steady
        matrix[noise, :] = matrix[:, noise] = 0.0
    return (matrix + matrix.T) / 2


def faint_parameters(matrix: Array, parameters: Array) -> Mask:
    """Those whose information is so small that it may be rounding noise."""
    effects = np.sqrt(np.diag(matrix).clip(0))
    largest = (effects * np.abs(parameters)).max()
    return (effects > 0) & (effects * nonzero_sizes(parameters) < FAINT * max(1.0, largest))


class _Evaluation:
    def __init__(self, system: InformationSystem) -> None:
        self._system, noise = system, noise_of(system.model)
        point, y = [system.t, system.z, system.u, system.c], system.extended.y
        remainder = ca.SX(0, 1) if system.remainder is None else system.remainder
        self._logged = np.flatnonzero(noise.log).tolist()
        self._terms = Batch(point, [system.rows.T, remainder, y], compiled=not system.sampled)
        self._width = system.size + system.rows.numel() + remainder.numel()
        self._start_rows = None if system.start_rows is None else Batch(point, [system.start_rows.T])
        self._kernel = system.kernel if system.sampled else _following_outputs(system)

    def __call__(self, setup: Setup, parameters: Array, weight: Curve) -> tuple[Array, Callable[[float], Array]]:
        """The matrix; and its diagonal from a few moments, given a factor on the state, input and constants there."""
        system, c, times = self._system, setup.constants(parameters), setup.sample_times
        start, schedule, extra = system.start(setup, c), setup.schedule(), self._kernel.size - system.size
        integrator = integrator_for(setup.model, self._kernel, np.r_[system.sizes(start, c), np.ones(extra)], c)
        jumps = (
            setup.jumps(schedule, np.pad(system.doses(setup, c), ((0, 0), (0, extra))))
            if len(setup.dose_times)
            else None
        )
        given = (schedule, np.r_[start, np.zeros(extra)], [setup.input], c, TIGHT_TOLERANCE)

        def terms(times: Array, z: Array) -> Terms:
            return self._weighted_terms(times, z, setup.input.at(times), c, weight.at(times)[:, 0].clip(0))

        def probe(times: Array, z: Array, factor: float) -> Array:
            rows = self._terms(times, factor * z, factor * setup.input.at(times), factor * c)[0]
            return np.nansum(rows.reshape(-1, len(parameters)) ** 2, axis=0)

        def check(outcome: Outcome, times: Array, z: Array) -> None:
            if checks := output_checks(setup.model):
                n, counted = system.states, weight.at(times)[:, 0] > 0
                point = (times[counted], z[counted, :n], setup.input.at(times[counted]), c)
                checks.require_real(*point, peaks=outcome.peaks[:n])
                checks.warn_of_cancellation(*point)

        if times is not None:
            if system.jump is None:
                z = (outcome := integrator.run(Pass(*given, times, jumps=jumps))).samples
            else:
                task = Pass(*given, jumps=jumps, event_times=times, event_data=np.empty((len(times), 0)))
                z = (outcome := integrator.run(task)).before_events
            check(outcome, times, z)
            return terms(times, z).total(np.ones(len(times))), functools.partial(probe, _few(times), _few(z))
        outcome = integrator.run(Pass(*given, stored=self._kernel.size, jumps=jumps))
        curve, corners = outcome.curve, [schedule.edges, outcome.crossings, weight.corners]
        detail = [_thinned(each.breaks) for each in (curve, setup.input, weight)]
        breaks = np.unique(np.concatenate(corners + detail).clip(0, setup.duration))
        check(outcome, breaks[1:], curve.at(breaks[1:]))
        matrix = integrate(lambda t: terms(t, curve.at(t)[:, : system.size]), breaks, parameters, self._width)
        if self._start_rows is not None:
            zero = np.zeros(1)
            rows = self._start_rows(zero, curve.at(zero)[:, : system.size], setup.input.at(zero), c)[0]
            matrix += Terms(rows.reshape(1, -1, len(parameters)), None).total(weight.at(zero)[0].clip(0))
        middles = _few(breaks[:-1] + breaks[1:]) / 2
        return matrix, functools.partial(probe, middles, curve.at(middles)[:, : system.size])

    def _weighted_terms(self, times: Array, z: Array, u: Array, c: Array, weights: Array) -> Terms:
        system, count = self._system, self._system.extended.unknowns
        rows, remainder, y = self._terms(times, z, u, c)
        rows[weights == 0] = remainder[weights == 0] = y[weights == 0] = 0.0
        logged = y[:, self._logged]
        # Between samples, the integration's error can take an output that starts from zero just below it.
        least = 0.0 if system.sampled else -1e-8 * np.abs(logged).max(axis=0)
        if len(bad := np.argwhere((logged <= least) & (weights > 0)[:, None])):
            row, column = bad[0]
            raise IntegrationError(
                f"The output {system.model.output_names[self._logged[column]]} has log noise, but is "
                f"{logged[row, column]:.3g} at t = {times[row]:.6g}. Measure it only where it is positive."
            )
        require_finite_outputs(times, y, rows, remainder, noisy=not noise_of(system.model).plain)
        rows *= np.sqrt(weights)[:, None]
        extra = None if system.remainder is None else (remainder * weights[:, None]).reshape(-1, count, count)
        return Terms(rows.reshape(len(times), -1, count), extra)


def _few(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _PROBED_TIMES]


def _thinned(breaks: Array) -> Array:
    """A curve's pieces are short for the quadrature's order, so up to four of like width serve as one."""
    widths, kept = np.diff(breaks), np.arange(len(breaks)) % 4 == 0
    kept[1:-1] |= (widths[1:] > 2 * widths[:-1]) | (widths[:-1] > 2 * widths[1:])
    return np.append(breaks[kept], breaks[-1])


def _following_outputs(system: InformationSystem) -> Kernel:
    """Outputs can hold pulses and steps that the motion does not. Integrating them too puts the pass's steps there."""
    extended, noise = system.extended, noise_of(system.model)
    point = (extended.t, extended.x, extended.u, extended.p)
    shown = ca.vertcat(extended.y, ca.diag(noise.covariance(*point)))
    function = ca.Function("f", list(point), [shown])
    stepwise = any(function.instruction_id(k) in _STEPWISE for k in range(function.n_instructions()))
    if not stepwise and not ca.depends_on(shown, system.t):
        return system.kernel
    y = ca.vertcat(system.z, ca.SX.sym("area", shown.numel()))
    return Kernel(
        system.t, y, system.u, system.c, ca.vertcat(system.rate, shown), system.blocks, across=system.across()
    )
