"""Splitting a cost with fabs, fmax or fmin into a smooth part, and hinges max(0, h) for smooth h.

A hinge is exactly an elastic row of the QP at a fixed price. So a kink that the cost simply adds up becomes one: least
fuel and soft limits do. A kink inside another function, as in exp(|u|) or fmax(a, fmax(b, c)), is softened instead.
"""

from typing import NamedTuple

import casadi as ca

from casadi_fim.control.terms.softening import Softening
from casadi_fim.numerics.symbolic import graph

KINKS = frozenset({ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN})
NONSMOOTH = KINKS | graph.JUMPS | {ca.OP_SQRT, ca.OP_HYPOT}  # A cost with none of these has no kink.


class SplitCost(NamedTuple):
    """`slopes` say how much the cost's slope rises across each kink. It is convex there if they are not negative."""

    smooth: ca.SX
    hinges: list[ca.SX]
    slopes: list[ca.SX]


def split_cost(cost: ca.SX, moving: ca.SX, softening: Softening, allows_hinges: bool) -> SplitCost:
    """Only a kink that holds one of the `moving` symbols counts."""
    moves, kinked = graph.keys(moving), set[int]()
    for key, _, operation, sources in graph.nodes(cost):
        if not moves.isdisjoint(sources):
            moves.add(key)
            kinked |= {key} if operation in KINKS or not kinked.isdisjoint(sources) else set()
    smooth, hinges, slopes, pending = ca.SX(0), list[ca.SX](), list[ca.SX](), [(ca.SX(1), cost)]
    while pending:
        factor, term = pending.pop()
        if term.element_hash() not in kinked:
            smooth += factor * term
        elif summands := _summands(term, moves):
            pending += [(factor * share, part) for share, part in summands]
        elif term.op() in KINKS and allows_hinges:
            slope = -factor if term.is_op(ca.OP_FMIN) else factor
            first, last = _branches(term)[:: 1 if term.dep(term.n_dep() - 1).element_hash() in moves else -1]
            first, last = _softened(ca.vertcat(first, last), factor * term, moves, softening, slopes).nonzeros()
            rise = first - last if term.is_op(ca.OP_FMIN) else last - first
            slopes.append(slope)
            # Where the factor is negative the kink is concave, which no descent comes to rest on.
            smooth += factor * first + ca.fmin(slope, 0) * ca.fmax(rise, 0)
            hinges += [] if (hinge := ca.fmax(slope, 0) * rise).is_zero() else [hinge]
        else:
            smooth += factor * _softened(term, factor * term, moves, softening, slopes)
    return SplitCost(smooth, hinges, slopes)


def _summands(term: ca.SX, moves: set[int]) -> list[tuple[ca.SX | float, ca.SX]]:
    """The parts of a term that is linear in them, each with a factor that does not move; else none."""
    first, last = term.dep(0), term.dep(term.n_dep() - 1)
    is_first_fixed, is_last_fixed = (part.element_hash() not in moves for part in (first, last))
    match term.op():
        case ca.OP_ADD | ca.OP_SUB:
            return [(1.0, first), (1.0 if term.is_op(ca.OP_ADD) else -1.0, last)]
        case ca.OP_NEG | ca.OP_TWICE:
            return [(-1.0 if term.is_op(ca.OP_NEG) else 2.0, first)]
        case ca.OP_MUL if is_first_fixed or is_last_fixed:
            return [(first, last) if is_first_fixed else (last, first)]
        case ca.OP_DIV if is_last_fixed:
            return [(1 / last, first)]
        case ca.OP_IF_ELSE_ZERO if is_first_fixed:
            return [(first != 0, last)]
    return []


def _branches(kink: ca.SX) -> tuple[ca.SX, ca.SX]:
    return (-kink.dep(0), kink.dep(0)) if kink.is_op(ca.OP_FABS) else (kink.dep(0), kink.dep(1))


def _softened(parts: ca.SX, cost: ca.SX, moves: set[int], softening: Softening, slopes: list[ca.SX]) -> ca.SX:
    """The `parts` of a cost, with a stand-in for each of their kinks that the cost has too. Adds to `slopes`."""

    def replace(node: graph.Node, arguments: list[ca.SX]) -> ca.SX | None:
        if node.operation not in KINKS or node.key not in moves or (slope := _slope(cost, node)).is_zero():
            return None
        slopes.append(slope)
        if node.operation == ca.OP_FABS:
            return softening.magnitude(arguments[0], node.value.dep(0))
        gap = softening.magnitude(arguments[0] - arguments[1], node.value.dep(0) - node.value.dep(1))
        return (arguments[0] + arguments[1] + (gap if node.operation == ca.OP_FMAX else -gap)) / 2

    return graph.rewritten(parts, replace)


def _slope(cost: ca.SX, kink: graph.Node) -> ca.SX:
    """Of the cost in the kink's value, at the kink. It is zero for fmax(0, a)**2, whose slope does not jump."""
    value, source = ca.SX.sym("value"), 0
    there = ca.SX(0)
    if kink.operation != ca.OP_FABS:
        source = int(kink.value.dep(0).is_constant())
        there = kink.value.dep(1 - source)
    known = {kink.key: value, kink.arguments[source]: there}
    slope = ca.jacobian(graph.rewritten(cost, lambda node, _: known.get(node.key)), value)
    return ca.densify(ca.substitute(-slope if kink.operation == ca.OP_FMIN else slope, value, there))


def other_kink(cost: ca.SX, moving: ca.SX) -> str:
    """What the first corner of another kind is made of, if the cost has one that moves."""
    moves, squares = graph.keys(moving), set[int]()
    for key, value, operation, sources in graph.nodes(cost):
        if moves.isdisjoint(sources):
            continue
        moves.add(key)
        if operation in graph.JUMPS and (operation != ca.OP_IF_ELSE_ZERO or sources[0] in moves):
            return "a comparison, if_else, sign or floor"
        if operation == ca.OP_HYPOT and moves.issuperset(sources):
            return "a norm, where that is zero"
        if operation == ca.OP_SQRT and sources[0] in squares:
            return "a norm, where that is zero"
        is_scaled = operation in (ca.OP_MUL, ca.OP_TWICE) and squares.issuperset(moves.intersection(sources))
        if operation == ca.OP_SQ or is_scaled or (operation == ca.OP_ADD and squares.issuperset(sources)):
            squares.add(value.element_hash())
    return ""
