"""Checking users' CasADi symbols and expressions, and turning them into SX functions."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.symbolic.inlining import inlined, opened
from casadi_fim.numerics.values.labels import labels_of, require_known

Symbolic = Any  # casadi.SX or casadi.MX


def entries(given: Any) -> list[Any]:
    """The items of a list, tuple or array, or else the one thing given."""
    if isinstance(given, np.ndarray):
        return list(given.ravel())
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def in_order(given: Any, names: Sequence[str], name: str, default: Any = None) -> Any:
    """A dict or a Series as a list in the order of `names`, with any `default` for those left out. Else, as it is."""
    if (labels := labels_of(given)) is None or labels.source == "result":
        return given
    values = list(given.values() if isinstance(given, Mapping) else given)
    if default is None:
        return [values[index] for index in labels.positions(names, name) or range(len(values))]
    require_known(labels.names, names, name)
    return list((dict.fromkeys(names, default) | dict(zip(labels.names, values, strict=True))).values())


def column(given: Any, kind: type, name: str) -> Symbolic:
    """Numbers and expressions of one `kind`, SX or MX, stacked into a column."""
    parts = []
    for entry in entries(given):
        if isinstance(entry, ca.SX | ca.MX) and not isinstance(entry, kind):
            raise FimError(
                f"{name} is {type(entry).__name__} but the model is {kind.__name__}; use one kind of symbol."
            )
        if isinstance(entry, list | tuple | np.ndarray):
            entry = column(entry, kind, name)
        try:
            part = kind(entry)
        except Exception:
            raise FimError(f"{name} must hold CasADi expressions or numbers, but holds {entry!r:.100}.") from None
        if min(part.shape) > 1:
            raise FimError(f"{name} must be a list or a vector, but holds a matrix of shape {part.shape}.")
        parts.append(ca.vec(part))
    return ca.vertcat(kind(0, 1), *parts)


def symbol_column(given: Any, kind: type, name: str) -> Symbolic:
    symbols = column(given, kind, name)
    if symbols.numel() and not (symbols.is_valid_input() and symbols.is_dense()):
        raise FimError(f"{name} must be plain symbols from {kind.__name__}.sym, but is {symbols!s:.100}.")
    return symbols


def symbol_names(symbols: Symbolic) -> tuple[str, ...]:
    if isinstance(symbols, ca.SX):
        return distinct([symbol.name() for symbol in symbols.nonzeros()])
    parts = symbols.primitives() if symbols.numel() else []
    return distinct([name for part in parts for name in numbered(part.name(), part.numel())])


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{index}" for index in range(count)]


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Names that repeat get their position added."""
    counts = Counter(names)
    return tuple(name if counts[name] == 1 else f"{name}_{index}" for index, name in enumerate(names))


def sx_function(arguments: Sequence[Symbolic], expression: Symbolic, name: str, remedy: str) -> ca.Function:
    """`expression` as an SX function of `arguments`. `remedy` says what to do about any other symbol in it."""
    function = ca.Function("f", list(arguments), [ca.densify(expression)], {"allow_free": True})
    if function.has_free():
        raise FimError(f"{name} uses the free symbols {', '.join(function.get_free())}. {remedy}")
    if isinstance(expression, ca.MX):
        symbols = [ca.SX.sym("a", argument.numel()) for argument in arguments]
        function = ca.Function("f", symbols, inlined(function, symbols))
    elif function.find_functions():
        function = ca.Function("f", list(arguments), [opened(ca.densify(expression))])
    for index in range(function.n_instructions()):
        if function.instruction_id(index) == ca.OP_CONST and math.isnan(function.instruction_constant(index)):
            raise FimError(
                f"{name} holds a NaN. The usual cause is math.sin, math.exp, float() or the like on a CasADi symbol, "
                "which silently gives NaN: use casadi.sin, casadi.exp and so on."
            )
    return function
