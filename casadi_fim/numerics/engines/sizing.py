"""How large each component is, which is what its absolute tolerance follows."""

from collections.abc import Callable

import numpy as np

from casadi_fim.numerics.passes import Outcome, Pass
from casadi_fim.numerics.values.arrays import Array

SMALLEST = 1e-200
# Rounding blurs a state by this share of its peak, and its derivative by that over the unknown's size.
_BLUR = 1e-14
_FLOOR = 1e-4  # A derivative is followed down to this share of the same.
# The size guessed for an unknown may be far too small, so no floor is further than this above its block's largest.
_MOST_ABOVE_BLOCK = 100


class Sizing:
    """`slots` are a kernel's, and `guess` its first sizes. `least` and `most` are an `Integrator`'s."""

    def __init__(
        self, slots: np.ndarray, guess: Array, least: Callable[[Array], Array] | None, most: Array | None
    ) -> None:
        self.floors, self._blur = np.full(len(guess), SMALLEST), np.zeros(len(guess))
        self._least, self._most = least, most
        self._familiar: tuple[Array, Array] | None = None
        blocks, self._states = np.nonzero(slots[1:] >= 0)
        self._derivatives = slice(slots.shape[1], slots.shape[1] + len(blocks))
        if len(blocks):
            _, self._block_starts, self._blocks = np.unique(blocks, return_index=True, return_inverse=True)
        self._per_unknown = guess[self._derivatives] / guess[self._states]

    def above_blur(self, sizes: Array, tolerance: float) -> Array:
        """Where terms cancel, as those of fast reactions do, no step is short enough to follow what is left."""
        return np.maximum(sizes, self._blur / tolerance) if len(self._states) else sizes

    def is_as_before(self, outcome: Outcome) -> bool:
        """Whether the extremes are so near those remembered that the sizes hold. That is much quicker to tell."""
        familiar, extremes = self._familiar, np.concatenate([outcome.lows, outcome.highs])
        if familiar is not None and np.abs((extremes - familiar[0]) * familiar[1]).max() < 1:
            return True
        self._familiar = None
        return False

    def remember(self, outcome: Outcome, sizes: Array, wanted: Array) -> None:
        if (wanted <= 2 * sizes).all():
            extremes = np.concatenate([outcome.lows, outcome.highs])
            # A component that stayed at zero has only a guess for its size, which any motion must correct.
            scales = np.where(outcome.lows == outcome.highs, 1e-100, sizes)
            self._familiar = extremes, 2 / np.maximum(np.abs(extremes), np.concatenate([scales, scales]))

    def wanted(self, task: Pass, outcome: Outcome, present: Array) -> Array:
        peaks = outcome.peaks
        sizes = np.maximum(peaks, self.floors)
        if not task.schedule.backward:
            # What keeps its sign, such as a population, may grow back from its trough, and its error with it.
            troughs = np.maximum(outcome.lows, -outcome.highs)
            keeps_sign = (task.start != 0) & (troughs > -1e-5 * peaks)
            if keeps_sign.any():
                lowest = np.minimum(np.maximum(troughs, 1e-6 * peaks), np.abs(task.start))
                np.maximum(lowest, self.floors, out=sizes, where=keeps_sign)
            if len(self._states):
                np.maximum(sizes[self._derivatives], self._derivative_floors(peaks), out=sizes[self._derivatives])
        if self._least is not None:
            sizes = np.maximum(sizes, self._least(peaks))
        return np.where(peaks > 0, sizes if self._most is None else np.minimum(sizes, self._most), present)

    def _derivative_floors(self, peaks: Array) -> Array:
        """For the blocks after the first. Notes their blur too."""
        states = peaks[self._states]
        largest = np.maximum.reduceat(peaks[self._derivatives] / np.maximum(states, 1e-100), self._block_starts)
        self._blur[self._derivatives] = _BLUR * states * self._per_unknown
        return states * np.minimum(_FLOOR * self._per_unknown, _MOST_ABOVE_BLOCK * largest[self._blocks])
