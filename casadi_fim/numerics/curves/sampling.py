"""Work on curves for the loops in which NumPy's own overhead would show. curve.c does the same, compiled."""

import numpy as np

from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, Indices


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


def basis_at(breaks: Array, powers: Array, times: Array, derivative: bool) -> tuple[Indices, Array]:
    """The piece that each time is in, and there the values or the slopes of the B-splines with that `power_form`."""
    order = powers.shape[1]
    if (code := routines.library()) and breaks.flags.carray and times.flags.carray:
        pieces, values = np.empty(len(times), np.int64), np.empty((len(times), order))
        arrays = pointer(breaks), pointer(powers), len(times), pointer(times), pointer(pieces), pointer(values)
        code.basis_at(len(powers), order, derivative, *arrays)
        return pieces, values
    pieces = breaks[1:-1].searchsorted(times, "right")
    widths, exponents = (breaks[pieces + 1] - breaks[pieces])[:, None], np.arange(order)
    shares = (times - breaks[pieces])[:, None] / widths
    monomials = exponents * shares ** np.maximum(exponents - 1, 0) / widths if derivative else shares**exponents
    return pieces, np.einsum("tk,tkj->tj", monomials, powers[pieces])


def refined_spline(knots: Array, coefficients: Array, finer: Array) -> Array:
    """A cubic spline on `finer` knots, by the Oslo algorithm. It takes means, which keep within any bounds."""
    size = len(finer) - 4
    if code := routines.library():
        found, given = np.empty((size, coefficients.shape[1])), pointer(np.array(coefficients, float, order="C"))
        code.refined_spline(len(knots) - 7, found.shape[1], pointer(knots), given, size, pointer(finer), pointer(found))
        return found
    first = np.searchsorted(knots[4:-4], finer[:size], side="right")[:, None]
    values, near = coefficients[first + np.arange(4)], knots[first + np.arange(1, 7)]
    low, high = values.min(axis=1), values.max(axis=1)
    for level in (3, 2, 1):
        left, right = near[:, 3 - level : 3], near[:, 3 : 3 + level]
        shares = (finer[level : level + size, None] - left) / (right - left)
        values = values[:, :-1] + shares[:, :, None] * (values[:, 1:] - values[:, :-1])
    return values[:, 0].clip(low, high)


def spline_pieces(powers: Array, coefficients: Array) -> Array:
    """A `Curve`'s coefficients, from those of the B-splines with that `power_form`."""
    pieces, order, _ = powers.shape
    if (code := routines.library()) and coefficients.flags.carray and coefficients.dtype == float:
        found = np.empty((pieces, order, coefficients.shape[1]))
        code.spline_pieces(*found.shape, pointer(powers), pointer(coefficients), pointer(found))
        return found
    return powers @ coefficients[np.arange(pieces)[:, None] + np.arange(order)]
