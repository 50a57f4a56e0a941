"""What breaking each constraint costs, in the QP and in the merit function.

A path constraint that has been met is hard: the barrier keeps it from then on, but for a relaxation of its bound that
lets a rollout start or end on it (as in Ipopt). Every other is elastic, under an exact l1 penalty. A cost's
hinge is an elastic row too, but its price is given.
"""

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.terms.jumps import NO_LIMIT
from casadi_fim.numerics.riccati.interior_point import QPSolution, Rows
from casadi_fim.numerics.values.arrays import Array, Mask


class Penalty:
    """Breaking a constraint by all that the unknowns can move it costs `parameter` times the cost's range.

    `spans` are how far each constraint may drift in one step.
    """

    def __init__(self) -> None:
        self.parameter, self._merit_weights = tuning.MIN_PENALTY, np.zeros(1)
        self._seen_reach = np.zeros(1)

    def prepare(self, linearisation: Linearisation, scaling: Scaling, feasibility: Feasibility) -> None:
        """Called for each iterate, before `rows`."""
        self._discretisation = discretisation = linearisation.discretisation
        self._scaling, self._feasibility = scaling, feasibility
        self.values, self.is_hard = linearisation.values, self._hard(feasibility)
        if not feasibility.groups.count:
            return
        self._is_elastic = ~(self.is_hard | feasibility.groups.is_hinge)
        sizes = np.where(feasibility.sizes > 1e-200, feasibility.sizes, 1.0)
        self.relaxation = discretisation.by_row(np.where(self.is_hard, tuning.BOUND_RELAXATION * sizes, 0.0), 0.0)
        self.values = linearisation.values - self.relaxation
        self._reach = np.maximum(np.maximum(scaling.reach, self._seen_reach), tuning.MIN_REACH * sizes)
        self._scales = np.maximum(self._reach, feasibility.violations)
        self.spans = np.maximum(sizes, tuning.MIN_SPAN * self._reach)

    def learn_reach(self, changes: Array) -> bool:
        """From a step's changes in the rows. True if one moved a constraint that had seemed out of reach.

        At rest a constraint may feel the input only in the second order, and would be charged without measure.
        """
        moved = self._discretisation.greatest(np.abs(changes))
        is_news = (moved > tuning.MAX_SHORTFALL * self._scales) & (moved < np.inf) & ~self._feasibility.groups.is_hinge
        self._seen_reach = np.where(is_news, moved, self._seen_reach)
        return bool(is_news.any())

    def _hard(self, feasibility: Feasibility) -> Mask:
        return feasibility.is_kept_feasible

    def _per_unit(self) -> Array:
        return self.parameter * self._scaling.cost_range / self._scales

    def rows(self) -> Rows:
        """A hard row that integration's error has taken past its bound is elastic until it is back."""
        discretisation = self._discretisation
        if not len(self.is_hard):
            zeros = np.zeros(len(self.values))
            return Rows(self.values, zeros, zeros + np.inf, zeros, zeros, zeros)
        upper = discretisation.by_row(self._per_unit(), np.inf)
        lower = np.where(discretisation.is_equality, -upper, 0.0)
        upper[(self.relaxation > 0) & (self.values < 0)] = np.inf
        regularisation = tuning.DUAL_REGULARISATION / self._scaling.cost_range * self._reach**2 * self._is_elastic
        regularisation, prices = discretisation.by_row(regularisation, 0.0), discretisation.prices
        if self._feasibility.groups.has_hinges:
            upper = np.where(prices > 0, prices, upper)
        return Rows(self.values, lower, upper, np.zeros(len(upper)), prices, regularisation)

    def merit_weights(self, rows: Rows, solution: QPSolution, mu: float) -> Array:
        """For each row. A hard one's barrier ends at its relaxation, so that a pass's error cannot break it."""
        if not len(self.is_hard):
            return rows.upper
        weights = self._discretisation.by_row(self._group_weights(solution), np.inf)
        if len(hard := self.relaxation.nonzero()[0]):
            least = mu / self.relaxation[hard]
            weights[hard] = np.maximum(tuning.HARD_MERIT_WEIGHT * solution.multipliers[hard], least)
        return weights

    def _group_weights(self, solution: QPSolution) -> Array:
        """Above the multipliers, so that the step lowers the merit, yet not far above (Powell 1978)."""
        worth = max(self._scaling.cost_scale, self._scaling.cost_range * min(self._feasibility.worst_scaled, 1.0))
        least = tuning.MIN_MERIT_WEIGHT * np.maximum(worth / self._scales, self._merit_weights)
        return np.minimum(np.maximum(tuning.MERIT_WEIGHT * self._greatest(solution), least), self._per_unit())

    def needed(self, solution: QPSolution) -> float:
        """The parameter that the elastic constraints' multipliers amount to."""
        if not len(self.is_hard):
            return 0.0
        return float((self._greatest(solution) * self._scales * self._is_elastic).max()) / self._scaling.cost_range

    def elastic_is_active(self, solution: QPSolution) -> bool:
        """Whether the step would rather break some constraint."""
        return self.needed(solution) > self.parameter / 2

    def progress(self, solution: QPSolution) -> float:
        """The share of the elastic constraints' violation that the step is predicted to remove."""
        weights = self._discretisation.by_row(self._is_elastic / self._scales, 0.0)
        after, before = (
            weights @ np.where(self._discretisation.is_equality, np.abs(values), np.maximum(values, 0.0))
            for values in (solution.values, self.values)
        )
        return 1 - float(after) / max(float(before), 1e-300)

    @property
    def dominates(self) -> bool:
        """The cost no longer affects the step."""
        return self.parameter > tuning.DOMINANT_PENALTY

    def increase(self) -> bool:
        """False if it is at its maximum."""
        if self.parameter >= tuning.MAX_PENALTY:
            return False
        self.parameter *= tuning.PENALTY_GROWTH
        return True

    def stepped(self, solution: QPSolution) -> None:
        if len(self.is_hard):
            self._merit_weights = self._group_weights(solution)
            self.parameter = min(self.parameter, max(tuning.MIN_PENALTY, tuning.PENALTY_GROWTH * self.needed(solution)))

    def _greatest(self, solution: QPSolution) -> Array:
        return self._discretisation.greatest(np.abs(solution.multipliers))


