"""The Kalman filter that whitens drift and process noise, so that the information is again a sum over moments.

The noise's state w stacks the disturbance of x, linearised about the undisturbed motion, and a drift of unit variance
for each output: w' = A w + white noise of intensity Q, and an output's error is c w + white noise of variance r.

Mean part. With P the filter's covariance and xi its response to the outputs' sensitivity Gamma,

    S = c P c' + r      K = P c' / S      e = Gamma - c xi      P -= K S K'      xi += K e      F += e'e / S

Covariance part, for the parameters that Q, r or the drift hold. Let a stack the filter's estimate and its derivative in
each, and let Pi be the covariance of a. The innovation's derivatives are -D a, so F += D Pi D' / S + dS'dS / (2 S^2).
How the parameters change the way in which x carries a disturbance to the outputs is not counted.

When measured throughout, S is r and each update is a rate: the Kalman-Bucy filter.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.dynamics.information.sensors import Sensors, is_zero, variance_row
from casadi_fim.numerics.values.arrays import Array, Indices, Mask, nonzero_sizes

# A white variance this far below the drift's own changes nothing, but lets a repeated sample add nothing, not 0/0.
_LEAST_WHITE = 1e-12


class Moments(NamedTuple):
    """The filter's state, or a change in it."""

    covariance: ca.SX  # P
    response: ca.SX  # xi
    slopes: ca.SX  # dP/dp for each of the noise's parameters, side by side
    spread: ca.SX  # Pi

    def __add__(self, other: "Moments") -> "Moments":  # type: ignore[override]
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))


