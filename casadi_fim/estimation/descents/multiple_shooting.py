"""Multiple shooting: short segments that follow the data, drawn together step by step.

An error in a frequency or a growth rate has no time to build up within a segment, so the cost has few of the local
minima that it has over a whole oscillating record, and stays smooth over a chaotic one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.descents.descent import Descent, Log
from casadi_fim.estimation.descents.nodes import follow_data, node_times
from casadi_fim.estimation.descents.trust_region import descend
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# The weight of a gap against that of the same error in a segment's own data. The gaps shrink with its square.
_TIGHTNESSES = (0.3, 3.0, 30.0, 300.0, 3000.0)
_ROUNDS, _ITERATIONS_PER_ROUND = 4, 8
_LOOSE_TOLERANCE = 0.3
_EVALUATIONS_TO_START, _FEWEST_EVALUATIONS = 5, 10  # The work of placing the nodes, and of a whole attempt.
# Gaps count as closed when they hold less than this share of the sum of squares.
_CLOSED = 1e-4

GAPS_REMAIN = (
    "The model follows the data piece by piece, but no single trajectory does. Fit the record as several shorter "
    "recordings with fit_initial_state=True."
)


def shoot_in_segments(single: Shooting, start: Array, log: Log, accuracy: float, to_beat: float) -> list[Descent]:
    """Candidates from the unknowns `start` of `single`: single shooting, and the segments if they had to stay.

    Closing the gaps only raises the objective, so there are none once that is above `to_beat`.
    """
    problem, log.stage = single.problem, "multiple shooting"
    if problem.is_filtered:
        return _before_the_filter(single, start, log, accuracy)
    nodes = [node_times(problem, index) for index in range(len(problem.recordings))]
    segments = sum(map(len, nodes))
    if segments == len(nodes) or not problem.model.state_names:
        return []
    if not single.effort.affords(_FEWEST_EVALUATIONS * segments):  # Even setting them up would be too much.
        return []
    shooting = Shooting(problem, nodes, effort=single.effort)
    if not single.effort.affords(_FEWEST_EVALUATIONS * shooting.work):
        return []
    single.effort.spend(_EVALUATIONS_TO_START * shooting.work)
    try:
        point = follow_data(shooting, single, start, accuracy)
    except IntegrationError:
        return []
    for tightness in _TIGHTNESSES:
        for _ in range(_ROUNDS):  # The gaps' scales change as the parameters improve.
            shooting.gap_weights = tightness * gap_scales(point)
            point = Point(shooting, point.unknowns, point.forecasts, point.accuracy)
            descent = descend(point, log, _LOOSE_TOLERANCE, _ITERATIONS_PER_ROUND)
            point = descent.point
            if descent.converged:
                break
        if point.objective > to_beat:
            return []
        whole = single.attempt(single.unknowns(point.parameters, point.initial_states()), accuracy)
        if can_join := whole is not None and whole.objective < point.objective + 2 * point.squares:
            break
        if tightness > 10:  # The gaps' weight magnifies the integration's error.
            point = shooting.attempt(point.unknowns, accuracy / tightness) or point
    log.stage = "joined segments"
    joined = [] if whole is None else [descend(whole, log, _LOOSE_TOLERANCE, _ROUNDS * _ITERATIONS_PER_ROUND)]
    return joined if can_join else [*joined, with_gaps_judged(descent)]


def _before_the_filter(single: Shooting, start: Array, log: Log, accuracy: float) -> list[Descent]:
    """A filter cannot be cut into segments, so they only find it a start, as if the noise were white."""
    white = replace(single.problem, guess=start[: single.count]).as_if_white()
    found = shoot_in_segments(Shooting(white, effort=single.effort), start, log, accuracy, np.inf)
    points = (single.attempt(single.unknowns(d.point.parameters, d.point.initial_states()), accuracy) for d in found)
    log.stage = "joined segments"
    return [descend(point, log, _LOOSE_TOLERANCE, _ROUNDS * _ITERATIONS_PER_ROUND) for point in points if point]


def with_gaps_judged(descent: Descent) -> Descent:
    point = descent.point
    allowed = _CLOSED * point.squares + (1e-6 * point.magnitude) ** 2
    return descent if point.gap_squares <= allowed else Descent(point, GAPS_REMAIN)


def point_at(problem: Problem, parameters: Array, nodes: Sequence[Array], accuracy: float = TIGHT_TOLERANCE) -> Point:
    """The point that a fit's parameters and nodes describe, with any gaps held closed."""
    shooting = Shooting(problem, [table[:, 0] for table in nodes])
    unknowns = shooting.unknowns(parameters, [state for table in nodes for state in table[:, 1:]])
    point = shooting.evaluate(unknowns, accuracy)
    if shooting.has_gaps:
        shooting.gap_weights = _TIGHTNESSES[-1] * gap_scales(point)
    return Point(shooting, unknowns, point.forecasts, accuracy)


def gap_scales(point: Point) -> Array:
    """For each state, how much a unit change at a node moves that segment's weighted outputs."""
    shooting = point.shooting
    nodes = [segment for segment in shooting.segments if segment.span[0] > 0]
    influence = np.median([point.influences[segment.place] for segment in nodes], axis=0)
    signal = np.sqrt(point.variation / len(shooting.segments)) or 1.0
    # A state that the outputs hardly show still has to be continuous.
    return np.maximum(influence, 0.03 * signal / nonzero_sizes(point.state_sizes))
