"""The paper's Algorithm 2, with limits: find a direction, search along it, project, and go on until nothing is left."""

import copy
from dataclasses import replace

import numpy as np

from casadi_fim.control.descent import stopping
from casadi_fim.control.descent.history import History, Stop
from casadi_fim.control.descent.line_search import Accepted, LineSearch
from casadi_fim.control.descent.refinement import (
    on_meshes,
    probe,
    with_fitting_cells,
    with_fitting_grids,
    without_leaks,
)
from casadi_fim.control.direction.compass import Compass, Heading
from casadi_fim.control.direction.feedback import projected, regulator_factors
from casadi_fim.control.direction.local import Lineariser, Local
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.direction.standing import Standing
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import rates, with_checkpoints
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

_NOISE = 100.0  # A cost is trusted to this many times the passes' tolerance.
_FIRST_REVIEW = 1e-3  # The measure at which a finer mesh is first tried.
_PATIENCE = 12  # Or the number of steps, as a mesh that is far too coarse also slows the descent.
_RUNAWAY = 1e15  # Growth in the unknowns that leaves no digit of their start.


def first_pass_tolerance(problem: Problem) -> float:
    """Near a limit, an integration's error costs in the first order."""
    return 1e-8 if problem.limits else 1e-6


class Descent:
    """`best` is the cheapest iterate so far that meets the limits."""

    def __init__(
        self,
        start: Iterate,
        input_sizes: list[Array],
        rule: Rule,
        project: Projector,
        history: History,
        tolerance: float | None,
        is_lenient: bool,
    ) -> None:
        """Raises IntegrationError."""
        self._project, self._history = project, history
        self._tolerance, self._easing = (
            (stopping.DEFAULT_TOLERANCE, stopping.EASING) if tolerance is None else (tolerance, 0.0)
        )
        self.linearise = Lineariser(start.problem, rule.tracks)
        self._search = LineSearch(project, self.linearise)
        start = self._fitted(start, rule, Standing(start, self.linearise.groups))
        start = with_fitting_grids(start, _FIRST_REVIEW)
        self.compass = Compass(rule, self.linearise(start), input_sizes, is_lenient)
        self._first_sizes, self._review_at, self._finer_gain = self.compass.scales.sizes.max(), _FIRST_REVIEW, 0.0
        self._failures = 0
        self._review_by, self._approach = len(history.steps) + _PATIENCE, stopping.Approach()
        self.best: Compass | None = None
        self._again: tuple[Local, Iterate] | None = None
        self.is_at_saddle, self._doubt = False, np.inf

    @property
    def iterate(self) -> Iterate:
        return self.compass.local.iterate

    def run(self) -> Stop:
        """Raises CutShortError, and IntegrationError if not even the present iterate can be integrated again."""
        self._record(0.0, 0.0)
        while True:
            heading = self.compass.heading(0.3 * self._tolerance * self.compass.unit)
            outcome = self._review(heading)
            if isinstance(outcome, Heading):
                step = self._search(self.compass, outcome, self.iterate.tolerance * self.compass.unit)
                outcome = self._recover(outcome) if step is None else self._accept(outcome, step)
            if outcome is not None:
                return outcome

    def _measure(self, heading: Heading) -> float:
        """Where limits are broken, their price counts as a part of the cost."""
        worth = self.compass.unit + heading.merit.penalty
        return (max(heading.gain, 0.0) + self.compass.gap) / worth

    def _review(self, heading: Heading) -> Heading | Stop | None:
        """The heading to follow; a verdict; or None, after making the problem that is solved a more exact one."""
        compass, iterate = self.compass, self.iterate
        measure, is_near = self._measure(heading), compass.standing.is_near
        is_rough = iterate.tolerance > min(first_pass_tolerance(iterate.problem), self._tolerance) / 99
        if self._sharpen(measure) or (
            is_rough and measure < _NOISE**2 * min(iterate.tolerance, 1e-8) and self._tighten()
        ):
            return None
        is_failing = compass.prices.is_desperate and not is_near
        last = max(self._tolerance, stopping.INFEASIBLE if is_failing else self._easing * self._finer_gain)
        if measure > max(self._review_at, last) and len(self._history.steps) < self._review_by:
            return heading
        self._review_by = len(self._history.steps) + max(_PATIENCE, len(self._history.steps) // 2)
        if self._redraw(with_fitting_grids(iterate, self._grid_accuracy(measure))):
            return None
        damping, compass.rule.damping = compass.rule.damping, compass.rule.bolder()
        bolder = compass.solve()
        self.is_at_saddle = not compass.rule.is_convex
        hides_gain = self._measure(bolder) > stopping.SLACK * max(measure, last)
        if hides_gain and not self._failures:
            return bolder
        self._doubt = min(self._doubt, self._measure(bolder)) if self._failures else self._measure(bolder)
        finer = self._refined(bolder, measure)
        compass.rule.damping = damping
        if self._redraw(finer):
            return None
        self._review_at = min(measure / 30, self._review_at)
        is_growing = (
            compass.length(heading.direction.vectors) > 2
        )  # Sizes far too small make any violation look hopeless.
        if measure > last or not (is_near or (is_failing and not is_growing)):
            return compass.solve()
        verdict = (
            stopping.stalled(self._doubt, last, self._finer_gain)
            if hides_gain
            else stopping.converged(measure, self._finer_gain)
        )
        return self._confirm(verdict) if is_near else stopping.STUCK

    def _refined(self, heading: Heading, measure: float) -> Iterate:
        """On a finer mesh, if that is predicted to pay, and to gain more than steps on this one."""
        iterate, worth = self.iterate, self.compass.unit + heading.merit.penalty
        found = probe(self.compass, heading, self.linearise)
        self._finer_gain = gain = found.gain / worth
        if gain <= max(10 * self._tolerance, self._measure(heading)):
            self._finer_gain = 0.0
            return iterate
        motions = max(iterate.motions, key=lambda own: own[0].plan.coefficients.size)
        coefficients = motions[0].plan.coefficients
        natural = rates(motions).pieces(motions[0].run.duration) * coefficients.shape[1]
        if gain <= (least := stopping.least_mesh_gain(self._tolerance, coefficients.size, natural, self.compass)):
            return iterate
        # Halving leaves about a quarter of what a sharp switch loses, so one that loses much is halved twice.
        is_deep = gain > stopping.SLACK * least
        self._review_at, self._finer_gain = gain / (30 if is_deep else 10), 0.0
        return with_fitting_grids(found.refined(iterate, is_deep), self._grid_accuracy(gain))

    def _grid_accuracy(self, measure: float) -> float:
        return max(min(measure, _FIRST_REVIEW * 10) / 30, self._tolerance)

    def _confirm(self, verdict: Stop) -> Stop | None:
        """Figures that change at the tight tolerance are no grounds for it."""
        if self.iterate.tolerance > TIGHT_TOLERANCE:
            tight = self.integrated_again(self.compass, TIGHT_TOLERANCE)
            standing = Standing(tight, self.linearise.groups, self.compass.least_sizes, thorough=True)
            change = abs(tight.cost.smooth - self.iterate.cost.smooth) / self.compass.unit
            if standing.breach > 0.5 or change > stopping.SLACK * self._tolerance:
                self.compass.move_to(self.linearise(tight))
                return None
        return verdict

    def _accept(self, heading: Heading, step: Accepted) -> Stop | None:
        compass, old = self.compass, self.compass.local
        slope, measure = heading.direction.slope / compass.unit, self._measure(heading)
        if step.size * step.ratio * measure > self._tolerance:
            self._failures = 0
        compass.stepped(heading, step.size, step.ratio)
        compass.rule.learn(old, step.local, heading.direction.multipliers, compass.unit)
        compass.move_to(step.local, step.standing)
        self._record(slope, step.size)
        if compass.scales.sizes.max() > _RUNAWAY * self._first_sizes:
            return stopping.UNBOUNDED
        if self._approach.has_ended(compass):
            return stopping.STUCK
        iterate = self._fitted(self._plugged(), compass.rule, compass.standing)
        # A sum that misses sharp features is rough in the plan, which shows as short steps.
        self._redraw(with_fitting_grids(iterate, self._grid_accuracy(measure)) if step.size < 1 else iterate)
        return None

    def _recover(self, heading: Heading) -> Stop | None:
        """No step was good enough: the mesh, the passes or the model are too rough, or else nothing is left to gain."""
        if self._redraw(self._plugged()):
            return None
        self._failures += 1
        measure = self._measure(heading)
        if measure < _NOISE**2 * self.iterate.tolerance and self._tighten():
            return None
        if self._failures < 6:
            self.compass.rule.stiffen()
            self._doubt = measure if self._failures == 1 else min(measure, self._doubt)
            return None
        if not self.compass.standing.is_met:
            return stopping.STUCK
        return self._confirm(stopping.stalled(self._doubt, self._tolerance, self._finer_gain))

    def _record(self, slope: float, size: float) -> None:
        compass, iterate = self.compass, self.iterate
        if compass.standing.is_met and (self.best is None or iterate.cost.exact <= self.best.local.iterate.cost.exact):
            self.best = copy.copy(compass)
        self._project.follow(iterate, compass.unit)
        pieces = sum(plan.mesh.basis.pieces for plan in iterate.plans)
        self._history.record(iterate.cost.exact, slope, size, compass.standing.violations.max(), pieces)

    def _plugged(self) -> Iterate:
        if not (leaks := self._search.leaks):
            return self.iterate
        return without_leaks(
            self.iterate, leaks, self.linearise.groups, self.compass.standing, self.compass.prices.is_firm
        )

    def _fitted(self, iterate: Iterate, rule: Rule, standing: Standing) -> Iterate:
        groups = self.linearise.groups
        if len(self.linearise.followed(iterate)) >= iterate.problem.states or len(self._history.steps) % 4 == 0:
            iterate = on_meshes(iterate, [with_checkpoints(motions, rule.most_growth) for motions in iterate.motions])
        followed = [index for index in self.linearise.followed(iterate) if index < iterate.problem.states]
        return with_fitting_cells(iterate, groups, standing, followed) if followed or groups.paths else iterate

    def _redraw(self, iterate: Iterate) -> bool:
        """Move to the same plans on other meshes, if they are others."""
        if iterate is self.iterate:
            return False
        self.compass = self.compass.on_mesh(self.linearise(iterate))
        return True

    def _sharpen(self, measure: float) -> bool:
        """Smooth a maximum less, once that loses more than a step can gain."""
        iterate, compass = self.iterate, self.compass
        if not (iterate.criteria or iterate.problem.worst_case):
            return False
        lost = iterate.cost.gap / compass.unit
        if iterate.problem.target:
            lost += iterate.criterion.gap / iterate.criterion.smooth * max(compass.multipliers[-1] / compass.unit, 1.0)
        sharpness, scale = iterate.smoothing
        if lost > max(stopping.SLACK * self._tolerance, 10 * measure) and sharpness < 1e9:
            sharpness *= 4
        if iterate.problem.worst_case and not 0.3 < scale / compass.unit < 3:
            scale = compass.unit
        if (sharpness, scale) == iterate.smoothing:
            return False
        compass.move_to(self.linearise(replace(iterate, smoothing=Smoothing(sharpness, scale))))
        return True

    def _tighten(self) -> bool:
        if self.iterate.tolerance <= 2 * TIGHT_TOLERANCE:
            return False
        tolerance = max(self.iterate.tolerance / _NOISE, TIGHT_TOLERANCE)
        self.compass.move_to(self.linearise(self.integrated_again(self.compass, tolerance)))
        return True

    def integrated_again(self, compass: Compass, tolerance: float) -> Iterate:
        """Raises IntegrationError."""
        local = compass.local
        if local.iterate.tolerance <= tolerance:
            return local.iterate
        if self._again and self._again[0] is local and self._again[1].tolerance == tolerance:
            return self._again[1]
        iterate = projected(
            self._project, local, np.zeros(local.terms.shape), regulator_factors(local, compass.scales), tolerance
        )
        if not np.isfinite(iterate.cost.smooth):
            raise IntegrationError("The cost is infinite at a tighter tolerance.")
        self._again = (local, iterate)
        return iterate
