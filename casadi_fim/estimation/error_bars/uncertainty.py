"""How well the data determine the parameters at a minimum, with any fitted states allowed for."""

import numpy as np

from casadi_fim.dynamics.identifiability import RANK_TOLERANCE, Identifiability
from casadi_fim.estimation.error_bars.correlated_noise import robust_covariance
from casadi_fim.estimation.likelihood.shooting import Point
from casadi_fim.estimation.search.descent import integration_error, natural_sizes
from casadi_fim.estimation.search.linearisation import NO_EFFECT, Linearisation
from casadi_fim.numerics.arrays import Array, nonzero_sizes


class Uncertainty:
    """`variance` is that of a weighted residual: 1 for known noise, and infinite if nothing is left to estimate it."""

    def __init__(self, point: Point) -> None:
        self._point, self._problem = point, point.shooting.problem
        self._model = Linearisation(point, natural_sizes(point))
        problem, count, free = self._problem, point.shooting.count, self._problem.free
        rows = self._model.reduced()[0][:, :-1]
        # What is left of a lost column is the integration's error, which would pass for information once rescaled.
        least = np.maximum(
            np.sqrt(RANK_TOLERANCE) * point.influences[:count],
            100 * NO_EFFECT * problem.magnitude / self._model.sizes[:count],
        )
        rows = rows * (np.linalg.norm(rows, axis=0) > least)
        self._products = rows.T @ rows
        self._analysis = Identifiability(self._products[np.ix_(free, free)])
        self.rank = self._analysis.rank
        self._state_bases = [_basis(block[:, count:-1]) for block in self._first_blocks()]
        self.freedom = problem.observations - self.rank - sum(basis.shape[1] for basis in self._state_bases)
        self.variance = 1.0 if problem.noise_is_known else np.inf
        if self.freedom > 0 and not problem.noise_is_known:
            self.variance = max(point.misfit, integration_error(point) ** 2) / self.freedom

    def _first_blocks(self) -> list[Array]:
        pairs = zip(self._point.shooting.segments, self._point.blocks, strict=True)
        return [block for segment, block in pairs if segment.span[0] == 0]

    def information(self) -> Array:
        """For all the model's parameters, fixed ones too."""
        return self._products / self.variance

    def covariance(self) -> Array:
        inverse = self._analysis.pseudo_inverse()
        return self._for_all(inverse * self.variance if np.isfinite(self.variance) else np.full_like(inverse, np.inf))

    def unidentifiable(self) -> list[str]:
        free = self._problem.free
        names = [name for name, is_free in zip(self._problem.model.parameter_names, free, strict=True) if is_free]
        return self._analysis.lost_combinations(names, self._point.parameters[free])

    def robust(self) -> tuple[Array, float]:
        """The covariance that the residuals themselves imply, and its degrees of freedom."""
        inverse = self._analysis.pseudo_inverse()
        if self.freedom < 1 or not self.rank:
            return self._for_all(np.full_like(inverse, np.inf)), 1.0
        residuals, slopes = self._point.weighted_residuals(), self._slopes()
        gains = [(part @ inverse).reshape(*table.shape, -1) for table, part in zip(residuals, slopes, strict=True)]
        covariance, freedom = robust_covariance(residuals, gains, self._bases(slopes))
        return self._for_all(covariance), freedom

    def output_leverages(self) -> Array:
        """How many of the unknowns each output pays for."""
        return np.sum([(basis**2).sum(axis=(0, 2)) for basis in self._bases(self._slopes())], axis=0)

    def _bases(self, slopes: list[Array]) -> list[Array]:
        """An orthonormal basis of what the fit can change, as (samples, outputs, directions) for each recording."""
        common = np.split(_basis(np.concatenate(slopes)), np.cumsum([len(part) for part in slopes])[:-1])
        bases = []
        for recording, shared, own in zip(self._problem.recordings, common, self._state_bases, strict=True):
            # A record in many segments is long enough for its initial state's leverage not to matter.
            basis = np.hstack([shared, own]) if len(own) == len(shared) else shared
            bases.append(basis.reshape(*recording.measurements.shape, basis.shape[1]))
        return bases

    def _slopes(self) -> list[Array]:
        """For each recording, the weighted outputs' derivatives in the free parameters as the states follow them."""
        point, count = self._point, self._point.shooting.count
        changes = np.eye(count + 1, count)[:, self._problem.free]
        steps = self._model.with_states(changes, self._model.reduced()[1])
        pairs = zip(point.shooting.segments, point.blocks, strict=True)
        return point.by_recording([block[:, :-1] @ np.vstack([steps[:count], steps[s.place]]) for s, block in pairs])

    def _for_all(self, covariance: Array) -> Array:
        """From the free parameters to all: infinite for an unidentifiable one, zero for a fixed one."""
        free, lost = self._problem.free, self._analysis.unidentifiable
        whole = np.zeros((len(free), len(free)))
        whole[np.ix_(free, free)] = np.where(lost[:, None] | lost, np.inf, covariance)
        return whole


def _basis(columns: Array) -> Array:
    """An orthonormal basis of what the columns span."""
    if not columns.size:
        return columns[:, :0]
    left, values, _ = np.linalg.svd(columns / nonzero_sizes(np.linalg.norm(columns, axis=0)), full_matrices=False)
    return left[:, values**2 > RANK_TOLERANCE]
