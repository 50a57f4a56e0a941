"""When a descent is done, and when its constraints are out of reach."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from casadi_fim.control.history import Stop

DEFAULT_TOLERANCE = 1e-6
_EASED_FROM = 60  # Iterations.
_MOST_EASING = 100
_MARGIN = 100


@dataclass(frozen=True)
class Tolerance:
    """The fraction of the cost that a step has to gain for a descent to go on.

    If it `eases`, it grows with the square of the iterations. A design that only bounds limit can gain a little from
    each of thousands of ever faster switches, and far less than its guessed parameters make certain.
    """

    first: float
    eases: bool

    def at(self, iterations: int) -> float:
        return self.first * (min(max(iterations / _EASED_FROM, 1) ** 2, _MOST_EASING) if self.eases else 1)

    def margin(self, iterations: int) -> float:
        """What less smoothing, or exactly met constraints, may leave to gain."""
        return max(_MARGIN * self.first, 10 * self.at(iterations))


class RecentSteps:
    """The last few slopes and decreases of a descent, relative to the cost."""

    def __init__(self, window: int) -> None:
        self._window = window
        self._slopes, self._decreases = deque[float](maxlen=window), deque([np.inf], maxlen=window)

    def add(self, decrease: float) -> None:
        self._decreases.append(decrease)

    def are_flat(self, slope: float, tolerance: float, cost_share: float) -> bool:
        """Whether they and the next `slope` are small, or that slope alone is next to nothing."""
        self._slopes.append(slope)
        are_small = sum(self._decreases) <= self._window * tolerance
        return slope <= tolerance * (1 if are_small else 1e-3 * cost_share)

    @property
    def least_slope(self) -> float:
        return min(self._slopes)


def verdict(remaining: float, tolerance: float) -> Stop:
    if remaining <= _MARGIN * tolerance:
        return Stop(True, f"Converged: a step gains less than {max(tolerance, remaining):.0e} of the cost.")
    return Stop(
        False,
        "Stalled: no step lowers the cost, though its gradient is not zero. Smooth any abs(), sign() or if_else() in "
        "the model and the costs; if the motion is chaotic, limit the input or shorten the experiment.",
    )


def is_stuck(shortfalls: list[tuple[float, float]]) -> bool:
    """Whether ever stiffer penalties no longer move the worst breach, given it and the cost for each stage.

    A penalty that is merely too weak hardly moves it either, but then each stage achieves several times as much as the
    last, and at a far higher cost.
    """
    if len(shortfalls) < 5:
        return False
    breaches, costs = zip(*shortfalls[-5:], strict=True)
    gains = -np.diff(breaches)
    is_gathering_pace = gains[-1] > 3 * gains[-2] > 9 * gains[-3] > 0 or costs[-1] > 10 * costs[-2]
    return min(breaches) > max(1.0, 0.97 * max(breaches)) and not is_gathering_pace
