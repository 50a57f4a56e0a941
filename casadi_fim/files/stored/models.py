"""What a saved file holds of a model: its names and its noise, but not its equations."""

from typing import Any, NoReturn

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.stored.field import Field

_GROUPS = ("state", "input", "parameter", "output")


class OtherModel(FimError):
    """A result and a model that do not belong together."""


def _no_equations(_: Model) -> NoReturn:
    raise FimError("This needs the model's equations, which a saved file does not hold. Use load(path, model).")


class ModelWithoutEquations(Model):
    """Stands in for the model of a result that was loaded without one."""

    dynamics = output = property(_no_equations)

    def __init__(self, field: Field) -> None:
        names = {f"{group}_names": field[f"{group}s"].texts() for group in _GROUPS}
        size = len(names["output_names"])
        noise = field["noise_covariance"].unless_null(lambda matrix: matrix.array(size, size))
        self.__setstate__({**names, "noise_covariance": noise})


def write_model(model: Model) -> dict[str, Any]:
    names = {f"{group}s": getattr(model, f"{group}_names") for group in _GROUPS}
    return {**names, "noise_covariance": model.noise_covariance}


def read_model(field: Field, model: Model | None) -> Model:
    saved = ModelWithoutEquations(field)
    if model is None:
        return saved
    require_same_names(model, saved, "The result")
    return model


def require_same_names(model: Model, original: Model, what: str) -> None:
    """`what` was made with the `original` model."""
    for group in _GROUPS:
        given, expected = (getattr(each, f"{group}_names") for each in (model, original))
        if given != expected:
            raise OtherModel(
                f"{what} was made with a model whose {group}s are {list(expected)}, but this model's are "
                f"{list(given)}. Pass the model that it was made with."
            )
