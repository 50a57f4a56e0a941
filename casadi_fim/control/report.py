"""Telling how each limit fared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casadi_fim.control.linearisation.rows import end_quantities
from casadi_fim.control.linearisation.standing import Standing, dense_times, path_quantities
from casadi_fim.control.problem.limits import ALL_ALONG, Limit
from casadi_fim.control.projection.adjoint import slope_at
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array

_ACTIVE = 2e-3  # Of the bound, or of the quantity's range.
_PLOTTED_SAMPLES = 600


@dataclass(frozen=True)
class Constraint(Limit):
    """A limit, the value closest to breaking it that was `reached` in any scenario, and whether it is `active`.

    For a limit all along, `course` is its quantity over time, at the nominal parameters. `experiment` is its number.
    """

    reached: float
    active: bool
    course: Signal | None
    experiment: int = 0


def report_constraints(iterate: Iterate, nominal: Iterate) -> tuple[Constraint, ...]:
    """For each experiment, the bounds on the inputs and on their rates, then its limits. A target comes last."""
    reports = []
    for index, (motions, (shown,)) in enumerate(zip(iterate.motions, nominal.motions, strict=True)):
        reports += [*_of_inputs(iterate, index), *_of_limits(iterate, index, motions, shown)]
    return (*reports, *_of_target(iterate))


def _of_inputs(iterate: Iterate, index: int) -> Iterator[Constraint]:
    problem, motion = iterate.problem, iterate.motions[index][0]
    inputs, curve, stretch = problem.inputs, motion.plan.input, motion.constants[-1]
    if not (inputs.has_bounds or inputs.has_rate_bounds):
        return
    times, plotted = dense_times(motion), _plotted_times(motion)
    kinds = [
        ("{}", inputs.bounds, curve.at),
        ("rate of {}", inputs.rate_bounds, lambda t: slope_at(curve, t) / stretch),
    ]
    for name, bounds, at in kinds[: 1 + inputs.has_rate_bounds]:
        for values, course, channel in zip(at(times).T, at(plotted).T, inputs.chosen, strict=True):
            for relation, bound in zip((">=", "<="), bounds[:, channel], strict=True):
                if np.isfinite(bound):
                    limit = Limit(ALL_ALONG, name.format(problem.model.input_names[channel]), relation, float(bound))
                    yield _report(limit, values, Signal(plotted * stretch, course), index)


def _of_limits(iterate: Iterate, index: int, motions: list[Motion], shown: Motion | None = None) -> list[Constraint]:
    if not (limits := iterate.problem.limits):
        return []
    along = np.concatenate([path_quantities(motion, thorough=True) for motion in motions])
    values, courses = [*along.T, *np.transpose([end_quantities(motion) for motion in motions])], []
    if shown is not None and along.size:
        plotted = _plotted_times(shown)
        quantities = np.nan_to_num(shown.run.equations.values(*shown.points(plotted))[0])
        courses = [Signal(plotted * shown.constants[-1], course) for course in quantities.T]
    return [
        _report(limit, values[k], courses[k] if k < len(courses) else None, index) for k, limit in enumerate(limits)
    ]


def _of_target(iterate: Iterate) -> list[Constraint]:
    target = iterate.problem.target
    return [_report(target, np.array([iterate.criterion.exact]), None, 0)] if target else []


def _plotted_times(motion: Motion) -> Array:
    """With both sides of each jump."""
    duration = motion.run.duration
    jumps = np.union1d(motion.run.corners, motion.plan.input.corners)[:_PLOTTED_SAMPLES]
    times = np.concatenate(
        [np.linspace(0, duration, _PLOTTED_SAMPLES), jumps - 1e-9 * duration, jumps + 1e-9 * duration]
    )
    return np.unique(times.clip(0, duration))


def _report(limit: Limit, values: Array, course: Signal | None, index: int) -> Constraint:
    offsets = values - limit.bound
    excess = {"<=": offsets, ">=": -offsets, "==": np.abs(offsets)}[limit.relation]
    size = max(abs(limit.bound), 1e-2 * np.abs(offsets).max()) if limit.kind != ALL_ALONG else np.abs(offsets).max()
    active = bool(excess.max() >= -max(_ACTIVE * size, 1e-5 * (abs(limit.bound) or limit.kind != ALL_ALONG)))
    return Constraint(
        **vars(limit), reached=float(values[excess.argmax()]), active=active, course=course, experiment=index
    )


def unmet_constraints(iterate: Iterate, standing: Standing, verdict: str) -> str:
    """A sentence on each constraint that is broken, the worst first."""
    reports = [report for index, own in enumerate(iterate.motions) for report in _of_limits(iterate, index, own)]
    reports += _of_target(iterate)
    breaches, sentences = standing.breaches[1:], []
    for k in np.argsort(-breaches)[: (breaches > max(1.0, 0.02 * standing.breach)).sum()]:
        report = reports[k]
        reached = next(filter(f"{report.bound:g}".__ne__, (f"{report.reached:.{digits}g}" for digits in (4, 7, 17))))
        place = f" in experiment {report.experiment + 1}" * (
            len(iterate.motions) > 1 and k < len(iterate.motions) * standing.groups.each
        )
        sentences.append(f"The constraint {report}{place} {verdict}: the closest that the search came is {reached}.")
    return " ".join(sentences)
