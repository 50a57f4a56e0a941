"""What an information matrix can and cannot tell apart, whatever the parameters' units."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dsyev

from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

# An eigenvalue of the matrix scaled to a unit diagonal counts as zero below this: the integration's own noise.
RANK_TOLERANCE = 1e-11
# A parameter takes part in a lost combination when its share of that unit vector exceeds this.
_LEAST_SHARE = 1e-4
# A prior holds no integration's noise, so only rounding limits what it shows.
_PRIOR_TOLERANCE = 1e-14


class Identifiability:
    """A square root of an information matrix plus a `prior`, from the eigenvectors of their sum at a unit diagonal.

    In the sum, precise data drown a prior. So along the combinations that the sum loses, the prior is factored alone.
    """

    def __init__(self, matrix: Array, tolerance: float = RANK_TOLERANCE, prior: Array | None = None) -> None:
        total = matrix if prior is None else matrix + prior
        self._sizes = nonzero_sizes(np.sqrt(np.abs(total.diagonal())))
        squares = self._sizes[:, None] * self._sizes
        values, vectors = _eigenpairs(total / squares)
        lost = int(values.searchsorted(tolerance, side="right"))
        self._values, self._seen, self._unseen = values[lost:], vectors[:, lost:], vectors[:, :lost]
        self._from_prior = self._unseen[:, :0]
        if lost and prior is not None and prior.any():
            self._from_prior, self._unseen = self._split_by(prior / squares)
        self.rank = len(values) - self._unseen.shape[1]
        self.unidentifiable = (self._unseen**2).sum(axis=1) > _LEAST_SHARE**2

    def _split_by(self, prior: Array) -> tuple[Array, Array]:
        """An inverse root of the prior on the lost combinations, and those that it does not show either."""
        exact, sparse = self._echelon().T, self._sparse_unseen().T
        sizes = nonzero_sizes(np.sqrt(prior.diagonal().clip(0)) @ np.abs(sparse))
        values, vectors = _eigenpairs(sparse.T @ prior @ sparse / np.outer(sizes, sizes))
        shown, combinations = values > _PRIOR_TOLERANCE, exact / sizes @ vectors
        return combinations[:, shown] / np.sqrt(values[shown]), np.linalg.qr(combinations[:, ~shown])[0]

    def determines(self, slopes: Array) -> Mask:
        """Whether each quantity, whose gradient in the parameters is a row of `slopes`, has a finite variance."""
        if not self._unseen.size:
            return np.ones(len(slopes), bool)
        scaled = slopes / self._sizes
        return ((scaled @ self._unseen) ** 2).sum(axis=1) <= _LEAST_SHARE**2 * (scaled**2).sum(axis=1)

    def eigenvalues(self) -> Array:
        """Those of the matrix itself, ascending, if there is no prior.

        Through its square root, the small ones survive bad scaling.
        """
        root = (self._seen * np.sqrt(self._values) * self._sizes[:, None])[np.argsort(-self._sizes)]
        return np.r_[np.zeros(len(self._sizes) - self.rank), np.linalg.svd(root, compute_uv=False)[::-1] ** 2]

    def inverse_root(self) -> Array:
        """(parameters, rank); times its transpose, it is the pseudo-inverse."""
        root = self._seen / np.sqrt(self._values)
        return (np.c_[root, self._from_prior] if self._from_prior.size else root) / self._sizes[:, None]

    @property
    def by_prior_alone(self) -> int:
        """How many of the last columns of `inverse_root` owe nothing to the data."""
        return self._from_prior.shape[1]

    @property
    def weakest(self) -> float:
        """The least eigenvalue of the scaled matrix that counts."""
        return float(self._values[0])

    def weakest_gradient(self) -> Array:
        """In the matrix itself."""
        vector = self._seen[:, 0] / self._sizes
        return np.outer(vector, vector) - self.weakest * np.diag(vector**2)

    def pseudo_inverse(self) -> Array:
        """A generalised inverse, which is the covariance of whatever can be identified."""
        root = self.inverse_root()
        return root @ root.T

    def covariance(self) -> Array:
        """The inverse, with infinity in the row and column of each parameter that cannot be identified."""
        covariance = self.pseudo_inverse()
        covariance[self.unidentifiable, :] = covariance[:, self.unidentifiable] = np.inf
        return covariance

    def lost_combinations(self, names: Sequence[str], values: Array) -> list[str]:
        """In words, each change of the parameters from `values` that the outputs do not show."""
        return [_describe(vector / self._sizes, vector != 0, names, values) for vector in self._sparse_unseen()]

    def _sparse_unseen(self) -> Array:
        rows = self._echelon()
        return np.where(np.abs(rows) > _LEAST_SHARE, rows, 0.0)

    def _echelon(self) -> Array:
        """The null space in echelon form, so that unrelated combinations stand apart."""
        rows = self._unseen.T.copy()
        for k, row in enumerate(rows):
            row /= row[pivot := np.argmax(np.abs(row))]
            others = np.arange(len(rows)) != k
            rows[others] -= np.outer(rows[others, pivot], row)
        return rows


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """A design asks at every step, and for a few parameters NumPy's own checks take longer than LAPACK does."""
    values, vectors, failed = dsyev(matrix, lower=True)
    return np.linalg.eigh(matrix) if failed else (values, vectors)


def _describe(change: Array, involved: Array, names: Sequence[str], values: Array) -> str:
    indices = np.flatnonzero(involved).tolist()
    if len(indices) == 1:
        return f"{names[indices[0]]} has no effect on the outputs"
    relative = bool(values[indices].all())
    amounts = change[indices] / (values[indices] if relative else 1.0)
    amounts = amounts / np.abs(amounts).max() * np.sign(amounts[0])
    moves = [f"{names[i]} by {amount:+.3g}{'%' * relative}" for i, amount in zip(indices, amounts, strict=True)]
    return f"changing {', '.join(moves[:-1])} and {moves[-1]} together leaves the outputs the same"
