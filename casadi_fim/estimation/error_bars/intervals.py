"""How many standard errors a confidence level takes."""

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import finite_array


def critical_value(level: float, freedom: float, dimensions: int = 1) -> float:
    """The radius of the confidence region in standard errors. `freedom` is infinite for known noise."""
    from scipy import special  # Slow to import.

    share = finite_array(level, "level")
    if share.size != 1 or not 0 < share.item() < 1:
        raise FimError(f"level must be one number between 0 and 1, such as 0.95, but is {level!r}.")
    if np.isinf(freedom):
        return float(np.sqrt(special.chdtri(dimensions, 1 - share.item())))
    return float(np.sqrt(dimensions * special.fdtri(dimensions, freedom, share.item())))
