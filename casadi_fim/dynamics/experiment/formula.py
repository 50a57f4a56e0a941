"""Values in an experiment that may be expressions in the parameters and settings, such as its initial state."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.dynamics import expressions
from casadi_fim.dynamics.experiment.free import Free, each_alone
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, Mask, flat_array, read_only, unlabelled
from casadi_fim.numerics.values.labels import Labels, labels_of, named


class Formula:
    """An SX `function` of the parameters and settings called `names`. Its rows may have `labels`."""

    def __init__(self, function: ca.Function, names: tuple[str, ...], labels: Labels | None = None) -> None:
        self.function, self.names, self.labels = function, names, labels

    def __len__(self) -> int:
        return self.function.numel_out(0)

    def __repr__(self) -> str:
        return str(self.function(ca.vertcat(*map(ca.SX.sym, self.names))))


Given = Array | Formula  # An array that was given by name is a NamedArray.


def labels_in(given: Given) -> Labels | None:
    return given.labels if isinstance(given, Formula) else labels_of(given)


def numbers_or_formula(given: Any, name: str) -> Given:
    if isinstance(given, Formula):
        return given
    labels, given = labels_of(given), unlabelled(given)
    kinds = [type(entry) for entry in expressions.entries(given) if isinstance(entry, ca.SX | ca.MX)]
    if kinds:
        expression = expressions.column(given, kinds[0], name)
        symbols = ca.vertcat(kinds[0](0, 1), *ca.symvar(expression))
        names = [symbol.name() for symbol in ca.symvar(expression)]
        if repeated := [entry for entry in names if names.count(entry) > 1]:  # They are found by name.
            raise FimError(f"{name} uses different symbols called {repeated[0]}; give each its own name.")
        function = expressions.sx_function([symbols], expression, name, "")
        given = Formula(function, expressions.symbol_names(symbols), labels) if symbols.numel() else function([])
    values = given if isinstance(given, Formula) else read_only(flat_array(given, name))
    if labels is not None and len(labels.names) != len(values):
        raise FimError(f"{name} must give one value for each name, but gives {len(values)} for {list(labels.names)}.")
    return values if isinstance(values, Formula) or labels is None else named(values, labels)


def with_marks(given: Any, name: str) -> tuple[Given, dict[int, Free]]:
    """The values with each Free at its start, and those marks by position."""
    listed = expressions.entries(unlabelled(given))
    if not any(isinstance(entry, Free) for entry in listed):
        return numbers_or_formula(given, name), {}
    starts: list[Any] = []
    marks = {}
    for entry in listed:
        if isinstance(entry, Free):
            for mark in each_alone(entry, name):
                marks[len(starts)] = mark
                starts.append(mark.start)
        else:
            starts += ca.vertsplit(ca.vec(entry)) if isinstance(entry, ca.SX | ca.MX) else expressions.entries(entry)
    if isinstance(given, Mapping) and len(given) != len(starts):
        raise FimError(f"{name} must give one value for each name, but gives {len(starts)} for {list(given)}.")
    return numbers_or_formula(
        dict(zip(given, starts, strict=True)) if isinstance(given, Mapping) else starts, name
    ), marks


def expression_of(given: Given | float, c: ca.SX, names: Sequence[str], name: str) -> ca.SX:
    """In the constants `c`, which have these `names`."""
    if not isinstance(given, Formula):
        return ca.SX(ca.DM(np.asarray(given).reshape(-1, 1)))
    if strangers := [entry for entry in given.names if entry not in names]:
        raise FimError(
            f"{name} uses the free symbols {', '.join(strangers)}. It may only use the model's parameters and settings "
            f"({', '.join(names) or 'it has none'})."
        )
    return given.function(c[[names.index(entry) for entry in given.names]])


def replaced(given: Given, values: Mapping[int, float]) -> Given:
    """With numbers at these positions."""
    if isinstance(given, Formula):
        symbols = given.function.sx_in(0)
        rows = [values.get(index, row) for index, row in enumerate(ca.vertsplit(given.function(symbols)))]
        return Formula(ca.Function("f", [symbols], [ca.vertcat(*rows)]), given.names, given.labels)
    numbers = read_only(np.array([values.get(index, value) for index, value in enumerate(given)], dtype=float))
    return named(numbers, labels) if (labels := labels_in(given)) else numbers


class Derivatives(NamedTuple):
    """A vector and its derivatives in q constants. Those past the order that was asked for have q = 0."""

    value: Array  # (n,)
    first: Array  # (n, q)
    second: Array  # (n, q, q)

    @staticmethod
    def of_numbers(value: Array, count: int, order: int) -> "Derivatives":
        q, r = count * (order > 0), count * (order > 1)
        return Derivatives(np.array(value), np.zeros((len(value), q)), np.zeros((len(value), r, r)))


class Differentiable:
    """Values, some of them formulas, as one function of a model's constants."""

    def __init__(self, parts: Sequence[Given | float], names: Sequence[str], name: str, rows: list[int] | None = None):
        """`rows` picks and orders the stacked `parts`."""
        self._functions: dict[tuple[int, int], ca.Function] = {}
        self._numbers: Array | None = None
        order = slice(None) if rows is None else rows
        if any(isinstance(part, Formula) for part in parts):
            c = ca.SX.sym("c", len(names))
            self._plain = ca.Function("f", [c], [ca.vertcat(*(expression_of(p, c, names, name) for p in parts))[order]])
        else:
            self._numbers = np.hstack([np.empty(0), *map(np.asarray, parts)])[order]

    def expression(self, c: ca.SX) -> ca.SX:
        return self._plain(c) if self._numbers is None else ca.SX(ca.DM(self._numbers.reshape(-1, 1)))

    def pattern(self, count: int) -> Mask:
        """Which of the first `count` constants each value holds."""
        if self._numbers is not None:
            return np.zeros((len(self._numbers), count), bool)
        return ca.DM(self._plain.jac_sparsity(0, 0), 1).full()[:, :count] > 0

    def __call__(self, constants: Array, order: int, count: int) -> Derivatives:
        """With derivatives in the first `count` constants."""
        if self._numbers is not None:
            return Derivatives.of_numbers(self._numbers, count, order)
        q, r = count * (order > 0), count * (order > 1)
        if (q, r) not in self._functions:
            c = ca.SX.sym("c", len(constants))
            value = self._plain(c)
            first = ca.jacobian(value, c)[:, :q]
            self._functions[q, r] = ca.Function("f", [c], [value, first, ca.jacobian(first[:, :r].T, c)[:, :r]])
        value, first, second = (part.full() for part in self._functions[q, r](constants))
        return Derivatives(value.ravel(), first.reshape(len(value), q), second.reshape(len(value), r, r))
