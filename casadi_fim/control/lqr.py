"""A continuous feedback gain: an LQR on the model's own states, with weights taken from the cost.

With A = df/dx and B = df/du along a curve, K = inv(R) B'P, where -P' = A'P + PA + Q - K'RK. A result offers it for
replaying its motion, and it holds a first motion to a state guess.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.terms.formulation import Terms
from casadi_fim.dynamics.equations import rate_of
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.curves.approximation import approximate
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.lazy import LazyCurve
from casadi_fim.numerics.integrator import Integrator, worth_following
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_ACCURACY = 1e-5  # Any nearby gain stabilises.
_FINAL_WEIGHT = 0.05  # As much as the state weight adds up to over this fraction of the duration.


class Gain(LazyCurve):
    """K(t) in the law u = input(t) + K(t) (trajectory.state(t) - x), computed when first asked for.

    `gain(t)` is (inputs, states) for a number and (len(t), inputs, states) for an array.
    `curve` has its entries, row by row.
    """

    def __init__(self, source: Curve | Callable[[], Curve], states: int) -> None:
        super().__init__(source)
        self._states = states

    def __call__(self, t: ArrayLike) -> Array:
        values = self.curve(t)
        return values.reshape(*values.shape[:-1], values.shape[-1] // max(self._states, 1), self._states)


@dataclass(frozen=True)
class ReferenceTrajectory:
    """A state and all inputs in real time, which need not obey the dynamics. `sizes` are the chosen inputs'."""

    constants: Array
    state: Curve
    input: Curve
    reference: Curve
    duration: float
    sizes: Array


def regulator_gain(problem: Problem, course: ReferenceTrajectory, stiffness: float = 1.0) -> Curve:
    """Inputs that are not chosen get none. Raises IntegrationError where nothing can stabilise the motion."""
    states, duration = problem.states, course.duration
    if not (len(problem.inputs.chosen) and states):
        return Curve.constant(np.zeros(states * course.input.channels), duration)
    q, inverse_r = _weights(problem, course)
    constants, curves = np.concatenate([course.constants, q, stiffness * inverse_r]), [course.state, course.input]
    kernel, gain = derived(problem.model, "regulator", functools.partial(_riccati, problem.model))
    triangle, roots = np.triu_indices(states), np.sqrt(q * duration)
    start, sizes = np.diag(_FINAL_WEIGHT * duration * q)[triangle], np.outer(roots, roots)[triangle]
    units = 1 / np.outer(*[nonzero_sizes(course.state.peaks())] * 2)[triangle]
    schedule = Schedule.across(0.0, duration, [course.input]).restarting_at(course.state.corners)
    sweep = Pass(schedule.reversed(), start, curves, constants, _ACCURACY / 10, stored=len(start))
    value = Integrator(kernel, sizes, lambda peaks: worth_following(peaks, units)).run(sweep).curve

    def at(times: Array) -> Array:
        return gain(times, value.at(times), np.concatenate([curve.at(times) for curve in curves], axis=1), constants)[0]

    return approximate(at, np.union1d(value.breaks[::4], schedule.edges), _ACCURACY, "The feedback gain")


def _weights(problem: Problem, course: ReferenceTrajectory) -> tuple[Array, Array]:
    """The diagonals of Q and inv(R): the cost's mean curvatures, and Bryson's rule where the cost has no say."""
    terms, chosen = problem.formulation.terms, problem.inputs.chosen
    point = [ca.SX.sym("a", terms.numel_in(index)) for index in range(1, terms.n_in())]
    cost = Terms(*terms.call([point[0], *point])).written_running_cost
    curvatures = Batch(point, [ca.diag(ca.hessian(cost, symbol)[0]) for symbol in point[1:3]])
    times, data = np.linspace(0, course.duration, 33), problem.formulation.data((), 1.0)
    found = curvatures(
        times, course.state.at(times), course.input.at(times), course.constants, course.reference.at(times), data
    )
    q, r = (np.nan_to_num(rows, posinf=0.0, neginf=0.0).clip(0).mean(axis=0) for rows in found)
    state_sizes, inverse_r = nonzero_sizes(course.state.peaks()), np.zeros(len(r))
    level = (r[chosen] * course.sizes**2).max() or (q * state_sizes**2).max() or 1.0
    inverse_r[chosen] = 1 / np.where(r[chosen] > 0, r[chosen], level / course.sizes**2)
    return np.where(q > 0, q, level / state_sizes**2), inverse_r


def _riccati(model: Model) -> tuple[Kernel, Batch]:
    """The pass for P's triangle, and K from it."""
    t, x, u, c = fresh_symbols(model)
    rate, triangle = rate_of(model, (t, x, u, c), False), ca.SX.sym("P", ca.Sparsity.lower(x.numel()))
    q, inverse_r, value = ca.SX.sym("Q", x.numel()), ca.SX.sym("R", u.numel()), ca.tril2symm(triangle)
    pushed, half = ca.jacobian(rate, u).T @ value, value @ ca.jacobian(rate, x)
    gain = ca.diag(inverse_r) @ pushed
    change = ca.project(pushed.T @ gain - half - half.T - ca.diag(q), triangle.sparsity())
    arguments = (t, ca.vertcat(*triangle.nonzeros()), ca.vertcat(x, u), ca.vertcat(c, q, inverse_r))
    return Kernel(*arguments, ca.vertcat(*change.nonzeros()), locate_switches=False), Batch([*arguments], [gain.T])


def tracked(
    problem: Problem, course: ReferenceTrajectory, start: Array, stiffness: float
) -> tuple[Curve, Callable[[Array], Array]]:
    """x, and the inputs as a function of times, when feedback within the bounds pulls x from `start` to the course."""
    kernel, law = derived(problem.model, "tracking", functools.partial(_tracking, problem.model))
    curves = [course.input, course.state, regulator_gain(problem, course, stiffness)]
    bounds = np.where(
        np.isin(np.arange(course.input.channels), problem.inputs.chosen), problem.inputs.bounds, [[-np.inf], [np.inf]]
    )
    constants = np.concatenate([course.constants, *bounds.clip(-1e300, 1e300)])
    task = Pass(Schedule.across(0.0, course.duration, curves[:2]), start, curves, constants, 1e-8, stored=len(start))
    state = Integrator(kernel, nonzero_sizes(np.maximum(np.abs(start), course.state.peaks()))).run(task).curve

    def inputs(times: Array) -> Array:
        channels = np.concatenate([curve.at(times) for curve in curves], axis=1)
        return law(times, state.at(times), channels, constants)[0]

    return state, inputs


def _tracking(model: Model) -> tuple[Kernel, Batch]:
    t, x, wanted, c = fresh_symbols(model)
    anchor, gain = ca.SX.sym("anchor", x.numel()), ca.SX.sym("gain", x.numel(), wanted.numel())
    low, high = ca.SX.sym("low", wanted.numel()), ca.SX.sym("high", wanted.numel())
    u = ca.fmin(ca.fmax(wanted + gain.T @ (anchor - x), low), high)
    arguments = (t, x, ca.vertcat(wanted, anchor, ca.vec(gain)), ca.vertcat(c, low, high))
    rate = ca.substitute(rate_of(model, (t, x, wanted, c), False), wanted, u)
    return Kernel(*arguments, rate, locate_switches=False), Batch([*arguments], [u])
