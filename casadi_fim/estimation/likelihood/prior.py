"""What was known before the fit, as expressions in the parameters that are each standard normal."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.formula import Formula, numbers_or_formula
from casadi_fim.dynamics.fisher import Information, unscaled_matrix
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.numerics.values.arrays import Array, Indices, finite_array, nonzero_sizes
from casadi_fim.numerics.values.labels import require_known

_PLANNED = (
    "prior is an Information that no fit gave, so it counts as measurements that confirmed its parameters. If its "
    "experiment was only planned, leave it out."
)


class _Informed(Protocol):
    """A fit. A design has information too, but no recordings."""

    @property
    def recordings(self) -> Sequence[Any]: ...

    @property
    def information(self) -> Information: ...


OnePrior: TypeAlias = Mapping[str, Sequence[float]] | Information | _Informed | ca.SX | ca.MX | Formula
PriorLike: TypeAlias = OnePrior | Sequence[OnePrior]


def prior_formula(given: PriorLike | None, names: tuple[str, ...]) -> Formula | None:
    """The user's prior, in the parameters with these `names`."""
    if given is None:
        return None
    symbols = ca.SX.sym("p", len(names))
    parts = given if isinstance(given, list | tuple) else [given]
    if any(isinstance(part, Information) and not getattr(part, "is_of_a_fit", False) for part in parts):
        warnings.warn(_PLANNED, FimWarning, stacklevel=4)
    rows = ca.vertcat(ca.SX(0, 1), *(_rows(part, symbols, names) for part in parts))
    return Formula(ca.Function("f", [symbols], [ca.densify(rows)]), names) if rows.numel() else None


def _rows(part: Any, symbols: ca.SX, names: tuple[str, ...]) -> ca.SX:
    def among(wanted: Sequence[str]) -> ca.SX:
        if strangers := [name for name in wanted if name not in names]:
            raise FimError(f"prior is about {strangers[0]}, but the model's parameters are {', '.join(names)}.")
        return symbols[[names.index(name) for name in wanted], 0]

    if isinstance(part, Mapping):
        require_known(keys := list(map(str, part)), names, "prior")
        pairs = np.array([_mean_and_deviation(pair, key) for key, pair in part.items()]).reshape(-1, 2)
        return (among(keys) - pairs[:, 0]) / pairs[:, 1] if keys else ca.SX(0, 1)
    if isinstance(part, ca.SX | ca.MX | Formula) and isinstance(formula := numbers_or_formula(part, "prior"), Formula):
        return formula.function(among(formula.names))
    if hasattr(part, "information") and not hasattr(part, "recordings"):
        raise FimError(
            f"prior is a {type(part).__name__}, which holds no measurements, so it would count the planned experiment "
            "as data that confirmed the nominal values. Give an earlier fit, or {name: (mean, deviation)}."
        )
    if isinstance(information := getattr(part, "information", part), Information):
        matrix = unscaled_matrix(information)
        sizes = nonzero_sizes(np.sqrt(np.diag(matrix)))
        values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
        root = (vectors * np.sqrt(values.clip(0))).T[len(values) - information.rank :] * sizes
        return ca.DM(root) @ (among(information.parameter_names) - np.asarray(information.parameters))
    raise FimError(
        "prior must be {name: (mean, deviation)}, an earlier fit or its information, an expression in the parameters "
        f"that is standard normal, or a list of those, but holds {part!r:.100}."
    )


def _mean_and_deviation(given: Any, name: str) -> Array:
    pair = finite_array(given, f"The prior of {name}")
    if pair.shape != (2,) or pair[1] <= 0:
        raise FimError(f"The prior of {name} must be (mean, deviation) with deviation > 0, but is {given!r:.100}.")
    return pair


def prior_rows(formula: Formula, places: Indices, count: int) -> ca.Function:
    """The `count` parameters of a fit -> rows of [derivatives, value].

    `places` tells where each recording's parameters stand. A row about one that differs between them holds for each.
    """
    symbols, places = ca.SX.sym("p", count), places[:, : len(formula.names)]
    holds = ca.DM(formula.function.jac_sparsity(0, 0), 1).full() > 0
    repeated = np.flatnonzero(holds[:, (places != places[0]).any(axis=0)].any(axis=1)).tolist()
    first, *others = (formula.function(symbols[own.tolist()]) for own in (places if repeated else places[:1]))
    values = ca.vertcat(first, *(rows[repeated] for rows in others))
    return ca.Function("prior", [symbols], [ca.horzcat(ca.jacobian(values, symbols), values)])
