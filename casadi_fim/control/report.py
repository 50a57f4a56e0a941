"""Telling how each constraint fared."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.problem.constraints import ALL_ALONG, Constraint
from casadi_fim.control.projection.adjoint import slope_at
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array

_ACTIVE = 2e-3  # Of the bound, or of the quantity's range.
_PLOTTED_SAMPLES = 600


@dataclass(frozen=True)
class ConstraintReport(Constraint):
    """A constraint, the value closest to breaking it that was `reached` in any scenario, and whether it is `active`.

    For a constraint all along, `course` is its quantity over time, at the nominal parameters.
    `experiment` is the number of its experiment.
    """

    reached: float
    active: bool
    course: Signal | None
    experiment: int = 0


def report_constraints(iterate: Iterate, nominal: Iterate) -> tuple[ConstraintReport, ...]:
    """For each experiment, the bounds on the inputs and on their rates, then its constraints. A target comes last."""
    reports = []
    for index, (rollouts, (shown,)) in enumerate(zip(iterate.rollouts, nominal.rollouts, strict=True)):
        reports += [*_of_inputs(iterate, index), *_of_constraints(iterate, index, rollouts, shown)]
    return (*reports, *_of_target(iterate))


def _of_inputs(iterate: Iterate, index: int) -> Iterator[ConstraintReport]:
    problem, rollout = iterate.problem, iterate.rollouts[index][0]
    inputs, curve, time_scale = problem.inputs, rollout.decision.input, rollout.constants[-1]
    if not (inputs.has_bounds or inputs.has_rate_bounds):
        return
    times, plotted = rollout.dense_values[0], _plotted_times(rollout)
    kinds = [
        ("{}", inputs.bounds, curve.at),
        ("rate of {}", inputs.rate_bounds, lambda t: slope_at(curve, t) / time_scale),
    ]
    for name, bounds, at in kinds[: 1 + inputs.has_rate_bounds]:
        for values, course, channel in zip(at(times).T, at(plotted).T, inputs.chosen, strict=True):
            for relation, bound in zip((">=", "<="), bounds[:, channel], strict=True):
                if np.isfinite(bound):
                    constraint = Constraint(
                        ALL_ALONG, name.format(problem.model.input_names[channel]), relation, float(bound)
                    )
                    yield _report(constraint, values, Signal(plotted * time_scale, course), index)


def _of_constraints(
    iterate: Iterate, index: int, rollouts: list[Rollout], shown: Rollout | None = None
) -> list[ConstraintReport]:
    if not (constraints := iterate.problem.constraints):
        return []
    columns, signs = rollouts[0].run.equations.columns, np.array([constraint.sign for constraint in constraints])
    paths = iterate.problem.groups.paths
    along = [part[:, columns.path] for own in rollouts * bool(paths) for part in (own.values, own.dense_values[1])]
    along = np.concatenate([np.empty((0, paths)), *along]) * signs[:paths]
    values, courses = [*along.T, *np.transpose([own.end_quantities * signs[paths:] for own in rollouts])], []
    if shown is not None and along.size:
        plotted = _plotted_times(shown)
        quantities = (
            np.nan_to_num(shown.run.equations.values(*shown.points_at(plotted))[0][:, columns.path]) * signs[:paths]
        )
        courses = [Signal(plotted * shown.constants[-1], course) for course in quantities.T]
    return [
        _report(constraint, values[k], courses[k] if k < len(courses) else None, index)
        for k, constraint in enumerate(constraints)
    ]


def _of_target(iterate: Iterate) -> list[ConstraintReport]:
    target = iterate.problem.target
    return [_report(target, np.array([iterate.criterion.exact]), None, 0)] if target else []


def _plotted_times(rollout: Rollout) -> Array:
    """With both sides of each jump."""
    duration = rollout.run.duration
    jumps = np.union1d(rollout.run.corners, rollout.decision.input.corners)[:_PLOTTED_SAMPLES]
    times = np.concatenate(
        [np.linspace(0, duration, _PLOTTED_SAMPLES), jumps - 1e-9 * duration, jumps + 1e-9 * duration]
    )
    return np.unique(times.clip(0, duration))


def _report(constraint: Constraint, values: Array, course: Signal | None, index: int) -> ConstraintReport:
    offsets = values - constraint.bound
    excess = {"<=": offsets, ">=": -offsets, "==": np.abs(offsets)}[constraint.relation]
    size = (
        max(abs(constraint.bound), 1e-2 * np.abs(offsets).max())
        if constraint.kind != ALL_ALONG
        else np.abs(offsets).max()
    )
    active = bool(excess.max() >= -max(_ACTIVE * size, 1e-5 * (abs(constraint.bound) or constraint.kind != ALL_ALONG)))
    return ConstraintReport(
        **vars(constraint), reached=float(values[excess.argmax()]), active=active, course=course, experiment=index
    )


def unmet_constraints(iterate: Iterate, feasibility: Feasibility, verdict: str) -> str:
    """A sentence on each constraint that is broken, the worst first."""
    reports = [report for index, own in enumerate(iterate.rollouts) for report in _of_constraints(iterate, index, own)]
    reports += _of_target(iterate)
    violations, sentences = feasibility.over_tolerance, []
    for k in np.argsort(-violations)[: (violations > max(1.0, 0.02 * feasibility.worst)).sum()]:
        report = reports[k]
        reached = next(filter(f"{report.bound:g}".__ne__, (f"{report.reached:.{digits}g}" for digits in (4, 7, 17))))
        place = f" in experiment {report.experiment + 1}" * (
            len(iterate.rollouts) > 1 and k < len(iterate.rollouts) * feasibility.groups.each
        )
        sentences.append(f"The constraint {report}{place} {verdict}: the closest that the search came is {reached}.")
    return " ".join(sentences)
