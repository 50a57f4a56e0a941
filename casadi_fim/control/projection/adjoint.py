"""The gradient of a motion's cost in its plan, from one backward pass.

The pass integrates dH/dv into G(t), under CVODES's error control. For a basis function B, the gradient is then the
integral of G' B, taken by parts. Terms at single times, such as samples and the final cost, make the costate jump. At a
checkpoint the costate of x is handed over and starts again from zero, so that it cannot grow with an unstable motion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control.problem.basis import gauss_rule
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.projection.crossings import CrossingPulls
from casadi_fim.control.projection.forward import joined_curve, legs
from casadi_fim.control.projection.motion import GRID_FRACTIONS, Motion, require_finite, upper_triangle
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.passes import Outcome, Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_GRID_TO_POWERS = np.linalg.inv(np.vander(GRID_FRACTIONS, increasing=True))


class Gradient(NamedTuple):
    """In the plan's unknowns, and in x at the checkpoints. `costate` is that of x, less what is handed over there."""

    unknowns: Array
    checkpoints: Array
    costate: Curve


class _Sweep(NamedTuple):
    """What a backward pass leaves, whatever the mesh: G, and the slopes in the input at the end and the samples."""

    integral: Curve
    at_end: Array
    at_samples: Array
    in_numbers: Array
    in_times: Array
    checkpoints: Array
    costate: Curve
    crossings: CrossingPulls


class Adjoint:
    """Runs the backward passes of one run and scenario. The last one serves again for its motion on another mesh."""

    def __init__(self) -> None:
        self._integrator: Integrator | None = None
        self._units = np.empty(0)
        self._last: tuple[Curve, Array, _Sweep] | None = None

    def __call__(self, motion: Motion, share: float, gram_gradient: Array, tolerance: float) -> Gradient:
        """Of `share` times the user's costs plus `gram_gradient` . (the Gram matrix). Raises IntegrationError."""
        key = np.concatenate([[share, len(motion.plan.mesh.grid)], gram_gradient.ravel(), motion.plan.mesh.checkpoints])
        if not (self._last and self._last[0] is motion.curve and np.array_equal(self._last[1], key)):
            self._last = (motion.curve, key, self._sweep(motion, share, gram_gradient, tolerance))
        sweep, mesh = self._last[2], _nodes(motion, self._last[2].crossings.times)
        in_input = _by_parts(mesh, sweep.integral)
        in_input[-1] += sweep.at_end
        if sweep.at_samples.any():
            in_input += mesh.basis.sample(motion.run.sample_times(motion.plan)).gather(sweep.at_samples)
        if len(times := sweep.crossings.times):
            in_input += mesh.basis.sample(times).gather(sweep.crossings.in_input)
            if sweep.crossings.in_slope.any() and not mesh.basis.stepwise:
                in_input += mesh.basis.sample(times, derivative=True).gather(sweep.crossings.in_slope)
        unknowns = np.concatenate([sweep.in_numbers, in_input.ravel(), sweep.in_times])
        require_finite(unknowns, "The cost's gradient")
        return Gradient(unknowns, sweep.checkpoints, sweep.costate)

    def _sweep(self, motion: Motion, share: float, gram_gradient: Array, tolerance: float) -> _Sweep:
        run, plan, equations = motion.run, motion.plan, motion.run.equations
        size, count = equations.size, (equations.adjoint.size - equations.size) // 2
        varied, final = count - plan.input.channels, _final_pull(motion, share, size + count)
        multipliers, forcing, seeds, pulls = _gram_pull(motion, gram_gradient, size + count)
        worth = abs(share * motion.cost) + (abs(np.vdot(gram_gradient, motion.gram)) if gram_gradient.size else 0.0)
        curves, constants = (
            [motion.curve, plan.input, *run.known, *forcing],
            np.concatenate([motion.constants, [share], multipliers]),
        )
        integrator = self._integrator_for(motion, worth)
        weights = np.zeros(equations.forward.size - size)
        weights[0], weights[len(weights) - len(multipliers) :] = share, multipliers
        crossings = CrossingPulls(motion, weights)

        def integrate(schedule: Schedule, y: Array, **at_samples: Any) -> Outcome:
            task = Pass(schedule.reversed(), y, curves, constants, tolerance, stored=len(y), **at_samples)
            return crossings.run(integrator, task) if len(crossings.times) else integrator.run(task)

        y, first, handed, after = _through_legs(motion, integrate, np.append(final[:size], np.zeros(2 * count)), pulls)
        integral = y.coefficients[:, :, size : size + count] + y.coefficients[:, :, size + count :]
        direct, in_times, in_numbers = pulls[:, size:], np.empty(0), np.zeros(len(plan.numbers))
        if run.free_times or equations.has_events:
            in_jump, delay, in_signals = equations.instant(*motion.terms.points, seeds, after)
            direct = direct + in_jump
            if run.free_times:
                rates = np.concatenate([slope_at(curve, plan.times) for curve in (plan.input, *run.known)], axis=1)
                in_times = delay[:, 0] + (in_signals * rates).sum(axis=1)
        if run.choices.movable.any():
            doses = run.setup.dose_times
            at_doses = np.where((doses < run.duration)[:, None], y.at(doses)[:, :size], final[:size])
            in_numbers += first @ motion.beginning.state_slopes + np.einsum(
                "dz,dzn->n", at_doses, motion.beginning.dose_slopes
            )
            in_numbers[:varied] += (final[size:] + direct.sum(axis=0) - integral[0, 0])[:varied]
            in_numbers[:varied] += crossings.in_constants[equations.varied]
        in_input = (Curve(y.breaks, integral[:, :, varied:]), final[size + varied :], direct[:, varied:])
        return _Sweep(*in_input, in_numbers, in_times, handed, y.select(slice(equations.states)), crossings)

    def _integrator_for(self, motion: Motion, worth: float) -> Integrator:
        """A costate is about the cost's `worth` over its state's size."""
        count = (motion.run.equations.adjoint.size - motion.curve.channels) // 2
        varied = np.concatenate([motion.plan.numbers[: count - motion.plan.input.channels], motion.plan.input.peaks()])
        self._units = 1 / nonzero_sizes(np.concatenate([motion.curve.peaks(), varied, varied]))
        if self._integrator is None:
            kernel, sizes = motion.run.equations.adjoint, (worth or 1.0) * self._units
            self._integrator = Integrator(kernel, sizes, lambda seen: worth_following(seen, self._units))
        return self._integrator


