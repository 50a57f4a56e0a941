"""Fitting ever longer beginnings of the recordings.

It serves where multiple shooting cannot, as with the frequency of a term that is explicit in time.
"""

from dataclasses import replace

import numpy as np

from casadi_fim.estimation.descents.descent import Log
from casadi_fim.estimation.descents.trust_region import descend
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.recording import Recording, rearranged
from casadi_fim.numerics.values.arrays import Array

_FRACTIONS = 0.5 ** np.arange(6, 0, -1)
_VALUES_PER_UNKNOWN = 3
_TOLERANCE, _ITERATIONS = 1.0, 10


def grow_horizon(single: Shooting, start: Array, log: Log, accuracy: float) -> Point | None:
    """A start for `single` that fits the first half of the data, or None if there is too little to split."""
    problem, unknowns, log.stage = single.problem, start, "growing horizon"
    for fraction in _FRACTIONS:
        part = replace(problem, recordings=tuple(_beginning(recording, fraction) for recording in problem.recordings))
        if part.redundancy * _VALUES_PER_UNKNOWN < part.observations * (_VALUES_PER_UNKNOWN - 1) or part.redundancy < 4:
            continue
        if (point := Shooting(part, effort=single.effort).attempt(unknowns, accuracy)) is None:
            break
        unknowns = descend(point, log, _TOLERANCE, _ITERATIONS).point.unknowns
    return None if unknowns is start else single.attempt(unknowns, accuracy)


def _beginning(recording: Recording, fraction: float) -> Recording:
    count = int(np.ceil(fraction * len(recording.times)))
    return rearranged(recording, np.arange(count), np.arange(recording.measurements.shape[1]), recording.times[:count])
