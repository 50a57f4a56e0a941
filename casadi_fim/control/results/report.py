"""Telling how each constraint fared, and what it costs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.projection.adjoint import slope_at
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.terms.constraints import ALL_ALONG, Constraint
from casadi_fim.control.terms.jumps import NO_LIMIT
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array

_ACTIVE = 2e-3  # Of the bound, or of the quantity's range.
_PLOTTED_SAMPLES = 600
_EASING = 0.1


@dataclass(frozen=True)
class ConstraintReport(Constraint):
    """A constraint, the value closest to breaking it that was `reached` in any scenario, and whether it is `active`.

    For a constraint all along or on a window, `course` is its quantity over time, at the nominal parameters.
    `experiment` is the number of its experiment. `multiplier` is the derivative of the best cost in `bound`, or None
    if the solve did not converge. `size` is the bound's magnitude, or for a bound of zero the quantity's range.
    """

    reached: float
    active: bool
    course: Signal | None
    experiment: int = 0
    multiplier: float | None = None
    size: float = 0.0


def report_constraints(found: Candidate, nominal: Iterate) -> tuple[ConstraintReport, ...]:
    """For each experiment, the bounds on the inputs and on their rates, then its constraints. A target comes last."""
    reports = []
    for index, (shown,) in enumerate(nominal.rollouts):
        reports += [*_of_inputs(found, index), *_of_limits(found, index, shown)]
    return (*reports, *_of_target(found))


def _of_inputs(found: Candidate, index: int) -> Iterator[ConstraintReport]:
    problem, rollout = found.iterate.problem, found.iterate.rollouts[index][0]
    inputs, curve, time_scale = problem.inputs, rollout.decision.input, rollout.time_scale
    if not (inputs.has_bounds or inputs.has_rate_bounds):
        return
    times, plotted = rollout.dense_values[0], _plotted_times(rollout)
    kinds = [
        ("{}", inputs.bounds, curve.at),
        ("rate of {}", inputs.rate_bounds, lambda t: slope_at(curve, t) / time_scale),
    ]
    for kind, (name, bounds, at) in enumerate(kinds[: 1 + inputs.has_rate_bounds]):
        for place, (values, course, channel) in enumerate(zip(at(times).T, at(plotted).T, inputs.chosen, strict=True)):
            for side, (relation, bound) in enumerate(zip((">=", "<="), bounds[:, channel].tolist(), strict=True)):
                if np.isfinite(bound):
                    constraint = Constraint(ALL_ALONG, name.format(problem.model.input_names[channel]), relation, bound)
                    size = abs(bound) or np.nan_to_num(np.ptp(bounds[:, channel]), posinf=0.0)
                    multiplier = found.duals and float(found.duals.of_inputs[index][kind, side, place])
                    report = _report(constraint, values, np.abs(values - bound).max(), multiplier, index, size)
                    yield replace(report, course=Signal(plotted * time_scale, course))


def _of_limits(found: Candidate, index: int, shown: Rollout | None = None) -> Iterator[ConstraintReport]:
    problem, rollouts = found.iterate.problem, found.iterate.rollouts[index]
    formulation, groups = problem.formulation, problem.groups
    distances, sizes = (array[groups.of_run(index)] for array in (found.feasibility.distances, found.feasibility.sizes))
    for source, limit in enumerate(formulation.limits):
        own = [k for k, each in enumerate(formulation.sources) if each == source]
        if limit.is_path:
            values = np.concatenate([_path_values(rollout, source, own) for rollout in rollouts])
            distance = distances[own].min(initial=-NO_LIMIT)
        else:
            values = np.array([rollout.end_quantities[own[0] - groups.paths] for rollout in rollouts])
            distance = np.abs(values - limit.sign * limit.bound).max()
        multiplier = found.duals and -limit.sign * float(found.duals.multipliers.runs[index].totals[own].sum())
        report = _report(limit, limit.sign * values, distance, multiplier, index, sizes[own].min(initial=-NO_LIMIT))
        course = _course(shown, source, own) if shown is not None and limit.is_path else None
        yield replace(report, course=course, times=tuple(time * rollouts[0].time_scale for time in limit.times))


def _path_values(rollout: Rollout, source: int, own: list[int], times: Array | None = None) -> Array:
    """A limit's signed quantity, which is minus infinity where nothing limits it. By default, all that were checked."""
    run, limits = rollout.run, rollout.run.formulation.limits
    if len(own) == 1 and own[0] not in run.formulation.ramps:
        parts = (
            [rollout.values, rollout.dense_values[1]]
            if times is None
            else run.equations.values(*rollout.read_at(times))
        )
        values = np.concatenate([part[:, run.equations.columns.path.start + own[0]] for part in parts])
    else:
        points = rollout.read_at(rollout.dense_values[0] if times is None else times)
        start, end = limits[source].times or (0.0, run.duration)
        values = run.equations.written(*points)[0][:, sum(limit.is_path for limit in limits[:source])]
        values[(points[0] < start) | (points[0] > end)] = NO_LIMIT
    return np.where(values <= NO_LIMIT, -np.inf, values)


