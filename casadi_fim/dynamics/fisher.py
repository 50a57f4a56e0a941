"""The Fisher information of an experiment."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiments, experiment_list
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.dynamics.information.matrix import matrix_of
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import as_curve
from casadi_fim.numerics.values.aliases import Scale, TimeFunction, Values
from casadi_fim.numerics.values.arrays import Array, named_vector
from casadi_fim.numerics.values.labels import named
from casadi_fim.numerics.values.tables import format_table


class Information:
    """A Fisher information `matrix` for the parameters divided by `scale`, and what follows from it.

    `eigenvalues` ascend. `covariance` is the Cramer-Rao bound and `standard_errors` the root of its diagonal, for the
    scaled parameters too; they are infinite for a parameter in one of the `unidentifiable` combinations.
    They answer by name too, as in `standard_errors["k"]` and `covariance["k", "c"]`.
    """

    def __init__(self, unscaled: Array, parameter_names: tuple[str, ...], parameters: Array, scale: Array) -> None:
        self.parameter_names = names = parameter_names
        self.parameters, self.scale = named(np.asarray(parameters), names), named(np.asarray(scale), names)
        matrix = unscaled * np.outer(scale, scale)
        analysis = Identifiability(matrix)
        self.rank = analysis.rank
        self.eigenvalues = analysis.eigenvalues()
        self.matrix, self.covariance = named(matrix, names), named(analysis.covariance(), names)
        self.standard_errors = named(np.sqrt(np.diag(self.covariance)), names)
        self.unidentifiable = tuple(Identifiability(unscaled).lost_combinations(parameter_names, parameters))

    def __repr__(self) -> str:
        rows = zip(self.parameter_names, self.parameters, self.standard_errors * self.scale, strict=True)
        lines = [
            f"Information of rank {self.rank}, eigenvalues {self.eigenvalues[0]:.6g} to {self.eigenvalues[-1]:.6g}",
            format_table(["parameter", "value", "standard error"], rows),
            *(f"Not identifiable: {combination}." for combination in self.unidentifiable),
        ]
        return "\n".join(lines)


def information(
    model: Model,
    parameters: Values,
    experiment: Experiments,
    scale: Scale | None = None,
    *,
    time_weight: TimeFunction | None = None,
) -> Information:
    """What the experiment would teach about the parameters: a sum over its sample times, or else an integral.

    The information of a list of experiments adds up. `scale` is "relative" or a size for each parameter. `time_weight`,
    a function of time, weights each moment.

    It is exact for every `Noise`, what the variance tells included. Process noise is linearised about the undisturbed
    motion, and what its spread through the dynamics tells of their parameters is not counted.
    """
    setups = [Setup(model, run) for run in experiment_list(experiment)]
    values = named_vector(parameters, "parameters", model.parameter_names)
    sizes = parameter_scale(model, values, scale)
    weights = {duration: weight_curve(time_weight, duration) for duration in {setup.duration for setup in setups}}
    matrix = np.sum([matrix_of(setup, values, weights[setup.duration]) for setup in setups], axis=0)
    return Information(matrix, model.parameter_names, values, sizes)


def unscaled_matrix(information: Information) -> Array:
    """The matrix in the parameters' own units."""
    return information.matrix / np.outer(information.scale, information.scale)


def parameter_scale(model: Model, values: Array, scale: Any) -> Array:
    names = model.parameter_names
    if not names:
        raise FimError("The model has no parameters to learn about. List the unknown ones as Model(parameters=...).")
    if scale is None:
        return np.ones(len(names))
    if isinstance(scale, str) and scale != "relative":
        raise FimError(f'scale must be "relative" or a size for each parameter, but is {scale!r}.')
    sizes = np.abs(values) if isinstance(scale, str) else named_vector(scale, "scale", names)
    if (sizes <= 0).any():
        raise FimError(
            f"The scale of {names[np.argmin(sizes)]} would be {sizes.min():g}. Give scale as a positive size for each "
            "parameter."
        )
    return sizes


def weight_curve(time_weight: Any, duration: float) -> Curve:
    if time_weight is None:
        return Curve.constant(np.ones(1), duration)
    curve = as_curve(time_weight, duration, "time_weight")
    values = curve.at(np.r_[curve.breaks.clip(0, duration), np.linspace(0, duration, 200)])
    if curve.channels != 1 or values.max() <= 0 or values.min() < -1e-8 * values.max():
        raise FimError("time_weight must be one number at each time, never negative and not always zero.")
    return curve
