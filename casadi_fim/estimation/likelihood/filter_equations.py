"""A continuous-discrete extended Kalman filter, with its derivatives in the unknowns, as one compiled pass.

Its mean m stacks the model's state and, for each output that drifts, an Ornstein-Uhlenbeck process of unit variance.
With f the mean's rate, Q the disturbances' intensity, h the outputs and R their white noise, all taken at the mean:

    between samples      m' = f      P' = A P + P A' + Q      A = df/dm
    for each output      e = h - y      S = c P c' + R      m -= P c' e / S      P -= P c' c P / S      c = dh/dm

The errors e are independent with the variances S, which gives the likelihood: exactly for a linear model, and to first
order in the disturbances otherwise. The pass carries w = (m, P) and dw/dq, less the entries that are always zero.
"""

from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import measurement_of, rate_of
from casadi_fim.dynamics.model import Model, fresh_symbols
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.likelihood.observations import is_correlated
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.values.arrays import Mask


class FilterEquations:
    """An event's data is y, whether each was measured, and each one's own variance or 0. Where the white noise is
    `correlated`, the rows of the matrix that whitens it follow.

    `present` is a (1 + unknowns, entries of w) mask of what the pass carries, and `pairs` are P's entries in w.
    `forecast` gives, from the pass as it meets an event: e, S, h and its variance; then the derivatives of e, S and h.
    `response` gives the matrices of a `Response` from the same.
    """

    def __init__(self, model: Model, order: int, free_initial_state: bool) -> None:
        self._noise = noise = noise_of(model)
        t, self._x, u, c = self._point = fresh_symbols(model)
        n, outputs, drifting = self._x.numel(), len(model.output_names), np.flatnonzero(noise.drifting).tolist()
        self._parameters = c[: len(model.parameter_names), 0]
        self.unknowns: int = (self._parameters.numel() + n * free_initial_state) * order
        self.correlated = is_correlated(noise.constant)
        data = ca.SX.sym("data", outputs * (3 + outputs * self.correlated))

        drifts, times = ca.SX.sym("drift", len(drifting)), noise.drift_time(*self._point)[drifting, 0]
        self._mean = mean = ca.vertcat(self._x, drifts)
        rate = ca.vertcat(rate_of(model, self._point, order > 0), -drifts / times)
        intensity = ca.sparsify(ca.diag(ca.vertcat(noise.process(*self._point) ** 2, 2 / times)))
        expected, self._variances = measurement_of(model, self._point, order > 0)
        expected[drifting, 0] += noise.drift(*self._point)[drifting, 0] * drifts
        slopes, shown = ca.jacobian(rate, mean), ca.jacobian(expected, mean)
        self.means: int = mean.numel()
        self.pairs = np.nonzero(np.triu(_uncertain(slopes, intensity, shown, self.correlated)))
        entries = ca.SX.sym("P", len(self.pairs[0]))
        self._covariance = ca.SX(self.means, self.means)
        for k, (i, j) in enumerate(zip(*self.pairs, strict=True)):
            self._covariance[i, j] = self._covariance[j, i] = entries[k]
        self._w = ca.vertcat(mean, entries)

        spread = slopes @ self._covariance
        rate = self._stacked(rate, spread + spread.T + intensity)
        updated, errors, variances, alone = self._update(expected, shown, data)
        self.present = self._reached(ca.vertcat(rate + updated))
        columns, rows = np.nonzero(self.present[1:])
        pattern = ca.Sparsity.triplet(self._w.numel(), self.unknowns, rows.tolist(), columns.tolist())
        self._slopes = ca.SX.sym("dw", pattern)
        self._state = y = self._packed(self._w, self._slopes)
        self.kernel = Kernel(
            t,
            y,
            u,
            c,
            self._packed(rate, self._derivative(rate)),
            (self._w.numel(), self.present),
            event=(data, self._packed(updated, self._guarded_derivative(updated))),
            across=self._across,
        )
        unit = ca.SX.eye(self.means)
        moved = [ca.jtimes(value, mean, unit) for value in (errors, updated[: self.means])]
        response = [
            slopes,
            ca.jacobian(rate[: self.means], ca.vertcat(u, self._parameters)),
            ca.diag(1 / ca.sqrt(variances)) @ moved[0],
            moved[1],
        ]
        self.response = Batch([t, y, u, c, data], [matrix.T for matrix in response])
        derivatives = [self._guarded_derivative(value).T for value in (errors, variances, expected)]
        self.forecast = Batch([t, y, u, c, data], [errors, variances, expected, alone, *derivatives])

    def _update(self, expected: ca.SX, shown: ca.SX, data: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """One output after another, all linearised at the mean before the first."""
        count, covariance = expected.numel(), self._covariance
        values, seen, own = (data[k * count : (k + 1) * count] for k in range(3))
        white = ca.if_else(own > 0, own, self._variances)
        alone = ca.diag(shown @ covariance @ shown.T) + white
        # What was not measured may be NaN, which a product with zero would keep.
        misses = ca.if_else(seen, expected - values, 0)
        shown = ca.vertcat(*(ca.if_else(seen[j], shown[j, :], ca.SX(1, self.means)) for j in range(count)))
        if self.correlated:
            whitening = ca.reshape(data[3 * count :], count, count).T
            misses, shown, white = whitening @ misses, whitening @ shown, ca.SX.ones(count)
        shift, errors, variances = ca.SX(self.means, 1), [], []
        for j in range(count):
            along = covariance @ shown[j, :].T
            errors.append(misses[j] + shown[j, :] @ shift)
            variances.append(ca.if_else(seen[j], shown[j, :] @ along + white[j], 1))
            gain = along / variances[-1]
            shift, covariance = shift - gain * errors[-1], covariance - gain @ along.T
        return self._stacked(self._mean + shift, covariance), ca.vertcat(*errors), ca.vertcat(*variances), alone

    def _across(self, crossing: Any) -> tuple[ca.SX, ca.SX]:
        """At a switch P follows the saltation matrix, and the derivatives get their jump."""
        n = self._x.numel()
        saltation = ca.diagcat(ca.jacobian(crossing.carried(self._x), self._x), ca.SX.eye(self.means - n))
        reset = self._stacked(self._mean, saltation @ self._covariance @ saltation.T)
        return self._state[n:], self._packed(reset, self._derivative(crossing.carried(self._w, reset)))[n:]

    def _stacked(self, mean: ca.SX, covariance: ca.SX) -> ca.SX:
        return ca.vertcat(mean, *(covariance[i, j] for i, j in zip(*self.pairs, strict=True)))

    def _packed(self, value: ca.SX, derivative: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(value, ca.vec(derivative)))[np.flatnonzero(self.present).tolist(), 0]

    def _reached(self, change: ca.SX) -> Mask:
        """A start or a dose may hold any unknown, so the state's own derivatives are all there."""
        reached = np.zeros((self._w.numel(), self.unknowns), bool)
        if self.unknowns:
            reached[:, : self._parameters.numel()] = _pattern(ca.jacobian_sparsity(change, self._parameters))
        reached[: self._x.numel()], links = True, _pattern(ca.jacobian_sparsity(change, self._w))
        while ((grown := reached | links @ reached) != reached).any():
            reached = grown
        return np.vstack([np.ones(len(reached), bool), reached.T])

    @property
    def _directions(self) -> tuple[ca.SX, ca.SX]:
        unit = ca.sparsify(ca.DM(np.eye(self._parameters.numel(), self.unknowns)))
        return ca.vertcat(self._w, self._parameters), ca.vertcat(self._slopes, ca.SX(unit))

    def _derivative(self, value: ca.SX) -> ca.SX:
        arguments, directions = self._directions
        return ca.jacobian(value, arguments) @ directions if self.unknowns else ca.SX(value.numel(), 0)

    def _guarded_derivative(self, value: ca.SX) -> ca.SX:
        """Only forward differentiation keeps the NaN of a branch that is not taken out of the result."""
        return ca.jtimes(value, *self._directions) if self.unknowns else ca.SX(value.numel(), 0)


def _pattern(sparsity: ca.Sparsity) -> Mask:
    return ca.DM(sparsity, 1).full() > 0


def _uncertain(slopes: ca.SX, intensity: ca.SX, shown: ca.SX, correlated: bool) -> Mask:
    """The entries of P that can become other than zero."""
    links, held, rows = (_pattern(matrix.sparsity()) for matrix in (slopes, intensity, shown))
    rows = np.atleast_2d(rows.any(axis=0)) if correlated else rows
    while ((grown := held | links @ held | held @ links.T | (held @ rows.T) @ (rows @ held)) != held).any():
        held = grown
    return held
