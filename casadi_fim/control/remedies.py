"""What to try when something other than an optimum holds a descent up. Each method says whether it changed anything."""

import functools

import numpy as np

from casadi_fim.control.direction import DirectionRule
from casadi_fim.control.iterate import Iterate
from casadi_fim.control.line_search import Trial, armijo
from casadi_fim.control.mesh import Refiner
from casadi_fim.control.search import Search

_MESH_MARGIN = 10  # A refinement takes several steps, so it has to promise that many times the tolerance.
_STEEP = 0.03  # More than a descent leaves of the slope along a valley at an optimum.


class Remedies:
    def __init__(self, search: Search, direction: DirectionRule) -> None:
        self._search, self._direction = search, direction
        self.refiner = Refiner()

    def refine(self, tolerance: float) -> bool:
        """For a mesh that misses detail."""
        search = self._search
        basis = self.refiner.proposal(search, _MESH_MARGIN * tolerance * search.point.score.unit)
        if basis is not None:
            self._direction.transfer(search.space.basis, basis)
            search.refine(basis)
        return basis is not None

    def forestall(self, slope: float, tolerance: float) -> bool:
        """Before a step: for a mesh that would waste it, or an integration whose error would hide it."""
        search = self._search
        if self.refiner.holds_back(search) and self.refine(tolerance):
            return True
        return slope < 30 * search.accuracy and search.accuracy > tolerance / 90 and search.tighten()

    def recover(self, slope: float) -> bool:
        """After a failed line search: for its likeliest reason that is left."""
        search = self._search
        if slope < 1e3 * search.accuracy and search.tighten():
            return True
        return self._direction.forget() or search.tighten() or search.watch_closer()

    def escape(self, tolerance: float) -> Trial[Iterate] | None:
        """A step along a narrow valley, whose gentle curvature the steps across it cannot have shown."""
        search = self._search
        direction, slope = search.along_the_valley(self._direction.walls)
        if not self._direction.walls or slope <= 10 * np.sqrt(tolerance):
            return None
        least_gain = self._direction.window * tolerance * search.point.score.unit
        trial = armijo(functools.partial(search.attempt, direction), min(slope, 0.3), least_gain)
        return trial if trial is not None and -trial.change >= least_gain else None

    def soften(self) -> bool:
        """For limits at the end whose penalties have become so stiff that they hide how far the optimum is."""
        search = self._search
        if not (search.problem.is_constrained and self.is_on_slope()):
            return False
        if softened := search.merit.penalty.ends.soften(search.point.score.unit):
            self._direction.forget()
            search.rescore()
        return softened

    def is_on_slope(self) -> bool:
        """Whether the gradient is far from zero, as it can be when ill conditioning has made every step tiny."""
        return self._search.along_the_valley(self._direction.walls)[1] > _STEEP