class NoiseFilter:
    """`state` holds the entries of the moments that can differ from zero, each symmetric pair once."""

    def __init__(self, sensors: Sensors, outputs: list[int], sampled: bool) -> None:
        self._sensors, self._outputs, self._sampled = sensors, outputs, sampled
        extended, noise = sensors.extended, sensors.noise
        n, count = extended.x.numel(), len(noise.white)
        white = sensors.variance + _LEAST_WHITE * ca.sparsify(ca.DM(~noise.white * 1.0)) * sensors.drift**2
        # The noise's sizes stand as symbols, so that derivatives go through them alone.
        sizes = ca.densify(ca.vertcat(white, sensors.drift, sensors.drift_time, sensors.process))
        parts = [size if size.is_constant() else ca.SX.sym("size") for size in ca.vertsplit(sizes)]
        varying = [k for k, part in enumerate(parts) if part.is_symbolic()]
        self._sizes, values = ca.vertcat(ca.SX(0, 1), *(parts[k] for k in varying)), sizes[varying, 0]
        slopes = extended.total_derivative(values)
        self._noisy = [i for i in range(extended.unknowns) if not is_zero(slopes[:, i])]
        self._size_slopes = slopes[:, self._noisy]
        self._white, drift, time, process = ca.vertsplit(
            ca.vertcat(*parts), [0, count, 2 * count, 3 * count, len(parts)]
        )

        drifts = np.zeros(count)
        drifts[outputs] = noise.drifting[outputs]
        motion = ca.jacobian(extended.rate[:n], extended.x) if noise.disturbed.any() else ca.SX(n, n)
        self._a = ca.sparsify(ca.diagcat(motion, ca.diag(-drifts / time)))
        self._q = ca.sparsify(ca.diag(ca.vertcat(process**2, 2 * drifts / time)))
        self._c = ca.sparsify(ca.horzcat(ca.jacobian(sensors.measured, extended.x), ca.diag(drift)))

        m, j = n + count, len(self._noisy)
        self._shapes = [(m, m), (m, extended.unknowns), (m, m * j), (m * (j + 1), m * (j + 1))]
        self._places = self._distinct_places(m, j)
        start = np.zeros(len(self._places))
        start[np.arange(n, m) * (m + 1)] = drifts
        self._held: Mask = start > 0
        while True:
            self.state = ca.SX.sym("filter", int(self._held.sum()))
            rate, jump, rows, remainder = self._equations(self._moments(self.state))
            reached = self._held.copy()
            reached[self._places[ca.sparsify(_flat(rate)).row() + ca.sparsify(_flat(jump)).row()]] = True
            if (reached == self._held).all():
                break
            self._held = reached
        self.start = start[self._held]
        results = [self._packed(rate), self._packed(jump), rows, remainder]
        self.rate, self.jump, self.rows, remainder = ca.substitute(results, [self._sizes], [values])
        self.remainder = remainder if self._noisy else None

    def _distinct_places(self, m: int, j: int) -> Indices:
        """For each entry of the flattened moments, the first one that symmetry makes equal to it."""
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        p, xi, slopes, spread = np.split(np.arange(ends[-1]), ends[:-1])
        squares = [p.reshape(1, m, m), slopes.reshape(j, m, m), spread.reshape(1, *self._shapes[3])]
        p, slopes, spread = (np.minimum(square, square.transpose(0, 2, 1)).ravel() for square in squares)
        return np.concatenate([p, xi, slopes, spread])

    def _moments(self, state: ca.SX) -> Moments:
        filled = np.flatnonzero(self._held[self._places])
        entries = state[(self._held.cumsum() - 1)[self._places[filled]].tolist(), 0]
        flat = ca.SX(ca.Sparsity.triplet(len(self._places), 1, filled.tolist(), [0] * len(filled)), entries)
        parts = ca.vertsplit(flat, np.cumsum([0, *(rows * columns for rows, columns in self._shapes)]).tolist())
        return Moments(*map(ca.reshape, parts, self._shapes))

    def _packed(self, moments: Moments) -> ca.SX:
        return ca.densify(_flat(moments)[np.flatnonzero(self._held).tolist(), 0])

    def _equations(self, now: Moments) -> tuple[Moments, Moments, ca.SX, ca.SX]:
        """The rate, the state after a sample, the rows and the remainder."""
        count = self._sensors.extended.unknowns
        rate, rows, remainder = self._spreading(now), [], ca.SX(count, count)
        for output in self._outputs:  # Their white noises are independent, so a sample takes them one at a time.
            change, own_rows, own_remainder = self._measuring(now, output)
            rate, now = (rate, now + change) if self._sampled else (rate + change, now)
            rows.append(own_rows)
            if self._noisy:
                remainder[self._noisy, self._noisy] += own_remainder
        return rate, now, ca.vertcat(*rows), remainder

    def _slopes(self, value: ca.SX) -> list[ca.SX]:
        """Of an expression in the noise's sizes, in each of its parameters."""
        slopes = ca.jacobian(ca.vec(value), self._sizes) @ self._size_slopes if self._noisy else ca.SX(0, 0)
        return [ca.sparsify(ca.reshape(slopes[:, i], value.shape)) for i in range(len(self._noisy))]

    def _each_slope(self, now: Moments) -> list[ca.SX]:
        return ca.horzsplit(now.slopes, self._a.size1()) if self._noisy else []

    def _stacked(self, matrix: ca.SX, slopes: list[ca.SX]) -> ca.SX:
        """The derivatives of (matrix times the estimate), as a map of a."""
        return ca.horzcat(ca.vertcat(ca.SX(0, matrix.size2()), *slopes), ca.kron(ca.DM.eye(len(slopes)), matrix))

    def _spreading(self, now: Moments) -> Moments:
        a, p, m = self._a, now.covariance, self._a.size1()
        a_slopes = self._slopes(a)
        parts = zip(a_slopes, self._each_slope(now), self._slopes(self._q), strict=True)
        slopes = [_twice(a @ dp + da @ p) + dq for da, dp, dq in parts]
        whole = ca.vertcat(ca.horzcat(a, ca.SX(m, m * len(slopes))), self._stacked(a, a_slopes))
        return Moments(_twice(a @ p) + self._q, a @ now.response, _beside(m, slopes), _twice(whole @ now.spread))

    def _measuring(self, now: Moments, output: int) -> tuple[Moments, ca.SX, ca.SX]:
        """The change in the state, the rows and the remainder that one output gives."""
        c, p, r, m = self._c[output, :], now.covariance, self._white[output], self._a.size1()
        shared = p @ c.T
        variance = r + c @ shared if self._sampled else r
        gain, error = shared / variance, self._sensors.gamma[output, :] - c @ now.response
        change = Moments(-gain @ shared.T, gain @ error, ca.SX(*self._shapes[2]), ca.SX(*self._shapes[3]))
        if not self._noisy:
            return change, error / ca.sqrt(variance), ca.SX(0, 0)

        c_slopes, gains, slopes, told = self._slopes(c), [gain], [], ca.SX(1, error.size2())
        for i, dc, dp, dr in zip(self._noisy, c_slopes, self._each_slope(now), self._slopes(r), strict=True):
            d_shared = dp @ c.T + p @ dc.T
            told[i] = d_variance = dr + dc @ shared + c @ d_shared if self._sampled else dr
            gains.append((d_shared - gain * d_variance) / variance)
            slopes.append(-gains[-1] @ shared.T - gain @ d_shared.T)
        d, kick = self._stacked(c, c_slopes), ca.vertcat(*gains)
        feedback = ca.vertcat(ca.SX(m, len(slopes)), ca.kron(ca.DM.eye(len(slopes)), gain))
        seen = d @ now.spread
        spread = kick @ kick.T * variance - _twice(feedback @ seen)
        if self._sampled:
            spread += feedback @ (seen @ d.T) @ feedback.T
        rows = ca.vertcat(error / ca.sqrt(variance), variance_row(variance, told))
        return change._replace(slopes=_beside(m, slopes), spread=spread), rows, seen @ d.T / variance

    def carried(self, state: ca.SX, saltation: ca.SX) -> ca.SX:
        """The `state` after a switch at which a disturbance of x is multiplied by `saltation`."""
        now, m = self._moments(state), self._a.size1()
        s = ca.diagcat(saltation, ca.DM.eye(m - saltation.size1()))
        slopes, whole = [s @ dp @ s.T for dp in self._each_slope(now)], ca.kron(ca.DM.eye(len(self._noisy) + 1), s)
        moved = Moments(s @ now.covariance @ s.T, s @ now.response, _beside(m, slopes), whole @ now.spread @ whole.T)
        return self._packed(moved)

    def sizes(self, x: Array, constants: Array) -> Array:
        """A first guess at the size of each entry of `state`."""
        w = np.r_[nonzero_sizes(x), np.ones(self._a.size1() - len(x))]
        per = 1 / nonzero_sizes(constants[: self._sensors.extended.unknowns])
        a = np.kron(np.r_[1.0, per[self._noisy]], w)
        return np.r_[np.kron(w, w), np.kron(per, w), np.kron(a[len(w) :], w), np.kron(a, a)][self._held]


def _flat(moments: Moments) -> ca.SX:
    return ca.vertcat(*map(ca.vec, moments))


def _twice(matrix: ca.SX) -> ca.SX:
    return matrix + matrix.T


def _beside(rows: int, matrices: list[ca.SX]) -> ca.SX:
    return ca.horzcat(ca.SX(rows, 0), *matrices)
