"""Where a descent is, and the space that it moves in."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.merit import Score
from casadi_fim.control.projection import Feedback, Law, Motion
from casadi_fim.numerics.arrays import Array, Mask


@dataclass(frozen=True)
class Iterate:
    coefficients: Array
    motions: list[Motion]
    score: Score


class Space:
    """The laws whose feedforward lies on `basis` between `low` and `high`. `sizes` are the inputs' typical sizes."""

    def __init__(self, basis: Basis, low: Array, high: Array, sizes: Array, feedback: Feedback | None = None) -> None:
        self.basis, self.low, self.high, self.sizes, self.feedback = basis, low, high, sizes, feedback
        # The L2 inner product, lumped to a diagonal so that the nearest point within the bounds is found by clipping.
        self.metric = basis.masses[:, None] / basis.breaks[-1] / sizes**2

    def law(self, coefficients: Array) -> Law:
        return Law(self.basis.curve(coefficients), self.feedback)

    def clip(self, coefficients: Array) -> Array:
        return np.minimum(np.maximum(coefficients, self.low), self.high)

    def free(self, coefficients: Array, gradient: Array) -> Mask:
        """Whether each coefficient has room to go downhill."""
        return np.where(gradient > 0, coefficients - self.low, self.high - coefficients) > 1e-9 * self.sizes

    def on(self, basis: Basis, feedback: Feedback | None) -> "Space":
        return Space(basis, self.low, self.high, self.sizes, feedback)
