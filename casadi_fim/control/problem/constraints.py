"""Reading users' comparisons, such as `v <= 0.12`, as constraints on a quantity."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.control.problem.chained import TWO_SIDED_ADVICE
from casadi_fim.dynamics.expressions import entries
from casadi_fim.dynamics.model import Model, constant_names, derived, fresh_symbols, function_of
from casadi_fim.errors import FimError, FimWarning

ALL_ALONG, AT_THE_END, INTEGRAL = "all along", "at the end", "integral"
_LONGEST_NAME = 60
_ORDERINGS = (ca.OP_LE, ca.OP_LT)
_TRUTHS = (*_ORDERINGS, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


@dataclass(frozen=True)
class Constraint:
    """`quantity` `relation` `bound`, where the relation is "<=", ">=" or "==". `kind` says when it applies."""

    kind: str
    quantity: str
    relation: str
    bound: float

    @property
    def sign(self) -> float:
        """Times this, the quantity less the bound has to be zero or less."""
        return -1.0 if self.relation == ">=" else 1.0

    def __str__(self) -> str:
        comparison = f"{self.quantity} {self.relation} {self.bound:g}"
        return f"integral of {comparison}" if self.kind == INTEGRAL else f"{comparison} {self.kind}"


@dataclass(frozen=True)
class Constraints:
    """Some constraints, and their signed quantities as one function of (t, x, u, c)."""

    items: tuple[Constraint, ...]
    quantities: ca.Function

    def __len__(self) -> int:
        return len(self.items)


class Groups:
    """Arrays over every constraint of every experiment, and then a target. Each is one group of the QP's rows.

    An experiment has `each` of them, of which the first `paths` hold all along. `bounds` are signed.
    """

    def __init__(self, constraints: Sequence[Constraint], experiments: int, target: Constraint | None) -> None:
        self.each, self.paths = len(constraints), sum(constraint.kind == ALL_ALONG for constraint in constraints)
        listed = [*constraints] * experiments + [target] * (target is not None)
        self.count = len(listed)
        self.is_equality = np.array([each.relation == "==" for each in listed if each], bool)
        self.is_path = np.array([each.kind == ALL_ALONG for each in listed if each], bool)
        self.bounds = np.array([each.sign * each.bound for each in listed if each], float)
        self.path_bounds, self.end_bounds = self.bounds[: self.paths], self.bounds[self.paths : self.each]

    def of_run(self, index: int) -> slice:
        return slice(index * self.each, (index + 1) * self.each)


def read_constraints(model: Model, given: Any, kind: str, name: str) -> list[tuple[Constraint, ca.SX]]:
    """Each constraint with its quantity, in the symbols of `named_symbols`."""
    found = []
    for index, entry in enumerate(entries(given)):
        place = f"{name}[{index}]"
        if not isinstance(entry, ca.SX | ca.MX):
            raise FimError(f"{place} must compare CasADi expressions, as in `v <= 0.12`, but is {entry!r:.80}.")
        for comparison in function_of(model, entry, place)(*named_symbols(model)).nonzeros():
            found += [_constraint(model, *parts, kind, place) for parts in _comparisons(ca.SX(comparison), kind, place)]
    return found


def collect(model: Model, found: Sequence[tuple[Constraint, ca.SX]]) -> Constraints:
    if not found:
        return derived(
            model, "no limits", lambda: Constraints((), ca.Function("none", fresh_symbols(model), [ca.SX(0, 1)]))
        )
    quantities = ca.vertcat(*(constraint.sign * quantity for constraint, quantity in found))
    return Constraints(
        tuple(constraint for constraint, _ in found), ca.Function("limited", named_symbols(model), [quantities])
    )


def named_symbols(model: Model) -> list[ca.SX]:
    """(t, x, u, c) as SX symbols under the user's names, so that quantities print as they were written."""

    def build() -> list[ca.SX]:
        groups = (("t",), model.state_names, model.input_names, constant_names(model))
        return [ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names)) for names in groups]

    return derived(model, "named symbols", build)