def _course(rollout: Rollout, source: int, own: list[int]) -> Signal | None:
    times = _plotted_times(rollout)
    values = rollout.run.formulation.limits[source].sign * _path_values(rollout, source, own, times)
    is_limited = np.isfinite(values)
    return Signal(times[is_limited] * rollout.time_scale, values[is_limited]) if is_limited.any() else None


def _of_target(found: Candidate) -> list[ConstraintReport]:
    if not (target := found.iterate.problem.target):
        return []
    reached, multiplier = found.iterate.criterion.exact, found.duals and -found.duals.multipliers.target / target.bound
    return [_report(target, np.array([reached]), abs(reached - target.bound), multiplier, 0, target.bound)]


def _plotted_times(rollout: Rollout) -> Array:
    """With both sides of each jump."""
    duration = rollout.run.duration
    jumps = np.union1d(rollout.run.edges, rollout.decision.input.corners)[:_PLOTTED_SAMPLES]
    times = np.concatenate(
        [np.linspace(0, duration, _PLOTTED_SAMPLES), jumps - 1e-9 * duration, jumps + 1e-9 * duration]
    )
    return np.unique(times.clip(0, duration))


def _report(
    constraint: Constraint, values: Array, distance: float, multiplier: float | None, index: int, size: float
) -> ConstraintReport:
    """`distance` is the values' greatest from the bound, and `size` what a tolerance is a share of."""
    offsets, is_path = values - constraint.bound, constraint.is_path
    excess = {"<=": offsets, ">=": -offsets, "==": np.abs(offsets)}[constraint.relation]
    near = _ACTIVE * (distance if is_path else max(abs(constraint.bound), 1e-2 * distance))
    active = bool(excess.max() >= -max(near, tuning.PATH_TOLERANCE * size))
    return ConstraintReport(
        **vars(constraint), reached=float(values[excess.argmax()]), active=active, course=None, experiment=index,
        multiplier=multiplier and multiplier * active + 0.0, size=abs(constraint.bound) or float(distance) * is_path,
    )  # fmt: skip


def costliest_limit(reports: Sequence[ConstraintReport], noun: str) -> list[str]:
    """A sentence on the inequality whose easing would gain most, if any would. Several experiments share a limit."""
    gains: dict[tuple[str, str], float] = defaultdict(float)
    for report in reports:
        if report.multiplier and report.size and report.relation != "==":
            easing = f"{_EASING:.0%}" + " of its range" * (report.bound == 0)
            gains[str(report), easing] += _EASING * abs(report.multiplier) * report.size
    if not gains:
        return []
    (limit, easing), gain = max(gains.items(), key=lambda item: item[1])
    return [
        f"What holds the {noun} back most is {limit}: easing it by {easing} would lower the cost by about {gain:.2g}."
    ]


def unmet_constraints(found: Candidate, verdict: str) -> str:
    """A sentence on each constraint that is broken, the worst first."""
    problem, feasibility = found.iterate.problem, found.feasibility
    reports = [list(_of_limits(found, index)) for index in range(len(problem.runs))]
    violations, sentences = feasibility.over_tolerance, []
    for k in np.argsort(-violations)[: (violations > max(1.0, 0.02 * feasibility.worst)).sum()]:
        if k < len(reports) * problem.groups.each:
            index, own = divmod(int(k), problem.groups.each)
            report = reports[index][problem.formulation.sources[own] or 0]
            place = f" in experiment {index + 1}" * (len(reports) > 1)
        else:
            (report,), place = _of_target(found), ""
        reached = next(
            filter(f"{report.bound:g}".__ne__, (f"{report.reached:.{digits}g}" for digits in (4, 7, 17))), "at it"
        )
        sentences.append(f"The constraint {report}{place} {verdict}: the closest that the search came is {reached}.")
    return " ".join(dict.fromkeys(sentences))
