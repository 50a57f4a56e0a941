"""Reading users' comparisons, such as `v <= 0.12`, as constraints on a quantity."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.control.terms.windows import unwrapped
from casadi_fim.dynamics.expressions import entries
from casadi_fim.dynamics.model import Model, constant_names, derived, function_of
from casadi_fim.errors import FimError

ALL_ALONG, AT_THE_END, INTEGRAL = "all along", "at the end", "integral"
AT, DURING = "at", "during"
_LONGEST_NAME = 60
_SHORTEST_WINDOW = 1e-8  # Of the duration. A shorter one is an instant.
_TWO_SIDED = "Write a two-sided limit as `low <= (v <= high)`, or as the two constraints `[low <= v, v <= high]`."
_ORDERINGS = (ca.OP_LE, ca.OP_LT)
_TRUTHS = (*_ORDERINGS, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


@dataclass(frozen=True)
class Constraint:
    """`quantity` `relation` `bound`, where the relation is "<=", ">=" or "==".

    `kind` says when it applies. `times` holds the time of an `At`, or the start and the end of a `During`.
    """

    kind: str
    quantity: str
    relation: str
    bound: float
    times: tuple[float, ...] = field(default=(), kw_only=True)

    @property
    def is_path(self) -> bool:
        return self.kind in (ALL_ALONG, DURING)

    @property
    def sign(self) -> float:
        """Times this, the quantity less the bound has to be zero or less."""
        return -1.0 if self.relation == ">=" else 1.0

    def __str__(self) -> str:
        comparison = f"{self.quantity} {self.relation} {self.bound:g}"
        if self.times:
            when = "at t = {:g}" if self.kind == AT else "from t = {:g} to {:g}"
            return f"{comparison} {when.format(*self.times)}"
        return f"integral of {comparison}" if self.kind == INTEGRAL else f"{comparison} {self.kind}"


class Limit(NamedTuple):
    """A constraint with its quantity, in the symbols of `named_symbols`. One all along may be on an `input` alone."""

    constraint: Constraint
    quantity: ca.SX
    input: int | None


class Group(NamedTuple):
    bound: float
    is_path: bool
    is_equality: bool
    is_hinge: bool


class Groups:
    """Arrays over every constraint of every experiment, and then a target. Each is one group of the QP's rows.

    An experiment has `each` of them, of which the first `paths` have rows in every cell. `bounds` are signed. A cost's
    hinge is never broken, only paid for. A path constraint `may_be_hard` unless it is one.
    The same figures are `listed` one by one, since for a handful of numbers Python is quicker than NumPy.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        sources: Sequence[int | None],
        experiments: int,
        target: Constraint | None,
    ) -> None:
        self.each, self.paths = len(constraints), sum(constraint.is_path for constraint in constraints)
        self.integrals = sum(constraint.kind == INTEGRAL for constraint in constraints)
        listed = [*constraints] * experiments + ([] if target is None else [target])
        self.count, self.has_hinges = len(listed), None in sources
        self.is_equality = np.array([each.relation == "==" for each in listed], bool)
        self.is_path = np.array([each.is_path for each in listed], bool)
        self.is_hinge = np.array([source is None for source in sources] * experiments + [False], bool)[: self.count]
        self.may_be_hard = self.is_path & ~self.is_hinge
        self.bounds = np.array([each.sign * each.bound for each in listed], float)
        self.path_bounds = self.bounds[: self.paths]
        arrays = (self.bounds, self.is_path, self.is_equality, self.is_hinge)
        self.listed = [Group(*entries) for entries in zip(*(array.tolist() for array in arrays), strict=True)]

    def of_run(self, index: int) -> slice:
        return slice(index * self.each, (index + 1) * self.each)


def read_constraints(
    model: Model, given: Any, kind: str, name: str, duration: float, notices: list[str]
) -> list[Limit]:
    """One that an infinite side makes void is left out. `duration` is the shortest run's. Adds to `notices`."""
    found = []
    for index, entry in enumerate(entries(given)):
        times, what = unwrapped(entry, duration, place := f"{name}[{index}]")
        if times and kind != ALL_ALONG:
            raise FimError(f"{place} is an At or a During, which belongs in `constraints`.")
        own = kind if not times else AT if len(times) == 1 else DURING
        for part in entries(what) if times else [what]:
            if not isinstance(part, ca.SX | ca.MX):
                raise FimError(f"{place} must compare CasADi expressions, as in `v <= 0.12`, but is {part!r:.80}.")
            for comparison in function_of(model, part, place)(*named_symbols(model)).nonzeros():
                sides = _comparisons(ca.SX(comparison), own, place, notices)
                found += [_limit(model, *parts, own, times, duration, place) for parts in sides]
    return [limit for limit in found if np.isfinite(limit.constraint.bound)]


def named_symbols(model: Model) -> list[ca.SX]:
    """(t, x, u, c) as SX symbols under the user's names, so that quantities print as they were written."""

    def build() -> list[ca.SX]:
        groups = (("t",), model.state_names, model.input_names, constant_names(model))
        return [ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names)) for names in groups]

    return derived(model, "named symbols", build)


def _comparisons(expression: ca.SX, kind: str, place: str, notices: list[str]) -> Iterator[tuple[ca.SX, str, ca.SX]]:
    if expression.is_constant():  # CasADi has settled it already.
        if expression.is_zero():
            raise FimError(f"{place} can never hold, whatever the input. Check its two sides.")
        notices.append(
            f"{place} always holds, as CasADi has simplified it, so it limits nothing. If it has two sides, write them "
            "as two constraints."
        )
    elif expression.is_op(ca.OP_AND):
        yield from _comparisons(expression.dep(0), kind, place, notices)
        yield from _comparisons(expression.dep(1), kind, place, notices)
    elif expression.is_op(ca.OP_EQ):
        if kind in (ALL_ALONG, DURING):
            raise FimError(
                f"{place} is an equality, which can hold at the end or At a time, but not all along. Give it a band."
            )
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


def _limit(
    model: Model,
    left: ca.SX,
    relation: str,
    right: ca.SX,
    kind: str,
    times: tuple[float, ...],
    duration: float,
    place: str,
) -> Limit:
    if left.op() in _TRUTHS or right.op() in _TRUTHS:
        raise FimError(f"{place} compares the truth of a comparison, which is only 0 or 1. {_TWO_SIDED}")
    if left.is_constant() and right.is_constant():
        raise FimError(f"{place} chains two numbers, so one of its sides faces the wrong way. {_TWO_SIDED}")
    if left.is_constant():
        left, relation, right = right, {"<=": ">=", ">=": "<=", "==": "=="}[relation], left
    if not right.is_constant():
        if kind == INTEGRAL:
            raise FimError(f"{place} must have a number on one side: `u**2 <= 3` limits the integral of u**2 to 3.")
        left, right = left - right, ca.SX(0)
    if np.isinf(bound := float(right)) and relation != ("<=" if bound > 0 else ">="):
        raise FimError(f"{place} has the limit {bound}, which nothing can meet. Give a finite one.")
    if kind == DURING and times[1] - times[0] < _SHORTEST_WINDOW * duration:
        kind, times = AT, times[:1]
    holds = (
        ca.which_depends(left, named_symbols(model)[2], 1, False) if kind == ALL_ALONG and left.is_symbolic() else []
    )
    constraint = Constraint(kind, _name(model, left) or place, relation, bound, times=times)
    return Limit(constraint, left, holds.index(True) if any(holds) else None)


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
