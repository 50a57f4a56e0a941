"""A first step towards the constraints, for a start too small to show how large the input and its cost will be."""

import dataclasses

import numpy as np

from casadi_fim.control.merit import evaluate_cost
from casadi_fim.control.projection import Motion
from casadi_fim.control.search import Search
from casadi_fim.errors import IntegrationError

_NEGLIGIBLE = 1e-3


def restored_motion(search: Search) -> Motion | None:
    """Where the linearised constraints lead, if that helps them and dwarfs the start's cost."""
    problem, point, penalty = search.problem, search.point, search.merit.penalty
    if problem.accumulated is not None or point.score.violation < 0.1:
        return None
    try:
        gradient = search.gradient_of(
            point, [dataclasses.replace(w, cost=0.0) for w in point.score.weights]
        ).coefficients
        downhill = -gradient * search.space.free(point.coefficients, gradient) / search.space.metric
        if not (slope := np.vdot(gradient, downhill)):
            return None
        coefficients = search.space.clip(point.coefficients - 2 * penalty(point.motions).value / slope * downhill)
        motions = search.project(search.space.law(coefficients), search.accuracy, trial=True)
        before, after = penalty.worst_breaches(point.motions), penalty.worst_breaches(motions)
    except IntegrationError:
        return None
    cost = evaluate_cost(problem, motions)
    is_dwarfed = cost is not None and point.score.cost.magnitude <= _NEGLIGIBLE * cost.magnitude
    return motions[0] if is_dwarfed and after[before.argmax()] < 0.9 * before.max() else None
