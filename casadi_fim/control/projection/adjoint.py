"""The gradient of a rollout's cost in its decision, from one backward pass.

The pass integrates dH/dv into G(t), under CVODES's error control. For a basis function B, the gradient is then the
integral of G' B, taken by parts. Terms at single times, such as samples and the final cost, make the costate jump. At a
feedback time the costate of x is handed over and starts again from zero, so it cannot grow with an unstable motion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control.problem.basis import Samples, gauss_rule
from casadi_fim.control.problem.mesh import joined
from casadi_fim.control.projection.crossings import CrossingJumps
from casadi_fim.control.projection.forward import feedback_intervals
from casadi_fim.control.projection.rollout import GRID_FRACTIONS, Rollout, require_finite, upper_triangle
from casadi_fim.dynamics.small_states import watch_for
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.passes import Outcome, Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, Indices, nonzero_sizes

_GRID_TO_POWERS = np.linalg.inv(np.vander(GRID_FRACTIONS, increasing=True))
_NOTHING = np.empty(0)


class Gradient(NamedTuple):
    """In the decision's unknowns, and in x at the feedback times."""

    unknowns: Array
    states: Array


class _Readings(NamedTuple):
    """The ascending `times` at which a pass is read: at `of_input` for G, and at `of_doses` just after each dose.

    For a spline, `slopes` are those of its basis at the former, times the quadrature's weights.
    """

    times: Array
    of_input: Indices | slice
    of_doses: Indices
    slopes: Samples | None


class _Sources(NamedTuple):
    """How the Gram matrix enters: as `multipliers` of its states, as a `forcing`, or as `jumps` at the samples."""

    multipliers: Array
    forcing: list[Curve]
    seeds: Array
    jumps: Array


