"""Piecewise polynomials in time: the one form in which inputs, trajectories and gains are stored."""

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, finite_array

# Computed curves have quartic pieces that interpolate at these Chebyshev-Lobatto points.
NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
NODE_VALUES_TO_COEFFICIENTS = np.ascontiguousarray(np.linalg.inv(np.vander(NODES, increasing=True)))
_NO_CORNERS = np.empty(0)


class Curve:
    """A vector function of time that keeps its end values outside `breaks`.

    Piece i is the sum of `coefficients[i, k] * s**k`, where s runs from 0 to 1 between `breaks[i]` and
    `breaks[i + 1]`; `coefficients` is (pieces, order, channels). A break belongs to the piece on its right.
    `corners` are the times at which the value or the slope jumps, where an integrator has to restart.
    """

    def __init__(self, breaks: Array, coefficients: Array, corners: Array | None = None) -> None:
        self.breaks = np.ascontiguousarray(breaks, dtype=float)
        self.coefficients = np.ascontiguousarray(coefficients, dtype=float)
        self.corners = _NO_CORNERS if corners is None else corners

    @staticmethod
    def constant(values: Array, duration: float) -> "Curve":
        return Curve(np.array([0.0, duration]), np.reshape(values, (1, 1, len(values))))

    @staticmethod
    def linear(times: Array, values: Array) -> "Curve":
        return Curve(times, np.stack([values[:-1], np.diff(values, axis=0)], axis=1))

    @property
    def channels(self) -> int:
        return self.coefficients.shape[2]

    def __call__(self, t: ArrayLike) -> Array:
        """Shape (channels,) for a number, (len(t), channels) for an array."""
        times = finite_array(t, "t")
        return self.at(times.ravel()).reshape(*times.shape, self.channels)

    def at(self, times: Array) -> Array:
        """The unchecked call, for a flat array of times."""
        piece = np.searchsorted(self.breaks[1:-1], times, side="right")
        start = self.breaks[piece]
        s = np.clip((times - start) / (self.breaks[piece + 1] - start), 0.0, 1.0)[:, None]
        values = self.coefficients[piece, -1]
        for power in range(self.coefficients.shape[1] - 2, -1, -1):
            values = values * s + self.coefficients[piece, power]
        return values

    def peaks(self) -> Array:
        """About the largest magnitude of each channel: that at the breaks."""
        return np.maximum(np.abs(self.coefficients[:, 0]).max(axis=0), np.abs(self.coefficients[-1].sum(axis=0)))

    def select(self, channels: slice) -> "Curve":
        return Curve(self.breaks, self.coefficients[:, :, channels], self.corners)

    def require_cover(self, duration: float, name: str) -> None:
        if self.breaks[0] > 0 or self.breaks[-1] < duration * (1 - 1e-12):
            raise FimError(
                f"{name} is only known from t = {self.breaks[0]:g} to {self.breaks[-1]:g}, but the experiment lasts "
                f"{duration:g}. Pass the original function, or a Signal, which keeps its last value."
            )

    def __repr__(self) -> str:
        return f"<curve of {self.channels} channels from t = {self.breaks[0]:g} to {self.breaks[-1]:g}>"


def subdivide(breaks: Array, fractions: Array) -> Array:
    """The times at the given fractions of every piece, as (pieces, fractions)."""
    return breaks[:-1, None] + (breaks[1:] - breaks[:-1])[:, None] * fractions
