"""What breaking each constraint costs, in the QP and in the merit function.

A path constraint that has been met is hard: the barrier keeps it from then on, but for a relaxation of its bound that
lets a rollout start or end on it (as in Ipopt). Every other is elastic, under an exact l1 penalty. A cost's
hinge is an elastic row too, but its price is given.
"""

from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.terms.jumps import NO_LIMIT
from casadi_fim.numerics.riccati.interior_point import QPSolution, Rows
from casadi_fim.numerics.values.arrays import Array, Mask


class _Charge(NamedTuple):
    """For one constraint. Its `scale` is its reach, or its violation if that is more."""

    is_elastic: bool
    is_equality: bool
    relaxation: float  # Zero unless it is hard.
    reach: float
    scale: float
    span: float  # How far it may drift in one step.


_OF_BOXES = (0.0, np.inf, 0.0, 0.0, 0.0)


class Penalty:
    """Breaking a constraint by all that the unknowns can move it costs `parameter` times the cost's range."""

    def __init__(self) -> None:
        self.parameter, self._merit_weights = tuning.MIN_PENALTY, list[float]()
        self._seen_reach = np.zeros(1)
        self._charges: list[_Charge] = []

    def prepare(self, linearisation: Linearisation, scaling: Scaling, feasibility: Feasibility) -> None:
        """Called for each iterate, before `rows`."""
        self._discretisation, self._scaling, self._feasibility = linearisation.discretisation, scaling, feasibility
        self.is_hard, self._charges, self._values = self._hard(feasibility), [], linearisation.values
        self._greatest_of: tuple[Array | None, list[float]] = None, []
        self._rows: Rows | None = None
        if not feasibility.groups.count:
            return
        arrays = (self.is_hard, feasibility.sizes, feasibility.violations, np.maximum(scaling.reach, self._seen_reach))
        for group, is_hard, size, violation, reach in zip(
            feasibility.groups.listed, *(a.tolist() for a in arrays), strict=True
        ):
            size = size if size > 1e-200 else 1.0
            reach, relaxation = max(reach, tuning.MIN_REACH * size), tuning.BOUND_RELAXATION * size * is_hard
            scales = (reach, max(reach, violation), max(size, tuning.MIN_SPAN * reach))
            self._charges.append(_Charge(not (is_hard or group.is_hinge), group.is_equality, relaxation, *scales))

    @property
    def spans(self) -> Array:
        return np.array([charge.span for charge in self._charges])

    def learn_reach(self, changes: Array) -> bool:
        """From a step's changes in the rows. True if one moved a constraint that had seemed out of reach.

        At rest a constraint may feel the input only in the second order, and would be charged without measure.
        """
        moved, scales = self._discretisation.greatest(np.abs(changes)), np.array([each.scale for each in self._charges])
        is_news = (moved > tuning.MAX_SHORTFALL * scales) & (moved < np.inf) & ~self._feasibility.groups.is_hinge
        self._seen_reach = np.where(is_news, moved, self._seen_reach)
        return bool(is_news.any())

    def _hard(self, feasibility: Feasibility) -> Mask:
        return feasibility.is_kept_feasible

    def _per_unit(self) -> list[float]:
        return [self.parameter * self._scaling.cost_range / charge.scale for charge in self._charges]

    def rows(self) -> Rows:
        self._rows = self._rows or self._new_rows()
        return self._rows

    def _new_rows(self) -> Rows:
        """A hard row that integration's error has taken past its bound is elastic until it is back."""
        if not self._charges:
            zeros = self._discretisation.prices
            return Rows(self._values, zeros, zeros + np.inf, zeros, zeros, zeros)
        table, share = [_OF_BOXES], tuning.DUAL_REGULARISATION / self._scaling.cost_range
        for charge, price in zip(self._charges, self._per_unit(), strict=True):
            regularisation = share * charge.reach * charge.reach if charge.is_elastic else 0.0
            table.append((-price if charge.is_equality else 0.0, price, 0.0, regularisation, charge.relaxation))
        lower, upper, compliance, regularisation, self._relaxation = self._discretisation.table_by_row(table)
        values, prices = self._values, self._discretisation.prices
        if any(charge.relaxation for charge in self._charges):
            values = values - self._relaxation
            upper[(self._relaxation > 0) & (values < 0)] = np.inf
        if self._feasibility.groups.has_hinges:
            upper = np.where(prices > 0, prices, upper)
        return Rows(values, lower, upper, compliance, prices, regularisation)

    def merit_weights(self, solution: QPSolution, mu: float) -> Array:
        """For each row. A hard one's barrier ends at its relaxation, so that a pass's error cannot break it."""
        if not self._charges:
            return self.rows().upper
        table = [(np.inf, 0.0)]
        for charge, weight in zip(self._charges, self._group_weights(solution), strict=True):
            table.append((mu / charge.relaxation, tuning.HARD_MERIT_WEIGHT) if charge.relaxation else (weight, 0.0))
        least, factors = self._discretisation.table_by_row(table)
        return np.maximum(factors * solution.multipliers, least)

    def _group_weights(self, solution: QPSolution) -> list[float]:
        """Above the multipliers, so that the step lowers the merit, yet not far above (Powell 1978)."""
        worth = max(self._scaling.cost_scale, self._scaling.cost_range * min(self._feasibility.worst_scaled, 1.0))
        parts = (
            self._charges,
            self._merit_weights or [0.0] * len(self._charges),
            self._greatest(solution),
            self._per_unit(),
        )
        return [
            min(max(tuning.MERIT_WEIGHT * greatest, tuning.MIN_MERIT_WEIGHT * max(worth / charge.scale, last)), most)
            for charge, last, greatest, most in zip(*parts, strict=True)
        ]

    def needed(self, solution: QPSolution) -> float:
        """The parameter that the elastic constraints' multipliers amount to."""
        if not self._charges:
            return 0.0
        pairs = zip(self._charges, self._greatest(solution), strict=True)
        return (
            max([each * charge.scale for charge, each in pairs if charge.is_elastic], default=0.0)
            / self._scaling.cost_range
        )

    def elastic_is_active(self, solution: QPSolution) -> bool:
        """Whether the step would rather break some constraint."""
        return self.needed(solution) > self.parameter / 2

    def progress(self, solution: QPSolution) -> float:
        """The share of the elastic constraints' violation that the step is predicted to remove."""
        table = [(0.0, 0.0), *((each.is_elastic / each.scale, -1.0 * each.is_equality) for each in self._charges)]
        weights, below = self._discretisation.table_by_row(table)
        after, before = (
            weights @ np.maximum(values, below * values) for values in (solution.values, self.rows().values)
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
        self.parameter, self._rows = self.parameter * tuning.PENALTY_GROWTH, None
        return True

    def stepped(self, solution: QPSolution) -> None:
        if self._charges:
            self._merit_weights = self._group_weights(solution)
            self.parameter = min(self.parameter, max(tuning.MIN_PENALTY, tuning.PENALTY_GROWTH * self.needed(solution)))

    def _greatest(self, solution: QPSolution) -> list[float]:
        """Of each constraint's multipliers."""
        if self._charges and self._greatest_of[0] is not solution.point:
            self._greatest_of = solution.point, self._discretisation.greatest(np.abs(solution.multipliers)).tolist()
        return self._greatest_of[1]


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
            reach = np.array([charge.reach for charge in self._charges])
            self._widest = np.where(bounds > 0, bounds, tuning.RESTING_SPAN * reach * is_resting)
        own = np.maximum(own, tuning.RESTING_SPAN * self._seen_reach)
        self._widest = np.where(bounds > 0, bounds, np.maximum(self._widest, own))
        self._widest = np.where(self._widest > 1e-200, self._widest, 1.0)

    def _per_unit(self) -> list[float]:
        return (tuning.MAX_PENALTY / self._widest).tolist()

    def _new_rows(self) -> Rows:
        rows, discretisation = super()._new_rows(), self._discretisation
        spans = self._widest * np.where(self._feasibility.groups.is_path & self._is_relaxed, tuning.RELAXED_SPAN, 1.0)
        # The root of their count keeps a path constraint's many rows from outweighing a final one, or vanishing.
        compliance = discretisation.by_row(spans**2 * np.sqrt(discretisation.counts), 0.0)
        is_hinge, zeros = rows.prices > 0, 0 * compliance  # The cost is set aside, and its hinges with it.
        values, upper = np.where(is_hinge, NO_LIMIT, rows.values), np.where(is_hinge, np.inf, rows.upper)
        return Rows(values, rows.lower, upper, compliance * (self._relaxation == 0) * ~is_hinge, zeros, zeros)

    def elastic_is_active(self, solution: QPSolution) -> bool:
        return True

    def increase(self) -> bool:
        return False

    def stepped(self, solution: QPSolution) -> None:
        pass
