"""Normal noise whose covariance is a mixture of known ones, in shares that are found from the residuals.

The residuals are orthogonal to all that the fit can change, and so lack the very noise that moves the estimate. Their
own density, the restricted likelihood, allows for that (Patterson and Thompson, 1971).
"""

from collections.abc import Callable

import numpy as np

from casadi_fim.numerics.values.arrays import Array

# Each source is kept at a size that the residuals just fail to rule out: together, this many values' worth of noise.
_BENEFIT_OF_THE_DOUBT = 0.6
_RIDGE = 1e-12
LEAST_FREEDOM = 3.0


class Mixture:
    """`kernels` is (sources, size, size): the covariances of some errors, and then of the observed `contrasts`."""

    def __init__(self, kernels: Array, contrasts: Array, iterations: int = 30) -> None:
        self._kernels, self._contrasts, self._errors = kernels, contrasts, kernels.shape[1] - len(contrasts)
        self._seen = seen = np.ascontiguousarray(kernels[:, self._errors :, self._errors :])
        flat, doubt = seen.reshape(len(seen), -1), _BENEFIT_OF_THE_DOUBT / len(seen)
        self.weights = contrasts @ contrasts / np.trace(seen, axis1=1, axis2=2) / len(seen)
        for _ in range(iterations):  # MacKay's fixed point, which keeps the weights positive.
            inverse = self._inverse()
            pull = inverse @ contrasts
            self.weights = (self.weights * (seen @ pull @ pull) + doubt) / (flat @ inverse.ravel())
        self._precision = self._inverse()
        self.shares = self.weights * (flat @ self._precision.ravel()) / len(contrasts)
        self.deviance = float(contrasts @ self._precision @ contrasts - np.linalg.slogdet(self._precision)[1])

    def _inverse(self) -> Array:
        total = np.tensordot(self.weights, self._seen, 1)
        total.flat[:: len(total) + 1] += _RIDGE * np.trace(total) / len(total)
        return np.linalg.inv(total)

    def covariance(self) -> Array:
        """The errors' mean square over all runs with this noise, or over those that leave these very contrasts."""
        total, k = np.tensordot(self.weights, self._kernels, 1), self._errors
        gain = total[:k, k:] @ self._precision
        expected = gain @ self._contrasts
        return widest(total[:k, :k], total[:k, :k] - gain @ total[k:, :k] + np.outer(expected, expected))

    def freedom(self, root: Array) -> float:
        """Satterthwaite's degrees of freedom for the variances of `root` times the errors: the least of them."""
        parts = self._precision @ self._seen * self.weights[:, None, None]
        # Twice the information on the weights' logarithms, each of which is taken to be known to a factor of four.
        information = np.tensordot(parts, parts, ([1, 2], [2, 1])) + np.eye(len(parts))
        shares = (root @ self._kernels[:, : self._errors, : self._errors] * root).sum(axis=2) * self.weights[:, None]
        shares = shares[:, shares.any(axis=0)]
        shares /= shares.sum(axis=0)
        return float(1 / (shares * np.linalg.solve(information, shares)).sum(axis=0).max(initial=1e-300))


def combined(first: Array, second: Array, rule: Callable[[Array, Array], Array]) -> Array:
    """A covariance with the `rule` of the two variances, in each of the directions in which both are diagonal."""
    values, vectors = np.linalg.eigh(first + second)
    kept = values > 1e-14 * values[-1]
    half = vectors[:, kept] * np.sqrt(values[kept])
    inverse = vectors[:, kept] / np.sqrt(values[kept])
    shares, turn = np.linalg.eigh(inverse.T @ first @ inverse)
    shares = shares.clip(0, 1)
    return (half @ turn * rule(shares, 1 - shares)) @ (half @ turn).T


def widest(first: Array, second: Array) -> Array:
    """A covariance that is as wide as each of the two: an upper bound in Loewner's order."""
    return combined(first, second, np.maximum)
