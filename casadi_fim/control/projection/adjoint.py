"""The gradient of a motion's cost in its plan, from one backward pass.

The pass integrates dH/dv into G(t), under CVODES's error control. For a basis function B, the gradient is then the
integral of G' B, taken by parts. Terms at single times, such as samples and the final cost, make the costate jump. At a
checkpoint the costate of x is handed over and starts again from zero, so that it cannot grow with an unstable motion.
"""

from typing import NamedTuple

import numpy as np

from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.projection.forward import legs
from casadi_fim.control.projection.motion import GRID_FRACTIONS, Motion, require_finite, upper_triangle
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.passes import Pass

_GRID_TO_POWERS = np.linalg.inv(np.vander(GRID_FRACTIONS, increasing=True))


class Gradient(NamedTuple):
    """In the plan's unknowns, and in x at the checkpoints. `costates` are those of x at the nodes of `_nodes`."""

    unknowns: Array
    checkpoints: Array
    costates: Array


class Adjoint:
    """Runs the backward passes of one run and scenario."""

    def __init__(self) -> None:
        self._integrator: Integrator | None = None
        self._units = np.empty(0)

    def __call__(self, motion: Motion, share: float, gram_gradient: Array | None, tolerance: float) -> Gradient:
        """Of `share` times the user's costs plus `gram_gradient` . (the Gram matrix). Raises IntegrationError."""
        run, plan, equations = motion.run, motion.plan, motion.run.equations
        size, states, count = equations.size, equations.states, (equations.adjoint.size - equations.size) // 2
        mesh, times = _nodes(motion), run.sample_times(plan)
        final = np.zeros(size + count)
        if equations.has_final_cost:
            end = motion.points(np.array([run.duration]), motion.end[None, :states])
            slope = share * equations.final_slope(*end)[0][0]
            final[:states], final[size:] = slope[:states], slope[states:]
        seeds, pulls = np.empty((0, 0)), np.zeros((len(times), size + count))
        forcing, multipliers = [], [[share]]
        if gram_gradient is None:
            gram_gradient = np.zeros((equations.row_shape[1],) * 2)
        if equations.integrates_gram:
            i, j = upper_triangle(len(gram_gradient))
            multipliers.append(gram_gradient[i, j] * (2 - (i == j)))
        elif equations.is_sampled or equations.uses_quadrature:
            seeds = motion.terms.seeds(gram_gradient)
            pulled = equations.pull(*motion.terms.points, seeds)[0]
            require_finite(pulled, "The derivative of an output")
            if equations.is_sampled:
                pulls[:, equations.pulled] = pulled
            elif pulled.size:
                forcing = [Curve(plan.mesh.grid, _GRID_TO_POWERS @ pulled.reshape(-1, 5, pulled.shape[1]))]
        require_finite(final, "The derivative of final_cost")

        doses = run.setup.dose_times if run.choices.movable.any() else np.empty(0)
        looks = np.concatenate([mesh.nodes.ravel(), np.nextafter(doses, np.inf).clip(0, run.duration)])
        order = np.argsort(looks, kind="stable") if len(doses) else slice(None)
        constants = np.concatenate([motion.constants, *multipliers])
        worth = abs(share * motion.cost) + (abs(np.vdot(gram_gradient, motion.gram)) if gram_gradient.size else 0.0)
        integrator = self._integrator_for(motion, worth)
        curves, start = [motion.curve, plan.input, *run.known, *forcing], np.append(final[:size], np.zeros(2 * count))
        seen = np.empty((len(looks), len(start)))
        seen[order], first, handed, after = _sweep(
            motion, integrator, start, curves, constants, tolerance, looks[order], pulls
        )

        parts = seen[: mesh.nodes.size, size:]
        integral = parts[:, :count] + parts[:, count:]
        direct, in_times = pulls[:, size:], np.empty(0)
        if run.free_times or equations.has_events:
            in_jump, delay, in_signals = equations.instant(*motion.terms.points, seeds, after)
            direct = direct + in_jump
            if run.free_times:
                rates = np.concatenate([slope_at(curve, times) for curve in (plan.input, *run.known)], axis=1)
                in_times = delay[:, 0] + (in_signals * rates).sum(axis=1)
        varied = count - plan.coefficients.shape[1]
        in_input = _by_parts(mesh, integral[:, varied:])
        in_input[-1] += final[size + varied :]
        if direct[:, varied:].any():
            in_input += mesh.basis.sample(times).gather(direct[:, varied:])
        in_numbers = np.zeros(len(plan.numbers))
        if run.choices.movable.any():
            at_doses = np.where((doses < run.duration)[:, None], seen[mesh.nodes.size :, :size], final[:size])
            in_numbers += first @ motion.beginning.state_slopes
            in_numbers += np.einsum("dz,dzn->n", at_doses, motion.beginning.dose_slopes)
            in_numbers[:varied] += final[size:][:varied] + direct[:, :varied].sum(axis=0) - integral[0, :varied]
        unknowns = np.concatenate([in_numbers, in_input.ravel(), in_times])
        require_finite(unknowns, "The cost's gradient")
        return Gradient(unknowns, handed, seen[: mesh.nodes.size, :states])

    def _integrator_for(self, motion: Motion, worth: float) -> Integrator:
        """A costate is about the cost's `worth` over its state's size."""
        count = (motion.run.equations.adjoint.size - motion.curve.channels) // 2
        varied = np.concatenate([motion.plan.numbers[: count - motion.plan.input.channels], motion.plan.input.peaks()])
        self._units = 1 / nonzero_sizes(np.concatenate([motion.curve.peaks(), varied, varied]))
        if self._integrator is None:
            kernel, sizes = motion.run.equations.adjoint, (worth or 1.0) * self._units
            self._integrator = Integrator(kernel, sizes, lambda seen: worth_following(seen, self._units))
        return self._integrator


