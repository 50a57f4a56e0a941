"""A steady sine in the residuals, such as mains hum or a thermostat's cycle.

It looks like noise that lasts, but it cancels out of an estimate where a drift would add up. So it is taken out before
the rest is judged, and its own effect is added for a random phase.
"""

from typing import NamedTuple

import numpy as np

from casadi_fim.estimation.error_bars.rows import Rows
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_FEWEST_PERIODS = 2.5  # In a recording. Fewer are a drift.
_PADDING = 4
_MOST_ABSORBED = 0.03  # With more, it may be the model's own ringing under a disturbance.


class Cycle(NamedTuple):
    period: float
    residuals: list[Array]  # As in `Rows`, without the cycle.
    covariance: Array  # Of the errors that it causes.
    absorbed: float  # The largest share of such a wave that the fit could mimic.


def strongest_cycle(rows: Rows, times: list[Array]) -> Cycle | None:
    """One frequency, with an amplitude and a phase for each output of each recording, by least squares."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    if not (length := max(float(np.ptp(own)) for own in times)):
        return None
    sizes = nonzero_sizes(np.sqrt((np.nan_to_num(np.concatenate(rows.residuals)) ** 2).sum(axis=0)))
    grid, step = np.linspace(0, length, 2 * max(map(len, times)), retstep=True)
    frequencies = np.fft.rfftfreq(_PADDING * len(grid), step)
    power = np.zeros(len(frequencies))
    for own, table in zip(times, rows.residuals, strict=True):
        for column in (table / sizes).T[: rows.outputs]:
            if (seen := np.isfinite(column)).any():
                even = np.interp(own[0] + grid, own[seen], column[seen], 0.0, 0.0)
                power += np.abs(np.fft.rfft(even, _PADDING * len(grid))) ** 2
    periods = frequencies * length  # Beyond half the samples they are aliases.
    peak = frequencies[np.argmax(power * (periods >= _FEWEST_PERIODS) * (periods < len(grid) / 4 - 1))]
    if not peak:
        return None

    def left_over(shift: float) -> float:
        residuals = np.concatenate(_fitted(rows, times, peak + shift / length).residuals)
        return float(np.nansum((residuals / sizes) ** 2))

    best = minimize_scalar(left_over, bounds=(-0.4, 0.4), method="bounded", options={"xatol": 1e-3})
    cycle = _fitted(rows, times, peak + best.x / length)
    return cycle if cycle.absorbed < _MOST_ABSORBED else None


def _fitted(rows: Rows, times: list[Array], frequency: float) -> Cycle:
    count, remainders, share = rows.joined.shape[2], [], 0.0
    covariance = np.zeros((count, count))
    for own, table, basis in zip(times, rows.residuals, rows.bases, strict=True):
        # A complex wave for each output, of which the fit has absorbed a part.
        waves = np.exp(2j * np.pi * frequency * own)[:, None] * np.isfinite(table)
        absorbed = np.einsum("sjp,sj->pj", basis, waves)[:, : rows.outputs]
        share = max(share, ((np.abs(absorbed) ** 2).sum(axis=0) / len(own)).max())
        visible = waves[:, :, None] * np.eye(table.shape[1], rows.outputs) - basis @ absorbed
        columns = np.dstack([visible.real, visible.imag]).reshape(table.size, -1)
        weights = np.linalg.lstsq(columns, np.nan_to_num(table).ravel(), rcond=1e-6)[0]
        remainders.append(table - (columns @ weights).reshape(table.shape))
        effect = absorbed[:count] @ (weights[: rows.outputs] - 1j * weights[rows.outputs :])
        covariance += np.outer(effect, effect.conj()).real / 2
    return Cycle(1 / frequency, remainders, covariance, share)
