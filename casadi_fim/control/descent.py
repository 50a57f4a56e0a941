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
from casadi_fim.numerics.arrays import Array

_FIRST_STAGE_TOLERANCE = 1e-3
_STAGE_TIGHTENING = 0.25
_WINDOW = 5  # The steps that all have to be small for a descent to end.
# What a finer mesh, less smoothing or exactly met constraints may leave to gain, in units of the tolerance.
_MESH_MARGIN, _SMOOTHING_MARGIN, _SLACK_MARGIN = 10, 100, 100
_MOST_STAGES = 80
_RUNAWAY = 1e12
_STABILITY_CHECKS = 60  # Iterations apart.


class UnstableError(Exception):
    """The descent has led to a motion that needs feedback."""


class DirectionRule(Protocol):
    first_step: float

    def __call__(self, space: Space, point: Iterate, gradient: Array) -> Array: ...

    def learn(self, step_size: float, step: Array, gradient_change: Array) -> None: ...

    def forget(self) -> bool: ...

    def transfer(self, old: Basis, new: Basis) -> None: ...


class Descent:
    """`patience` is the growth of errors along an open-loop motion at which a slow descent raises UnstableError."""

    def __init__(self, search: Search, direction: DirectionRule, history: History, patience: float = np.inf) -> None:
        self._patience = patience
        self.search, self._direction, self._history = search, direction, history
        self._refiner = Refiner()

    def solve(self, tolerance: float) -> Stop:
        """Descend, then update the multipliers or the smoothing, until there is nothing to update."""
        search, penalty = self.search, self.search.merit.penalty
        if not self._history.steps:
            self._record(0.0, 0.0)
        stage_tolerance = max(tolerance, _FIRST_STAGE_TOLERANCE)
        shortfalls: list[tuple[float, float]] = []
        for _ in range(_MOST_STAGES):
            remaining = self.descend(stage_tolerance)
            self._refiner.settle(search)
            motions, score = search.point.motions, search.point.score
            penalty.measure(motions)
            breach = penalty.worst_breaches(motions).max(initial=0.0)
            is_met = breach <= 1 and penalty.slack_cost(motions) <= _SLACK_MARGIN * tolerance * score.unit
            sharpened = search.merit.sharpen(score.cost, _SMOOTHING_MARGIN * tolerance)
            if is_met and not sharpened:
                if stage_tolerance == tolerance:
                    return _verdict(remaining, tolerance)
                stage_tolerance = tolerance
                continue
            shortfalls.append((breach, score.cost.magnitude))
            if _is_stuck(shortfalls):
                break
            if not is_met:
                penalty.update(motions, score.unit)
            search.rescore()
            stage_tolerance = max(tolerance, _STAGE_TIGHTENING * stage_tolerance)
        return Stop(False, "The constraints' multipliers did not settle.")

    def descend(self, tolerance: float) -> float:
        """Algorithm 2, with a relative stopping rule. Returns the last |DJ.zeta|, relative to the cost."""
        search = self.search
        decreases: deque[float] = deque([np.inf], maxlen=_WINDOW)
        while True:
            unit = search.point.score.unit
            zeta = self._direction(search.space, search.point, search.gradient.coefficients)
            slope = self._direction.first_step * float(np.vdot(search.gradient.coefficients, zeta))
            is_flat = -slope <= tolerance * unit and sum(decreases) <= _WINDOW * tolerance
            is_flat = is_flat or -slope <= 1e-3 * tolerance * unit
            if (is_flat or self._refiner.holds_back(search)) and self._refine(tolerance):
                decreases.append(np.inf)
                continue
            if is_flat:
                return -slope / unit
            if -slope < 30 * search.accuracy * unit and search.accuracy > tolerance / 90 and search.tighten():
                continue

            trial = armijo(functools.partial(search.attempt, zeta), self._direction.first_step, search.accuracy * unit)
            if trial is not None:
                self._accept(trial, slope / unit)
                decreases.append(-trial.change / unit)
                continue
            can_retry = -slope > tolerance * unit and (
                search.tighten() or self._direction.forget() or search.watch_closer()
            )
            if not can_retry and not self._refine(tolerance):
                return -slope / unit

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
        is_due = self._patience < np.inf and len(self._history.steps) % _STABILITY_CHECKS == 0
        if is_due and amplifies(search.problem, trial.point.motions[0], self._patience):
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


def _verdict(remaining: float, tolerance: float) -> Stop:
    if remaining <= _SMOOTHING_MARGIN * tolerance:
        return Stop(
            True, f"Converged: the next step would lower the cost by less than {max(tolerance, remaining):.0e} of it."
        )
    return Stop(
        False,
        "Stalled: no step lowers the cost, though its gradient is not zero. Smooth any abs(), sign() or if_else() in "
        "the model and the costs; if the motion is chaotic, limit the input or shorten the experiment.",
    )


def _is_stuck(shortfalls: list[tuple[float, float]]) -> bool:
    """Whether stiffer and stiffer penalties have moved neither the worst breach nor the cost."""
    if len(shortfalls) < 5:
        return False
    (old_breach, old_cost), (breach, cost) = shortfalls[-5], shortfalls[-1]
    return breach > max(1.0, 0.97 * old_breach) and cost <= 1.2 * old_cost
