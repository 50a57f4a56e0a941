"""The costs that a user writes, and the form of one more that a layer above may add."""

from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, fresh_symbols, function_of
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import Array, symmetric_matrix
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.time_function import as_curve


@dataclass(frozen=True, kw_only=True)
class TrackingCost:
    """The running cost ((x - reference)' Q (x - reference) + u' R u) / 2.

    `state_weight` is Q and `input_weight` is R: a matrix, its diagonal, one number, or a dict by name. `reference` is a
    state, a function of time, a `Signal` or a `Trajectory`; None is zero.
    """

    state_weight: Any = 0.0
    input_weight: Any = 0.0
    reference: Any = None


@dataclass(frozen=True)
class Smoothed:
    """A cost that holds a maximum, and a smooth stand-in for it.

    `gap` estimates how far the stand-in's optimum can be from the exact one. `gradient` is the stand-in's.
    """

    exact: float
    smooth: float
    gradient: Array
    gap: float = 0.0


class AccumulatedCost(Protocol):
    """A positive cost that is a function of totals along the motion of an extended state z, which starts with x.

    The totals are `weight` x `integrand`, summed over `sample_times` or else integrated. `rate` and `integrand` are
    functions of (t, z, u, p); `key` tells them from any others of the same model.
    """

    key: str
    weight: Curve
    sample_times: Array | None

    def functions(self) -> tuple[ca.Function, ca.Function]:
        """`rate` and `integrand`."""

    def start(self, parameters: Array) -> tuple[Array, Array, Array]:
        """z at t = 0, and guesses at the sizes of z and of the totals."""

    def __call__(self, parameters: Array, totals: Array, sharpness: float) -> Smoothed | None:
        """None where it is infinite. The stand-in tends to the exact cost as `sharpness` grows."""

    def without_noise(self, parameters: Array, totals: Array, input: Curve) -> Array:
        """The totals under an open-loop input, with zeros for any that are only rounding noise."""

    def why_infinite(self, parameters: Array, totals: Array) -> str: ...


def running_cost_function(model: Model, given: Any, duration: float) -> tuple[ca.Function, Curve]:
    """The cost as a function of (t, x, u, p, reference), and the reference. A list of costs is their sum."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    tracking = [part for part in parts if isinstance(part, TrackingCost)]
    if len(tracking) > 1:
        raise FimError("running_cost can hold one TrackingCost only; add the weights together.")
    t, x, u, p = fresh_symbols(model)
    others = [part for part in parts if not isinstance(part, TrackingCost)]
    cost = sum((scalar_cost(model, part, "running_cost")(t, x, u, p) for part in others), ca.SX(0))
    curve = _reference(model, tracking[0].reference, duration) if tracking else Curve.constant(np.empty(0), duration)
    reference = ca.SX.sym("reference", curve.channels)
    if tracking:
        cost += ca.bilin(_weight(tracking[0].state_weight, "state_weight", model.state_names), x - reference) / 2
        cost += ca.bilin(_weight(tracking[0].input_weight, "input_weight", model.input_names), u) / 2
    return ca.Function("running", [t, x, u, p, reference], [ca.densify(cost)]), curve


def scalar_cost(model: Model, given: Any, name: str) -> ca.Function:
    if callable(given) and not isinstance(given, ca.SX | ca.MX):
        raise FimError(
            f"{name} must be a CasADi expression in the model's symbols, such as 0.01 * u**2, not a function."
        )
    function = function_of(model, 0 if given is None else given, name)
    if function.numel_out(0) != 1:
        raise FimError(f"{name} must be one expression, but has {function.numel_out(0)} entries. Sum them.")
    return function


def _weight(given: Any, name: str, entries: tuple[str, ...]) -> ca.SX:
    if isinstance(given, dict):
        if strangers := [key for key in given if key not in entries]:
            raise FimError(f"{name} has the key {strangers[0]!r}, which is not one of {', '.join(entries)}.")
        given = [given.get(entry, 0.0) for entry in entries]
    return ca.SX(ca.sparsify(ca.DM(symmetric_matrix(given, name, len(entries), definite=False))))


def _reference(model: Model, given: Any, duration: float) -> Curve:
    given = np.zeros(len(model.state_names)) if given is None else given
    return state_curve(model, given, duration, "The TrackingCost's reference")


def state_curve(model: Model, given: Any, duration: float, name: str) -> Curve:
    """A state, a function of time, a Signal or a Trajectory. One number serves every state."""
    count = len(model.state_names)
    if isinstance(given, Trajectory):
        given = given.state
    elif isinstance(given, int | float):
        given = np.full(count, given)
    curve = as_curve(given, duration, name)
    if curve.channels != count:
        raise FimError(f"{name} must give {count} states ({', '.join(model.state_names)}), but gives {curve.channels}.")
    return curve
