"""What a step has to lower: the cost, the barrier of the firm rows, and the price of breaking the elastic ones."""

import numpy as np

from casadi_fim.control.direction.interior import Direction
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.values.arrays import Array


class Merit:
    """About one iterate. `values` are the rows', less their `allowances`; no step may take one over its `ceiling`.

    An equality counts weight * |v|. Any other row counts -mu log(-v), continued in a straight line from where its slope
    reaches the weight, which is never for an infinite one. `penalty` is what the iterate pays for broken rows.
    """

    def __init__(self, local: Local, allowances: Array, ceilings: Array, weights: Array, mu: float) -> None:
        self.local, self.allowances, self.values = local, allowances, local.values - allowances
        self._is_strict, self._is_equality, self._ceilings = np.isinf(weights), local.rows.is_equality, ceilings
        self._weights, self._knees = np.where(self._is_strict, 0.0, weights), mu / weights
        self._mu, self._slacks = mu * ~self._is_equality, np.maximum(-self.values, self._knees)
        self._priced, self.penalty = self._price(self.values, self._knees), self._price(self.values, 0.0)

    def values_of(self, iterate: Iterate) -> Array:
        return self.local.rows.values(iterate) - self.allowances

    def rise(self, cost_change: float, values: Array) -> float:
        """Infinite if a firm row is broken."""
        slacks = np.maximum(-values, self._knees)
        if not ((slacks > 0).all() and (values <= self._ceilings).all()):
            return np.inf
        barrier = -self._mu @ np.log(slacks / self._slacks)
        return float(cost_change + self._price(values, self._knees) - self._priced + barrier)

    def gain(self, direction: Direction) -> float:
        """What the model predicts for a whole step."""
        values = np.minimum(direction.values, np.where(self._is_strict, 1e-12 * self.values, self._ceilings))
        return -self.rise(_model_change(direction), values)

    def plain_gain(self, direction: Direction) -> float:
        """The same, without the barrier."""
        return self.penalty - self._price(direction.values, 0.0) - _model_change(direction)

    def _price(self, values: Array, knees: Array | float) -> float:
        return float(self._weights @ np.where(self._is_equality, np.abs(values), np.maximum(values + knees, 0.0)))


def _model_change(direction: Direction) -> float:
    """A downward curvature is not counted on, so that a gain means that the direction starts downhill."""
    return direction.slope + max(direction.curvature, 0.0) / 2
