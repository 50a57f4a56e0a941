"""What a design is to make precise: parameters, or predictions that are expressions in them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, fresh_symbols, function_of
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array

InterestLike: TypeAlias = str | int | ca.SX | ca.MX | Sequence[str | int | ca.SX | ca.MX] | Mapping[str, ca.SX | ca.MX]
_LONGEST_NAME = 40


class Prediction(NamedTuple):
    """An expression of interest at the nominal parameters, and its gradient in them."""

    name: str
    value: float
    gradient: Array


class Interest:
    """`places` has each quantity's place among the parameters, or None for a prediction."""

    def __init__(self, model: Model, given: Any) -> None:
        p = ca.SX.sym("p", len(model.parameter_names))
        if given is None:
            given = list(range(p.numel()))
        named = given.items() if isinstance(given, Mapping) else [(None, entry) for entry in _listed(given)]
        found: dict[str, tuple[int | None, ca.SX]] = {}
        for label, entry in named:
            parts = _quantities(model, entry, p)
            for k, quantity in enumerate(parts):
                place = (
                    next((i for i in range(p.numel()) if ca.is_equal(quantity, p[i])), None)
                    if quantity.is_symbolic()
                    else None
                )
                if place is not None and label is None:
                    found[model.parameter_names[place]] = (place, quantity)
                else:
                    name = (
                        _name(model, quantity, p, len(found))
                        if label is None
                        else f"{label}{f'_{k}' * (len(parts) > 1)}"
                    )
                    found[name] = (None, quantity)
        if not found:
            raise FimError("interest is empty; name at least one parameter, or leave it out to learn them all.")
        self.names = tuple(sorted(found, key=lambda name: (found[name][0] is None, found[name][0] or 0)))
        self.places = [found[name][0] for name in self.names]
        quantities = ca.vertcat(*(found[name][1] for name in self.names))
        self._function = ca.Function("interest", [p], [quantities, ca.jacobian(quantities, p)])

    def predictions(self, parameters: Array) -> tuple[Prediction, ...]:
        values, slopes = self._at(parameters)
        parts = zip(self.names, values.tolist(), slopes, self.places, strict=True)
        return tuple(Prediction(name, value, slope) for name, value, slope, place in parts if place is None)

    def scaled_slopes(self, parameters: Array, sizes: Array, is_relative: bool) -> Array:
        """Of the quantities over their own scales, in the parameters over their `sizes`."""
        values, slopes = self._at(parameters)
        own = np.array(
            [
                (abs(value) if is_relative else 1.0) if place is None else sizes[place]
                for value, place in zip(values, self.places, strict=True)
            ]
        )
        if not own.all():
            raise FimError(
                f"{self.names[own.argmin()]} is zero, so it has no relative error. Give scale as sizes instead."
            )
        slopes = slopes * sizes / own[:, None]
        lengths = np.linalg.norm(slopes, axis=1)
        if not lengths.all():
            raise FimError(f"interest holds {self.names[lengths.argmin()]}, which does not change with the parameters.")
        return slopes

    def _at(self, parameters: Array) -> tuple[Array, Array]:
        values, slopes = (part.full() for part in self._function(parameters))
        if len(broken := np.flatnonzero(~np.isfinite(values[:, 0] + slopes.sum(axis=1)))):
            raise FimError(
                f"interest holds {self.names[broken[0]]}, which is not finite at the parameters {parameters}."
            )
        return values[:, 0], slopes


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def _quantities(model: Model, entry: Any, p: ca.SX) -> list[ca.SX]:
    """From a name, a position or an expression."""
    names = model.parameter_names
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and 0 <= entry < len(names):
        return [p[int(entry)]]
    is_symbolic = isinstance(entry, ca.SX | ca.MX)
    if (not is_symbolic or entry.is_symbolic()) and str(entry) in names:
        return [p[names.index(str(entry))]]
    refusal = FimError(
        f"interest holds {entry!r:.60}, which is not one of the model's parameters ({', '.join(names)}), nor an "
        "expression in them alone."
    )
    if not is_symbolic:
        raise refusal
    t, x, u, c = fresh_symbols(model)
    try:
        quantities = function_of(model, entry, "interest")(t, x, u, ca.vertcat(p, c[len(names) :, :]))
    except FimError:
        raise refusal from None
    if ca.depends_on(quantities, ca.vertcat(t, x, u, c)):
        raise refusal
    return ca.vertsplit(quantities)


def _name(model: Model, quantity: ca.SX, p: ca.SX, position: int) -> str:
    named = ca.substitute(quantity, p, ca.vertcat(*map(ca.SX.sym, model.parameter_names)))
    text = str(named) if ca.n_nodes(named) < _LONGEST_NAME else "@"
    return f"interest[{position}]" if "@" in text or len(text) > _LONGEST_NAME else text
