"""Reading the costs and limits of a call. A second call with the very same expressions finds them read."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.control.terms.constraints import ALL_ALONG, AT_THE_END, INTEGRAL, Limit, read_constraints
from casadi_fim.control.terms.costs import TrackingCost, read_costs
from casadi_fim.control.terms.formulation import Formulation, formulate
from casadi_fim.control.terms.windows import At, During
from casadi_fim.dynamics.model import Model, derived
from casadi_fim.errors import FimWarning


class Statement(NamedTuple):
    """As the user gave them."""

    running_cost: Any
    final_cost: Any
    constraints: Any
    integral_constraints: Any
    final_constraints: Any


class Reading(NamedTuple):
    """`bounds` are the limits all along on an input alone, which hold exactly. The `formulation` has all others."""

    bounds: list[Limit]
    formulation: Formulation
    notices: list[str]


def read(
    model: Model, statement: Statement, varied: tuple[int, ...], durations: Sequence[float], allows_hinges: bool
) -> Reading:
    """The last three arguments are for `formulate`."""
    held: list[Any] = []  # An expression is known by its address, which is its own only while it lives.
    key = _identity(statement, held), varied, min(durations), max(durations), allows_hinges
    last: dict[Hashable, tuple[Reading, list[Any]]] = derived(model, "last statement", dict)
    if (entry := last.get(key)) is None:
        entry = _read(model, statement, varied, durations, allows_hinges), held
        last.clear()
        last[key] = entry
    for notice in entry[0].notices:
        warnings.warn(notice, FimWarning, stacklevel=4)
    return entry[0]


def _read(
    model: Model, statement: Statement, varied: tuple[int, ...], durations: Sequence[float], allows_hinges: bool
) -> Reading:
    shortest, notices = min(durations), list[str]()
    along = read_constraints(model, statement.constraints, ALL_ALONG, "constraints", shortest, notices)
    costs = read_costs(model, statement.running_cost, statement.final_cost, shortest)
    limits = [limit for limit in along if limit.input is None]
    for kind, name in ((INTEGRAL, "integral_constraints"), (AT_THE_END, "final_constraints")):
        limits += read_constraints(model, getattr(statement, name), kind, name, shortest, notices)
    formulation = formulate(model, costs, limits, varied, max(durations), allows_hinges, notices)
    return Reading([limit for limit in along if limit.input is not None], formulation, notices)


def _identity(given: Any, held: list[Any]) -> Hashable:
    """Equal only for what is sure to read the same."""
    if given is None or isinstance(given, int | float):
        return given
    if isinstance(given, ca.SX):
        held.append(entries := given.nonzeros())
        return (
            "SX",
            *(entry.element_hash() for entry in entries),
            given.numel() == len(entries) or object(),
            given.shape,
        )
    if isinstance(given, list | tuple):
        return "list", *(_identity(entry, held) for entry in given)
    if isinstance(given, np.ndarray) and given.dtype == float:
        return given.shape, given.tobytes()
    if isinstance(given, At | During | TrackingCost):
        fields = (_identity(value, held) for name, value in vars(given).items() if name != "reference")
        return type(given).__name__, *fields
    return object()
