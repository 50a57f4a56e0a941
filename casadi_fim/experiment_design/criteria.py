"""The design criteria, as functions of the eigenvalues s of the covariance of the quantities of interest.

    E = max s        A = sum s        D = geometric mean of s        condition = max s / min s

A maximum has no derivative where eigenvalues meet, and E-optimal designs often end just there. So the descent lowers
the power mean (sum s^q)^(1/q) instead, which is smooth, and raises q until the two agree.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesvd

from casadi_fim.control.problem.extension import Smoothed
from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.numerics.values.arrays import Array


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


@np.errstate(over="ignore", invalid="ignore")  # With next to no information, the result says so by not being finite.
def evaluate_criterion(criterion: str, analysis: Identifiability, slopes: Array, power: float) -> Smoothed:
    """With its gradient in the information matrix, of which `analysis` is the factored form.

    If C is the matrix's inverse and G C G' is U diag(s) U', for the quantities' `slopes` G, then
    ds_k = -c_k' dF c_k, where c_k = C G' u_k. Working on the root keeps the small eigenvalues accurate.
    """
    inverse_root = analysis.inverse_root()
    rows = slopes @ inverse_root
    _, roots, right, _ = dgesvd(rows[(-np.abs(rows).max(axis=1)).argsort()], full_matrices=False)
    value = CRITERIA[criterion](roots**2, power)
    turned, count = right.T * roots, len(right.T) - analysis.by_prior_alone
    columns = inverse_root[:, :count] @ turned[:count]
    gradient = (columns * value.gradient) @ columns.T
    if analysis.by_prior_alone:  # The data can turn those combinations, but what they seem to add along them is noise.
        mixed = (columns * value.gradient) @ (inverse_root[:, count:] @ turned[count:]).T
        gradient += mixed + mixed.T
    return Smoothed(value.exact, value.smooth, -gradient, value.gap)


def criterion_of_many(criterion: str, covariances: Array) -> Array:
    """For a stack of covariances."""
    if criterion == "A" or covariances.shape[1] == 1:
        return np.trace(covariances, axis1=1, axis2=2)
    if criterion == "D":
        return np.exp(np.linalg.slogdet(covariances)[1] / covariances.shape[1])
    values = np.asarray(np.linalg.eigvalsh(covariances), float)
    return values[:, -1] if criterion == "E" else values[:, -1] / values[:, 0].clip(1e-300)
