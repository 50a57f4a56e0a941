"""What crossing a switch does to derivatives.

A neighbouring motion meets the switch a time `delta` later. Carrying it there under the old rate, and back under the
new one, is a map that leaves the motion itself alone. Its derivatives in the unknowns are the sensitivities' jump.
"""

from collections.abc import Callable

import casadi as ca


class Crossing:
    """Expressions in a kernel's symbols, for the instant at which `level` passes `threshold`.

    `given` stacks the symbols that are known functions of time, and `given_rates` their derivatives. `before` and
    `after` are the rates of `y` on the two sides.
    """

    def __init__(
        self, y: ca.SX, before: ca.SX, after: ca.SX, given: ca.SX, given_rates: ca.SX, level: ca.SX, threshold: ca.SX
    ) -> None:
        self._y, self._before, self._after = y, before, after
        self._given, self._given_rates = given, given_rates
        self._level, self._threshold = level, threshold
        self.approach = self._along(level, before)

    def _along(self, value: ca.SX, rate: ca.SX) -> ca.SX:
        return ca.jtimes(value, ca.vertcat(self._y, self._given), ca.vertcat(rate, self._given_rates))

    def carried(self, states: ca.SX, reset: ca.SX | None = None, *, order: int = 1) -> ca.SX:
        """The map for some of the symbols in y, whose rates hold no others, right in its derivatives up to `order`.

        `reset` is what the crossing makes of them, as it does of a covariance; it is for the first order only.
        """
        before, after = self._along(states, self._before), self._along(states, self._after)
        delta = (self._threshold - self._level) / self.approach
        if reset is not None:
            return reset + delta * (self._along(reset, self._before) - ca.substitute(after, states, reset))
        if order == 1:
            return states + delta * (before - after)
        bend = self._along(before - 2 * after, self._before) + self._along(after, self._after)
        correction = self._along(self.approach, self._before) / self.approach
        return states + delta * (before - after) + delta**2 / 2 * (bend - correction * (before - after))


# Gives some of the symbols in y, and their values after a crossing.
Across = Callable[[Crossing], tuple[ca.SX, ca.SX]]
