"""Independent noise that grows with the output, judged from residuals that were fitted as if it did not.

With few samples the loud ones are mostly absorbed by the fit, so their own squares say little. The variance is taken to
be a constant plus a multiple of the output's square, and averaged over that mix as the residuals' likelihood weighs it.
"""

import numpy as np

from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# The constant's share of the mean variance, and how likely each is beforehand.
_CONSTANT = np.array([1, 0.3, 3e-2, 3e-3, 3e-4, 1e-6])
_BEFOREHAND = np.array([0.75, 0.05, 0.05, 0.05, 0.05, 0.05])


def proportional_noise(residuals: Array, basis: Array, gains: Array, levels: Array) -> tuple[Array, float]:
    """The covariance of `gains` times the noise, and the evidence that it is not constant, in standard deviations.

    All have (samples, outputs) in front. The `residuals` have unit variance, or are NaN; the fit can change them along
    `basis`, and `levels` are its outputs.
    """
    seen = np.isfinite(residuals)
    squares = np.where(seen, levels, 0.0) ** 2
    squares = (squares / nonzero_sizes(squares.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)))[seen]
    shapes = _CONSTANT[:, None] + (1 - _CONSTANT[:, None]) * squares
    columns, gains = np.column_stack([basis[seen], residuals[seen]]), gains[seen]
    freedom = len(columns) - basis.shape[2]
    pivots = np.linalg.qr(columns / np.sqrt(shapes)[:, :, None], mode="raw")[0].diagonal(axis1=1, axis2=2) ** 2
    logarithms = np.log(np.maximum(pivots, 1e-300))
    deviances = np.log(shapes).sum(axis=1) + logarithms[:, :-1].sum(axis=1) + freedom * logarithms[:, -1]
    chances = _BEFOREHAND * np.exp((deviances.min() - deviances) / 2)
    variances = (chances / chances.sum() * pivots[:, -1] / freedom) @ shapes
    return gains.T @ (gains * variances[:, None]), float(np.sqrt(deviances[0] - deviances.min()))
