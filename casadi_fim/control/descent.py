"""Projection descent: Algorithm 2 of Wilson, Schultz and Murphey."""

import functools

import numpy as np

from casadi_fim.control.direction import DirectionRule
from casadi_fim.control.history import CutShortError, History
from casadi_fim.control.iterate import Iterate
from casadi_fim.control.line_search import Trial, armijo
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.remedies import Remedies
from casadi_fim.control.search import Search
from casadi_fim.control.stopping import RecentSteps, Tolerance

_RUNAWAY = 1e12
_STABILITY_CHECKS = 20  # Iterations apart.
_SUSPICIOUS_STEP = 1e-3


class UnstableError(Exception):
    """The descent has led to a motion that needs feedback."""


class Descent:
    """An open-loop descent raises UnstableError once its motion amplifies errors more than `most_growth`."""

    def __init__(
        self, search: Search, direction: DirectionRule, history: History, tolerance: Tolerance, most_growth: float
    ) -> None:
        self.search, self.history, self.tolerance = search, history, tolerance
        self._direction, self._most_growth = direction, most_growth
        self.remedies = Remedies(search, direction)

    def run(self, looseness: float) -> float:
        """Descend to the tolerance, or to `looseness` if that is larger. Returns the |DJ.zeta| left, over the cost."""
        search, remedies, recent = self.search, self.remedies, RecentSteps(self._direction.window)
        if not self.history.steps:
            self._record(0.0, 0.0)
        while True:
            tolerance, unit = max(looseness, self.tolerance.at(len(self.history.steps))), search.point.score.unit

            # The direction zeta, and DJ.zeta.
            zeta = self._direction(search.space, search.point, search.gradient.coefficients)
            gamma = self._direction.first_step
            slope = -gamma * float(np.vdot(search.gradient.coefficients, zeta)) / unit

            if not recent.are_flat(slope, tolerance, search.cost_share):
                if remedies.forestall(slope, tolerance):
                    continue
                # The step gamma, by an Armijo search on the projection P(eta + gamma zeta).
                trial = armijo(functools.partial(search.attempt, zeta), gamma, search.noise)
                if trial is not None:
                    self._accept(trial, slope)
                    recent.add(-trial.change / unit)
                    continue
                if slope > tolerance and remedies.recover(slope):
                    continue

            # There is no step worth taking. That is the end, unless the mesh or a narrow valley is to blame.
            if not remedies.refine(tolerance):
                if (trial := remedies.escape(tolerance)) is None:
                    return recent.least_slope
                self._accept(trial, -trial.predicted / unit)
            recent.add(np.inf)

    def _accept(self, trial: Trial[Iterate], slope: float) -> None:
        search, coefficients, gradient = self.search, self.search.point.coefficients, self.search.gradient.coefficients
        search.move_to(trial.point)
        change = search.gradient.coefficients - gradient
        self._direction.learn(trial.step, trial.point.coefficients - coefficients, change)
        self._record(-slope, trial.step)
        self._check_growth(trial)
        if search.merit.leave_logarithm(trial.point.score.cost):
            self._direction.forget()
            search.rescore()
        if search.has_drifted():
            self._direction.forget()
            search.anchor_here()

    def _check_growth(self, trial: Trial[Iterate]) -> None:
        if (np.abs(trial.point.coefficients) > _RUNAWAY * self.search.space.sizes).any():
            raise CutShortError("The input grows without end. Limit it with input_bounds or a running_cost.")
        is_due = len(self.history.steps) % _STABILITY_CHECKS == 0 or trial.step < _SUSPICIOUS_STEP
        is_watched = is_due and self._most_growth < np.inf
        if is_watched and amplifies(self.search.problem, trial.point.motions[0], self._most_growth):
            raise UnstableError

    def _record(self, slope: float, step_size: float) -> None:
        score = self.search.point.score
        self.history.record(score.cost.total.exact, slope, step_size, score.violation, self.search.space.basis.pieces)
