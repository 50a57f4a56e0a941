"""A recording's values as the likelihood reads them, and the weights that give them unit noise."""

from dataclasses import dataclass, fields

import numpy as np

from casadi_fim.estimation.recording import Recording, under_limit
from casadi_fim.numerics.values.arrays import Array, Mask


@dataclass(frozen=True)
class Observations:
    """Tables with a row for each sample and a column for each output."""

    times: Array
    values: Array  # Their logarithms under log noise; the limit where `censored`; zero in the gaps.
    seen: Mask
    censored: Mask
    deviations: Array  # The recording's own, or NaN.

    @staticmethod
    def of(recording: Recording, log: Mask) -> "Observations":
        values, censored = np.array(recording.measurements), under_limit(recording)
        seen = np.isfinite(values)
        if censored.any():
            values[censored] = recording.detection_limit[censored]
        values[~seen] = 0.0
        if log.any():
            np.log(values, out=values, where=seen & log)
        own = np.broadcast_to(np.nan, seen.shape) if recording.deviations is None else recording.deviations
        return Observations(recording.times, values, seen, censored, own)

    def __getitem__(self, rows: slice) -> "Observations":
        return Observations(*(getattr(self, field.name)[rows] for field in fields(self)))


class Weights:
    """For each sample, the lower-triangular W that gives its measured outputs unit noise and its gaps no weight."""

    def __init__(self, observations: Observations, covariance: Array) -> None:
        seen, own = observations.seen, np.isfinite(observations.deviations) & observations.seen
        self.deviations = np.where(own, observations.deviations, np.sqrt(np.diag(covariance)))
        self.diagonal, self.matrices = seen / self.deviations, None
        if is_correlated(covariance):
            # With the rest decoupled from them, the outputs that are left get their marginal covariance.
            shared = seen & ~own
            apart = np.eye(len(covariance)) * self.deviations[:, None] ** 2
            whole = np.where(shared[:, :, None] & shared[:, None, :], covariance, apart)
            roots = np.linalg.cholesky(whole[:1] if shared.all() else whole)
            self.matrices = np.linalg.inv(roots) * seen[:, :, None]
            self.diagonal = np.einsum("sii->si", self.matrices)

    def __call__(self, table: Array) -> Array:
        """Weights a (samples, outputs, ...) array that is finite in the gaps."""
        if self.matrices is None:
            return table * self.diagonal.reshape(*self.diagonal.shape, *[1] * (table.ndim - 2))
        return (self.matrices @ table.reshape(*self.diagonal.shape, -1)).reshape(table.shape)


def is_correlated(covariance: Array | None) -> bool:
    return covariance is not None and bool(np.count_nonzero(covariance) > len(covariance))


def centred(table: Array, weights: Array | Mask) -> Array:
    """Each column less its weighted mean, with zero where the weight is."""
    table, totals = np.where(weights, table, 0.0), weights.sum(axis=0)
    return np.where(weights, table - (table * weights).sum(axis=0) / np.where(totals, totals, 1), 0.0)
