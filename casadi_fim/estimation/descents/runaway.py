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
_LITTLE = 0.1  # In standard errors. Our choice.


class Runaway:
    """`found` marks the parameters that have been seen to run off, in this descent or in the one that it continues."""

    def __init__(self, point: Point, found: Mask | None) -> None:
        self.found = np.zeros(len(point.parameters), bool) if found is None else found.copy()
        self._sizes, self._reach = np.abs(point.parameters), np.full(len(self.found), np.inf)

    def limited(self, model: Linearisation) -> tuple[Array, Array, Array]:
        """The least and the greatest step from this iterate, and Gauss-Newton's between them."""
        point, (lowest, highest) = model.point, room(model.point)
        sizes, step = np.abs(point.parameters), model.step(0.0, lowest, highest)
        reach = _reach(point, step)
        self.found &= _GROWTH * sizes > self._sizes
        self.found |= (sizes > _GROWTH * self._sizes) & (reach > np.maximum(self._reach, 1))
        self._sizes, self._reach = sizes, reach
        # Of several that run off together it is enough to hold one, which leaves their ratios free.
        while (running := reach * self.found).max(initial=0) > 1:
            index = np.argmax(running)
            if 2 * model.decrease(step) / reach[index] > decrease_of(point, _LITTLE):  # The rest of its way.
                break
            (highest if point.parameters[index] > 0 else lowest)[index] = 0.0
            reach = _reach(point, step := model.step(0.0, lowest, highest))
        return lowest, highest, step


def _reach(point: Point, step: Array) -> Array:
    """Each parameter's relative step, where no bound stands in its way out."""
    problem, now = point.shooting.problem, point.parameters
    is_open = np.isinf(np.where(now > 0, problem.high, problem.low)) & ~problem.of_noise & (now != 0)
    return np.divide(step[: len(now)], now, out=np.zeros(len(now)), where=is_open)
