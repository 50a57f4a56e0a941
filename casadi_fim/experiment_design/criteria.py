"""The design criteria, as functions of the eigenvalues s of the covariance of the parameters of interest.

    E = max s        A = sum s        D = geometric mean of s        condition = max s / min s

A maximum has no derivative where eigenvalues meet, and E-optimal designs often end just there. So the descent lowers
the power mean (sum s^q)^(1/q) instead, which is smooth, and raises q until the two agree.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesvd

from casadi_fim.control.costs import Smoothed
from casadi_fim.numerics.arrays import Array, Indices


def _largest(values: Array, power: float) -> Smoothed:
    top = float(values.max())
    powers = (values / top) ** power
    total = float(powers.sum())
    smooth, shares = top * total ** (1 / power), powers / total
    # The mean errs by leaning on smaller values, and by overstating the whole, which skews the trade against costs.
    gap = top - shares @ values + (smooth - top) ** 2 / top
    return Smoothed(top, smooth, smooth * shares / values, gap)


def _total(values: Array, power: float) -> Smoothed:
    return Smoothed(values.sum(), values.sum(), np.ones(len(values)))


def _geometric_mean(values: Array, power: float) -> Smoothed:
    mean = np.exp(np.log(values).mean())
    return Smoothed(mean, mean, mean / values / len(values))


def _spread(values: Array, power: float) -> Smoothed:
    top, bottom = _largest(values, power), _largest(1 / values, power)
    gradient = top.gradient * bottom.smooth - top.smooth * bottom.gradient / values**2
    gap = top.gap * bottom.exact + bottom.gap * top.exact
    return Smoothed(top.exact * bottom.exact, top.smooth * bottom.smooth, gradient, gap)


CRITERIA: dict[str, Callable[[Array, float], Smoothed]] = {
    "E": _largest,
    "A": _total,
    "D": _geometric_mean,
    "condition": _spread,
}


def evaluate_criterion(criterion: str, inverse_root: Array, interest: Indices, power: float) -> Smoothed:
    """With its gradient in the information matrix, whose inverse is `inverse_root` times its transpose.

    If C is that inverse and its block of interest is U diag(s) U', then ds_k = -c_k' dF c_k, where
    c_k = C[:, interest] u_k. Working on the root keeps the small eigenvalues accurate.
    """
    rows = inverse_root[interest]
    _, roots, right, _ = dgesvd(rows[(-np.abs(rows).max(axis=1)).argsort()], full_matrices=False)
    value = CRITERIA[criterion](roots**2, power)
    columns = inverse_root @ right.T * roots
    return Smoothed(value.exact, value.smooth, -(columns * value.gradient) @ columns.T, value.gap)
