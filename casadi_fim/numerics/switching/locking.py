"""Rewriting a rate so that it is smooth for as long as its modes are held.

Every jump and kink is put down to a switch: a smooth `level`, and a `mode` that tells in which interval the level
lies. The rate then reads the mode, not the level, so each branch goes on smoothly past its end, where an integrator
can find that end on its own interpolant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.symbolic.powers import is_floor


@dataclass(frozen=True)
class Rounding:
    """How levels are sorted into modes."""

    mode: Callable[[ca.SX], ca.SX]
    interval: Callable[[ca.SX], tuple[ca.SX, ca.SX]]


SIGN = Rounding(ca.sign, lambda mode: (ca.if_else(mode < 0, -math.inf, 0), ca.if_else(mode > 0, math.inf, 0)))
FLOOR = Rounding(ca.floor, lambda mode: (mode, mode + 1))
TOWARD_ZERO = Rounding(
    lambda level: ca.if_else(level < 0, ca.ceil(level), ca.floor(level)),
    lambda mode: (mode - (mode <= 0), mode + (mode >= 0)),
)


@dataclass
class Switch:
    level: ca.SX  # May hold the modes of earlier switches.
    mode: ca.SX
    rounding: Rounding
    jumps: bool = False  # Rather than only bends.


def lock(expression: ca.SX, varying: ca.SX) -> tuple[ca.SX, list[Switch]]:
    """The column `expression` in terms of modes, and their switches. Levels in which no symbol varies need none."""
    locker = _Locker(graph.keys(varying))
    return graph.rewritten(ca.cse(ca.densify(expression)), locker.replace), list(locker.found.values())


class _Locker:
    def __init__(self, moving: set[int]) -> None:
        self._moving = moving  # The nodes that vary while the modes are held.
        self.found: dict[tuple[Rounding, int, int], Switch] = {}
        self._kept: list[ca.SX] = []  # A node's key is its address, which must not be used again.

    def replace(self, node: graph.Node, arguments: list[ca.SX]) -> ca.SX | None:
        if not any(moves := [source in self._moving for source in node.arguments]):
            return None
        value, still_moves = self._locked(node.operation, arguments, moves) or (None, True)
        if still_moves:
            self._moving.add(node.key)
        return value

    def _locked(self, operation: int, arguments: list[ca.SX], moves: list[bool]) -> tuple[ca.SX, bool] | None:
        """The operation in terms of modes, and whether it still varies while they are held. None if it is smooth."""
        a, b, zero = arguments[0], arguments[-1], ca.SX(0)
        if operation in (ca.OP_FMAX, ca.OP_LE, ca.OP_LT) and is_floor(arguments):
            return None
        if operation in graph.COMPARISONS:
            return ca.SX.binary(operation, self._sign(a, b), zero), False
        if operation == ca.OP_IF_ELSE_ZERO:
            return (graph.only_if(self._sign(a, zero) != 0, b), moves[1]) if moves[0] else None
        if operation in graph.LOGIC:
            truths = [self._sign(v, zero) != 0 if move else v for v, move in zip(arguments, moves, strict=True)]
            return (ca.logic_not(*truths) if operation == ca.OP_NOT else ca.SX.binary(operation, *truths)), False
        match operation:
            case ca.OP_SIGN:
                return self._sign(a, zero), False
            case ca.OP_FLOOR:
                return self._mode(FLOOR, a), False
            case ca.OP_CEIL:
                return -self._mode(FLOOR, -a), False
            case ca.OP_FMOD:
                return a - b * self._mode(TOWARD_ZERO, a / b), True
            case ca.OP_REMAINDER:
                return a - b * self._mode(FLOOR, a / b + 0.5), True
            case ca.OP_COPYSIGN:
                size = a * self._sign(a, zero, jumps=False) if moves[0] else ca.fabs(a)
                return size * (1 - 2 * ((self._sign(b, zero) if moves[1] else b) < 0)), moves[0]
            case ca.OP_FABS:
                return a * self._sign(a, zero, jumps=False), True
            case ca.OP_FMIN | ca.OP_FMAX:
                excess = self._sign(a, b, jumps=False) * (1 if operation == ca.OP_FMAX else -1)
                tie = ca.SX.binary(operation, a, b)  # Or one is NaN, which these pass over.
                return ca.if_else(excess > 0, a, ca.if_else(excess < 0, b, tie)), True
            case ca.OP_ATAN2 if moves[0]:
                side, angle = self._sign(a, zero, jumps=False), ca.atan2(a, b)
                return angle + 2 * math.pi * side * (side * angle < -math.pi / 2), True
        return None

    def _sign(self, a: ca.SX, b: ca.SX, jumps: bool = True) -> ca.SX:
        """Of a - b. However one comparison is written, it gets one mode, or its branches could disagree."""
        if a.is_zero():
            return -self._sign(b, a, jumps)
        if b.is_zero() and a.is_op(ca.OP_NEG):
            return -self._sign(a.dep(0), b, jumps)
        if b.is_zero() and a.is_op(ca.OP_SUB):
            a, b = a.dep(0), a.dep(1)
        if (SIGN, b.element_hash(), a.element_hash()) in self.found:
            return -self._mode(SIGN, b, a, jumps)
        return self._mode(SIGN, a, b, jumps)

    def _mode(self, rounding: Rounding, a: ca.SX, b: ca.SX | None = None, jumps: bool = True) -> ca.SX:
        b = ca.SX(0) if b is None else b
        self._kept += [a, b]
        switch = self.found.setdefault(
            (rounding, a.element_hash(), b.element_hash()), Switch(a - b, ca.SX.sym("mode"), rounding)
        )
        switch.jumps |= jumps
        return switch.mode
