"""What a step has to lower: the cost, the barrier of the firm rows, and the price of breaking the elastic ones."""

import numpy as np

from casadi_fim.control.direction.interior import Direction
from casadi_fim.control.direction.local import Local
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.arrays import Array


class Merit:
    """About one iterate. `weights` are infinite for firm rows, whose `allowances` have been taken off `values`.

    An equality counts weight * |v|. Any other row counts -mu log(-v), continued in a straight line from where its slope
    reaches the weight.
    """

    def __init__(self, local: Local, allowances: Array, weights: Array, mu: float) -> None:
        self.local, self.allowances, self.values = local, allowances, local.values - allowances
        self.is_firm, self._is_equality = np.isinf(weights), local.rows.is_equality
        self._weights, self._knees = np.where(self.is_firm, 0.0, weights), mu / weights
        self._mu, self._slacks = mu * ~self._is_equality, np.maximum(-self.values, self._knees)
        self._priced = self._price(self.values)

    def values_of(self, iterate: Iterate) -> Array:
        return self.local.rows.values(iterate) - self.allowances

    def rise(self, cost_change: float, values: Array) -> float:
        """Infinite if a firm row is broken."""
        slacks = np.maximum(-values, self._knees)
        if not (slacks > 0).all():
            return np.inf
        return float(cost_change + self._price(values) - self._priced - self._mu @ np.log(slacks / self._slacks))

    def gain(self, direction: Direction) -> float:
        """What the model predicts for a whole step."""
        values = np.where(self.is_firm, np.minimum(direction.values, 1e-12 * self.values), direction.values)
        return -self.rise(_model_change(direction), values)

    def plain_gain(self, direction: Direction) -> float:
        """The same, without the barrier."""
        return self.penalty(self.values) - self.penalty(direction.values) - _model_change(direction)

    def penalty(self, values: Array) -> float:
        return float(self._weights @ np.where(self._is_equality, np.abs(values), values.clip(0)))

    def _price(self, values: Array) -> float:
        return float(self._weights @ np.where(self._is_equality, np.abs(values), (values + self._knees).clip(0)))


def _model_change(direction: Direction) -> float:
    """A downward curvature is not counted on, so that a gain means that the direction starts downhill."""
    return direction.slope + max(direction.curvature, 0.0) / 2
