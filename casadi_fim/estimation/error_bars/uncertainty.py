"""How well the data determine the unknowns at a minimum, if the noise is as the likelihood takes it to be."""

import functools

import numpy as np

from casadi_fim.dynamics.identifiability import RANK_TOLERANCE, Identifiability
from casadi_fim.estimation.descents.descent import integration_error, natural_sizes
from casadi_fim.estimation.descents.factors import svd
from casadi_fim.estimation.descents.linearisation import NO_EFFECT, Linearisation
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

_LOST = 1e-4  # A state is as unidentifiable as a combination of which it holds this share.


class Uncertainty:
    """`variance` is that of a row's residual: 1 for the model's noise, and infinite if nothing is left to estimate it.

    `root` turns independent errors of that variance into those of the free parameters, as far as they are identified.
    """

    def __init__(self, point: Point, model: Linearisation | None = None) -> None:
        problem, count = point.shooting.problem, point.shooting.count
        if problem.loss != "squares":
            point = Point(point.shooting, point.unknowns, point.forecasts, point.accuracy, settled=True)
        self.point, self._problem, free = point, problem, problem.free
        self._model = model if model and model.point is point else Linearisation(point, natural_sizes(point))
        rows = self._model.reduced()[0][:, :-1]
        # What is left of a lost column is the integration's error, which would pass for information once rescaled.
        least = np.maximum(
            np.sqrt(RANK_TOLERANCE) * point.influences[:count],
            100 * NO_EFFECT * point.magnitude / self._model.sizes[:count],
        )
        rows = rows * (np.linalg.norm(rows, axis=0) > least)
        self._products = rows.T @ rows
        self._prior = point.prior[:, :-1].T @ point.prior[:, :-1]
        self._analysis = self._analysed(self._products, self._prior, free)
        self._lost = np.zeros(count, bool)
        self._lost[free] = self._analysis.unidentifiable
        self.root = self._analysis.inverse_root()
        pairs = zip(point.shooting.segments, point.blocks, strict=True)
        self.state_bases = [basis_of(block[:, count:-1]) for segment, block in pairs if segment.span[0] == 0]
        self.freedom = problem.observations - self.root.shape[1] - sum(basis.shape[1] for basis in self.state_bases)
        self.freedom += int((problem.of_noise & free & ~self._lost).sum())  # Sizing the noise absorbs no value.
        # The factor by which a fit's own estimate of the noise falls short.
        self.shortfall = problem.observations / self.freedom if self.freedom > 0 else np.inf
        self.variance = self._variance()

    @staticmethod
    def _analysed(total: Array, prior: Array, free: Mask) -> Identifiability:
        places = np.ix_(*[np.flatnonzero(free)] * 2)
        return Identifiability(total[places] - prior[places], prior=prior[places])

    def _variance(self) -> float:
        point, problem = self.point, self._problem
        if not problem.estimates_scale and (problem.loss == "squares" or self.freedom < 1):
            return 1.0
        if problem.loss == "squares" and not problem.is_least_squares:
            return self.shortfall
        return max(point.misfit, integration_error(point) ** 2) / problem.observations * self.shortfall

    def information(self) -> Array:
        """For all the user's parameters, fixed ones too, with the noise's own allowed for."""
        shown, products = self._problem.shown, self._products
        if not self._problem.hidden:
            return products / self.variance
        through = products[:shown, shown:] @ Identifiability(products[shown:, shown:]).inverse_root()
        return (products[:shown, :shown] - through @ through.T) / self.variance

    @functools.cached_property
    def _users(self) -> Identifiability:
        """Of the user's free parameters."""
        if not self._problem.hidden:
            return self._analysis
        free = self._problem.free[: self._problem.shown]
        return self._analysed(self.information(), self._prior / self.variance, free)

    @property
    def rank(self) -> int:
        return self._users.rank

    def unidentifiable(self) -> list[str]:
        free = np.flatnonzero(self._problem.free[: self._problem.shown])
        return self._users.lost_combinations([self._problem.names[i] for i in free], self.point.parameters[free])

    def covariance(self, inner: Array | None = None) -> Array:
        """For the user's parameters: infinite for an unidentifiable one, zero for a fixed one.

        `inner` is the covariance of the errors that `root` takes, if they are not as the likelihood has them.
        """
        free, lost, whole = self._problem.free, self._analysis.unidentifiable, np.zeros_like(self._products)
        if np.isfinite(self.variance if inner is None else inner).all():
            part = self.root @ self.root.T * self.variance if inner is None else self.root @ inner @ self.root.T
            whole[np.ix_(free, free)] = np.where(lost[:, None] | lost, np.inf, (part + part.T) / 2)
        else:
            whole[np.ix_(free, free)] = np.inf
        return whole[: self._problem.shown, : self._problem.shown]

    @functools.cached_property
    def _following(self) -> Array:
        """(unknowns, free parameters): how all the unknowns move with each parameter, as the states adjust."""
        count = self.point.shooting.count
        return self._model.with_states(np.eye(count + 1, count)[:, self._problem.free], self._model.reduced()[1])

    def slopes(self) -> list[Array]:
        """For each recording, the rows' derivatives in the errors that `root` takes. They are orthonormal, but for
        the share of a prior."""
        point, count, moves = self.point, self.point.shooting.count, self._following @ self.root
        pairs = zip(point.shooting.segments, point.blocks, strict=True)
        return point.by_recording([block[:, :-1] @ np.vstack([moves[:count], moves[s.place]]) for s, block in pairs])

    def variances(self, derivatives: list[Array], inner: Array | None = None) -> list[Array]:
        """Those of quantities with these (..., parameters and node's unknowns) derivatives, for each segment."""
        point, count, moves = self.point, self.point.shooting.count, self._following @ self.root
        inner = self.variance * np.eye(self.root.shape[1]) if inner is None else inner
        # The states' own errors grow as the parameters' do.
        level = np.trace(inner) / len(inner) if len(inner) else self.variance
        results = []
        for segment, slopes, own in zip(
            point.shooting.segments, derivatives, self._model.state_covariances(), strict=True
        ):
            shared, alone = slopes @ np.vstack([moves[:count], moves[segment.place]]), slopes[..., count:]
            results.append((shared @ inner * shared).sum(axis=-1) + level * (alone @ own * alone).sum(axis=-1))
        return results

    def initial_state_errors(self, inner: Array | None = None) -> Array:
        """(recordings, states): zero for one that was not fitted, and infinite for one that the data do not show."""
        point, problem, count = self.point, self._problem, self.point.shooting.count
        errors = np.zeros((len(problem.recordings), len(problem.fitted_states)))
        if not problem.fitted_states.any() or not np.isfinite(self.variance if inner is None else inner).all():
            return np.where(problem.fitted_states, np.inf, errors)
        segments, influences = point.shooting.segments, point.influences
        variances = self.variances([np.eye(count + len(s.unknown))[count:] for s in segments], inner)
        # A change of the parameters that the rows do not show may move a state.
        unseen = np.eye(len(self.root)) - self.root @ self.root.T @ self._products[np.ix_(problem.free, problem.free)]
        dragged = np.abs(self._following @ unseen / nonzero_sizes(influences[:count][problem.free]))
        for segment, variance, own in zip(segments, variances, self._model.state_covariances(), strict=True):
            if segment.span[0] == 0:
                influence = influences[segment.place]
                lost = (influence == 0) | (np.diag(own) * influence**2 > 1 / RANK_TOLERANCE)
                if self._analysis.unidentifiable.any():
                    lost |= dragged[segment.place].max(axis=1) * influence > _LOST
                errors[segment.recording, segment.unknown] = np.where(lost, np.inf, np.sqrt(variance))
        return errors


def basis_of(columns: Array, least: float = RANK_TOLERANCE) -> Array:
    """An orthonormal basis of what the columns span."""
    if not columns.size:
        return columns[:, :0]
    left, values, _ = svd(columns / nonzero_sizes(np.linalg.norm(columns, axis=0)))
    return left[:, values**2 > least]