class Adjoint:
    """Runs the backward passes of one run and scenario. The last one serves again if only the cells have changed."""

    def __init__(self) -> None:
        self._integrator: Integrator | None = None
        self._last: tuple[Rollout, tuple, Gradient] | None = None

    def __call__(self, rollout: Rollout, share: float, gram_gradient: Array, tolerance: float) -> Gradient:
        """Of `share` times the user's costs plus `gram_gradient` . (the Gram matrix). Raises IntegrationError."""
        mesh = rollout.decision.mesh
        key = (share, mesh.basis, len(mesh.grid), gram_gradient.tobytes(), mesh.feedback_times.tobytes())
        if not (self._last and self._last[0].curve is rollout.curve and self._last[1] == key):
            self._rollout = rollout
            self._last = (rollout, key, self._gradient(rollout, share, gram_gradient, tolerance))
        return self._last[2]

    def costates(self, rollout: Rollout, share: float, gram_gradient: Array, tolerance: float, times: Array) -> Array:
        """Of x just before the ascending `times`, as far as the next feedback time. Raises IntegrationError."""
        self._rollout, sources = rollout, _gram_sources(rollout, gram_gradient)
        crossings = _crossings(rollout, share, sources.multipliers)
        return self._passes(share, gram_gradient, sources, crossings, tolerance, times)[1][
            :, : rollout.run.equations.states
        ]

    def _passes(
        self,
        share: float,
        gram_gradient: Array,
        sources: _Sources,
        crossings: CrossingJumps | None,
        tolerance: float,
        times: Array,
    ) -> tuple[Array, Array, Array, Array]:
        rollout, equations = self._rollout, self._rollout.run.equations
        curves = [rollout.curve, rollout.decision.input, *rollout.run.known, *sources.forcing]
        constants = np.concatenate([rollout.constants, [share], sources.multipliers])
        integrator = self._integrator or self._first_integrator(share, gram_gradient)

        def integrate(schedule: Schedule, y: Array, times: Array, **at_samples: Any) -> Outcome:
            task = Pass(schedule.reversed(), y, curves, constants, tolerance, times, **at_samples)
            return crossings.run(integrator, task) if crossings else integrator.run(task)

        last = np.zeros(equations.adjoint.size)
        last[: equations.size] = _final_gradient(rollout, share)[: equations.size]
        return _backwards(rollout, integrate, last, times, sources.jumps)

    def _gradient(self, rollout: Rollout, share: float, gram_gradient: Array, tolerance: float) -> Gradient:
        run, decision, equations = rollout.run, rollout.decision, rollout.run.equations
        size, count = equations.size, equations.variables - equations.size
        varied, final = count - decision.input.channels, _final_gradient(rollout, share)
        sources, basis = _gram_sources(rollout, gram_gradient), decision.mesh.basis
        crossings = _crossings(rollout, share, sources.multipliers)
        readings = _readings(rollout, crossings.times if crossings else _NOTHING)
        first, read, handed, after = self._passes(share, gram_gradient, sources, crossings, tolerance, readings.times)
        whole = first[size : size + count] + first[size + count :]
        own = read[readings.of_input, size:]
        integral = own[:, varied:count] + own[:, count + varied :]
        if readings.slopes is None:
            in_input = integral[1:] - integral[:-1]
        else:
            in_input = -readings.slopes.gather(integral)
            in_input[0] -= whole[varied:]
        in_input[-1] += final[size + varied :]

        direct, in_times, in_static = sources.jumps[:, size:], _NOTHING, np.zeros(len(decision.static))
        if run.free_times or equations.has_events:
            in_jump, delay, in_signals = equations.instant(*rollout.terms.points, sources.seeds, after)
            direct = direct + in_jump
            if run.free_times:
                rates = [slope_at(curve, decision.times) for curve in (decision.input, *run.known)]
                in_times = delay[:, 0] + (in_signals * np.concatenate(rates, axis=1)).sum(axis=1)
        if len(direct) and direct[:, varied:].any():
            in_input += basis.sample(run.sample_times(decision)).gather(direct[:, varied:])
        if crossings:
            in_input += basis.sample(crossings.times).gather(crossings.in_input)
            if crossings.in_slope.any() and not basis.stepwise:
                in_input += basis.sample(crossings.times, derivative=True).gather(crossings.in_slope)
        if run.choices.any_movable:
            beginning, is_early = rollout.beginning, run.setup.dose_times < run.duration
            at_doses = np.where(is_early[:, None], read[readings.of_doses, :size], final[:size])
            in_static += first[:size] @ beginning.state_slopes + np.einsum("dz,dzn->n", at_doses, beginning.dose_slopes)
            in_static[:varied] += (final[size:] + direct.sum(axis=0) - whole)[:varied]
            in_static[:varied] += crossings.in_constants[equations.varied] if crossings else 0.0
        unknowns = np.concatenate([in_static, in_input.ravel(), in_times])
        require_finite(unknowns, "The cost's gradient")
        return Gradient(unknowns, handed)

    def _first_integrator(self, share: float, gram_gradient: Array) -> Integrator:
        """A costate is about the cost's worth over its state's size."""
        rollout = self._rollout
        worth = abs(share * rollout.cost) + (abs(np.vdot(gram_gradient, rollout.gram)) if gram_gradient.size else 0.0)
        kernel, sizes = rollout.run.equations.adjoint, (worth or 1.0) * self._units()
        # Where a state is magnified from a trough, its costate has a peak that says nothing of its size elsewhere.
        model, constants = rollout.run.setup.model, rollout.constants[: rollout.run.equations.model_constants]
        most = 100 * sizes if watch_for(model, constants, bool(gram_gradient.size), kernel.block_size) else None
        self._integrator = Integrator(kernel, sizes, lambda seen: worth_following(seen, self._units()), most=most)
        return self._integrator

    def _units(self) -> Array:
        decision, curve = self._rollout.decision, self._rollout.curve
        varied = np.concatenate([decision.static[: len(self._rollout.run.equations.varied)], decision.input.peaks()])
        return 1 / nonzero_sizes(np.concatenate([curve.peaks(), varied, varied]))


def _final_gradient(rollout: Rollout, share: float) -> Array:
    """The final cost's, in (z, q, v)."""
    equations, gradient = rollout.run.equations, np.zeros(rollout.run.equations.variables)
    if equations.has_final_cost:
        own = share * np.split(rollout.cost_derivatives[1], 2)[0]
        require_finite(own, "The derivative of final_cost")
        gradient[: equations.states], gradient[equations.size :] = own[: equations.states], own[equations.states :]
    return gradient


