"""Sets of times."""

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.numerics.values.arrays import Array


def union(*parts: ArrayLike) -> Array:
    """Ascending and distinct, in a third of the time that `numpy.union1d` takes for a few."""
    times = np.concatenate(parts, dtype=float)
    times.sort()
    is_new = np.empty(len(times), bool)
    is_new[:1], is_new[1:] = True, times[1:] != times[:-1]
    return times[is_new]
