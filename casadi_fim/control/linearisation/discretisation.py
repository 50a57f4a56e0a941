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
    and those of x at the feedback times: together they fix a rollout stably. `prices` are those of the hinges' rows,
    each of which stands for two `inequalities`, and zero for all others.
    """

    def __init__(self, problem: Problem, decisions: Sequence[Decision], followed: tuple[int, ...]) -> None:
        self.problem, self.meshes, self.slots = problem, [each.mesh for each in decisions], Slots(problem, followed)
        self.boxes = [Box.of(problem.inputs, *pair) for pair in zip(problem.runs, decisions, strict=True)]
        self.unknowns = _slices([len(decision.unknowns) for decision in decisions])
        self._box_rows = _slices([len(box.right_sides) for box in self.boxes])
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
        for frame, run, mesh in zip(self.frames, self.problem.runs, self.meshes, strict=True):
            cells = np.arange(frame.cells.start, frame.cells.stop).repeat(NODES)
            stages += [cells] * (groups.paths * scenarios) + [cells[-1:]] * (groups.integrals * scenarios)
            stages.append(cells[run.final_nodes(mesh)[len(run.formulation.cost_times) :]].repeat(scenarios))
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
        self.prices = np.zeros(len(self.row_stages))
        if groups.has_hinges:
            self.prices[:] = self.by_row(groups.is_hinge / scenarios, 0.0)
            for index, mesh in enumerate(self.meshes):
                self.paths(self.prices, index)[:] *= mesh.hinge_weights[:, None]
        self.inequalities = len(self.prices) - np.count_nonzero(self.is_equality) + np.count_nonzero(self.prices)

    def fits(self, decisions: Sequence[Decision]) -> bool:
        return all(decision.mesh is mesh for decision, mesh in zip(decisions, self.meshes, strict=True))

    def box_jacobian(self, decisions: Sequence[Decision]) -> tuple[Indices, Array]:
        """The stages of the boxes' rows, and the rows."""
        parts = zip(self.frames, self.boxes, decisions, strict=True)
        placed = [frame.placed(box.places, box.slopes(decision.unknowns)) for frame, box, decision in parts]
        return np.concatenate([stages for stages, _ in placed]), np.concatenate([rows for _, rows in placed])

    def box(self, rows: Array, index: int) -> Array:
        """A view of the rows of a run's box."""
        return rows[self._box_rows[index]]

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
        groups, values = self.problem.groups, np.empty(len(self.row_stages))
        for index, (box, rollouts) in enumerate(zip(self.boxes, iterate.rollouts, strict=True)):
            if len(box.right_sides):
                self.box(values, index)[:] = box.values(rollouts[0].decision.unknowns)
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


def enclosure(rollout: Rollout, bounds: Array) -> Array:
    """The Bernstein coefficients of the path constraints' quantities less their bounds, as (cells, 5, constraints)."""
    return TO_BERNSTEIN @ (rollout.node_values[:, :, rollout.run.equations.columns.path] - bounds)


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]
