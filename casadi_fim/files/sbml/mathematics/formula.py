"""A formula as a list of steps in postfix order, so that neither reading nor using it recurses."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeVar

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.mathematics.operators import apply
from casadi_fim.files.sbml.mathematics.symbols import Symbols

Node = TypeVar("Node")
Lookup = Callable[[str], ca.SX]

_MOST_STEPS = 50_000  # In a function, with those that it calls: each level of calls may double them.
_MOST_CALL_DEPTH = 100


class Step(NamedTuple):
    kind: Literal["number", "name", "time", "operator", "call"]
    name: str = ""
    arity: int = 0
    number: float = 0.0


Formula = list[Step]


def postfix(root: Node, describe: Callable[[Node], tuple[Step, Sequence[Node]]]) -> Formula:
    """`describe` gives a node's step and its children."""
    steps, waiting = [], [root]
    while waiting:
        step, children = describe(waiting.pop())
        steps.append(step._replace(arity=len(children)))
        waiting.extend(children)
    return steps[::-1]


class Evaluator:
    """Turns formulas into expressions. `functions` holds each function's argument names and body."""

    def __init__(self, symbols: Symbols, functions: dict[str, tuple[list[str], Formula]]) -> None:
        self._symbols, self.functions = symbols, functions
        self._sizes: dict[str, int] = {}
        for name in functions:
            self._size(name, ())

    def __call__(self, formula: Formula, lookup: Lookup) -> ca.SX:
        stack: list[ca.SX] = []
        for step in formula:
            first = len(stack) - step.arity
            stack[first:] = [self._value(step, stack[first:], lookup)]
        return stack[0]

    def _value(self, step: Step, arguments: list[ca.SX], lookup: Lookup) -> ca.SX:
        match step.kind:
            case "number":
                return ca.SX(step.number)
            case "name":
                return lookup(step.name)
            case "time":
                return self._symbols.time
            case "call":
                return self._call(step.name, arguments)
        if step.name == "delay":
            raise FimError("the delay function is not supported. Replace it by a chain of intermediate species.")
        if step.name == "rateOf" and len(arguments) == 1:
            return self._symbols.rate(arguments[0])
        return apply(step.name, arguments)

    def _call(self, name: str, arguments: list[ca.SX]) -> ca.SX:
        if name not in self.functions:
            raise FimError(f"the function {name} is not defined.")
        names, body = self.functions[name]
        if len(arguments) != len(names):
            raise FimError(f"the function {name} takes {len(names)} arguments, but gets {len(arguments)}.")

        def argument(wanted: str) -> ca.SX:
            if wanted not in names:
                raise FimError(f"the function {name} uses {wanted}, which is not one of its arguments.")
            return arguments[names.index(wanted)]

        return self(body, argument)

    def _size(self, name: str, callers: tuple[str, ...]) -> int:
        if name in callers:
            raise FimError(f"the function {name} calls itself, which SBML forbids.")
        if name in self.functions and name not in self._sizes:
            body = self.functions[name][1]
            calls = [step.name for step in body if step.kind == "call"]
            is_deep = len(callers) > _MOST_CALL_DEPTH
            self._sizes[name] = 0 if is_deep else len(body) + sum(self._size(c, (*callers, name)) for c in calls)
            if is_deep or self._sizes[name] > _MOST_STEPS:
                raise FimError(f"the function {name} nests too many calls to be written out. Simplify it.")
        return self._sizes.get(name, 0)
