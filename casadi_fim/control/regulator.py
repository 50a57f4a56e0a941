"""The projection's feedback gain: an LQR on the model's own states, with weights taken from the cost."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Feedback
from casadi_fim.control.riccati import LinearQuadratic, Riccati
from casadi_fim.dynamics.model import derived
from casadi_fim.numerics.approximation import approximate
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.curve import Curve

_GAIN_ACCURACY = 1e-5
_FINAL_WEIGHT = 0.05  # As much as the state weight adds up to over this fraction of the duration.


class Gain:
    """K(t) in the law u = input(t) + K(t) (trajectory.state(t) - x), computed when first asked for.

    `gain(t)` is (inputs, states) for a number and (len(t), inputs, states) for an array.
    """

    def __init__(self, source: Curve | Callable[[], Curve], states: int) -> None:
        self._source, self._states = source, states

    @property
    def curve(self) -> Curve:
        """The entries, row by row."""
        if not isinstance(self._source, Curve):
            self._source = self._source()
        return self._source

    def __call__(self, t: Any) -> Array:
        values = self.curve(t)
        return values.reshape(*values.shape[:-1], values.shape[-1] // self._states, self._states)


def cost_curvatures(problem: Problem, state: Curve, input: Curve) -> tuple[Array, Array]:
    """The diagonals of the running cost's Hessians in x and in u, averaged along a motion, and never negative."""

    def build() -> Batch:
        point = [ca.SX.sym("a", problem.running_cost.numel_in(index)) for index in range(5)]
        return Batch(point, [ca.diag(ca.hessian(problem.running_cost(*point), symbol)[0]) for symbol in point[1:3]])

    times = np.linspace(0, problem.duration, 33)
    point = (state.at(times)[:, : problem.states], input.at(times), problem.parameters, problem.reference.at(times))
    in_state, in_input = problem.equations.once("curvatures", build)(times, *point)
    return _positive_mean(in_state), _positive_mean(in_input)


def _positive_mean(rows: Array) -> Array:
    return np.nan_to_num(rows, posinf=0.0, neginf=0.0).clip(0).mean(axis=0)


def regulator_weights(problem: Problem, state: Curve, input: Curve, input_sizes: Array) -> tuple[Array, Array]:
    """The diagonals of Q and R. Where the cost has no say, Bryson's rule makes typical sizes count alike."""
    q, r = cost_curvatures(problem, state, input)
    state_sizes = nonzero_sizes(state.peaks()[: problem.states])
    level = (r * input_sizes**2).max() or (q * state_sizes**2).max() or 1.0
    return np.where(q > 0, q, level / state_sizes**2), np.where(r > 0, r, level / input_sizes**2)


def regulator_gain(problem: Problem, state: Curve, input: Curve, input_sizes: Array, firmness: float = 1.0) -> Curve:
    """Raises IntegrationError where nothing can stabilise the motion."""
    model, duration = problem.model, problem.duration
    q, r = map(np.diag, regulator_weights(problem, state, input, input_sizes))
    no_linear_terms = Curve.constant(np.zeros(len(q) + len(r)), duration)
    task = LinearQuadratic(
        problem.parameters, state, input, no_linear_terms, q, r / firmness, _FINAL_WEIGHT * duration * q, duration
    )
    gain, breaks = derived(model, "regulator", lambda: Riccati(model.dynamics)).gain(task)
    breaks = np.union1d(breaks[::4], task.schedule.edges)
    return approximate(gain, breaks, _GAIN_ACCURACY, "The feedback gain")


def regulate(problem: Problem, state: Curve, input: Curve, input_sizes: Array, firmness: float = 1.0) -> Feedback:
    """Feedback towards a curve, which need not obey the dynamics."""
    anchor = state.select(slice(problem.states))
    return Feedback(anchor, regulator_gain(problem, anchor, input, input_sizes, firmness))
