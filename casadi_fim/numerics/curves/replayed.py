"""A curve that is too long to keep, and is integrated again wherever it is read."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array


class ReplayedCurve(Curve):
    """`part(k)` gives it between `checkpoints` k and k + 1. `breaks` outline it, and `peaks` are its largest values."""

    def __init__(self, part: Callable[[int], Curve], checkpoints: Array, breaks: Array, peaks: Array) -> None:
        self._part, self._checkpoints, self._peaks = functools.lru_cache(maxsize=2)(part), checkpoints, peaks
        self.breaks, self.corners = breaks, np.empty(0)

    @property
    def coefficients(self) -> Any:  # type: ignore[override]
        _refuse()

    def __reduce__(self) -> NoReturn:
        _refuse()

    @property
    def channels(self) -> int:
        return len(self._peaks)

    def at(self, times: Array) -> Array:
        parts, values = self._checkpoints[1:-1].searchsorted(times, "right"), np.empty((len(times), self.channels))
        for k in np.unique(parts).tolist():
            values[parts == k] = self._part(k).at(times[parts == k])
        return values

    def peaks(self) -> Array:
        return self._peaks


def _refuse() -> NoReturn:
    raise FimError("This trajectory is too long to be kept whole. Keep its values at the times that you need instead.")
