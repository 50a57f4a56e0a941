"""What a saved file holds of a model: its names, but not its equations."""

from typing import Any, NoReturn

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.stored.field import Field

_GROUPS = ("state", "input", "parameter", "setting", "output")

Names = dict[str, tuple[str, ...]]


class OtherModel(FimError):
    """A result and a model that do not belong together."""


def _no_equations(_: Model) -> NoReturn:
    raise FimError("This needs the model's equations, which a saved file does not hold. Use load(path, model).")


class ModelWithoutEquations(Model):
    """Stands in for the model of a result that was loaded without one."""

    dynamics = output = noise_covariance = _noise = property(_no_equations)

    def __init__(self, names: Names) -> None:
        self.__setstate__({f"{group}_names": names[group] for group in _GROUPS})


def names_of(model: Model) -> dict[str, tuple[str, ...]]:
    return {group: getattr(model, f"{group}_names") for group in _GROUPS}


def write_model(model: Model) -> dict[str, Any]:
    return {f"{group}_names": names for group, names in names_of(model).items()}


def read_model(field: Field, model: Model | None) -> Model:
    names = {group: field.since(2 if group == "setting" else 1, f"{group}_names", []).texts() for group in _GROUPS}
    if model is None:
        return ModelWithoutEquations(names)
    require_names(model, names, "The result")
    return model


def require_names(model: Model, names: Names, what: str) -> None:
    """`what` was made with a model that has these `names`."""
    for group, expected in names.items():
        if (given := names_of(model)[group]) != expected:
            raise OtherModel(
                f"{what} was made with a model whose {group}s are {list(expected)}, but this model's are "
                f"{list(given)}. Pass the model that it was made with."
            )
