"""The gradient of the cost in the input's coefficients, from one backward pass for each scenario.

The pass integrates dH/dmu into G(t), under CVODES's error control. For a basis function B, the gradient is then the
integral of G' B, taken by parts. Terms at single times, such as samples and the final cost, make the costate jump.
"""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.basis import Basis, Samples, gauss_rule
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion, Points, require_finite
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.passes import Pass, Schedule


@dataclass(frozen=True)
class Weights:
    """The derivatives of what is minimised in the like-named fields of a motion, and in its path quantities."""

    cost: float
    limited: Array
    totals: Array
    forcing: Curve  # A density in time, with corners where it sets in and dies out.


@dataclass(frozen=True)
class Gradient:
    """In the coefficients of the basis, and in those of the same basis with every piece halved."""

    coefficients: Array
    finer: Array


class Quadrature:
    """Turns G at `times`, and the derivatives in u at single times, into gradients."""

    def __init__(self, basis: Basis, sample_times: Array) -> None:
        self.basis, self.finer = basis, basis.split(np.ones(basis.pieces, bool))
        self._instants = np.append(sample_times, basis.breaks[-1])
        if basis.stepwise:
            self.times = basis.breaks
            return
        nodes, weights = gauss_rule(np.union1d(self.finer.breaks, sample_times))
        self.times, self._weights = np.append(0.0, nodes), weights[:, None]
        self._slopes: list[Samples] = [space.sample(nodes, derivative=True) for space in (basis, self.finer)]

    def __call__(self, integral: Array, direct: Array) -> Gradient:
        """`integral` is G, which is zero at the end."""
        if self.basis.stepwise:
            gradients = [np.diff(integral, axis=0)] * 2
        else:
            gradients = [-slopes.gather(self._weights * integral[1:]) for slopes in self._slopes]
            for gradient in gradients:
                gradient[0] -= integral[0]
        if direct.any():
            spaces = zip(gradients, (self.basis, self.finer), strict=True)
            gradients = [gradient + space.sample(self._instants).gather(direct) for gradient, space in spaces]
        return Gradient(*gradients)


class Adjoint:
    """Runs the backward passes of one solve."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._integrators: dict[int, Integrator] = {}
        self._units = np.empty(0)

    def __call__(
        self,
        motions: list[Motion],
        weights: list[Weights],
        quadrature: Quadrature,
        schedule: Schedule,
        tolerance: float,
    ) -> Gradient:
        """`schedule` is that of the forward pass. Raises IntegrationError."""
        schedule = schedule.restarting_at(self._problem.sample_times).reversed()
        parts = [
            self._sweep(index, motion, weight, quadrature.times, schedule, tolerance)
            for index, (motion, weight) in enumerate(zip(motions, weights, strict=True))
        ]
        integrals, direct = zip(*parts, strict=True)
        return quadrature(sum(integrals[1:], integrals[0]), sum(direct[1:], direct[0]))

    def _sweep(
        self, index: int, motion: Motion, weights: Weights, times: Array, schedule: Schedule, tolerance: float
    ) -> tuple[Array, Array]:
        problem, size, inputs = self._problem, self._problem.equations.size, len(self._problem.low)
        schedule = schedule.restarting_at(weights.forcing.corners)
        integrals = len(problem.integral_limits)
        start, jumps, direct = np.zeros(size + 2 * inputs), None, np.zeros((len(problem.sample_times) + 1, inputs))
        multipliers = [[weights.cost], weights.limited[:integrals]]
        if motion.end is not None:
            final_weights = np.append(weights.cost, weights.limited[integrals:])
            start[:size], direct[-1:] = self._pushes("final", motion, motion.end, final_weights)
        if motion.samples is not None:
            jump, direct[:-1] = self._pushes("sampled", motion, motion.samples, weights.totals)
            jumps = np.zeros((len(schedule.edges), len(start)))
            np.add.at(jumps[:, :size], np.searchsorted(schedule.edges, problem.sample_times), jump)
            jumps = jumps[1:]
        else:
            multipliers.append(weights.totals)
        curves = [motion.state, *motion.law.curves, *problem.known, weights.forcing]
        task = Pass(
            schedule, start, curves, np.concatenate([motion.parameters, *multipliers]), tolerance, times, 0, jumps
        )
        parts = self._integrator(index, motion, weights).run(task).samples[:, size:]
        return parts[:, :inputs] + parts[:, inputs:], direct

    def _pushes(self, name: str, motion: Motion, where: Points, multipliers: Array) -> tuple[Array, Array]:
        """The derivatives in z and in mu of a term at single times."""
        in_state, in_input = self._problem.equations.gradients(name)(*where, multipliers)
        if motion.law.feedback:
            in_state[:, : self._problem.states] -= np.einsum(
                "ti,tij->tj", in_input, motion.law.feedback.gain_at(where[0])
            )
        require_finite(np.append(in_state, in_input), "The derivative of a final term, or of an output at a sample,")
        return in_state, in_input

    def _integrator(self, index: int, motion: Motion, weights: Weights) -> Integrator:
        # A costate is about the cost over its state's size.
        input_peaks = motion.law.feedforward.peaks()
        self._units = 1 / nonzero_sizes(np.concatenate([motion.state.peaks(), input_peaks, input_peaks]))
        if index not in self._integrators:
            cost = abs(weights.cost) * (abs(motion.running_cost) + abs(motion.final_cost))
            cost += abs(weights.totals @ motion.totals) + np.abs(weights.limited) @ np.abs(motion.limited)
            kernel = self._problem.equations.adjoint(motion.law.feedback is not None)
            sizes = (cost or 1.0) * self._units
            self._integrators[index] = Integrator(kernel, sizes, lambda seen: worth_following(seen, self._units))
        return self._integrators[index]
