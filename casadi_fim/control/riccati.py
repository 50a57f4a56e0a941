"""The linear-quadratic problem about a motion, with A = df/dz and B = df/du:

    minimise the integral of  a.z + b.v + (z'Qz + v'Rv) / 2   subject to   z' = A z + B v,   z(0) = 0

    -P' = A'P + PA + Q - K'RK      K = inv(R) B'P
    -r' = A'r + a - K'(B'r + b)    v = -K z - inv(R) (B'r + b)

K alone is the projection's gain; (z, v) is the paper's descent direction.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass, Schedule

# Any positive definite P gives a direction of descent, and any nearby gain stabilises.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class LinearQuadratic:
    parameters: Array
    state: Curve
    input: Curve
    linear_terms: Curve  # a, then b.
    state_weight: Array
    input_weight: Array
    final_weight: Array
    duration: float

    @property
    def curves(self) -> list[Curve]:
        return [self.state, self.input, self.linear_terms]

    @property
    def constants(self) -> Array:
        return np.r_[self.parameters, self.state_weight.ravel(), np.linalg.inv(self.input_weight).ravel()]

    @property
    def schedule(self) -> Schedule:
        return Schedule.across(0.0, self.duration, [self.input]).restarting_at(self.state.corners)


class Riccati:
    """The passes for the dynamics `rate`, a function of (t, z, u, p)."""

    def __init__(self, rate: ca.Function) -> None:
        self._t, z, u, p = (ca.SX.sym(name, rate.numel_in(index)) for index, name in enumerate("tzup"))
        n, m = z.numel(), u.numel()
        f = rate(self._t, z, u, p)
        a, b, r, self._tangent = (ca.SX.sym(name, size) for name, size in (("a", n), ("b", m), ("r", n), ("dz", n)))
        triangle, q, inverse_r = ca.SX.sym("P", ca.Sparsity.lower(n)), ca.SX.sym("Q", n, n), ca.SX.sym("R", m, m)
        big_a, big_b, big_p = ca.jacobian(f, z), ca.jacobian(f, u), ca.tril2symm(triangle)
        self._gain, push = inverse_r @ (big_b.T @ big_p), big_b.T @ r + b
        half = big_p @ big_a
        p_rate = ca.project((big_p @ big_b) @ self._gain - half - half.T - q, triangle.sparsity())
        self._value = ca.vertcat(*triangle.nonzeros(), r)
        self._value_rate = ca.vertcat(*p_rate.nonzeros(), self._gain.T @ push - big_a.T @ r - a)
        self._v = -self._gain @ self._tangent - inverse_r @ push
        self._tangent_rate = big_a @ self._tangent + big_b @ self._v
        self._channels, self._constants = ca.vertcat(z, u, a, b), ca.vertcat(p, ca.vec(q), ca.vec(inverse_r))

    @functools.cached_property
    def _backward(self) -> Kernel:
        return Kernel(self._t, self._value, self._channels, self._constants, self._value_rate)

    @functools.cached_property
    def _forward(self) -> Kernel:
        channels = ca.vertcat(self._value, self._channels)
        return Kernel(self._t, self._tangent, channels, self._constants, self._tangent_rate)

    @functools.cached_property
    def _laws(self) -> Batch:
        arguments = [self._t, self._value, self._channels, self._constants, self._tangent]
        return Batch(arguments, [self._gain.T, self._v])

    def gain(self, task: LinearQuadratic) -> tuple[Callable[[Array], Array], Array]:
        """K, row by row, as a function of times; and the times between which it is smooth."""
        value, no_tangent = self._sweep_back(task), np.zeros(task.state.channels)
        return lambda times: self._laws_at(task, value, times, no_tangent)[0], value.breaks

    def direction(self, task: LinearQuadratic) -> tuple[Curve, Callable[[Array], Array]]:
        """z, and v as a function of times."""
        value, start = self._sweep_back(task), np.zeros(task.state.channels)
        sweep = Pass(task.schedule, start, [value, *task.curves], task.constants, _TOLERANCE, stored=len(start))
        sizes = nonzero_sizes(task.state.peaks())
        tangent = Integrator(self._forward, sizes, lambda peaks: worth_following(peaks, sizes)).run(sweep).curve
        return tangent, lambda times: self._laws_at(task, value, times, tangent.at(times))[1]

    def _sweep_back(self, task: LinearQuadratic) -> Curve:
        """P and r."""
        size = task.state.channels
        triangle = np.triu_indices(size)
        start = np.r_[task.final_weight[triangle], np.zeros(size)]
        roots = nonzero_sizes(np.sqrt(np.diag(task.state_weight) * task.duration))
        sweep = Pass(task.schedule.reversed(), start, task.curves, task.constants, _TOLERANCE, stored=len(start))
        units = 1 / nonzero_sizes(task.state.peaks())
        groups = (np.outer(units, units)[triangle], units)

        def least(peaks: Array) -> Array:
            return np.concatenate(list(map(worth_following, np.split(peaks, [-size]), groups)))

        return Integrator(self._backward, np.r_[np.outer(roots, roots)[triangle], roots], least).run(sweep).curve

    def _laws_at(self, task: LinearQuadratic, value: Curve, times: Array, tangent: Array) -> list[Array]:
        channels = np.concatenate([curve.at(times) for curve in task.curves], axis=1)
        return self._laws(times, value.at(times), channels, task.constants, tangent)