class SquaredViolation(Penalty):
    """The objective of the restoration phase: half the sum of the squared violations, each over its greatest span.

    Under `relax_path_constraints` none is hard, which may find a way round a dead end.
    """

    def __init__(self, relax_path_constraints: bool) -> None:
        super().__init__()
        self.parameter, self._is_relaxed, self._widest = 1.0, relax_path_constraints, np.zeros(1)

    def _hard(self, feasibility: Feasibility) -> Mask:
        return feasibility.is_kept_feasible & (not self._is_relaxed)

    def prepare(self, linearisation: Linearisation, scaling: Scaling, feasibility: Feasibility) -> None:
        super().prepare(linearisation, scaling, feasibility)
        own, bounds = np.maximum(feasibility.sizes, feasibility.violations), np.abs(feasibility.groups.bounds)
        if not self._widest.any():
            # A quantity that rests on a bound of zero has no size of its own, and would outweigh all the others.
            is_resting = feasibility.violations < tuning.RESTING * own
            self._widest = np.where(bounds > 0, bounds, tuning.RESTING_SPAN * self._reach * is_resting)
        own = np.maximum(own, tuning.RESTING_SPAN * self._seen_reach)
        self._widest = np.where(bounds > 0, bounds, np.maximum(self._widest, own))
        self._widest = np.where(self._widest > 1e-200, self._widest, 1.0)

    def _per_unit(self) -> Array:
        return tuning.MAX_PENALTY / self._widest

    def rows(self) -> Rows:
        rows, discretisation = super().rows(), self._discretisation
        spans = self._widest * np.where(self._feasibility.groups.is_path & self._is_relaxed, tuning.RELAXED_SPAN, 1.0)
        # The root of their count keeps a path constraint's many rows from outweighing a final one, or vanishing.
        compliance = discretisation.by_row(spans**2 * np.sqrt(discretisation.counts), 0.0)
        is_hinge, zeros = rows.prices > 0, 0 * compliance  # The cost is set aside, and its hinges with it.
        values, upper = np.where(is_hinge, NO_LIMIT, rows.values), np.where(is_hinge, np.inf, rows.upper)
        return Rows(values, rows.lower, upper, compliance * (self.relaxation == 0) * ~is_hinge, zeros, zeros)

    def elastic_is_active(self, solution: QPSolution) -> bool:
        return True

    def increase(self) -> bool:
        return False

    def stepped(self, solution: QPSolution) -> None:
        pass
