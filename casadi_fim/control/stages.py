"""The outer loop: descend, then update the multipliers or the smoothing, until there is nothing left to update."""

from casadi_fim.control.descent import Descent
from casadi_fim.control.history import Stop
from casadi_fim.control.stopping import is_stuck, verdict

_FIRST_LOOSENESS = 1e-3  # The first stage only has to get the multipliers started.
_TIGHTENING = 0.25
_MOST_STAGES = 80


def run_stages(descent: Descent) -> Stop:
    search, merit, penalty = descent.search, descent.search.merit, descent.search.merit.penalty
    looseness, softened = _FIRST_LOOSENESS, False
    shortfalls: list[tuple[float, float]] = []
    while len(shortfalls) < _MOST_STAGES and not is_stuck(shortfalls):
        remaining = descent.run(looseness)
        descent.remedies.refiner.settle(search)

        motions, cost, iterations = search.point.motions, search.point.score.cost, len(descent.history.steps)
        tolerance, margin = descent.tolerance.at(iterations), descent.tolerance.margin(iterations)
        penalty.measure(motions)
        breach = penalty.worst_breaches(motions).max(initial=0.0)
        is_met = breach <= 1 and penalty.slack_cost(motions) <= margin * merit.unit(cost)

        if merit.sharpen(cost, margin) or not is_met:
            shortfalls.append((breach, cost.magnitude))
            if not is_met:
                penalty.update(motions, merit.unit(cost))
            looseness *= _TIGHTENING
            search.rescore(loosen_to=max(looseness, tolerance) / 1000)
            continue
        if looseness <= tolerance:
            if not softened and descent.remedies.soften():
                softened = True
            elif not search.doubts_accuracy():
                return verdict(remaining, tolerance)
        looseness, shortfalls = 0.0, []
    return Stop(False, "Stiffer penalties brought the constraints no closer.", is_stuck=True)
