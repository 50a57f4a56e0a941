"""Splitting a limit that jumps into branches that are smooth, but for jumps at known times.

A jump in time stays in the expression, and `problem/timetable.py` puts an edge of the cells on it. A jump that the
decision moves, such as one with a state, ends a branch: each branch then has to hold where its levels are positive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from casadi_fim.numerics.switching.locking import SIGN, Switch, lock
from casadi_fim.numerics.symbolic import graph

NO_LIMIT = -1e30  # A quantity's value where nothing limits it. Unlike infinity, it survives arithmetic.
SAME_TIME = 1e-10  # Of the duration. It is ten times the error with which a jump's time is found.
MAX_BRANCHES = 40  # Each has rows in every cell.


class Branch(NamedTuple):
    quantity: ca.SX
    levels: tuple[ca.SX, ...]


class UnsplittableError(Exception):
    """The limit rounds what the decision moves, or has too many branches."""


def branches(quantity: ca.SX, t: ca.SX, moving: ca.SX, duration: float) -> list[Branch]:
    """`moving` are the symbols that the decision moves, which t may be among. Raises UnsplittableError."""
    locked, switches = lock(quantity, ca.vertcat(t, moving))
    found: list[Branch] = []

    def split(stack: ca.SX, left: Sequence[Switch], levels: tuple[ca.SX, ...] | None) -> None:
        """`stack` holds the quantity, and the levels of the switches that are `left`."""
        if levels is None:
            return
        if not left:
            found.append(Branch(stack, levels))
            if len(found) > MAX_BRANCHES:
                raise UnsplittableError
            return
        switch, level, rest = left[0], stack[1], ca.vertcat(stack[0], stack[2:, :])
        if not (switch.jumps and ca.depends_on(level, moving)):
            mode = switch.rounding.mode(level)
            if switch.jumps and switch.rounding is SIGN:  # So that `t == 0.3` is true at a time found numerically.
                mode *= ca.fabs(level) > SAME_TIME * duration * ca.fabs(ca.jacobian(level, t))
            return split(ca.substitute(rest, switch.mode, mode), left[1:], levels)
        if switch.rounding is not SIGN:
            raise UnsplittableError
        below, on, above = (ca.substitute(rest, switch.mode, ca.SX(sign)) for sign in (-1, 0, 1))
        if not (_are_same(on, below) or _are_same(on, above)):
            split(on, left[1:], (*levels, level, -level))
        if _are_same(below, above):
            return split(above, left[1:], levels)
        split(below, left[1:], _narrowed(levels, -level))
        split(above, left[1:], _narrowed(levels, level))

    split(ca.vertcat(locked, *(switch.level for switch in switches)), switches, ())
    return found


def _are_same(first: ca.SX, second: ca.SX) -> bool:
    keys = [entry.element_hash() for entry in ca.cse(ca.densify(ca.vertcat(first, second))).nonzeros()]
    return keys[: len(keys) // 2] == keys[len(keys) // 2 :]


def _narrowed(levels: tuple[ca.SX, ...], level: ca.SX) -> tuple[ca.SX, ...] | None:
    """The levels of the region where that one is positive too; None if it is empty, as most are for a staircase."""
    for index, other in enumerate(levels):
        if (total := _constant(other + level)) is not None and total <= 0:
            return None
        if (lead := _constant(other - level)) is not None:
            return levels if lead <= 0 else _narrowed(levels[:index] + levels[index + 1 :], level)
    return (*levels, level)


def _constant(expression: ca.SX) -> float | None:
    symbols = graph.column(ca.symvar(expression))
    is_flat = ca.jacobian(expression, symbols).is_zero()
    if not is_flat or any(node.operation in graph.JUMPS for node in graph.nodes(expression)):
        return None
    return float(ca.substitute(expression, symbols, ca.SX.zeros(symbols.shape)))


def is_moved(quantity: ca.SX, t: ca.SX, moving: ca.SX) -> ca.SX:
    """The truth, as a function of time, that the decision has any effect: `(t > 5) * (x - 1)` has none before 5."""
    moved = dict.fromkeys(graph.keys(moving), ca.SX(1))
    for key, value, operation, sources in graph.nodes(quantity):
        if not (truths := [moved[source] for source in sources if source in moved]):
            continue
        moved[key] = ca.SX(1) if any(truth.is_one() for truth in truths) else ca.mmax(graph.column(truths))
        if len(truths) == 1 and (operation == ca.OP_MUL or (operation == ca.OP_IF_ELSE_ZERO and sources[1] in moved)):
            factor = value.dep(int(sources[0] in moved))
            if ca.depends_on(factor, t) and ca.jacobian(factor, t).is_zero():
                moved[key] = ca.logic_and(factor != 0, moved[key])
    return moved.get(quantity.element_hash(), ca.SX(0))
