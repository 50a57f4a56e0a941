"""The costs and limits in the one form that the solver works on: smooth terms, whose numbers are data."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.control.terms import jumps, kinks
from casadi_fim.control.terms.constraints import ALL_ALONG, AT, AT_THE_END, INTEGRAL, Constraint, Limit, named_symbols
from casadi_fim.control.terms.costs import Costs
from casadi_fim.control.terms.softening import Softening
from casadi_fim.dynamics.model import Model
from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.symbolic.numbers import with_numbers_as_symbols
from casadi_fim.numerics.values.arrays import Array, Mask


class Terms(NamedTuple):
    """Columns of expressions. The constraints' quantities are signed, and `final` ends with the final costs' hinges."""

    running_cost: ca.SX
    integrals: ca.SX
    path: ca.SX
    running_hinges: ca.SX
    final_costs: ca.SX  # That at the end, then one for each `At`.
    final: ca.SX
    gauges: ca.SX  # Of `Softening`.
    slopes: ca.SX  # Of `SplitCost`.
    # As the user wrote them, with all their kinks and jumps.
    written_running_cost: ca.SX
    written_final_costs: ca.SX
    written_path: ca.SX


@dataclass(frozen=True, eq=False)
class Formulation:
    """`terms` gives the `Terms` from (the solver's time, t, x, u, c, the reference, the `data`).

    `limits` are the user's. `constraints` are the solver's, in the order of the terms: each has its limit's place in
    `sources`, or None if it is a hinge. For those that have a ramp, `ramps` gives the place of its height among the
    gauges. `instants` are the times that any `At` or `During` names.
    """

    terms: ca.Function
    numbers: Array
    narrows: Mask
    limits: tuple[Constraint, ...]
    constraints: tuple[Constraint, ...]
    sources: tuple[int | None, ...]
    ramps: dict[int, int]
    cost_times: tuple[tuple[float, ...], ...]
    instants: tuple[float, ...]
    is_kinked: bool  # Whether the costs differ from those that were written.

    @functools.cached_property
    def key(self) -> str:
        return str(self.terms.serialize())

    @functools.cached_property
    def path_bounds(self) -> Array:
        """Signed."""
        return np.array([each.sign * each.bound for each in self.constraints if each.is_path], float)

    @functools.cached_property
    def final_hinges(self) -> int:
        return sum(
            source is None and not each.is_path for each, source in zip(self.constraints, self.sources, strict=True)
        )

    def without_ramps(self, constants: Array) -> Array:
        """For constants that end with the data."""
        return constants * np.concatenate([np.ones(len(constants) - len(self.narrows)), self.narrows])

    def data(self, gauges: Sequence[float], softness: float) -> Array:
        """The last argument of `terms`. A gauge that is zero, or not given, counts as 1."""
        if not len(self.narrows):
            return self.numbers
        peaks = np.array([gauge or 1.0 for gauge in gauges or [0.0] * len(self.narrows)])
        return np.concatenate([self.numbers, np.where(self.narrows, softness * peaks, peaks)])


class _Row(NamedTuple):
    constraint: Constraint
    quantity: ca.SX
    source: int | None
    height: int | None = None


def formulate(
    model: Model,
    costs: Costs,
    limits: list[Limit],
    varied: Sequence[int],
    duration: float,
    allows_hinges: bool,
    notices: list[str],
) -> Formulation:
    """`varied` are the places of the chosen constants, where the one after c is the time scale. Adds to `notices`."""
    t, x, u, c = named_symbols(model)
    moving = graph.column([x, u, *(c[place] if place < c.numel() else t for place in varied)])
    point, softening = [costs.clock, t, x, u, c, costs.reference], Softening()
    signed = [limit.constraint.sign * limit.quantity for limit in limits]
    written = graph.column([costs.running, *(cost for _, cost in costs.final), *signed])
    is_smooth = not graph.operations(ca.Function("written", point, [written])) & kinks.NONSMOOTH

    def split(cost: ca.SX, name: str) -> kinks.SplitCost:
        if is_smooth:
            return kinks.SplitCost(cost, [], [])
        if cause := kinks.other_kink(cost, moving):
            notices.append(
                f"{name} may have a kink or a jump, from {cause}. The search can crawl or stop short there. Kinks are "
                "solved exactly when they are written with fabs, fmax and fmin, and make the cost convex."
            )
        return kinks.split_cost(cost, moving, softening, allows_hinges)

    running, finals = split(costs.running, "running_cost"), [split(cost, "final_cost") for _, cost in costs.final]
    rows = [_Row(limit.constraint, signed[source], source) for source, limit in enumerate(limits)]
    along = [row for row in rows if row.constraint.is_path]
    path = (
        along
        if is_smooth
        else [part for row in along for part in _branches(row, t, moving, duration, softening, notices)]
    )
    path = [_within_window(row, costs.clock) for row in path]
    hinges = [_hinge(ALL_ALONG, (), hinge) for hinge in running.hinges]
    integrals = [row for row in rows if row.constraint.kind == INTEGRAL]
    final = [row for row in rows if row.constraint.kind in (AT_THE_END, AT)]
    for (times, _), cost in zip(costs.final, finals, strict=True):
        final += [_hinge(AT if times else AT_THE_END, times, hinge) for hinge in cost.hinges]

    slopes = [slope for cost in (running, *finals) for slope in cost.slopes]
    columns = [
        [running.smooth], *([row.quantity for row in own] for own in (integrals, path, hinges)),
        [cost.smooth for cost in finals], [row.quantity for row in final], softening.gauges, slopes,
        [costs.running], [cost for _, cost in costs.final], [row.quantity for row in along],
    ]  # fmt: skip
    stack, symbols, numbers = with_numbers_as_symbols(ca.densify(graph.column([e for own in columns for e in own])))
    results = ca.vertsplit(stack, list(accumulate(map(len, columns), initial=0)))
    rows = [*path, *hinges, *integrals, *final]
    return Formulation(
        ca.Function("terms", [*point, graph.column([symbols, *softening.symbols])], results),
        numbers,
        np.array(softening.narrows, bool),
        tuple(limit.constraint for limit in limits),
        tuple(row.constraint for row in rows),
        tuple(row.source for row in rows),
        {k: row.height for k, row in enumerate(rows) if row.height is not None},
        tuple(times for times, _ in costs.final),
        tuple(sorted({*costs.instants, *(time for limit in limits for time in limit.constraint.times)})),
        bool(slopes),
    )


def _hinge(kind: str, times: tuple[float, ...], quantity: ca.SX) -> _Row:
    return _Row(Constraint(kind, "hinge", "<=", 0.0, times=times), quantity, None)


def _branches(
    row: _Row, t: ca.SX, moving: ca.SX, duration: float, softening: Softening, notices: list[str]
) -> list[_Row]:
    """Outside its own region a branch is relieved along a ramp. That is on the safe side, and less so as it narrows."""
    if not any(node.operation in graph.JUMPS for node in graph.nodes(row.quantity)):
        return [row]
    try:
        found = jumps.branches(row.quantity, t, moving, duration)
    except jumps.UnsplittableError:
        notices.append(
            f"The constraint {row.constraint} jumps with a floor of something that is chosen, or in more than "
            f"{jumps.MAX_BRANCHES} ways, so the search may stop short of the best. Write it with a few if_else."
        )
        return [row]
    bound, rows = row.constraint.sign * row.constraint.bound, []
    for quantity, levels in found:
        relieved = quantity - softening.relief(quantity - bound, levels)
        is_idle = ca.logic_and(ca.logic_not(jumps.is_moved(quantity, t, moving)), quantity <= bound)
        is_free = ca.logic_or(is_idle, quantity < jumps.NO_LIMIT)
        height = len(softening.gauges) - 1 if levels else None
        rows.append(row._replace(quantity=ca.if_else(is_free, jumps.NO_LIMIT, relieved), height=height))
    return rows


def _within_window(row: _Row, clock: ca.SX) -> _Row:
    if not (times := row.constraint.times):
        return row
    return row._replace(
        quantity=ca.if_else(ca.logic_and(times[0] <= clock, clock <= times[1]), row.quantity, jumps.NO_LIMIT)
    )
