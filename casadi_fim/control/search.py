"""The state of one descent, and the operations that the algorithm is written in."""

import numpy as np

from casadi_fim.control.adjoint import Adjoint, Gradient, Quadrature, Weights
from casadi_fim.control.basis import Basis
from casadi_fim.control.iterate import Iterate, Space
from casadi_fim.control.line_search import Trial
from casadi_fim.control.merit import Merit, evaluate_cost
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Law, Motion, Projector
from casadi_fim.control.regulator import regulate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

_FIRST_ACCURACY, _LOOSEST_ADJOINT = 1e-6, 1e-5
_COST_AGREEMENT = 1e-4
_GENTLEST_WALL = 1e-3  # Beside the steepest; a gentler one is part of the valley's floor.
_MOST_DRIFT = 0.3  # From the feedback's anchor, relative to each state's peak.
FIT_TOLERANCE = 0.01


class Search:
    """`point` is the current motion and `gradient` the merit's there. Raises IntegrationError if there is none."""

    def __init__(self, problem: Problem, space: Space, coefficients: Array, project: Projector | None = None) -> None:
        self.problem, self.accuracy, self._loosest = problem, _FIRST_ACCURACY, _FIRST_ACCURACY
        self.project, self._adjoint = project or Projector(problem), Adjoint(problem)
        self._enter(space, coefficients)
        motions = self._motions(coefficients)
        if (cost := evaluate_cost(problem, motions)) is None:
            raise IntegrationError("The cost is infinite at the start.")
        self.merit = Merit(problem, motions, cost, space.basis.breaks)
        self._stand_at(coefficients, motions)

    @property
    def cost_share(self) -> float:
        """Of the merit's unit. A step that is nothing beside a large penalty may still be all that a stage can do."""
        return self.merit.unit(self.point.score.cost) / self.point.score.unit

    @property
    def noise(self) -> float:
        """About the integration's error in the merit."""
        return self.accuracy * self.merit.unit(self.point.score.cost)

    def attempt(self, direction: Array, step: float) -> Trial[Iterate] | None:
        """P(eta + step x direction), or None if that motion blows up or teaches nothing."""
        coefficients = self.space.clip(self.point.coefficients + step * direction)
        predicted = float(np.vdot(self.gradient.coefficients, coefficients - self.point.coefficients))
        if predicted >= 0:
            return None
        try:
            motions = self._motions(coefficients, trial=True)
            score = self.merit(motions)
        except IntegrationError:
            return None
        if score is None or not np.isfinite(score.value):
            return None
        return Trial(step, Iterate(coefficients, motions, score), score.value - self.point.score.value, predicted)

    def move_to(self, point: Iterate) -> None:
        self.gradient, self.point = self.gradient_of(point, point.score.weights), point

    def gradient_of(self, point: Iterate, weights: list[Weights]) -> Gradient:
        # An error in the gradient leaves only its square in the cost, so the adjoint can be looser.
        tolerance = min(100 * self.accuracy, _LOOSEST_ADJOINT)
        return self._adjoint(point.motions, weights, self.quadrature, self._schedule, tolerance)

    def rescore(self, loosen_to: float = 0.0) -> None:
        """After a change in the merit. An accuracy that one hard step called for need not outlast it."""
        motions = self.point.motions
        if self.accuracy < min(loosen_to, self._loosest / 2) / 9:
            self.accuracy *= 100
            motions = self._motions(self.point.coefficients)
        self._stand_at(self.point.coefficients, motions)

    def tighten(self) -> bool:
        """Integrate more accurately from here on, if that is possible."""
        if self.accuracy < 2 * TIGHT_TOLERANCE:
            return False
        self.accuracy /= 100
        self._stand_at(self.point.coefficients, self._motions(self.point.coefficients))
        return True

    def doubts_accuracy(self) -> bool:
        """Whether a tight integration breaks a limit or changes the cost. If so, it is used from here on."""
        if self.accuracy < 2 * TIGHT_TOLERANCE:
            return False
        motions = self.project(self.space.law(self.point.coefficients), TIGHT_TOLERANCE, self._schedule)
        cost, own = evaluate_cost(self.problem, motions), self.point.score.cost
        is_same = cost is None or abs(cost.total.exact - own.total.exact) <= _COST_AGREEMENT * own.magnitude
        if is_same and self.merit.penalty.worst_breaches(motions).max(initial=0.0) <= 1.2:
            return False
        self.accuracy = self._loosest = TIGHT_TOLERANCE
        self._stand_at(self.point.coefficients, motions)
        return True

    def watch_closer(self) -> bool:
        """Watch the path constraints on a finer grid, if any of them push."""
        if changed := self.merit.penalty.watch_closer(self.point.motions):
            self.rescore()
        return changed

    def refine(self, basis: Basis) -> None:
        """The same motion, on a finer basis."""
        old = self.space.basis
        coefficients = self.space.clip(basis.fit(old.curve(self.point.coefficients).at, old.breaks))
        self._enter(self.space.on(basis, self.space.feedback), coefficients)
        self.merit.penalty.follow_mesh(basis.breaks)
        self._stand_at(coefficients, self._motions(coefficients))

    def along_the_valley(self, walls: list[Array]) -> tuple[Array, float]:
        """Steepest descent at right angles to `walls`, with a length of the input's own size.

        Also the share of the cost that the gradient promises for that step.
        """
        gradient = self.gradient.coefficients
        weights = (self.space.free(self.point.coefficients, gradient) / np.sqrt(self.space.metric)).ravel()
        rest = gradient.ravel() * weights
        if walls := [wall for wall in walls if wall.size == rest.size]:
            across = (np.array(walls) * weights).T
            rest = rest - across @ np.linalg.lstsq(across, rest, rcond=_GENTLEST_WALL)[0]
        length = float(np.linalg.norm(rest))
        return -(rest * weights).reshape(gradient.shape) / (length or 1.0), length / self.point.score.unit

    def has_drifted(self) -> bool:
        """Whether the motion has left the one that the feedback gain was made for."""
        if self.space.feedback is None:
            return False
        state, anchor = self.point.motions[0].state, self.space.feedback.anchor
        states, anchors = state.at(state.breaks)[:, : anchor.channels], anchor.at(state.breaks)
        sizes = nonzero_sizes(np.maximum(np.abs(states), np.abs(anchors)).max(axis=0))
        return bool((np.abs(states - anchors) > _MOST_DRIFT * sizes).any())

    def anchor_here(self) -> None:
        """Make a new gain about the current motion. The old one stays if that fails."""
        motion, before = self.point.motions[0], (self.space, self.point)
        basis, coefficients = self.space.basis.following(motion.input, motion.state.breaks, FIT_TOLERANCE / 3)
        try:
            feedback = regulate(self.problem, motion.state, basis.curve(coefficients), self.space.sizes)
            self._enter(self.space.on(basis, feedback), coefficients)
            self._stand_at(coefficients, self._motions(coefficients, trial=True))
        except IntegrationError:
            self._enter(before[0], before[1].coefficients)
            self.move_to(before[1])

    def _enter(self, space: Space, coefficients: Array) -> None:
        self.space, self.quadrature = space, Quadrature(space.basis, self.problem.sample_times)
        self.finer_space = space.on(self.quadrature.finer, None)
        self._schedule = self.project.schedule(space.law(coefficients))

    def _motions(self, coefficients: Array, trial: bool = False) -> list[Motion]:
        law: Law = self.space.law(coefficients)
        return self.project(law, self.accuracy, self._schedule, trial=trial)

    def _stand_at(self, coefficients: Array, motions: list[Motion]) -> None:
        if (score := self.merit(motions)) is None:
            raise IntegrationError("The cost is too close to infinite to be integrated reliably.")
        self.move_to(Iterate(coefficients, motions, score))
