"""All of the QP that depends only on the meshes: its stages, and how every constraint is laid out as rows.

A row has to be zero or less, or zero. The boxes' rows come first. The others are in the order of `Groups`: a path
constraint has its Bernstein coefficients in each scenario and cell, and any other has one row for each scenario.
"""

import functools
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from casadi_fim.control.linearisation.stages import Frame, Slots
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.mesh import TO_BERNSTEIN
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.riccati.collocation import NODES
from casadi_fim.numerics.values.arrays import Array, Indices


class Discretisation:
    """`transitions` and `jacobian` hold those of their entries that no iterate changes.

    `unknowns` has each run's slice of all the unknowns. The `visible` places, in the flat stage vectors, are theirs
    and those of x at the feedback times: together they fix a rollout stably.
    """

    def __init__(self, problem: Problem, decisions: Sequence[Decision], followed: tuple[int, ...]) -> None:
        self.problem, self.meshes, self.slots = problem, [each.mesh for each in decisions], Slots(problem, followed)
        self.boxes = [Box.of(problem.inputs, *pair) for pair in zip(problem.runs, decisions, strict=True)]
        self.unknowns = _slices([len(decision.unknowns) for decision in decisions])
        self.low, self.high = np.concatenate([(box.low, box.high) for box in self.boxes], axis=1)
        self.movable = self.low < self.high
        self.frames: list[Frame] = []
        for run, decision in zip(problem.runs, decisions, strict=True):
            first = self.frames[-1].first + len(self.frames[-1].opened) if self.frames else 0
            self.frames.append(Frame(self.slots, run, decision, first))
        self.opened = np.concatenate([frame.opened for frame in self.frames])
        self.transitions = np.concatenate([frame.transitions for frame in self.frames])
        self.is_cut = any(len(mesh.feedback_times) for mesh in self.meshes)
        self.visible = np.flatnonzero(np.arange(self.slots.width, 0, -1) <= self.opened[:, None])
        if self.is_cut:
            self.visible = np.concatenate([self.visible, *map(self.feedback_places, range(len(decisions)))], axis=None)
        self._lay_out_rows(decisions)

    def _lay_out_rows(self, decisions: Sequence[Decision]) -> None:
        groups, scenarios, slots = self.problem.groups, len(self.problem.scenarios), self.slots
        box_stages, box_rows = self.box_jacobian(decisions)
        self.box_rows, stages, counts = len(box_stages), [box_stages], []
        for frame in self.frames:
            cells = np.arange(frame.cells.start, frame.cells.stop).repeat(NODES)
            stages += [cells] * (groups.paths * scenarios) + [cells[-1:]] * ((groups.each - groups.paths) * scenarios)
            counts += [len(cells) * scenarios] * groups.paths + [scenarios] * (groups.each - groups.paths)
        if self.problem.target:
            stages, counts = [*stages, np.array([len(self.opened) - 1])], [*counts, 1]
        self.row_stages, self._counts = np.concatenate(stages), np.array([self.box_rows, *counts])
        self._starts, self.counts = self._counts.cumsum(), self._counts[1:]
        self.jacobian = np.zeros((len(self.row_stages), slots.width))
        self.jacobian[: self.box_rows] = box_rows
        for index in range(len(self.frames) * bool(slots.integrals)):
            for scenario, sums in enumerate(slots.sums):
                self.ends(self.jacobian, index)[: slots.integrals, scenario, sums] = np.eye(slots.integrals)
        if self.problem.target:
            self.jacobian[-1, slots.target] = 1.0
        self.is_equality = self.by_row(groups.is_equality, False)
        self.end_rows = self.by_row(~groups.is_path, False).nonzero()[0]
        self.inequalities = len(self.is_equality) - np.count_nonzero(self.is_equality)

    def fits(self, decisions: Sequence[Decision]) -> bool:
        return all(decision.mesh is mesh for decision, mesh in zip(decisions, self.meshes, strict=True))

    def box_jacobian(self, decisions: Sequence[Decision]) -> tuple[Indices, Array]:
        """The stages of the boxes' rows, and the rows."""
        parts = zip(self.frames, self.boxes, decisions, strict=True)
        placed = [frame.placed(box.places, box.slopes(decision.unknowns)) for frame, box, decision in parts]
        return np.concatenate([stages for stages, _ in placed]), np.concatenate([rows for _, rows in placed])

    def paths(self, rows: Array, index: int) -> Array:
        """A view of a run's path rows, as (constraints, scenarios, cells, 5, ...)."""
        groups = self.problem.groups
        first, shape = index * groups.each, (len(self.problem.scenarios), len(self.meshes[index].cells), NODES)
        own = rows[self._starts[first] : self._starts[first + groups.paths]]
        return own.reshape(groups.paths, *shape, *rows.shape[1:])

    def ends(self, rows: Array, index: int) -> Array:
        """A view of its integral and final rows, as (constraints, scenarios, ...)."""
        groups = self.problem.groups
        own = rows[self._starts[index * groups.each + groups.paths] : self._starts[(index + 1) * groups.each]]
        return own.reshape(groups.each - groups.paths, len(self.problem.scenarios), *rows.shape[1:])

    def by_row(self, of_groups: Array, of_boxes: float) -> Array:
        return np.concatenate([[of_boxes], of_groups]).repeat(self._counts)

    def greatest(self, of_rows: Array) -> Array:
        """In each group."""
        return np.maximum.reduceat(of_rows, self._starts[:-1]) if len(self._starts) > 1 else np.empty(0)

    def values(self, iterate: Iterate) -> Array:
        groups, values, first = self.problem.groups, np.empty(len(self.row_stages)), 0
        for index, (box, rollouts) in enumerate(zip(self.boxes, iterate.rollouts, strict=True)):
            if count := len(box.right_sides):
                values[first : (first := first + count)] = box.values(rollouts[0].decision.unknowns)
            for scenario, rollout in enumerate(rollouts):
                if groups.paths:
                    self.paths(values, index)[:, scenario] = enclosure(rollout, groups.path_bounds).transpose(2, 0, 1)
                if groups.each > groups.paths:
                    self.ends(values, index)[:, scenario] = rollout.end_quantities - groups.end_bounds
        if target := self.problem.target:
            values[-1] = np.log(iterate.criterion.smooth / target.bound)
        return values

    def feedback_stages(self, index: int) -> Indices:
        mesh = self.meshes[index]
        return self.frames[index].cells.start + mesh.cells.searchsorted(mesh.feedback_times)

    def feedback_places(self, index: int) -> Indices:
        """Of x at a run's feedback times, as (times, scenarios, states)."""
        starts = np.array([states.start for states in self.slots.states])
        return (self.feedback_stages(index)[:, None] * self.slots.width + starts)[:, :, None] + np.arange(
            self.problem.states
        )

    def scattered(self, values: Array) -> Array:
        """Stage vectors with these values at the first of the visible places."""
        vectors = np.zeros(self.transitions.shape[:2])
        vectors.ravel()[self.visible[: len(values)]] = values
        return vectors

    @functools.cached_property
    def interior(self) -> tuple[Array, Array]:
        """The least and the greatest value of each unknown that is strictly within its range, if that has room."""
        return np.nextafter(self.low, self.high), np.nextafter(self.high, self.low)

    def carried(self, old: "Discretisation", multipliers: Array) -> Array:
        """From other meshes. A path constraint's are shared out among a cell's parts; a box's are dropped."""
        new = np.zeros(len(self.row_stages))
        for index, (mesh, old_mesh) in enumerate(zip(self.meshes, old.meshes, strict=True)):
            self.ends(new, index)[:] = old.ends(multipliers, index)
            if self.problem.groups.paths:
                centres = mesh.cells[:-1, None] + mesh.widths[:-1, None] * ((np.arange(NODES) + 0.5) / NODES)
                parents = np.maximum(old_mesh.cells.searchsorted(centres[:, :1]) - 1, 0)
                widths, before = old_mesh.widths[parents], old.paths(multipliers, index)
                within = np.minimum((NODES * (centres - old_mesh.cells[parents]) / widths).astype(int), NODES - 1)
                self.paths(new, index)[:, :, :-1] = before[:, :, parents, within] * (mesh.widths[:-1, None] / widths)
                self.paths(new, index)[:, :, -1] = before[:, :, -1]
        if self.problem.target:
            new[-1] = multipliers[-1]
        return new


def enclosure(rollout: Rollout, bounds: Array) -> Array:
    """The Bernstein coefficients of the path constraints' quantities less their bounds, as (cells, 5, constraints)."""
    return TO_BERNSTEIN @ (rollout.node_values[:, :, rollout.run.equations.columns.path] - bounds)


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]
