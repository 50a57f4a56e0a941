"""The costs that a user writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from casadi_fim.control.terms.constraints import named_symbols
from casadi_fim.control.terms.windows import At, During, unwrapped
from casadi_fim.dynamics.model import Model, function_of
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import as_curve, in_order
from casadi_fim.numerics.symbolic.graph import COMPARISONS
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


RunningCost: TypeAlias = Expression | TrackingCost | During | Sequence[Expression | TrackingCost | During]
FinalCost: TypeAlias = Expression | At | Sequence[Expression | At]


class Costs(NamedTuple):
    """In the symbols of `named_symbols`, the solver's time `clock`, and a TrackingCost's `reference`.

    `final` has the cost at the end, with no times, and then that of each `At`. `instants` are all the times named.
    """

    clock: ca.SX
    reference: ca.SX
    running: ca.SX
    final: list[tuple[tuple[float, ...], ca.SX]]
    instants: list[float]


def read_costs(model: Model, running_cost: Any, final_cost: Any, duration: float) -> Costs:
    """A list of costs is their sum. `duration` is the shortest run's."""
    tracking, (_, x, u, _) = _tracking_cost(running_cost), named_symbols(model)
    clock, reference = ca.SX.sym("clock"), ca.SX.sym("reference", x.numel() if tracking else 0)
    running, at_the_end, instants = ca.SX(0), ca.SX(0), list[float]()
    final: list[tuple[tuple[float, ...], ca.SX]] = []
    if tracking:
        running += ca.bilin(_weight(tracking.state_weight, "state_weight", model.state_names), x - reference) / 2
        running += ca.bilin(_weight(tracking.input_weight, "input_weight", model.input_names), u) / 2
    for part in (part for part in _listed(running_cost) if part is not tracking):
        times, cost = _scalar_cost(model, part, "running_cost", duration)
        if len(times) == 1:
            raise FimError("running_cost holds an At, but a cost at an instant belongs in final_cost.")
        running += ca.if_else(ca.logic_and(times[0] <= clock, clock <= times[1]), cost, 0) if times else cost
        instants += times
    for part in _listed(final_cost):
        times, cost = _scalar_cost(model, part, "final_cost", duration)
        if len(times) == 2:
            raise FimError("final_cost holds a During, but a cost over a window belongs in running_cost.")
        at_the_end, final = (at_the_end, [*final, (times, cost)]) if times else (at_the_end + cost, final)
        instants += times
    return Costs(clock, reference, ca.densify(running), [((), at_the_end), *final], instants)


def reference_curve(model: Model, running_cost: Any, duration: float) -> Curve:
    """With no channels unless there is a TrackingCost."""
    if (tracking := _tracking_cost(running_cost)) is None:
        return Curve.constant(np.empty(0), duration)
    given = np.zeros(len(model.state_names)) if tracking.reference is None else tracking.reference
    return state_curve(model, given, duration, "The TrackingCost's reference")


def _listed(given: Any) -> list[Any]:
    return [part for part in (given if isinstance(given, list | tuple) else [given]) if part is not None]


def _tracking_cost(running_cost: Any) -> TrackingCost | None:
    tracking = [part for part in _listed(running_cost) if isinstance(part, TrackingCost)]
    if len(tracking) > 1:
        raise FimError("running_cost can hold one TrackingCost only; add the weights together.")
    return tracking[0] if tracking else None


def _scalar_cost(model: Model, entry: Any, name: str, duration: float) -> tuple[tuple[float, ...], ca.SX]:
    times, given = unwrapped(entry, duration, name)
    if callable(given) and not isinstance(given, ca.SX | ca.MX):
        raise FimError(
            f"{name} must be a CasADi expression in the model's symbols, such as 0.01 * u**2, not a function."
        )
    function = function_of(model, given, name)
    if function.numel_out(0) != 1:
        raise FimError(f"{name} must be one expression, but has {function.numel_out(0)} entries. Sum them.")
    cost = function(*named_symbols(model))
    if times and cost.op() in COMPARISONS:
        raise FimError(f"{name} holds the comparison {cost!s:.60}, which belongs in `constraints`.")
    return times, cost


def _weight(given: Any, name: str, entries: tuple[str, ...]) -> ca.SX:
    if isinstance(given, dict):
        if strangers := [key for key in given if key not in entries]:
            raise FimError(f"{name} has the key {strangers[0]!r}, which is not one of {', '.join(entries)}.")
        given = [given.get(entry, 0.0) for entry in entries]
    return ca.SX(ca.sparsify(ca.DM(symmetric_matrix(given, name, entries, definite=False))))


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
