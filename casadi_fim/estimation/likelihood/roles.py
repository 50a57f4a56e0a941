"""Where in a model each of its parameters stands."""

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.numerics.values.arrays import Mask


def in_equations(model: Model) -> Mask:
    def find() -> Mask:
        point = fresh_symbols(model)
        return _held_by(model, ca.vertcat(model.dynamics(*point), model.output(*point)), point[3])

    return derived(model, "in equations", find)


def is_regression(model: Model) -> bool:
    """Whether the parameters stand only in the outputs, and linearly, as in a robot's inverse dynamics."""

    def find() -> bool:
        point = fresh_symbols(model)
        parameters = point[3][: len(model.parameter_names), 0]
        bends = any(ca.which_depends(noise_of(model).measured(*point), parameters, 2, True))
        return not (bends or _held_by(model, model.dynamics(*point), point[3]).any() or in_noise(model).any())

    return derived(model, "is regression", find)


def in_noise(model: Model) -> Mask:
    def find() -> Mask:
        point = fresh_symbols(model)
        return _held_by(model, _variances(model, point), point[3])

    return derived(model, "in noise", find)


def squared_in_noise(model: Model) -> Mask:
    """Those whose sign leaves the noise the same, judged at one point with no special values."""

    def find() -> Mask:
        point, generator = fresh_symbols(model), np.random.default_rng(0)
        variances = ca.Function("f", point, [_variances(model, point)])
        *others, c = (generator.uniform(0.5, 1.5, symbols.numel()) for symbols in point)
        signs = 1 - 2 * np.eye(len(model.parameter_names), len(c))
        usual = variances(*others, c).full()
        return np.array([np.allclose(variances(*others, c * s).full(), usual, 1e-12, 0, True) for s in signs], bool)

    return derived(model, "squared in noise", find)


def _variances(model: Model, point: tuple[ca.SX, ...]) -> ca.SX:
    noise = noise_of(model)
    squares = noise.drift(*point) ** 2, noise.process(*point) ** 2
    return ca.vertcat(ca.diag(noise.covariance(*point)), *squares, noise.drift_time(*point))


def _held_by(model: Model, values: ca.SX, constants: ca.SX) -> Mask:
    return np.array(ca.which_depends(values, constants, 1, False), dtype=bool)[: len(model.parameter_names)]
