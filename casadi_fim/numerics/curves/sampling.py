"""Work on curves for the loops in which NumPy's own overhead would show. curve.c does the same, compiled."""

import numpy as np

from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array


def sampled(curve: Curve, times: Array, channels: int | None = None) -> Array:
    """`curve.at(times)`, or its first `channels` columns."""
    wanted = curve.coefficients.shape[2] if channels is None else channels
    if code := routines.library():
        values = np.empty((len(times), wanted))
        try:
            arrays = pointer(curve.breaks), pointer(curve.coefficients), len(times), wanted, pointer(times)
        except TypeError:  # A user's signal or times are read-only.
            pass
        else:
            code.curve_at(*curve.coefficients.shape, *arrays, pointer(values))
            return values
    return curve.select(slice(wanted)).at(times)


def power_form(knots: Array, order: int) -> Array:
    """B-splines as (pieces, power, function): the Cox-de Boor recursion, on polynomials in each piece's own time."""
    if code := routines.library():
        powers = np.empty((len(knots) - 2 * order + 1, order, order))
        code.power_form(len(powers), order, pointer(knots), pointer(powers))
        return powers
    left = np.arange(order - 1, len(knots) - order)[:, None]
    start, width = knots[left], knots[left + 1] - knots[left]
    functions = np.ones((len(left), 1, 1))
    for degree in range(1, order):
        first = left - np.arange(degree - 1, -1, -1)
        support = knots[first + degree] - knots[first]
        rising = np.zeros((len(left), degree + 1, degree))
        rising[:, :-1] = functions * ((start - knots[first]) / support)[:, None]
        rising[:, 1:] += functions * (width / support)[:, None]
        raised = np.zeros((len(left), degree + 1, degree + 1))
        raised[:, :-1, :-1] = functions
        raised[:, :, :-1] -= rising
        raised[:, :, 1:] += rising
        functions = raised
    return functions
