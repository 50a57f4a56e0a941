"""The augmented Lagrangian of all the constraints. Path constraints are watched on a grid, which adapts to them."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.multipliers import Multipliers
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion, points_along, require_finite
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import NODES, Curve, subdivide

# Relative to each limit's size.
PATH_TOLERANCE = 2e-4
END_TOLERANCE = 1e-5

_LEAST_GRID, _MOST_GRID = 240, 5000
_FINEST = 1e-4  # Of the duration.
_GRID_PER_PIECE = 6


@dataclass(frozen=True)
class Charge:
    """The penalty, its derivatives for each scenario, and the worst relative violation."""

    value: float
    limited: Array
    forcing: list[Curve]
    violation: float


def path_quantities(problem: Problem, motions: list[Motion], times: Array) -> Array:
    """(scenarios, times, limits)."""
    if not problem.path_limits:
        return np.empty((len(motions), len(times), 0))
    evaluate = problem.equations.values("path")
    quantities = np.array([evaluate(*points_along(problem, motion, times))[0] for motion in motions])
    require_finite(quantities, "A path constraint")
    return quantities


def end_quantities(motions: list[Motion]) -> Array:
    """(scenarios, 1, limits), for the integral limits and then the final ones."""
    return np.array([motion.limited for motion in motions])[:, None]


def dense_times(motions: list[Motion]) -> Array:
    """Times that show every peak: eight in each step of the integrator, and both sides of a jump."""
    fractions = np.linspace(0, 1, 2 * len(NODES) - 1)[:-1]
    steps = [subdivide(motion.state.breaks, fractions).ravel() for motion in motions]
    feedforward, duration = motions[0].law.feedforward, motions[0].state.breaks[-1]
    knots = subdivide(feedforward.breaks.clip(0, duration), fractions).ravel()
    return np.unique(np.concatenate([*steps, knots, _just_before(feedforward.corners, duration), [duration]]))


def _just_before(times: Array, duration: float) -> Array:
    return (times - 1e-9 * duration).clip(0, duration)


class Penalty:
    def __init__(self, problem: Problem, motions: list[Motion], unit: float, breaks: Array) -> None:
        self._problem, count = problem, len(motions)
        self._idle = Charge(0.0, np.empty((count, 0)), [Curve.constant(np.empty(0), problem.duration)] * count, 0.0)
        ends = (*problem.integral_limits.items, *problem.final_limits.items)
        self.limits = (*ends, *problem.path_limits.items)
        if not problem.is_constrained:
            return
        self._grid = self._grid_for(breaks)
        self.ends = Multipliers(ends, count, np.ones(1), END_TOLERANCE, 10.0)
        self.path = Multipliers(problem.path_limits.items, count, self._shares(), PATH_TOLERANCE, 30.0)
        self.measure(motions)
        self.ends.relax(unit)
        self.path.relax(unit)

    def __call__(self, motions: list[Motion]) -> Charge:
        if not self._problem.is_constrained:
            return self._idle
        groups = self._groups(motions)
        at_end, along = (group.forces(quantities) for group, quantities in groups)
        forcing = [self._forcing(forces) for forces in along] if self.path.limits else self._idle.forcing
        violation = max(group.breaches(quantities).max(initial=0.0) for group, quantities in groups)
        return Charge(
            self.ends.charge(at_end) + self.path.charge(along), at_end[:, 0] * self.ends.signs, forcing, violation
        )

    def worst_breaches(self, motions: list[Motion]) -> Array:
        """For each limit, at the ends and then all along, its violation over its tolerance; between grid times too."""
        if not self._problem.is_constrained:
            return np.empty(0)
        groups = self._groups(motions, dense_times(motions) if self.path.limits else self._grid)
        return np.concatenate([group.breaches(values).max(axis=(0, 1)) / group.tolerance for group, values in groups])

    def slack_cost(self, motions: list[Motion]) -> float:
        groups = self._groups(motions) if self._problem.is_constrained else []
        return sum(group.slack_cost(quantities) for group, quantities in groups)

    def update(self, motions: list[Motion], unit: float) -> None:
        for group, quantities in self._groups(motions):
            group.update(quantities, unit)
        if self.path.limits:
            self._watch(self._missed_peaks(motions))

    def follow_mesh(self, breaks: Array) -> None:
        if self._problem.path_limits:
            wanted = self._grid_for(breaks)
            spacing = np.diff(self._grid)[np.searchsorted(self._grid[1:-1], wanted)]
            coarse = wanted[spacing > 1.7 * np.gradient(wanted)]
            cells = np.unique(np.searchsorted(self._grid[1:-1], coarse))
            self._watch((self._grid[cells] + self._grid[cells + 1]) / 2)

    def watch_closer(self, motions: list[Motion]) -> bool:
        """Split the cells where a path constraint pushes; returns whether there were any.

        The adjoint joins the forces linearly, so its gradient errs with the square of the grid's spacing.
        """
        if not self._problem.path_limits or len(self._grid) > _MOST_GRID:
            return False
        pushing = self.path.forces(path_quantities(self._problem, motions, self._grid)).sum(axis=(0, 2)) > 0
        cells = np.flatnonzero((pushing[:-1] | pushing[1:]) & (np.diff(self._grid) > _FINEST * self._problem.duration))
        self._watch(subdivide(self._grid, np.array([1 / 3, 2 / 3]))[cells].ravel())
        return bool(len(cells))

    def rescale(self, factor: float) -> None:
        for group in (self.ends, self.path) if self._problem.is_constrained else ():
            group.values, group.stiffness = group.values * factor, group.stiffness * factor

    def forget_sizes(self) -> None:
        for group in (self.ends, self.path) if self._problem.is_constrained else ():
            group.widest[:] = 0.0

    def measure(self, motions: list[Motion]) -> None:
        """Size the limits by how their quantities vary along these motions."""
        problem = self._problem
        if not problem.is_constrained:
            return
        times, integrals = np.linspace(0, problem.duration, 101), len(problem.integral_limits)
        spans = []
        for motion in motions:
            along = points_along(problem, motion, times)
            integrands, final, path = (
                problem.equations.values(name)(*along)[0] for name in ("integrands", "final", "path")
            )
            at_end = self.ends.excess(np.c_[integrands[:, 1 : 1 + integrals] * problem.duration, final[:, 1:]])
            spans.append(np.nan_to_num(np.abs(np.c_[at_end, self.path.excess(path)]), posinf=0.0).max(axis=0))
        at_end, along_path = np.split(np.max(spans, axis=0), [len(self.ends.limits)])
        self.ends.measure(at_end)
        self.path.measure(along_path)

    def _groups(self, motions: list[Motion], times: Array | None = None) -> list[tuple[Multipliers, Array]]:
        along = path_quantities(self._problem, motions, self._grid if times is None else times)
        return [(self.ends, end_quantities(motions)), (self.path, along)]

    def _grid_for(self, breaks: Array) -> Array:
        duration = self._problem.duration
        counts = np.maximum(np.ceil(_LEAST_GRID * np.diff(breaks) / duration), _GRID_PER_PIECE)
        numbers = np.r_[0, np.cumsum(counts)]
        grid = np.interp(np.arange(numbers[-1] + 1), numbers, breaks)
        return grid if self._problem.hold is None else np.union1d(grid, _just_before(breaks[1:-1], duration))

    def _shares(self) -> Array:
        widths = np.diff(self._grid) / self._problem.duration
        return (np.r_[0, widths] + np.r_[widths, 0]) / 2

    def _forcing(self, forces: Array) -> Curve:
        curve = Curve.linear(self._grid, forces * self.path.signs / self._problem.duration)
        pushing = (forces[:-1] + forces[1:]).sum(axis=1) > 0
        curve.corners = self._grid[1:-1][pushing[:-1] != pushing[1:]]
        return curve

    def _missed_peaks(self, motions: list[Motion]) -> Array:
        """The middles of the grid's cells in which a limit is broken by more than it is at either end."""
        times = dense_times(motions)
        between, on_grid = (
            self.path.breaches(path_quantities(self._problem, motions, where)) for where in (times, self._grid)
        )
        cell = np.searchsorted(self._grid[1:-1], times, side="right")
        missed = between - np.maximum(on_grid[:, cell], on_grid[:, cell + 1]) > PATH_TOLERANCE / 3
        cells = np.unique(cell[missed.any(axis=(0, 2))])
        return subdivide(self._grid, np.array([0.25, 0.5, 0.75]))[cells].ravel()

    def _watch(self, times: Array) -> None:
        if len(times):
            old, self._grid = self._grid, np.union1d(self._grid, times)
            self.path.values = np.array([Curve.linear(old, values).at(self._grid) for values in self.path.values])
            self.path.shares = self._shares()
