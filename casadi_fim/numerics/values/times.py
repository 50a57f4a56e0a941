"""Sets of times."""

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, finite_array


def union(*parts: ArrayLike) -> Array:
    """Ascending and distinct, in a third of the time that `numpy.union1d` takes for a few."""
    times = np.concatenate(parts, dtype=float)
    times.sort()
    is_new = np.empty(len(times), bool)
    is_new[:1], is_new[1:] = True, times[1:] != times[:-1]
    return times[is_new]


def times_within(t: ArrayLike, duration: float, name: str) -> Array:
    """With some slack, for the adaptive integrators that look a little past the end."""
    times = finite_array(t, "t")
    if len(outside := times[np.abs(times - duration / 2) > duration * 0.501]):
        raise FimError(f"The {name} runs from t = 0 to {duration:g}, so has no value at {outside[0]:g}.")
    return times
