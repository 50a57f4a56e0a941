"""Projection descent: Algorithm 2 of Wilson, Schultz and Murphey, and the stages in which it is run."""

import functools
from collections import deque
from typing import Protocol

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.history import CutShortError, History, Stop
from casadi_fim.control.iterate import Iterate, Space
from casadi_fim.control.line_search import Trial, armijo
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.mesh import Refiner
from casadi_fim.control.search import Search
from casadi_fim.control.stopping import Tolerance, is_stuck, verdict
from casadi_fim.numerics.arrays import Array

_FIRST_LOOSENESS = 1e-3  # The tolerance of the first stage, which only has to get the multipliers started.
_STAGE_TIGHTENING = 0.25
_MESH_MARGIN = 10  # A refinement takes several steps, so it has to promise that many times the tolerance.
_STEEP = 0.03  # More than a descent leaves of the slope along a valley at an optimum.
_MOST_STAGES = 80
_RUNAWAY = 1e12
_STABILITY_CHECKS = 20  # Iterations apart.
_SUSPICIOUS_STEP = 1e-3


class UnstableError(Exception):
    """The descent has led to a motion that needs feedback."""


class DirectionRule(Protocol):
    first_step: float
    window: int  # The steps that have to be small for a descent to end.
    walls: list[Array]  # Recent changes in the gradient, which point across the narrowest valleys.

    def __call__(self, space: Space, point: Iterate, gradient: Array) -> Array: ...

    def learn(self, step_size: float, step: Array, gradient_change: Array) -> None: ...

    def forget(self) -> bool: ...

    def transfer(self, old: Basis, new: Basis) -> None: ...