def _final_pull(motion: Motion, share: float, width: int) -> Array:
    """The final cost's gradient in (z, q, v)."""
    equations, pull = motion.run.equations, np.zeros(width)
    if equations.has_final_cost:
        slope = share * motion.final_slope
        require_finite(slope, "The derivative of final_cost")
        pull[: equations.states], pull[equations.size :] = slope[: equations.states], slope[equations.states :]
    return pull


def _gram_pull(motion: Motion, gradient: Array, width: int) -> tuple[Array, list[Curve], Array, Array]:
    """How the Gram matrix enters: as multipliers of its states, as a forcing, or as seeds and pulls at the samples."""
    equations, nothing = motion.run.equations, np.empty(0)
    pulls = np.zeros((len(motion.run.sample_times(motion.plan)), width))
    if equations.integrates_gram:
        i, j = upper_triangle(len(gradient))
        return gradient[i, j] * (2 - (i == j)), [], nothing, pulls
    if not gradient.size:
        return nothing, [], nothing, pulls
    seeds = motion.terms.seeds(gradient)
    pulled = equations.pull(*motion.terms.points, seeds)[0]
    require_finite(pulled, "The derivative of an output")
    if equations.is_sampled or not pulled.size:
        pulls[:, equations.pulled] = pulled[: len(pulls)]
        return nothing, [], seeds, pulls
    by_piece = pulled.reshape(-1, len(GRID_FRACTIONS), pulled.shape[1])
    return nothing, [Curve(motion.plan.mesh.grid, _GRID_TO_POWERS @ by_piece)], seeds, pulls


def _through_legs(
    motion: Motion, integrate: Callable[..., Outcome], y: Array, pulls: Array
) -> tuple[Curve, Array, Array, Array]:
    """y in time; the costate at the start; that of x at each checkpoint; and that just after each sample's event."""
    equations, times = motion.run.equations, motion.run.sample_times(motion.plan)
    size, states = equations.size, equations.states
    curves, after, handed = [], np.zeros((len(times), size)), []
    for leg in reversed(legs(motion.run, motion.plan)):
        schedule, sampled = leg.schedule, leg.holding(times)
        if equations.has_events:
            data = np.concatenate([motion.at_samples[sampled], pulls[sampled, :size]], axis=1)
            outcome = integrate(schedule, y, event_times=times[sampled], event_data=data)
            y, after[sampled] = outcome.end, outcome.before_events[:, :size]
        elif len(times):
            schedule = schedule.restarting_at(times)
            jumps = np.zeros((len(schedule.edges), len(y)))
            np.add.at(jumps[:, :size], schedule.edges.searchsorted(times[sampled]), pulls[sampled, :size])
            y = (outcome := integrate(schedule, y, jumps=jumps[1:])).end + jumps[0]
        else:
            y = (outcome := integrate(schedule, y)).end
        curves.append(outcome.curve)
        if schedule.edges[0]:
            handed.append(y[:states])
            y = np.concatenate([np.zeros(states), y[states:]])
    return joined_curve(curves[::-1], np.empty(0)), y[:size], np.reshape(handed[::-1], (len(handed), states)), after


def _nodes(motion: Motion, crossings: Array) -> Mesh:
    """The plan's mesh, cut at the samples and crossings too, where G bends."""
    mesh, times = motion.plan.mesh, motion.run.sample_times(motion.plan)
    if len(crossings) and not mesh.basis.stepwise:
        return Mesh(mesh.basis, joined(mesh.cells, np.union1d(times, crossings)), mesh.grid)
    if not len(times) or mesh.basis.stepwise:
        return mesh
    if motion.run.free_times or "sampled" not in mesh.cache:
        mesh.cache["sampled"] = Mesh(mesh.basis, joined(mesh.cells, times), mesh.grid)
    return mesh.cache["sampled"]


def _by_parts(mesh: Mesh, integral: Curve) -> Array:
    """The integrals of G' against the basis. G is zero at the end."""
    if mesh.basis.stepwise:
        return np.diff(integral.at(mesh.basis.breaks), axis=0)
    if "slopes" not in mesh.cache:
        times, weights = gauss_rule(mesh.cells)
        mesh.cache["slopes"] = (times, weights[:, None], mesh.basis.sample(times, derivative=True))
    times, weights, slopes = mesh.cache["slopes"]
    gradient = -slopes.gather(weights * integral.at(times))
    gradient[0] -= integral.coefficients[0, 0]
    return gradient


def slope_at(curve: Curve, times: Array) -> Array:
    order = curve.coefficients.shape[1]
    if order == 1:
        return np.zeros((len(times), curve.channels))
    factors = np.arange(1, order) / np.diff(curve.breaks)[:, None]
    slopes = Curve(curve.breaks, curve.coefficients[:, 1:] * factors[:, :, None]).at(times)
    return slopes * ((times >= curve.breaks[0]) & (times <= curve.breaks[-1]))[:, None]