def _sweep(
    motion: Motion, integrator: Integrator, y: Array, curves: list[Curve], constants: Array, tolerance: float,
    looks: Array, pulls: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """y at the times `looks`; the costate at the start; that of x at each checkpoint; and that after each sample."""
    equations, times = motion.run.equations, motion.run.sample_times(motion.plan)
    size, states = equations.size, equations.states
    seen, after, handed = np.empty((len(looks), len(y))), np.zeros((len(times), size)), []
    for leg in reversed(legs(motion.run, motion.plan)):
        schedule, looked, sampled = leg.schedule, leg.holding(looks), leg.holding(times)
        jumps, events = None, {}
        if equations.has_events:
            data = np.concatenate([motion.at_samples[sampled], pulls[sampled, :size]], axis=1)
            events = {"event_times": times[sampled], "event_data": data}
        elif len(times):
            schedule = schedule.restarting_at(times)
            jumps = np.zeros((len(schedule.edges), len(y)))
            np.add.at(jumps[:, :size], schedule.edges.searchsorted(times[sampled]), pulls[sampled, :size])
        task = Pass(
            schedule.reversed(), y, curves, constants, tolerance, looks[looked],
            jumps=None if jumps is None else jumps[1:], **events,
        )  # fmt: skip
        outcome = integrator.run(task)
        seen[looked], y = outcome.samples, outcome.end + (0.0 if jumps is None else jumps[0])
        if equations.has_events:
            after[sampled] = outcome.before_events[:, :size]
        if schedule.edges[0]:
            handed.append(y[:states].copy())
            y[:states] = 0.0
    return seen, y[:size], np.reshape(handed[::-1], (len(handed), states)), after


def _nodes(motion: Motion) -> Mesh:
    """The plan's mesh, cut at the samples too, where G bends."""
    mesh, times = motion.plan.mesh, motion.run.sample_times(motion.plan)
    if not len(times) or mesh.basis.stepwise:
        return mesh
    if motion.run.free_times or "sampled" not in mesh.cache:
        mesh.cache["sampled"] = Mesh(mesh.basis, joined(mesh.cells, times), mesh.grid)
    return mesh.cache["sampled"]


def _by_parts(mesh: Mesh, integral: Array) -> Array:
    """The integrals of G' against the basis, given G at the nodes. G is zero at the end."""
    if mesh.basis.stepwise:
        return np.diff(integral[:: mesh.nodes.shape[1]][mesh.cells.searchsorted(mesh.basis.breaks)], axis=0)
    if "slopes" not in mesh.cache:
        mesh.cache["slopes"] = mesh.basis.sample(mesh.nodes.ravel(), derivative=True)
    gradient = -mesh.cache["slopes"].gather(mesh.weights.reshape(-1, 1) * integral)
    gradient[0] -= integral[0]
    return gradient


def slope_at(curve: Curve, times: Array) -> Array:
    order = curve.coefficients.shape[1]
    if order == 1:
        return np.zeros((len(times), curve.channels))
    factors = np.arange(1, order) / np.diff(curve.breaks)[:, None]
    slopes = Curve(curve.breaks, curve.coefficients[:, 1:] * factors[:, :, None]).at(times)
    return slopes * ((times >= curve.breaks[0]) & (times <= curve.breaks[-1]))[:, None]
