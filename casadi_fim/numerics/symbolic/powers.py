"""Roots and powers of a base that reaches zero, as a concentration or a level does.

The integration's error can take such a base just below zero, where its power is NaN. So the base gets a floor. That is
no switch of the model's, and `Bases` tells afterwards whether a base went further below zero than that error explains.
"""

import casadi as ca
import numpy as np

from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.values.arrays import Array

POWERS = frozenset({ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT})
# These change no base but zero, and leave a root's second derivative finite. No model holds such numbers, so they also
# mark a floor in a graph.
_FLOOR, _MIRROR_FLOOR = 1.2345e-100, 1.2346e-100
_SQUARES = frozenset({ca.OP_SQ, ca.OP_EXP, ca.OP_FABS, ca.OP_SQRT, ca.OP_HYPOT, ca.OP_COSH})
_SIGN_KEEPING = frozenset({ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_INV})
_GLOBAL_ERROR = 100  # In tolerances.


def floored(expression: ca.SX, states: ca.SX, unknowns: ca.SX | None, *, roots: bool = True) -> ca.SX:
    """With a floor under each base that holds `states`.

    `unknowns` are the constants in which it will be differentiated, if it will be. A derivative that would be zero
    times infinity is then zero, as that of x**n in n is. Without `roots`, a constant exponent below 1 is left alone.
    """
    if not graph.operations(ca.Function("f", [], [expression], {"allow_free": True})) & POWERS:
        return expression
    moving, varied = graph.keys(states), set() if unknowns is None else graph.keys(unknowns)
    unsigned: set[int] = set()
    reciprocal: set[int] = set()

    def replace(node: graph.Node, arguments: list[ca.SX]) -> ca.SX | None:
        _classify(node, moving, varied, unsigned, reciprocal)
        if node.operation not in POWERS or arguments[0].is_constant():
            return None
        base, exponent = arguments[0], ca.SX(0.5) if node.operation == ca.OP_SQRT else arguments[1]
        number = float(exponent) if exponent.is_constant() else None
        if number is not None and (number.is_integer() or (number < 1 and not roots) or node.key not in moving):
            return None
        if (source := node.arguments[0]) not in moving or source in unsigned:
            base = base + _FLOOR if unknowns is not None else base
        elif number is not None or node.arguments[1] in moving | varied:
            base = _above_zero(base, source in reciprocal)
        else:  # A whole exponent takes any base.
            is_whole = exponent == ca.floor(exponent)
            base = ca.if_else(is_whole, base + _FLOOR, _above_zero(ca.if_else(is_whole, 1, base), source in reciprocal))
        return ca.sqrt(base) if node.operation == ca.OP_SQRT else ca.SX.binary(node.operation, base, exponent)

    return graph.rewritten(expression, replace)


def _classify(node: graph.Node, moving: set[int], varied: set[int], unsigned: set[int], reciprocal: set[int]) -> None:
    """Adds the node to those of the sets that its arguments put it in."""
    key, value, operation, sources = node
    for held in (moving, varied):
        if not held.isdisjoint(sources):
            held.add(key)
    if (
        operation in _SQUARES
        or (operation in _SIGN_KEEPING and unsigned.issuperset(sources))
        or (operation == ca.OP_CONST and float(value) >= 0)
    ):
        unsigned.add(key)
    if operation in (ca.OP_MUL, ca.OP_DIV, ca.OP_INV) and len(movers := moving.intersection(sources)) == 1:
        is_below = operation != ca.OP_MUL and sources[-1] in movers
        if is_below != (movers <= reciprocal):
            reciprocal.add(key)


def _above_zero(base: ca.SX, is_reciprocal: bool) -> ca.SX:
    """A reciprocal changes its sign through infinity, so it is mirrored."""
    raised = ca.fmax(base + 2 * _FLOOR, _FLOOR)
    return raised + ca.fmax(-base, _MIRROR_FLOOR) if is_reciprocal else raised


def is_floor(arguments: list[ca.SX]) -> bool:
    """Whether an operation on these arguments is a floor, or part of its derivative."""
    return any(argument.is_constant() and float(argument) in (_FLOOR, _MIRROR_FLOOR) for argument in arguments)


def has_switches(function: ca.Function) -> bool:
    """Whether it has jumps or kinks other than floors."""
    abrupt = graph.JUMPS | graph.KINKS
    places = [k for k in range(function.n_instructions()) if function.instruction_id(k) in abrupt]
    results = function.instructions_sx() if places else ca.SX()
    return not all(is_floor([results[k].dep(i) for i in range(results[k].n_dep())]) for k in places)


class Bases:
    """Those with floors in an `expression` of `point`, which is (t, states, channels, constants). False if none."""

    def __init__(self, point: list[ca.SX], expression: ca.SX) -> None:
        states, found = point[1], []
        for node in graph.nodes(expression):
            if node.operation == ca.OP_FMAX and (floor := node.value.dep(1)).is_constant() and float(floor) == _FLOOR:
                found.append(node.value.dep(0))
        bases = graph.column([base for base in found if ca.depends_on(base, states)])
        peaks, self._count = ca.SX.sym("peaks", states.numel()), bases.numel()
        self._values = Batch([*point, peaks], [bases, ca.fabs(ca.jacobian(bases, states)) @ peaks], compiled=True)

    def __bool__(self) -> bool:
        return self._count > 0

    def require_real(self, times: Array, *point: Array, peaks: Array, tolerance: float, owner: str) -> None:
        """Raises IntegrationError if a base is further below zero than the states' errors explain."""
        bases, sizes = self._values(times, *point, peaks)
        if len(late := times[(bases < -_GLOBAL_ERROR * tolerance * sizes).any(axis=1)]):
            raise IntegrationError(
                f"The {owner} give NaN or infinity near t = {np.min(late):.6g}, where they take a root or a power of a "
                "negative value. Check the model's signs, the parameter values and the input."
            )
