"""A fit's residuals and slopes, laid out for judging its noise."""

import numpy as np

from casadi_fim.estimation.error_bars.uncertainty import Uncertainty, basis_of
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_REWEIGHTINGS = 3


class Rows:
    """The fit's rows as tables with (samples, channels) in front: a channel for each output, and for each one's size.

    A value under a detection limit has no residual. Like a prior, it keeps the share that the likelihood gives it.
    """

    def __init__(self, uncertainty: Uncertainty) -> None:
        point, problem = uncertainty.point, uncertainty.point.shooting.problem
        self.outputs = len(point.scales)
        masks = point.split(np.tile(problem.seen & ~problem.censored, point.channels // self.outputs))
        columns = point.by_recording([block[:, -1] for block in point.blocks])
        # For each recording:
        self.residuals = [np.where(m, part.reshape(m.shape), np.nan) for m, part in zip(masks, columns, strict=True)]
        self.slopes = [_table(part, mask) for part, mask in zip(uncertainty.slopes(), masks, strict=True)]
        # A record in many segments is long enough for its initial state's leverage not to matter.
        self.states = [
            _table(basis if len(basis) == mask.size else np.empty((mask.size, 0)), mask)
            for basis, mask in zip(uncertainty.state_bases, masks, strict=True)
        ]
        self.bases = [np.dstack(pair) for pair in zip(self.slopes, self.states, strict=True)]
        self.starts = np.cumsum([0, *map(len, masks[:-1])])
        self.joined = np.concatenate(self.slopes)

    def evened(self) -> tuple[Array, Array]:
        """The outputs' residuals and an orthonormal basis of their slopes, had each been weighted by its local size.

        Where the noise is quiet, an unweighted fit leaves the error that the loud samples gave it, which is smooth.
        """
        outputs = slice(self.outputs)
        errors = original = np.concatenate(self.residuals)[:, outputs]
        for _ in range(_REWEIGHTINGS):
            sizes = nonzero_sizes(envelope(errors))[:, :, None]
            states = [
                own[:, outputs] / part for own, part in zip(self.states, np.split(sizes, self.starts[1:]), strict=True)
            ]
            columns = without(np.dstack([self.joined[:, outputs], np.nan_to_num(original)]) / sizes, states)
            basis, values = basis_of(columns[:, :, :-1].reshape(original.size, -1)), columns[:, :, -1].ravel()
            even = np.where(np.isnan(original), np.nan, (values - basis @ (values @ basis)).reshape(original.shape))
            errors = even * sizes[:, :, 0]
        return even, basis.reshape(*even.shape, -1)


def _table(rows: Array, counted: Array) -> Array:
    return rows.reshape(*counted.shape, rows.shape[1]) * counted[:, :, None]


def envelope(innovations: Array) -> Array:
    """Each output's root mean square over the nearest tenth of the samples."""
    from scipy.ndimage import uniform_filter1d

    squares, counts = (
        uniform_filter1d(table, max(len(innovations) // 10, 5), axis=0).clip(0)
        for table in (np.nan_to_num(innovations) ** 2, np.isfinite(innovations) * 1.0)
    )
    return np.sqrt(squares / np.maximum(counts, 1e-6))


def without(probes: Array, bases: list[Array]) -> Array:
    """Takes out, in place, what lies along each recording's own basis."""
    for part, basis in zip(np.split(probes, np.cumsum([len(b) for b in bases[:-1]], dtype=int)), bases, strict=True):
        if basis.shape[2]:
            unit = basis_of(basis.reshape(-1, basis.shape[2]))
            part -= (unit @ (unit.T @ part.reshape(len(unit), -1))).reshape(part.shape)
    return probes
