"""Where a descent stands, and the ways to move: by a step, to other meshes, or to a more exact form of the cost."""

from dataclasses import replace

import numpy as np

from casadi_fim.control.descent.line_search import Accepted
from casadi_fim.control.descent.refinement import on_meshes, with_fitting_cells, with_fitting_grids, without_leaks
from casadi_fim.control.direction.compass import Compass, Heading
from casadi_fim.control.direction.feedback import projected, regulator_factors
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.linearisation.local import Lineariser, Local
from casadi_fim.control.linearisation.standing import Standing
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import with_checkpoints
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array

NOISE = 100.0  # A pass errs by about this many times its tolerance.
_FIRST_GRID_ACCURACY = 1e-3


def first_pass_tolerance(problem: Problem) -> float:
    """Near a limit an integration's error costs in the first order; and x alone is cheap to integrate."""
    return TIGHT_TOLERANCE if problem.gram_cost is None else 1e-8 if problem.limits else 1e-6


class Position:
    """Every method raises IntegrationError if the iterate that it moves to cannot be linearised."""

    def __init__(self, start: Iterate, sizes: list[Array], rule: Rule, project: Projector, is_lenient: bool) -> None:
        self.project, self.linearise = project, Lineariser(start.problem, rule.tracks)
        self._most_growth, self._steps_since_look = rule.most_growth, np.inf
        start = with_fitting_grids(self._fitted(start, Standing(start, self.linearise.groups)), _FIRST_GRID_ACCURACY)
        self.compass = Compass(rule, self.linearise(start), sizes, is_lenient)
        self._again: tuple[Local, Iterate] | None = None
        project.follow(start, self.compass.unit)

    @property
    def iterate(self) -> Iterate:
        return self.compass.local.iterate

    def step(self, heading: Heading, step: Accepted) -> None:
        compass = self.compass
        compass.stepped(heading, step.size, step.ratio)
        compass.rule.learn(compass.local, step.local, heading.direction.multipliers, compass.unit)
        compass.move_to(step.local, step.standing)
        self.project.follow(self.iterate, compass.unit)
        # A motion that has turned unstable shows in short steps.
        self._steps_since_look += 1 if step.size == 1 else 2

    def redraw(self, iterate: Iterate) -> bool:
        """To the same plans on other meshes; False if they are not others."""
        if iterate is self.iterate:
            return False
        self.compass = self.compass.on_mesh(self.linearise(iterate))
        return True

    def plug(self, leaks: list[Iterate]) -> bool:
        return self.redraw(self._plugged(leaks))

    def fit_meshes(self, leaks: list[Iterate], grid_accuracy: float | None) -> None:
        iterate = self._fitted(self._plugged(leaks), self.compass.standing)
        self.redraw(iterate if grid_accuracy is None else with_fitting_grids(iterate, grid_accuracy))

    def smooth(self, smoothing: Smoothing) -> bool:
        if smoothing == self.iterate.smoothing:
            return False
        self.compass.move_to(self.linearise(replace(self.iterate, smoothing=smoothing)))
        return True

    def tighten(self, factor: float = NOISE) -> bool:
        """False if the passes are as tight as they get."""
        if self.iterate.tolerance <= 2 * TIGHT_TOLERANCE:
            return False
        tolerance = max(self.iterate.tolerance / factor, TIGHT_TOLERANCE)
        self.compass.move_to(self.linearise(self.integrated_again(self.compass, tolerance)))
        return True

    def integrated_again(self, compass: Compass, tolerance: float = TIGHT_TOLERANCE) -> Iterate:
        """The iterate at which that compass stands."""
        local = compass.local
        if local.iterate.tolerance <= 2 * tolerance:
            return local.iterate
        if not (self._again and self._again[0] is local and self._again[1].tolerance == tolerance):
            still, factors = np.zeros(local.terms.shape), regulator_factors(local, compass.scales)
            self._again = (local, projected(self.project, local, still, factors, tolerance))
        if not np.isfinite(self._again[1].cost.smooth):
            raise IntegrationError("The cost is infinite at a tighter tolerance.")
        return self._again[1]

    def _plugged(self, leaks: list[Iterate]) -> Iterate:
        if not leaks:
            return self.iterate
        return without_leaks(self.iterate, leaks, self.compass.standing, self.compass.prices.is_firm)

    def _fitted(self, iterate: Iterate, standing: Standing) -> Iterate:
        if self._steps_since_look >= 4 or any(len(plan.mesh.checkpoints) for plan in iterate.plans):
            iterate = on_meshes(iterate, [with_checkpoints(motions, self._most_growth) for motions in iterate.motions])
            self._steps_since_look = 0
        followed = [index for index in self.linearise.followed(iterate) if index < iterate.problem.states]
        return with_fitting_cells(iterate, standing, followed) if followed or standing.groups.paths else iterate
