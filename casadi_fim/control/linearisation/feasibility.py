"""How far an iterate breaks its constraints, judged on the rollouts and not on the rows that stand for them."""

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.terms.constraints import Groups
from casadi_fim.numerics.values.arrays import Array, Mask

_NONE = np.empty(0)


class Feasibility:
    """Arrays over the groups: the greatest `violations`, negative within the bound, and the `sizes` they count in.

    A size is the bound, but within a factor of the quantity's greatest distance from it along this very rollout. Where
    the bound is zero it is that distance, unless the quantity is nothing but integration error beside its `reach`.
    A `thorough` look also goes between the steps of the integration.
    """

    def __init__(self, iterate: Iterate, reach: Array | float = 0.0, thorough: bool = False) -> None:
        self.groups = groups = iterate.problem.groups
        if not groups.count:
            self.violations = self.distances = self.sizes = self.scaled = self.over_tolerance = _NONE
            self.worst = self.worst_scaled = 0.0
            return
        self.violations, distances = np.zeros((2, groups.count))
        for index, rollouts in enumerate(iterate.rollouts * bool(groups.each)):
            own, found = groups.of_run(index), _of_rollout(groups, rollouts[0], thorough)
            for rollout in rollouts[1:]:
                other = _of_rollout(groups, rollout, thorough)
                found = np.maximum(found[0], other[0]), np.fmax(found[1], other[1])
            self.violations[own], distances[own] = found
        bounds, ratio = np.abs(groups.bounds), tuning.PATH_SIZE_RATIO
        least = distances / np.where(groups.is_path, ratio, tuning.END_SIZE_RATIO)
        near_bound = np.minimum(np.maximum(bounds, least), np.maximum(distances, bounds / ratio))
        of_zero = np.where(distances > tuning.NOISE_OF_REACH * reach, distances, tuning.SIZE_OF_REACH * reach)
        self.sizes = np.maximum(np.where(bounds > 0, near_bound, of_zero), 1e-300)
        if target := iterate.problem.target:
            self.violations[-1], self.sizes[-1] = np.log(iterate.criterion.exact / target.bound), 1.0
        if groups.has_hinges:
            self._take_hinges(iterate, distances)
        self.distances = distances
        self.scaled = np.fmin(np.maximum(self.violations, 0.0) / self.sizes, 1e290)  # NaN counts as broken.
        self.over_tolerance = self.scaled / np.where(groups.is_path, tuning.PATH_TOLERANCE, tuning.END_TOLERANCE)
        self.worst, self.worst_scaled = max(self.over_tolerance.tolist()), max(self.scaled.tolist())

    def _take_hinges(self, iterate: Iterate, distances: Array) -> None:
        """A hinge is in the cost's units, and is measured against the cost."""
        groups = self.groups
        spans = np.where(groups.is_path, sum(run.duration for run in iterate.problem.runs), 1.0)
        costs = sum(abs(rollouts[0].cost) for rollouts in iterate.rollouts)
        sizes = np.maximum(costs / spans, tuning.ZERO_COST_SHARE * distances)
        self.violations[groups.is_hinge], self.sizes[groups.is_hinge] = 0.0, np.maximum(sizes, 1e-300)[groups.is_hinge]

    @property
    def is_acceptable(self) -> bool:
        return self.worst <= 1

    @property
    def is_kept_feasible(self) -> Mask:
        """Which groups are path constraints that a descent from here keeps to."""
        return self.groups.may_be_hard & (self.scaled <= tuning.KEPT_WITHIN)


def _of_rollout(groups: Groups, rollout: Rollout, thorough: bool) -> tuple[Array, Array]:
    """Each constraint's greatest violation, and its quantity's greatest distance from the bound."""
    columns, values = rollout.run.equations.columns, rollout.values
    violations, distances = np.empty((2, groups.each))
    if paths := groups.paths:
        along = np.concatenate([values, rollout.dense_values[1]]) if thorough else values
        along = along[:, columns.path].T - groups.path_bounds[:, None]
        violations[:paths], distances[:paths] = along.max(axis=1), np.fmax.reduce(np.abs(along), axis=1)
        for k in rollout.run.equations.varying_limits:
            distances[k] = np.fmin(distances[k], _distance_from_tightest(rollout, k, groups.path_bounds[k]))
    if groups.each > paths:
        ends, first_final = rollout.end_quantities - groups.end_bounds, paths + groups.integrals
        violations[paths:] = np.where(groups.is_equality[paths : groups.each], np.abs(ends), ends)
        along = values[:, columns.final] - groups.bounds[first_final : groups.each]
        distances[first_final:] = np.fmax.reduce(np.abs(along))
        if first_final > paths:
            integrands = rollout.node_values[:, :, columns.integrands.start + 1 : columns.integrands.stop]
            totals = np.tensordot(rollout.decision.mesh.weights, np.abs(integrands))
            distances[paths:first_final] = np.maximum(totals, np.abs(groups.bounds[paths:first_final]))
    return violations, distances


def _distance_from_tightest(rollout: Rollout, k: int, bound: float) -> float:
    """With a limit that changes held as it is where it is closest, since how slack it is elsewhere means nothing."""
    (t, x, v, constants, w), column = rollout.points, rollout.run.equations.columns.path.start + k
    held = np.full(len(t), t[rollout.values[:, column].argmax()])
    values = rollout.run.equations.values(held, x, v, rollout.run.formulation.without_ramps(constants), w)[0]
    return float(np.fmax.reduce(np.abs(values[:, column] - bound)))
