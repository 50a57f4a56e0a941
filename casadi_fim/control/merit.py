"""The one number that the descent lowers: the scenarios' costs combined and smoothed, plus the constraints' penalty."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.adjoint import Weights
from casadi_fim.control.costs import Smoothed
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.penalty import Penalty
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion
from casadi_fim.numerics.arrays import Array

FIRST_SHARPNESS = 8.0
_SHARPENING = 8.0
_NEGLIGIBLE_COST = 1e-8  # Of the first cost: a floor for relative tests, when the best cost is zero.
_RUNAWAY = 100.0
_NO_COST = Smoothed(0.0, 0.0, np.empty(0))
_WHOLE = np.ones(1)


@dataclass(frozen=True)
class Cost:
    """The cost as the user defined it. `magnitude` adds up its terms' absolute values."""

    total: Smoothed  # Its gradient is in the scenarios' costs.
    accumulated: list[Smoothed]
    magnitude: float


@dataclass(frozen=True)
class Score:
    value: float
    unit: float  # For relative tests: the change in `value` that amounts to the whole cost and penalty.
    cost: Cost
    weights: list[Weights]
    violation: float


def evaluate_cost(
    problem: Problem, motions: list[Motion], sharpness: float = FIRST_SHARPNESS, blur: float = np.inf
) -> Cost | None:
    """None where it is infinite. For the worst case, scenarios with costs within `blur` share the lead."""
    extras = []
    for motion in motions:
        extra = problem.accumulated(motion.parameters, motion.totals, sharpness) if problem.accumulated else _NO_COST
        if extra is None:
            return None
        extras.append(extra)
    if len(motions) == 1:  # The usual case, in a fraction of the time.
        (motion,), (extra,) = motions, extras
        own = motion.running_cost + motion.final_cost
        total = Smoothed(float(own + extra.exact), float(own + extra.smooth), _WHOLE, extra.gap)
        return Cost(total, extras, abs(motion.running_cost) + abs(motion.final_cost) + extra.exact)
    terms = np.array(
        [[m.running_cost, m.final_cost, e.exact, e.smooth, e.gap] for m, e in zip(motions, extras, strict=True)]
    )
    exact, smooth = terms[:, :3].sum(axis=1), terms[:, :2].sum(axis=1) + terms[:, 3]
    shares = np.full(len(motions), 1 / len(motions))
    value = smooth @ shares
    if problem.worst_case and np.isfinite(blur):
        leads = np.exp((smooth - smooth.max()) / blur)
        value, shares = smooth.max() + blur * np.log(leads.mean()), leads / leads.sum()
    reported = exact.max() if problem.worst_case else exact @ shares
    total = Smoothed(float(reported), float(value), shares, reported - shares @ (exact - terms[:, 4]))
    return Cost(total, extras, float(shares @ np.abs(terms[:, :3]).sum(axis=1)))


class Merit:
    """An accumulated cost spans orders of magnitude, so the merit takes the cost's logarithm while it can."""

    def __init__(self, problem: Problem, motions: list[Motion], cost: Cost, breaks: Array) -> None:
        self._problem = problem
        self._sharpness, self._blur = FIRST_SHARPNESS, np.inf
        self._logarithmic = problem.accumulated is not None and _is_positive(cost)
        # A start that runs away says nothing about how large things will be in the end.
        is_relevant = problem.is_constrained or not self._logarithmic
        runs_away = is_relevant and amplifies(problem, motions[0], _RUNAWAY, relative=False)
        self._least_unit = 0.0 if runs_away else _NEGLIGIBLE_COST * cost.magnitude
        self.penalty = Penalty(problem, motions, self.unit(cost), breaks)
        if runs_away:
            self.penalty.forget_sizes()

    def __call__(self, motions: list[Motion]) -> Score | None:
        cost = evaluate_cost(self._problem, motions, self._sharpness, self._blur)
        if cost is None or (self._logarithmic and cost.total.smooth <= 0):
            return None
        value, slope = (
            (np.log(cost.total.smooth), 1 / cost.total.smooth) if self._logarithmic else (cost.total.smooth, 1)
        )
        charge = self.penalty(motions)
        weights = [
            Weights(slope * share, limited, slope * share * extra.gradient, forcing)
            for share, extra, limited, forcing in zip(
                cost.total.gradient, cost.accumulated, charge.limited, charge.forcing, strict=True
            )
        ]
        return Score(value + charge.value, self.unit(cost) + abs(charge.value), cost, weights, charge.violation)

    def leave_logarithm(self, cost: Cost) -> bool:
        """Returns whether the merit changed, which it does once negative terms begin to tell."""
        if not self._logarithmic or _is_positive(cost):
            return False
        self._logarithmic = False
        self.penalty.rescale(cost.total.smooth)
        return True

    def sharpen(self, cost: Cost, tolerance: float) -> bool:
        """Returns whether the smoothing cost more than `tolerance`, and was therefore reduced."""
        if cost.total.gap <= tolerance * cost.magnitude:
            return False
        self._sharpness *= _SHARPENING
        self._blur = cost.magnitude / self._sharpness
        return True

    def unit(self, cost: Cost) -> float:
        """The change in the merit that amounts to the whole cost."""
        return 1.0 if self._logarithmic else max(cost.magnitude, self._least_unit) or 1.0


def _is_positive(cost: Cost) -> bool:
    return cost.total.smooth > 0.3 * cost.magnitude
