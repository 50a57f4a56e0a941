"""Armijo's search along a direction, on the projected motions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casadi_fim.control.direction.compass import Compass, Heading
from casadi_fim.control.direction.feedback import projected
from casadi_fim.control.direction.local import Local
from casadi_fim.control.direction.standing import AIM, PATH_TOLERANCE, Standing
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array

_SUFFICIENT = 1e-3  # Armijo's share of the predicted gain.
_MOST_TRIALS, _MOST_CORRECTIONS = 30, 3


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

    def __call__(self, compass: Compass, heading: Heading, least_gain: float) -> Accepted | None:
        """None if no step gains enough before the prediction falls to `least_gain`. A failed pass is a step too long.

        Where the limits' curvature is what spoils a step, the search bends: step = size * direction + size^2 * bend.
        """
        local, (direction, merit, gain) = compass.local, heading
        self.leaks, size, bend, corrections = [], 1.0, 0 * direction.vectors, _MOST_CORRECTIONS
        last_error = np.inf
        for _ in range(_MOST_TRIALS):
            vectors, rise = size * direction.vectors + size**2 * bend, np.inf
            try:
                trial = projected(self._project, local, vectors, direction.factors, local.iterate.tolerance, trial=True)
                change = trial.cost.smooth - local.iterate.cost.smooth if self._counts_cost else 0.0
                values = merit.values_of(trial)
                rise = merit.rise(change, values)
                if rise <= -_SUFFICIENT * size * gain:
                    standing = Standing(trial, local.rows.groups, compass.least_sizes)
                    if not _leaks(compass, standing):
                        return Accepted(self._linearise(trial), standing, size, -rise / (gain * size * (2 - size)))
                    self.leaks.append(trial)
                elif corrections and len(local.rows.groups) > 1 and np.isfinite(change + values.sum()):
                    errors = values - merit.values - local.chain.rows(vectors)
                    off = values - merit.values - size * (direction.values - merit.values)
                    error = float(np.abs(off * direction.multipliers).sum())
                    is_to_blame = (
                        rise == np.inf or rise - (merit.penalty(values) - merit.penalty(values - off)) - error < 0
                    )
                    if is_to_blame and error < 0.5 * last_error:
                        corrections, last_error = corrections - 1, error
                        found = compass.correction(heading, errors / size**2)
                        if found is not None and _length(compass, size * found) < _length(compass, direction.vectors):
                            bend = found
                            continue
            except IntegrationError:
                rise = np.inf
            # The least of the parabola through the rise, whose slope at the start is about twice the gain.
            size *= np.clip(gain * size / (rise + 2 * gain * size), 0.2, 0.5) if 0 < rise < np.inf else 0.4
            last_error = np.inf
            if size * gain < least_gain:
                break
        return None


def _leaks(compass: Compass, standing: Standing) -> bool:
    allowed = np.maximum(AIM * PATH_TOLERANCE, compass.standing.violations + 0.1 * AIM * PATH_TOLERANCE)
    return bool((compass.is_firm & (standing.violations > allowed)).any())


def _length(compass: Compass, vectors: Array) -> float:
    return float(compass.scales.metric @ vectors.ravel()[compass.local.chain.unknowns] ** 2)
