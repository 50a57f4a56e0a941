"""Armijo's search along a direction, on the projected motions."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casadi_fim.control.direction.compass import Compass, Heading
from casadi_fim.control.direction.feedback import projected
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.standing import ALLOWANCE, HELD_WITHIN, Standing
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.values.arrays import Array

_SUFFICIENT = 1e-3  # Armijo's share of the predicted gain.
# A longer step could land in any basin, so it is taken only if it gains nearly all that was predicted.
_TRUSTED_LENGTH, _FAITHFUL = 2.0, 0.9
_MOST_TRIALS, _MOST_CORRECTIONS = 30, 3
_FIRST_FUNNEL, _NARROWING = 0.3, 0.1  # In the limits' sizes; and the part of its spare width that a use takes.


class Accepted(NamedTuple):
    """`ratio` is the merit's fall over the predicted one."""

    local: Local
    standing: Standing
    size: float
    ratio: float


class LineSearch:
    """`leaks` are trials that met the rows, yet passed a firm limit between the nodes: those cells are too wide."""

    def __init__(self, project: Projector, linearise: Callable[[Iterate], Local], counts_cost: bool = True) -> None:
        self._project, self._linearise, self._counts_cost = project, linearise, counts_cost
        self.leaks: list[Iterate] = []
        self._funnel = _FIRST_FUNNEL * counts_cost

    def __call__(self, compass: Compass, heading: Heading) -> Accepted | None:
        """None if no step gains enough before the prediction falls to the passes' error. A failed pass is rejected.

        Where the limits' curvature is what spoils a step, the search bends: step = size * direction + size^2 * bend.
        """
        local, (direction, merit, gain) = compass.local, heading
        self.leaks, size, bend, corrections = [], 1.0, 0 * direction.vectors, _MOST_CORRECTIONS
        last_error, longest = np.inf, _TRUSTED_LENGTH / max(compass.length(direction.vectors), 1e-300)
        for _ in range(_MOST_TRIALS):
            vectors, ratio = size * direction.vectors + size**2 * bend, -np.inf
            with contextlib.suppress(IntegrationError):
                trial = projected(self._project, local, vectors, direction.factors, local.iterate.tolerance, trial=True)
                change = trial.cost.smooth - local.iterate.cost.smooth if self._counts_cost else 0.0
                values, predicted = merit.values_of(trial), gain * size * (2 - size)
                errors = values - merit.values - size * (direction.values - merit.values)
                ratio, drift = -merit.rise(change, values) / predicted, 0.0
                if ratio < _FAITHFUL and size <= longest and len(local.rows.groups) > 1:
                    ratio, drift = max(
                        (ratio, drift), self._in_funnel(compass, heading, change, values, errors, predicted)
                    )
                if ratio >= (_SUFFICIENT if size <= longest else _FAITHFUL):
                    standing = Standing(trial, local.rows.groups, compass.least_sizes)
                    escapes = (
                        standing.violations - local.rows.greatest(values + merit.allowances).clip(0) / standing.sizes
                    )[compass.prices.is_firm]
                    if escapes.max() > HELD_WITHIN / 3:
                        self.leaks.append(trial)
                    allowed = np.maximum(HELD_WITHIN, compass.standing.violations + ALLOWANCE)
                    if (standing.violations <= allowed)[compass.prices.is_firm].all() and not _runs_off(
                        compass, standing
                    ):
                        accepted = Accepted(self._linearise(trial), standing, size, ratio)
                        self._funnel -= _NARROWING * (self._funnel - drift) * (drift > 0)
                        return accepted
                elif corrections and size <= longest and len(local.rows.groups) > 1 and np.isfinite(errors.sum()):
                    error = np.abs(errors * direction.multipliers).sum()
                    if (
                        (_SUFFICIENT * predicted < error or ratio == -np.inf)
                        and error < last_error / 2
                        and merit.rise(change + float(errors @ direction.multipliers), values - errors) < 0
                    ):
                        corrections, last_error = corrections - 1, error
                        found = compass.correction(
                            heading, (values - merit.values - local.chain.rows(vectors)) / size**2
                        )
                        if found is not None and compass.length(size * found) < compass.length(direction.vectors):
                            bend = found
                            continue
            # The least of the parabola through the rise, whose slope at the start is about twice the gain.
            shrinkage = np.clip(1 / (2 - ratio * (2 - size)), 0.25, 0.5) if -np.inf < ratio < 0 else 0.4
            size, last_error = min(size * shrinkage, longest), np.inf
            if size * gain < local.iterate.tolerance * compass.unit:
                break
        return None

    def _in_funnel(
        self, compass: Compass, heading: Heading, change: float, values: Array, errors: Array, predicted: float
    ) -> tuple[float, float]:
        """The ratio when the limits at the end drift at no more than their multipliers' price, and that drift.

        Their full price would refuse good steps along a curved limit (the Maratos effect). The drift has to stay within
        a funnel that narrows with each use, so the limits are still met in the end (Gould and Toint 2010).
        """
        rows = compass.local.rows
        is_end = (rows.group > 0) & ~rows.groups.is_path[rows.group]
        drift = np.abs(errors[is_end] / compass.prices.spans[rows.group[is_end]]).max(initial=0.0)
        if not 0 < drift < self._funnel:
            return -np.inf, 0.0
        errors = errors * is_end
        ratio = -heading.merit.rise(change + errors @ heading.direction.multipliers, values - errors) / predicted
        return (ratio, drift) if ratio > 0.3 else (-np.inf, 0.0)


def _runs_off(compass: Compass, standing: Standing) -> bool:
    """Far outside the limits a cost may fall faster than any price for them rises."""
    return len(standing.excess) > 1 and bool(
        (standing.excess > 2 * compass.standing.excess.clip(0) + compass.prices.spans).any()
    )
