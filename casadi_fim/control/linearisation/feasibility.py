"""How far an iterate breaks its constraints, judged on the rollouts and not on the rows that stand for them."""

import math

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.terms.constraints import Group, Groups
from casadi_fim.numerics.cells.survey import extremes, magnitudes
from casadi_fim.numerics.values.arrays import Array, Mask

_NONE = np.empty(0)


class Feasibility:
    """Arrays over the groups: the greatest `violations`, negative within the bound, and the `sizes` they count in.

    `distances` are the quantities' greatest from their bounds along this very rollout. A `thorough` look also goes
    between the steps of the integration.
    """

    def __init__(self, iterate: Iterate, reach: Array | None = None, thorough: bool = False) -> None:
        self.groups = groups = iterate.problem.groups
        if not groups.count:
            self.violations = self.distances = self.sizes = self.scaled = self.over_tolerance = _NONE
            self.worst = self.worst_scaled = 0.0
            return
        found: list[tuple[float, float]] = []
        for rollouts in iterate.rollouts * bool(groups.each):
            each = [_of_rollout(groups, rollout, thorough) for rollout in rollouts]
            found += each[0] if len(each) == 1 else np.fmax.reduce(each).tolist()
        rows, reaches = [], [0.0] * groups.count if reach is None else reach.tolist()
        for group, (violation, distance), own in zip(groups.listed, found, reaches, strict=False):
            size = _hinge_size(iterate, group, distance) if group.is_hinge else _size(group, distance, own)
            rows.append(_row(group, 0.0 if group.is_hinge else violation, distance, size))
        if target := iterate.problem.target:
            rows.append(_row(groups.listed[-1], float(np.log(iterate.criterion.exact / target.bound)), 0.0, 1.0))
        columns = list(zip(*rows, strict=True))
        self.violations, self.distances, self.sizes, self.scaled, self.over_tolerance = np.array(columns)
        self.worst_scaled, self.worst = max(columns[3]), max(columns[4])

    @property
    def is_acceptable(self) -> bool:
        return self.worst <= 1

    @property
    def is_kept_feasible(self) -> Mask:
        """Which groups are path constraints that a descent from here keeps to."""
        return (
            self.groups.may_be_hard & (self.scaled <= tuning.KEPT_WITHIN)
            if self.groups.paths
            else self.groups.may_be_hard
        )


def _size(group: Group, distance: float, reach: float) -> float:
    """The bound, but within a factor of the distance.

    Where the bound is zero it is that distance, unless the quantity is nothing but integration error beside its reach.
    """
    if bound := abs(group.bound):
        least = distance / (tuning.PATH_SIZE_RATIO if group.is_path else tuning.END_SIZE_RATIO)
        return min(max(bound, least), max(bound / tuning.PATH_SIZE_RATIO, distance))
    return distance if distance > tuning.NOISE_OF_REACH * reach else tuning.SIZE_OF_REACH * reach


def _hinge_size(iterate: Iterate, group: Group, distance: float) -> float:
    """A hinge is in the cost's units, and is measured against the cost."""
    span = sum(run.duration for run in iterate.problem.runs) if group.is_path else 1.0
    return max(sum(abs(rollouts[0].cost) for rollouts in iterate.rollouts) / span, tuning.ZERO_COST_SHARE * distance)


def _row(group: Group, violation: float, distance: float, size: float) -> tuple[float, ...]:
    size = max(1e-300, size)
    scaled = min(1e290, max(violation, 0.0) / size)
    return (
        violation,
        distance,
        size,
        scaled,
        scaled / (tuning.PATH_TOLERANCE if group.is_path else tuning.END_TOLERANCE),
    )


def _of_rollout(groups: Groups, rollout: Rollout, thorough: bool) -> list[tuple[float, float]]:
    """Each constraint's greatest violation, which is infinite for a NaN, and its distance."""
    equations, (highs, lows), found = rollout.run.equations, rollout.survey[:2], []
    columns = equations.columns
    dense_highs, dense_lows = extremes(rollout.dense_values[1]) if thorough and groups.paths else (highs, lows)
    for k, group in enumerate(groups.listed[: groups.paths]):
        column = columns.path.start + k
        high = max(_or_infinite(highs[column]), _or_infinite(dense_highs[column]))
        distance = _distance(high, min(lows[column], dense_lows[column]), group.bound)
        if k in equations.varying_limits:
            distance = min(distance, _distance_from_tightest(rollout, column, group.bound))
        found.append((high - group.bound, distance))
    totals = magnitudes(rollout.values, rollout.decision.mesh.weights) if groups.integrals else []
    for k, (group, value) in enumerate(
        zip(groups.listed[groups.paths : groups.each], rollout.end_quantities, strict=True)
    ):
        if k < groups.integrals:
            distance = max(totals[columns.integrands.start + 1 + k], abs(group.bound))
        else:
            column = columns.final.start + k - groups.integrals
            distance = _distance(max(value, highs[column]), lows[column], group.bound)
        found.append((_or_infinite(abs(value - group.bound) if group.is_equality else value - group.bound), distance))
    return found


def _or_infinite(value: float) -> float:
    return math.inf if math.isnan(value) else value


def _distance(high: float, low: float, bound: float) -> float:
    return max(abs(high - bound) if math.isfinite(high) else 0.0, abs(low - bound) if math.isfinite(low) else 0.0)


def _distance_from_tightest(rollout: Rollout, column: int, bound: float) -> float:
    """With a limit that changes held as it is where it is closest, since how slack it is elsewhere means nothing."""
    t, x, v, constants, w = rollout.points
    held = np.full(len(t), t[rollout.values[:, column].argmax()])
    values = rollout.run.equations.values(held, x, v, rollout.run.formulation.without_ramps(constants), w)[0]
    highs, lows = extremes(values)
    return _distance(highs[column], lows[column], bound)
