"""The costs that a user writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, fresh_symbols, function_of
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import as_curve, in_order
from casadi_fim.numerics.values.aliases import Expression, Matrix, TimeFunctions
from casadi_fim.numerics.values.arrays import symmetric_matrix


@dataclass(frozen=True, kw_only=True)
class TrackingCost:
    """The running cost ((x - reference)' Q (x - reference) + u' R u) / 2.

    `state_weight` is Q and `input_weight` is R: a matrix, its diagonal, one number, or a dict by name. `reference` is a
    state, a function of time, a `Signal` or a `Trajectory`; None is zero.
    """

    state_weight: Matrix = 0.0
    input_weight: Matrix = 0.0
    reference: TimeFunctions | Trajectory | None = None


RunningCost: TypeAlias = Expression | TrackingCost | Sequence[Expression | TrackingCost]


def running_cost_function(model: Model, given: Any, duration: float) -> tuple[ca.Function, Curve]:
    """The cost as a function of (t, x, u, c, reference), and the reference. A list of costs is their sum."""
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
    return ca.SX(ca.sparsify(ca.DM(symmetric_matrix(given, name, entries, definite=False))))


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
    curve = in_order(as_curve(given, duration, name), model.state_names, name)
    if curve.channels != count:
        raise FimError(f"{name} must give {count} states ({', '.join(model.state_names)}), but gives {curve.channels}.")
    return curve
