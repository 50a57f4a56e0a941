"""What is known already, as an information matrix in the parameters' own units."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from casadi_fim.dynamics.fisher import Information, unscaled_matrix
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import Matrix
from casadi_fim.numerics.values.arrays import Array, finite_array, symmetric_matrix


class _Informed(Protocol):
    """A fit or a design."""

    @property
    def information(self) -> Information: ...


OnePrior: TypeAlias = Matrix | Information | _Informed | Mapping[str, Sequence[float]]
PriorLike: TypeAlias = OnePrior | Sequence[OnePrior]


def prior_matrix(model: Model, prior: Any) -> Array:
    """A list of numbers, or of rows of numbers, is one matrix. Any other list adds up."""
    names = model.parameter_names
    is_list = isinstance(prior, list | tuple) and not (prior and all(map(_is_number_or_row, prior)))
    parts = prior if is_list else [] if prior is None else [prior]
    return sum((_one_prior(names, part) for part in parts), np.zeros((len(names), len(names))))


def _is_number_or_row(entry: Any) -> bool:
    if isinstance(entry, Mapping | Information) or hasattr(entry, "information"):
        return False
    return (
        np.ndim(entry) < 2
        if isinstance(entry, np.ndarray) or not isinstance(entry, list | tuple)
        else not any(map(np.ndim, entry))
    )


def _one_prior(names: tuple[str, ...], prior: Any) -> Array:
    """An `Information` is matched by name, and may cover only some of the parameters."""
    if isinstance(prior, Mapping):
        own_names, own = tuple(prior), np.diag([_precision(name, given) for name, given in prior.items()])
    elif isinstance(information := getattr(prior, "information", prior), Information):
        own_names, own = information.parameter_names, np.asarray(unscaled_matrix(information))
        if hasattr(prior, "criterion"):  # A design's information is its own experiments' alone.
            own = own + prior.prior
    else:
        return symmetric_matrix(prior, "prior", names, definite=False)
    if strangers := [name for name in own_names if name not in names]:
        raise FimError(
            f"prior holds {strangers[0]!r:.60}, which is not one of the model's parameters ({', '.join(names)})."
        )
    matrix, places = np.zeros((len(names), len(names))), [names.index(name) for name in own_names]
    matrix[np.ix_(places, places)] = own
    return symmetric_matrix(matrix, "prior", len(names), definite=False)


def _precision(name: str, given: Any) -> float:
    """From itself, or from (mean, deviation) as `estimate` takes it."""
    values = finite_array(given, f"The prior of {name}").ravel()
    if len(values) != 1 and (len(values) != 2 or values[1] <= 0):
        raise FimError(f"The prior of {name} must be (mean, deviation) with deviation > 0, but is {given!r:.100}.")
    return float(values[0] if len(values) == 1 else values[1] ** -2)