def _gram_sources(rollout: Rollout, gradient: Array) -> _Sources:
    equations = rollout.run.equations
    jumps = np.zeros((len(rollout.run.sample_times(rollout.decision)), equations.variables))
    if equations.integrates_gram:
        return _Sources(
            (2 * gradient - np.diag(gradient.diagonal()))[upper_triangle(len(gradient))], [], _NOTHING, jumps
        )
    if not gradient.size:
        return _Sources(_NOTHING, [], _NOTHING, jumps)
    seeds = rollout.terms.seeds(gradient)
    sources = equations.source(*rollout.terms.points, seeds)[0]
    require_finite(sources, "The derivative of an output")
    if equations.is_sampled or not sources.size:
        jumps[:, equations.sourced] = sources[: len(jumps)]
        return _Sources(_NOTHING, [], seeds, jumps)
    by_piece = sources.reshape(-1, len(GRID_FRACTIONS), sources.shape[1])
    return _Sources(_NOTHING, [Curve(rollout.decision.mesh.grid, _GRID_TO_POWERS @ by_piece)], seeds, jumps)


def _crossings(rollout: Rollout, share: float, multipliers: Array) -> CrossingJumps | None:
    if not len(rollout.turns):
        return None
    weights = np.zeros(len(rollout.totals))
    weights[0], weights[len(weights) - len(multipliers) :] = share, multipliers
    return crossings if len((crossings := CrossingJumps(rollout, weights)).times) else None


def _readings(rollout: Rollout, crossings: Array) -> _Readings:
    """G bends at the samples and the crossings, so the quadrature's cells are cut there."""
    run, mesh = rollout.run, rollout.decision.mesh
    if _Readings in mesh.cache and not (run.free_times or len(crossings)):
        return mesh.cache[_Readings]
    times, slopes, bends = mesh.basis.breaks, None, np.concatenate([run.sample_times(rollout.decision), crossings])
    if not mesh.basis.stepwise:
        times, weights = gauss_rule(joined(mesh.cells, bends) if len(bends) else mesh.cells)
        slopes = mesh.basis.sample(times, derivative=True)
        slopes.values *= weights[:, None]
    readings = _Readings(times, slice(None), np.empty(0, np.intp), slopes)
    if len(run.setup.dose_times):
        doses = np.minimum(np.nextafter(run.setup.dose_times, np.inf), run.duration)
        merged = np.union1d(times, doses)
        readings = _Readings(merged, merged.searchsorted(times), merged.searchsorted(doses), slopes)
    if not len(crossings):
        mesh.cache[_Readings] = readings
    return readings


def _backwards(
    rollout: Rollout, integrate: Callable[..., Outcome], y: Array, read_times: Array, sample_jumps: Array
) -> tuple[Array, Array, Array, Array]:
    """y at the start, and at the `read_times`; the costate of x at each feedback time; that just after each event."""
    equations, times = rollout.run.equations, rollout.run.sample_times(rollout.decision)
    size, states, intervals = equations.size, equations.states, feedback_intervals(rollout.run, rollout.decision)
    read, after, handed = [], np.zeros((len(times), size)), np.empty((len(intervals) - 1, states))
    for number, interval in reversed(list(enumerate(intervals))):
        schedule, sampled, wanted = interval.schedule, interval.holding(times), read_times[interval.holding(read_times)]
        if equations.has_events:
            data = np.concatenate([rollout.at_samples[sampled], sample_jumps[sampled, :size]], axis=1)
            outcome = integrate(schedule, y, wanted, event_times=times[sampled], event_data=data)
            y, after[sampled] = outcome.end, outcome.before_events[:, :size]
        elif len(times):
            schedule = schedule.restarting_at(times)
            jumps = np.zeros((len(schedule.edges), len(y)))
            np.add.at(jumps[:, :size], schedule.edges.searchsorted(times[sampled]), sample_jumps[sampled, :size])
            y = (outcome := integrate(schedule, y, wanted, jumps=jumps[1:])).end + jumps[0]
        else:
            y = (outcome := integrate(schedule, y, wanted)).end
        read.append(outcome.samples)
        if number:
            handed[number - 1], y = y[:states], np.concatenate([np.zeros(states), y[states:]])
    return y, read[0] if len(read) == 1 else np.concatenate(read[::-1]), handed, after


def slope_at(curve: Curve, times: Array) -> Array:
    order = curve.coefficients.shape[1]
    if order == 1:
        return np.zeros((len(times), curve.channels))
    factors = np.arange(1, order) / np.diff(curve.breaks)[:, None]
    slopes = Curve(curve.breaks, curve.coefficients[:, 1:] * factors[:, :, None]).at(times)
    return slopes * ((times >= curve.breaks[0]) & (times <= curve.breaks[-1]))[:, None]
