"""An information matrix in a saved file, with what followed from it when it was computed."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.fisher import Information
from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.numerics.values.labels import named


def write_information(information: Information) -> dict[str, Any]:
    return fields_of(information, "parameters scale matrix rank eigenvalues covariance unidentifiable")


def read_information(field: Field, names: tuple[str, ...]) -> Information:
    """Nothing is computed again, so a later release shows the figures that this one did."""
    count = len(names)
    covariance = field["covariance"].covariance(count)
    if ((scale := field["scale"].array(count)) <= 0).any():
        raise field["scale"].must_be("positive")
    information = Information.__new__(Information)
    vars(information).update(
        parameter_names=names,
        parameters=field["parameters"].array(count),
        scale=scale,
        matrix=field["matrix"].array(count, count),
        rank=field["rank"].count(count + 1),
        eigenvalues=field["eigenvalues"].array(count),
        covariance=covariance,
        standard_errors=np.sqrt(np.diag(covariance)),
        unidentifiable=field["unidentifiable"].texts(),
    )
    for name in ("parameters", "scale", "matrix", "covariance", "standard_errors"):
        setattr(information, name, named(getattr(information, name), names))
    return information
