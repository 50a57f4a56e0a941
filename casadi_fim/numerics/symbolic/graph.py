"""Walking and rewriting the graph of an SX expression."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import casadi as ca

OUTPUT = -1  # The operation that picks one result of a call.
COMPARISONS = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE})
LOGIC = frozenset({ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO})
STAIRS = frozenset({ca.OP_FLOOR, ca.OP_CEIL})
SAWS = frozenset({ca.OP_FMOD, ca.OP_REMAINDER})
JUMPS = COMPARISONS | LOGIC | STAIRS | SAWS | {ca.OP_SIGN, ca.OP_COPYSIGN}
# atan2 jumps only across its cut, which most models never meet.
KINKS = frozenset({ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_ATAN2})


class Node(NamedTuple):
    key: int
    value: ca.SX
    operation: int
    arguments: list[int]  # Their keys.


def nodes(expression: ca.SX) -> Iterator[Node]:
    """Each node once, after its arguments."""
    seen: set[int] = set()
    pending: list[tuple[int, ca.SX] | Node] = [(entry.element_hash(), entry) for entry in expression.nonzeros()[::-1]]
    while pending:
        item = pending.pop()
        if isinstance(item, Node):
            yield item
        elif item[0] not in seen:
            key, value = item
            seen.add(key)
            arguments = [(part.element_hash(), part) for part in map(value.dep, range(value.n_dep()))]
            pending.append(Node(key, value, value.op(), [argument[0] for argument in arguments]))
            pending += arguments[::-1]


def rewritten(
    expression: ca.SX,
    replace: Callable[[Node, list[ca.SX]], ca.SX | None],
    replace_call: Callable[[ca.Function, list[ca.SX]], list[ca.SX] | None] = lambda *_: None,
) -> ca.SX:
    """`replace` gets each node and its rewritten arguments, and gives what takes its place, or None to keep it."""
    values: dict[int, ca.SX] = {}
    calls: dict[int, list[ca.SX]] = {}
    changed: set[int] = set()
    for node in nodes(expression):
        key, value, operation, sources = node
        arguments = [values[source] for source in sources]
        if (replacement := replace(node, arguments)) is not None:
            value = replacement
        elif operation == ca.OP_CALL:
            called = value.which_function()
            given = _shaped(called, arguments)
            if (results := replace_call(called, given)) is None and changed.isdisjoint(sources):
                values[key] = value
                continue
            calls[key] = [entry for result in results or called.call(given, False, True) for entry in result.nonzeros()]
        elif changed.isdisjoint(sources):
            values[key] = value
            continue
        elif operation == OUTPUT:
            value = calls[sources[0]][value.which_output()]
        else:
            value = ca.SX.unary(operation, *arguments) if len(sources) == 1 else ca.SX.binary(operation, *arguments)
        values[key] = value
        changed.add(key)
    return ca.SX(expression.sparsity(), column([values[entry.element_hash()] for entry in expression.nonzeros()]))


def keys(*symbols: ca.SX) -> set[int]:
    return {entry.element_hash() for entry in ca.vertcat(*symbols).nonzeros()}


def column(entries: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def only_if(condition: ca.SX, value: ca.SX) -> ca.SX:
    """Else zero, even where the value is NaN."""
    return ca.SX.binary(ca.OP_IF_ELSE_ZERO, condition, value)


def operations(function: ca.Function) -> set[int]:
    """Twenty times quicker than a walk, which smooth models are thus spared."""
    return set(map(function.instruction_id, range(function.n_instructions())))


def _shaped(function: ca.Function, nonzeros: Sequence[ca.SX]) -> list[ca.SX]:
    """A call node's arguments, as the function takes them."""
    entries, indices = iter(nonzeros), range(function.n_in())
    return [ca.SX(function.sparsity_in(i), column(list(islice(entries, function.nnz_in(i))))) for i in indices]
