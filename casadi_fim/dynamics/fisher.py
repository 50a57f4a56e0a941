"""The Fisher information of an experiment."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment import Experiment, checked_parameters, input_curve
from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.dynamics.model import Model, derived, whitening
from casadi_fim.dynamics.sampler import OutputSampler
from casadi_fim.dynamics.sensitivity import ExtendedModel, extend
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.numerics.arrays import Array, Mask, named_vector, nonzero_sizes
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass, Schedule
from casadi_fim.numerics.tables import format_table
from casadi_fim.numerics.time_function import as_curve


class Information:
    """A Fisher information `matrix` for the parameters divided by `scale`, and what follows from it.

    `eigenvalues` ascend. `covariance` is the Cramer-Rao bound and `standard_errors` the root of its diagonal, for the
    scaled parameters too; they are infinite for a parameter in one of the `unidentifiable` combinations.
    """

    def __init__(self, unscaled: Array, parameter_names: tuple[str, ...], parameters: Array, scale: Array) -> None:
        self.parameter_names, self.parameters, self.scale = parameter_names, parameters, scale
        self.matrix = unscaled * np.outer(scale, scale)
        analysis = Identifiability(self.matrix)
        self.rank = analysis.rank
        self.eigenvalues = analysis.eigenvalues()
        self.covariance = analysis.covariance()
        self.standard_errors = np.sqrt(np.diag(self.covariance))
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
    model: Model, parameters: Any, experiment: Experiment, scale: Any = None, *, time_weight: Any = None
) -> Information:
    """What the experiment would teach about the parameters: a sum over its sample times, or else an integral.

    `scale` is "relative" or a size for each parameter. `time_weight`, a function of time, weights each moment.
    """
    values = checked_parameters(model, parameters, experiment)
    sizes = parameter_scale(model, values, scale)
    weight = weight_curve(time_weight, experiment.duration)
    return Information(information_matrix(model, values, experiment, weight), model.parameter_names, values, sizes)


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


def information_rate(extended: ExtendedModel) -> ca.SX:
    """The upper triangle, row by row, of Gamma' inv(Sigma) Gamma."""
    whitened = ca.sparsify(ca.DM(whitening(extended.model))) @ extended.gamma
    columns = ca.horzsplit(whitened)
    return ca.vertcat(*(whitened[:, i:].T @ column for i, column in enumerate(columns)))


def information_sizes(parameters: Array) -> Array:
    """A first guess at the size of each entry of the upper triangle."""
    sizes = 1 / nonzero_sizes(parameters)
    return np.outer(sizes, sizes)[np.triu_indices(len(sizes))]


_upper_triangle = functools.cache(np.triu_indices)


def from_triangle(triangle: Array, size: int) -> Array:
    matrix, (i, j) = np.empty((size, size)), _upper_triangle(size)
    matrix[i, j] = matrix[j, i] = triangle
    return matrix


def information_matrix(model: Model, parameters: Array, experiment: Experiment, weight: Curve) -> Array:
    """With zeros for a parameter that cancels out, such as a pendulum's mass, whose sensitivity is rounding noise."""
    matrix = _computed_matrix(model, parameters, experiment, weight)
    if not np.isfinite(matrix).all():
        raise IntegrationError("The information overflows. Check the parameter values, or shorten the experiment.")
    if (faint := faint_parameters(matrix, parameters)).any():
        # A faint effect that is real stays the same under a change that only rounding feels.
        again = _computed_matrix(model, parameters * (1 + 1e-11), experiment, weight)
        noise = faint & ~np.isclose(np.diag(again), np.diag(matrix), rtol=1e-4, atol=0)
        matrix[noise, :] = matrix[:, noise] = 0.0
    return matrix


def faint_parameters(matrix: Array, parameters: Array) -> Mask:
    """Those whose information is so small that it may be rounding noise."""
    relative = np.sqrt(np.diag(matrix).clip(0)) * np.abs(parameters)
    return (relative > 0) & (relative < 1e-8 * max(1.0, relative.max()))


def _computed_matrix(model: Model, parameters: Array, experiment: Experiment, weight: Curve) -> Array:
    if (times := experiment.sample_times) is not None:
        whitened = whitening(model) @ OutputSampler(model, experiment, times)(parameters).jacobian
        rows = (whitened * np.sqrt(weight.at(times).clip(0))[:, :, None]).reshape(-1, len(parameters))
        with np.errstate(over="ignore", invalid="ignore"):
            return rows.T @ rows
    extended = extend(model, 1)
    state, curves = extended.start(experiment, parameters), [input_curve(model, experiment), weight]
    sizes = np.r_[extended.sizes(state[: len(model.state_names)], parameters), information_sizes(parameters)]
    start = np.pad(state, (0, len(sizes) - len(state)))
    integrator = Integrator(derived(model, "information", lambda: _integral_kernel(extended)), sizes)
    task = Pass(Schedule.across(0.0, experiment.duration, curves), start, curves, parameters, TIGHT_TOLERANCE)
    return from_triangle(integrator.run(task).end[len(state) :], len(parameters))


def _integral_kernel(extended: ExtendedModel) -> Kernel:
    weight, rate = ca.SX.sym("weight"), information_rate(extended)
    y = ca.vertcat(extended.state, ca.SX.sym("integral", rate.numel()))
    channels = ca.vertcat(extended.u, weight)
    return Kernel(extended.t, y, channels, extended.p, ca.vertcat(extended.rate, weight * rate), extended.blocks)
