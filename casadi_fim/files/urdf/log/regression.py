"""Weighted least squares on the base parameters: the quick fit by which a log is smoothed and averaged."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.files.urdf.base_parameters import BaseParameters
from casadi_fim.files.urdf.log.smoothing import Motion
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_LEAST_SCATTER = 1e-6  # Of the largest torque. A joint that is matched exactly would otherwise take all the weight.
_LEAST_EIGENVALUE = 1e-12  # Of the scaled normal equations.


class LinearFit(NamedTuple):
    """`scatter` is each joint's residual standard deviation, for a value of unit weight."""

    parameters: Array
    scatter: Array


class Regression:
    def __init__(self, mechanism: Mechanism, base: BaseParameters) -> None:
        motion = [ca.SX.sym(name, len(mechanism.bodies)) for name in ("q", "qd", "qdd")]
        symbols, self._guess = ca.SX.sym("p", len(base.names)), base.values
        torques, arguments = mechanism.torques(base.standard(symbols), *motion), [ca.SX.sym("t"), *motion, symbols]
        self._torques = Batch(arguments, [torques])
        self._linearised = Batch(arguments, [torques, ca.jacobian(torques, symbols).T])

    def torques(self, motion: Motion, times: Array, parameters: Array) -> Array:
        return self._torques(times, *(motion(times, order) for order in range(3)), parameters)[0]

    def fit(self, motion: Motion, times: Array, measured: Array, weights: Array) -> LinearFit:
        """A weight of zero marks a gap. The joints are weighted alike at first, and then by their own scatter."""
        nominal, flat = self._linearised(times, *(motion(times, order) for order in range(3)), self._guess)
        roots = np.sqrt(weights.T)
        errors = np.where(weights > 0, measured - nominal, 0).T * roots
        regressors = flat.reshape(*measured.shape, len(self._guess)).transpose(1, 0, 2) * roots[:, :, None]
        grams, moments = regressors.mT @ regressors, np.einsum("jki,jk->ji", regressors, errors)
        least = _LEAST_SCATTER * (np.abs(measured[weights > 0]).max(initial=0) or 1.0)
        scatter, counts = np.ones(len(errors)), np.count_nonzero(weights, axis=0)
        for _ in range(2):
            normal = np.tensordot(scatter**-2, grams, 1)
            sizes = np.outer(*[nonzero_sizes(np.sqrt(np.diag(normal)))] * 2)
            inverse = np.linalg.pinv(normal / sizes, _LEAST_EIGENVALUE, hermitian=True) / sizes
            change = inverse @ (scatter**-2 @ moments)
            freedom = counts - (grams * inverse).sum(axis=(1, 2)) / scatter**2  # Less each joint's leverage.
            scatter = np.sqrt(((errors - regressors @ change) ** 2).sum(axis=1) / freedom.clip(1)).clip(least)
        return LinearFit(self._guess + change, scatter)
