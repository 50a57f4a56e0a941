"""How each constraint fares under an input."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.candidate import Candidate
from casadi_fim.control.limits import ALL_ALONG, Limit
from casadi_fim.control.penalty import dense_times, end_quantities, path_quantities
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion
from casadi_fim.numerics.signal import Signal

_ACTIVE = 2e-3  # Of the bound, or of the quantity's range.
_PLOTTED_SAMPLES = 600


@dataclass(frozen=True)
class Constraint(Limit):
    """A limit, the value closest to breaking it that was `reached` in any scenario, and whether it is `active`.

    For a limit all along, `course` is its quantity over time, at the nominal parameters.
    """

    reached: float
    active: bool
    course: Signal | None


def report_constraints(problem: Problem, motions: list[Motion], nominal: Motion) -> tuple[Constraint, ...]:
    """The input bounds, then the path, integral and final constraints."""
    if not (problem.is_bounded or problem.is_constrained):
        return ()
    times, plotted = dense_times(motions), np.linspace(0, problem.duration, _PLOTTED_SAMPLES)
    bounds = [limit for limit, _ in problem.bound_limits()]
    channels, feedforward = problem.bounded_channels(), nominal.law.feedforward
    along = [*feedforward.at(times).T[channels], *np.concatenate(path_quantities(problem, motions, times)).T]
    courses = [*feedforward.at(plotted).T[channels], *path_quantities(problem, [nominal], plotted)[0].T]
    limits = [*bounds, *problem.path_limits.items, *problem.integral_limits.items, *problem.final_limits.items]
    reports = []
    for index, (limit, values) in enumerate(zip(limits, [*along, *end_quantities(motions)[:, 0].T], strict=True)):
        offsets = values - limit.bound
        excess = {"<=": offsets, ">=": -offsets, "==": np.abs(offsets)}[limit.relation]
        size = max(abs(limit.bound), 1e-2 * np.abs(offsets).max()) if limit.kind != ALL_ALONG else np.abs(offsets).max()
        active = bool(excess.max() >= -max(_ACTIVE * size, 1e-5 * (abs(limit.bound) or limit.kind != ALL_ALONG)))
        course = Signal(plotted, courses[index]) if limit.kind == ALL_ALONG else None
        reports.append(Constraint(**vars(limit), reached=float(values[excess.argmax()]), active=active, course=course))
    return tuple(reports)


def unmet_constraint(problem: Problem, candidate: Candidate, verdict: str) -> str:
    """A sentence on each constraint that is broken, the worst first."""
    reports = {str(report): report for report in report_constraints(problem, candidate.motions, candidate.motions[0])}
    broken = sorted(candidate.breaches, key=candidate.breaches.__getitem__, reverse=True)
    broken = [limit for limit in broken if candidate.breaches[limit] > max(2.0, 0.02 * candidate.breach)]
    return " ".join(
        f"The constraint {limit} {verdict}: the closest that the search came is {reports[str(limit)].reached:.6g}."
        for limit in broken
    )
