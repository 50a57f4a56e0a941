"""Turning the numbers in an expression into symbols, so that one compiled function serves for all their values."""

import casadi as ca
import numpy as np

from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.values.arrays import Array


def with_numbers_as_symbols(expression: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
    """The expression, its new symbols, and their values. Zeros stay, as they are part of its structure.

    Each use of a number gets its own symbol, so that the result does not depend on which numbers happen to be equal.
    """
    symbols: list[ca.SX] = []
    values: list[float] = []
    numbers: dict[int, float] = {}

    def symbol_for(value: float) -> ca.SX:
        values.append(value)
        symbols.append(ca.SX.sym("number"))
        return symbols[-1]

    def replace(node: graph.Node, arguments: list[ca.SX]) -> ca.SX | None:
        if node.operation == ca.OP_CONST and not node.value.is_zero():
            numbers[node.key] = float(node.value)
        elif node.operation == ca.OP_TWICE:  # This is how CasADi writes a factor of 2.
            return symbol_for(2.0) * arguments[0]
        elif node.operation != ca.OP_CALL and not numbers.keys().isdisjoint(node.arguments):
            pairs = zip(node.arguments, arguments, strict=True)
            return ca.SX.binary(node.operation, *(symbol_for(numbers[k]) if k in numbers else a for k, a in pairs))
        return None

    entries = graph.rewritten(expression, replace).nonzeros()
    entries = [symbol_for(numbers[key]) if (key := entry.element_hash()) in numbers else entry for entry in entries]
    return graph.column(entries), graph.column(symbols), np.array(values)