class Descent:
    """An open-loop descent raises UnstableError once its motion amplifies errors more than `most_growth`."""

    def __init__(
        self, search: Search, direction: DirectionRule, history: History, tolerance: Tolerance, most_growth: float
    ) -> None:
        self.search, self._direction, self._history = search, direction, history
        self._tolerance, self._most_growth = tolerance, most_growth
        self._refiner, self._softened = Refiner(), False

    def solve(self) -> Stop:
        """Descend, then update the multipliers or the smoothing, until there is nothing left to update."""
        search, penalty = self.search, self.search.merit.penalty
        if not self._history.steps:
            self._record(0.0, 0.0)
        looseness = _FIRST_LOOSENESS
        shortfalls: list[tuple[float, float]] = []
        while len(shortfalls) < _MOST_STAGES and not is_stuck(shortfalls):
            remaining = self.descend(looseness)
            self._refiner.settle(search)
            motions, score, iterations = search.point.motions, search.point.score, len(self._history.steps)
            tolerance, margin = self._tolerance.at(iterations), self._tolerance.margin(iterations)
            penalty.measure(motions)
            breach = penalty.worst_breaches(motions).max(initial=0.0)
            is_met = breach <= 1 and penalty.slack_cost(motions) <= margin * search.merit.unit(score.cost)
            sharpened = search.merit.sharpen(score.cost, margin)
            if is_met and not sharpened:
                if looseness <= tolerance and not self._soften() and not search.doubts_accuracy():
                    return verdict(remaining, tolerance)
                looseness = 0.0
                shortfalls.clear()
                continue
            shortfalls.append((breach, score.cost.magnitude))
            if not is_met:
                penalty.update(motions, search.merit.unit(score.cost))
            looseness *= _STAGE_TIGHTENING
            search.rescore(loosen_to=max(looseness, tolerance) / 1000)
        return Stop(False, "Stiffer penalties brought the constraints no closer.", is_stuck=True)

    def descend(self, looseness: float) -> float:
        """Algorithm 2, with a relative stopping rule. Returns the least recent |DJ.zeta|, relative to the cost."""
        search, window = self.search, self._direction.window
        slopes, decreases = deque[float](maxlen=window), deque([np.inf], maxlen=window)
        while True:
            tolerance, unit = max(looseness, self._tolerance.at(len(self._history.steps))), search.point.score.unit
            zeta = self._direction(search.space, search.point, search.gradient.coefficients)
            step = self._direction.first_step
            slope = -step * float(np.vdot(search.gradient.coefficients, zeta)) / unit
            slopes.append(slope)

            is_flat = slope <= tolerance * (1 if sum(decreases) <= window * tolerance else 1e-3 * self._cost_share())
            if (
                self._get_unstuck(tolerance)
                if is_flat
                else self._refiner.holds_back(search) and self._refine(tolerance)
            ):
                decreases.append(np.inf)
                continue
            if is_flat:
                return slope
            if slope < 30 * search.accuracy and search.accuracy > tolerance / 90 and search.tighten():
                continue

            trial = armijo(functools.partial(search.attempt, zeta), step, search.accuracy * unit * self._cost_share())
            if trial is not None:
                self._accept(trial, -slope)
                decreases.append(-trial.change / unit)
            elif not (slope > tolerance and self._recover(slope)) and not self._get_unstuck(tolerance):
                return min(slopes)

    def is_on_slope(self) -> bool:
        """Whether the gradient is far from zero, as it can be when ill conditioning has made every step tiny."""
        return self.search.along_the_valley(self._direction.walls)[1] > _STEEP

    def _get_unstuck(self, tolerance: float) -> bool:
        return self._refine(tolerance) or self._escape(tolerance)

    def _escape(self, tolerance: float) -> bool:
        """Try a step along the valley, whose gentle curvature the steps across it cannot have shown."""
        search, unit = self.search, self.search.point.score.unit
        direction, slope = search.along_the_valley(self._direction.walls)
        if not self._direction.walls or slope <= 10 * np.sqrt(tolerance):
            return False
        least_gain = self._direction.window * tolerance * unit
        trial = armijo(functools.partial(search.attempt, direction), min(slope, 0.3), least_gain)
        if trial is None or -trial.change < least_gain:
            return False
        self._accept(trial, -slope)
        return True

    def _soften(self) -> bool:
        """Once, if a descent has ended on a steep slope: the penalties of the limits at the end may be to blame."""
        search = self.search
        if self._softened or not search.problem.is_constrained or not self.is_on_slope():
            return False
        self._softened = search.merit.penalty.ends.soften(search.point.score.unit)
        if self._softened:
            self._direction.forget()
            search.rescore()
        return self._softened

    def _cost_share(self) -> float:
        """Of the merit's unit. A step that is nothing beside a large penalty may still be all that a stage can do."""
        return self.search.merit.unit(self.search.point.score.cost) / self.search.point.score.unit

    def _recover(self, slope: float) -> bool:
        """Remove the likeliest reason for a failed line search, if there is one left."""
        search = self.search
        is_near_noise = slope < 1e3 * search.accuracy
        return (
            (is_near_noise and search.tighten())
            or self._direction.forget()
            or search.tighten()
            or search.watch_closer()
        )

    def _accept(self, trial: Trial[Iterate], slope: float) -> None:
        search, coefficients, gradient = self.search, self.search.point.coefficients, self.search.gradient.coefficients
        search.move_to(trial.point)
        self._direction.learn(
            trial.step, trial.point.coefficients - coefficients, search.gradient.coefficients - gradient
        )
        self._record(slope, trial.step)
        if (np.abs(trial.point.coefficients) > _RUNAWAY * search.space.sizes).any():
            raise CutShortError("The input grows without end. Limit it with input_bounds or a running_cost.")
        if search.merit.leave_logarithm(trial.point.score.cost):
            self._direction.forget()
            search.rescore()
        is_due = len(self._history.steps) % _STABILITY_CHECKS == 0 or trial.step < _SUSPICIOUS_STEP
        if (
            is_due
            and self._most_growth < np.inf
            and amplifies(search.problem, trial.point.motions[0], self._most_growth)
        ):
            raise UnstableError
        if search.has_drifted():
            self._direction.forget()
            search.anchor_here()

    def _refine(self, tolerance: float) -> bool:
        search = self.search
        basis = self._refiner.proposal(search, _MESH_MARGIN * tolerance * search.point.score.unit)
        if basis is not None:
            self._direction.transfer(search.space.basis, basis)
            search.refine(basis)
        return basis is not None

    def _record(self, slope: float, step_size: float) -> None:
        score = self.search.point.score
        self._history.record(score.cost.total.exact, slope, step_size, score.violation, self.search.space.basis.pieces)
