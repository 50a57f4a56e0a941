"""Derivatives of powers whose base is exactly zero, as a concentration or a level is at the start."""

from collections.abc import Sequence

import casadi as ca

from casadi_fim.numerics.symbolic import graph

_POWERS = frozenset({ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT})
# Changes no base but zero, and leaves a root's second derivative finite.
_NUDGE = 1e-100


def off_zero(function: ca.Function, point: Sequence[ca.SX], states: ca.SX | None = None) -> ca.SX:
    """The function's value, to be differentiated: where a derivative would be zero times infinity, it is zero.

    That is so for x**n in n, and, if `states` are given, for their roots while their own derivatives are zero.
    """
    value = function(*point)
    if not graph.operations(function) & _POWERS:
        return value
    moving = set() if states is None else graph.keys(states)

    def nudged(node: graph.Node, arguments: list[ca.SX]) -> ca.SX | None:
        if not moving.isdisjoint(node.arguments):
            moving.add(node.key)
        if node.operation not in _POWERS or arguments[0].is_constant():
            return None
        if node.operation == ca.OP_SQRT:
            return ca.sqrt(arguments[0] + _NUDGE) if node.key in moving else None
        base, exponent = arguments
        is_root = node.key in moving and exponent.is_constant() and 0 < float(exponent) < 2
        return ca.SX.binary(node.operation, base + _NUDGE, exponent) if is_root or not exponent.is_constant() else None

    return graph.rewritten(value, nudged)
