"""Parameters whose best value is infinite, such as the rate of a lag that the data do not show.

Near infinity the outputs are about linear in 1 / p. So Gauss-Newton's step, relative to p, exceeds 1 exactly when the
best 1 / p is past zero, and that reach then grows with p. On a plateau with a minimum ahead it falls instead.
Following such a parameter only makes the model stiff, so it is held once all the rest of its way would gain little.
"""

import numpy as np

from casadi_fim.estimation.descents.descent import decrease_of, room
from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, Mask

_GROWTH = 1.3  # A factor in one step.
_LITTLE, _NO_LONGER_LITTLE = 0.1, 0.3  # In standard errors. Our choice.


class Runaway:
    """`found` marks the parameters that have been seen to run off, in this descent or in the one that it continues."""

    def __init__(self, point: Point, found: Mask | None) -> None:
        self.found = np.zeros(len(point.parameters), bool) if found is None else found.copy()
        self._values, self._reach = point.parameters, np.full(len(self.found), np.inf)

    def limited(self, model: Linearisation) -> tuple[Array, Array, Array]:
        """The least and the greatest step from this iterate, and Gauss-Newton's between them."""
        point, (lowest, highest) = model.point, room(model.point)
        now, step = point.parameters, model.step(0.0, lowest, highest)
        reach = _reach(point, step)
        has_grown = np.abs(now) > _GROWTH * np.abs(self._values)
        is_running, self._values, self._reach = has_grown & (reach > np.maximum(self._reach, 1)), now, reach
        # Of several that run off together it is enough to hold one, which leaves their ratios free.
        while (candidates := (is_running | self.found) & (reach > 1)).any():
            gains = 2 * model.decrease(step) / np.maximum(reach, 1)  # Of the rest of the way, to first order.
            candidates &= gains < decrease_of(point, 1.0) * np.where(self.found, _NO_LONGER_LITTLE, _LITTLE) ** 2
            if not candidates.any():
                break
            self.found |= candidates
            index = np.argmax(reach * candidates)
            (highest if now[index] > 0 else lowest)[index] = 0.0
            reach = _reach(point, step := model.step(0.0, lowest, highest))
        return lowest, highest, step


def _reach(point: Point, step: Array) -> Array:
    """Each parameter's relative step, where no bound stands in its way out."""
    problem, now = point.shooting.problem, point.parameters
    is_open = np.isinf(np.where(now > 0, problem.high, problem.low)) & ~problem.of_noise & (now != 0)
    return np.divide(step[: len(now)], now, out=np.zeros(len(now)), where=is_open)
