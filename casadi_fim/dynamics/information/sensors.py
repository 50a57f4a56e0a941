"""What each output shows of the parameters, and its rows of the information where they need no filter."""

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import measurement_of
from casadi_fim.dynamics.model import whitening
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sensitivity import ExtendedModel
from casadi_fim.errors import FimError


class Sensors:
    """SX expressions in the extended model's symbols, for outputs mixed so that their white noises are independent."""

    def __init__(self, extended: ExtendedModel) -> None:
        self.extended, self.noise = extended, noise_of(extended.model)
        point = (extended.t, extended.x, extended.u, extended.p)
        self.measured, self.variance = measurement_of(extended.model, point)
        self.gamma = extended.total_derivative(self.measured) if self.noise.log.any() else extended.gamma
        if self.noise.constant is not None:
            mixing = ca.sparsify(ca.DM(whitening(extended.model)))
            self.measured, self.gamma = mixing @ self.measured, mixing @ self.gamma
            self.variance = ca.SX.ones(self.variance.shape)
        self.drift, self.drift_time = self.noise.drift(*point), self.noise.drift_time(*point)
        self.process = self.noise.process(*point)

    def white_rows(self, outputs: list[int]) -> ca.SX:
        means = [self.gamma[k, :] / ca.sqrt(self.variance[k]) for k in outputs]
        slopes = self.extended.total_derivative(self.variance)
        variances = [variance_row(self.variance[k], slopes[k, :]) for k in outputs]
        return ca.vertcat(ca.SX(0, self.extended.unknowns), *means, *variances)

    def pure_drift_rows(self, outputs: list[int]) -> tuple[ca.SX, ca.SX]:
        """At the start and throughout, for a drift with no white part. With s = Gamma / drift and its time tau,

        F = s(0)'s(0) + the integral of (tau / 2) (ds/dt + s / tau)' (ds/dt + s / tau).
        """
        extended, time = self.extended, self.drift_time[outputs]
        shown = ca.diag(1 / self.drift[outputs]) @ self.gamma[outputs, :]
        causes = {
            "the model has process noise": self.noise.disturbed.any(),
            "the output's sensitivity follows the input directly": ca.depends_on(shown, extended.u),
            "the drift depends on the parameters": not is_zero(
                extended.total_derivative(ca.vertcat(self.drift[outputs], time))
            ),
        }
        if found := [cause for cause, holds in causes.items() if holds]:
            raise FimError(
                f"A drift with no white part cannot be measured throughout when {found[0]}: the information may then "
                "be infinite. Give the Noise a deviation, or the experiment sample_times."
            )
        moving, rates = ca.vertcat(extended.t, extended.state), ca.vertcat(1, extended.rate)
        slope = ca.reshape(ca.jtimes(ca.vec(shown), moving, rates), shown.shape)
        return shown, ca.diag(ca.sqrt(time / 2)) @ (slope + ca.diag(1 / time) @ shown)


def variance_row(variance: ca.SX, slopes: ca.SX) -> ca.SX:
    """What a Gaussian's variance tells of the parameters in which it has these slopes: no row if they are zero."""
    return ca.SX(0, slopes.size2()) if is_zero(slopes) else slopes / (np.sqrt(2) * variance)


def is_zero(matrix: ca.SX) -> bool:
    return not ca.sparsify(matrix).nnz()
