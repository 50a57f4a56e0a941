"""Unwrapping: the count of whole turns that each link has made."""

import math

import numpy as np

from casadi_fim_rig.tracking.chain import BadFrame

_SHORT_GAP = 0.15  # s over which a link's motion can be extrapolated
_TOP_RATE = 40.0  # rad/s
_LARGEST_SURPRISE = 2.0  # rad between the extrapolation and the frame
_SWING_RATE_SQUARED = 1.5 * 9.81 / 0.305  # of a bar as long as a link, hung from its end


class TurnCounter:
    """Continues the angles from the last good frame, and refuses where that would be a guess."""

    def __init__(self) -> None:
        self._time: float | None = None
        self._angles = np.zeros(2)
        self._rates = np.zeros(2)

    def unwrap(self, time: float, wrapped: np.ndarray) -> np.ndarray:
        gap = math.inf if self._time is None else time - self._time
        if 0 < gap <= _SHORT_GAP:
            expected = self._angles + gap * self._rates
            angles = _nearest_turn(wrapped, expected)
            rates = (angles - self._angles) / gap
            if np.abs(angles - expected).max() > _LARGEST_SURPRISE or np.abs(rates).max() > _TOP_RATE:
                raise BadFrame("an angle jumped further than a link can move")
        elif self._may_have_turned_over():
            raise BadFrame("lost count of a link's turns while it was out of sight")
        else:
            hanging = _nearest_turn(np.zeros(2), self._angles)
            angles, rates = _nearest_turn(wrapped, hanging), np.zeros(2)
        self._time, self._angles, self._rates = time, angles, rates
        return angles

    def _may_have_turned_over(self) -> bool:
        """Whether a link, when last seen, had three quarters of the energy to go over the top by itself."""
        height = 1 - np.cos(self._angles) + self._rates**2 / (2 * _SWING_RATE_SQUARED)
        return bool(height.max() > 1.5)


def _nearest_turn(angles: np.ndarray, target: np.ndarray) -> np.ndarray:
    return angles + math.tau * np.round((target - angles) / math.tau)