def _comparisons(expression: ca.SX, kind: str, place: str) -> Iterator[tuple[ca.SX, str, ca.SX]]:
    if expression.is_constant():  # CasADi has settled it already.
        if expression.is_zero():
            raise FimError(f"{place} can never hold, whatever the input. Check its two sides.")
        warnings.warn(
            f"{place} always holds, as CasADi has simplified it, so it limits nothing. If it has two sides, write them "
            "as two constraints.",
            FimWarning,
            stacklevel=2,
        )
    elif expression.is_op(ca.OP_AND):
        yield from _comparisons(expression.dep(0), kind, place)
        yield from _comparisons(expression.dep(1), kind, place)
    elif expression.is_op(ca.OP_EQ):
        if kind == ALL_ALONG:
            raise FimError(f"{place} is an equality, which can hold at the end but not all along. Give it a band.")
        yield expression.dep(0), "==", expression.dep(1)
    elif expression.op() in _ORDERINGS:
        for smaller, larger in pairwise(_ascending(expression)):
            if (
                smaller.is_op(ca.OP_FABS) and kind != INTEGRAL
            ):  # Two smooth constraints are better than one with a kink.
                yield smaller.dep(0), "<=", larger
                yield smaller.dep(0), ">=", -larger
            else:
                yield smaller, "<=", larger
    else:
        raise FimError(f"{place} must be a comparison with <=, >= or ==, but is {expression!s:.80}.")


def _ascending(expression: ca.SX) -> list[ca.SX]:
    """The members of a chain, such as CasADi's two-sided `low <= (v <= high)`."""
    if expression.op() not in _ORDERINGS:
        return [expression]
    smaller, larger = expression.dep(0), expression.dep(1)
    if smaller.op() in _ORDERINGS and larger.op() in _ORDERINGS:
        return [smaller, larger]  # No chain, so it is refused as comparing two truths.
    return [*_ascending(smaller), *_ascending(larger)]


def _constraint(
    model: Model, left: ca.SX, relation: str, right: ca.SX, kind: str, place: str
) -> tuple[Constraint, ca.SX]:
    if left.op() in _TRUTHS or right.op() in _TRUTHS:
        raise FimError(f"{place} compares the truth of a comparison, which is only 0 or 1. {TWO_SIDED_ADVICE}")
    if left.is_constant() and right.is_constant():
        raise FimError(f"{place} chains two numbers, so one of its sides faces the wrong way. {TWO_SIDED_ADVICE}")
    if left.is_constant():
        left, relation, right = right, {"<=": ">=", ">=": "<=", "==": "=="}[relation], left
    if not right.is_constant():
        if kind == INTEGRAL:
            raise FimError(f"{place} must have a number on one side: `u**2 <= 3` limits the integral of u**2 to 3.")
        left, right = left - right, ca.SX(0)
    if not np.isfinite(bound := float(right)):
        raise FimError(f"{place} has the limit {bound}. Give a finite one, or leave the constraint out.")
    return Constraint(kind, _name(model, left) or place, relation, bound), left


def _name(model: Model, quantity: ca.SX) -> str | None:
    """Its formula if that is short, or else the output that has its value at an arbitrary point."""
    text = str(quantity) if ca.n_nodes(quantity) < _LONGEST_NAME else "@"
    if "@" not in text and len(text) <= _LONGEST_NAME:
        return text
    symbols, generator = named_symbols(model), np.random.default_rng(0)
    point = [generator.uniform(0.5, 1.0, group.numel()) for group in symbols]
    value = float(ca.Function("quantity", symbols, [quantity])(*point))
    with contextlib.suppress(RuntimeError):  # An output that calls the user's code may refuse the point.
        outputs = zip(model.output_names, model.output(*point).full().ravel(), strict=True)
        return next((name for name, output in outputs if abs(output - value) < 1e-12 * abs(value)), None)
    return None
