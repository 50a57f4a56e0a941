"""All of the QP that depends only on the meshes: its stages, and how every constraint is laid out as rows.

A row has to be zero or less, or zero. The boxes' rows come first. The others are in the order of `Groups`: a path
constraint has its Bernstein coefficients in each scenario and cell, and any other has one row for each scenario.
"""

import functools
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casadi_fim.control.linearisation.stages import Frame, Slots
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.cells.assembly import Placement, Sizes
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.riccati.stagewise import opened_places
from casadi_fim.numerics.values.arrays import Array, Indices, Mask


class Discretisation:
    """`transitions` and `jacobian` hold those of their entries that no iterate changes.

    `unknowns` has each run's slice of all the unknowns. The `visible` places, in the flat stage vectors, are theirs
    and those of x at the feedback times: together they fix a rollout stably. `prices` are those of the hinges' rows,
    each of which stands for two `inequalities`, and zero for all others.
    """

    def __init__(self, problem: Problem, decisions: Sequence[Decision], followed: tuple[int, ...]) -> None:
        self.problem, self.meshes, self.slots = problem, [each.mesh for each in decisions], Slots.of(problem, followed)
        self.boxes = [Box.of(problem.inputs, *pair) for pair in zip(problem.runs, decisions, strict=True)]
        self.unknowns = _slices([len(decision.unknowns) for decision in decisions])
        self._box_rows = _slices([len(box.right_sides) for box in self.boxes])
        self.frames: list[Frame] = []
        for run, decision in zip(problem.runs, decisions, strict=True):
            first = self.frames[-1].first + len(self.frames[-1].opened) if self.frames else 0
            self.frames.append(Frame(self.slots, run, decision, first))
        self.opened = _joined([frame.opened for frame in self.frames])
        self.transitions = _joined([frame.transitions for frame in self.frames])
        self.is_cut = any(len(mesh.feedback_times) for mesh in self.meshes)
        self.visible = self.opened_places = opened_places(self.opened, self.slots.width)
        if self.is_cut:
            self.visible = np.concatenate([self.visible, *map(self.feedback_places, range(len(decisions)))], axis=None)
        self._lay_out_rows(decisions)

    @staticmethod
    def of(problem: Problem, decisions: Sequence[Decision], followed: tuple[int, ...]) -> "Discretisation":
        """The last one that was made for a problem serves again, as a mesh is often tried twice."""
        last = problem.cache.get(Discretisation)
        if last is None or not (last.fits(decisions) and last.slots.followed == followed):
            problem.cache[Discretisation] = last = Discretisation(problem, decisions, followed)
        return last

    def _lay_out_rows(self, decisions: Sequence[Decision]) -> None:
        groups, scenarios, slots = self.problem.groups, len(self.problem.scenarios), self.slots
        self.box_rows, counts = self._box_rows[-1].stop, []
        stages: list[Any] = []
        if self.box_rows:
            box_stages, box_jacobian = self.box_jacobian(decisions)
            stages.append(box_stages)
        for frame, run, mesh in zip(self.frames, self.problem.runs, self.meshes, strict=True):
            if groups.paths:
                stages += [np.arange(frame.cells.start, frame.cells.stop).repeat(NODES)] * (groups.paths * scenarios)
            ends = [len(mesh.cells) - 1] * groups.integrals
            ends += [node // NODES for node in run.final_nodes(mesh)[len(run.formulation.cost_times) :]]
            stages += [[frame.cells.start + cell] * scenarios for cell in ends]
            counts += [NODES * len(mesh.cells) * scenarios] * groups.paths + [scenarios] * len(ends)
        if self.problem.target:
            stages, counts = [*stages, [len(self.opened) - 1]], [*counts, 1]
        self.row_stages = np.concatenate(stages, dtype=np.int64) if stages else np.empty(0, np.int64)
        self._counts, self._starts = np.array([self.box_rows, *counts]), list(accumulate(counts, initial=self.box_rows))
        self.counts, self._firsts = self._counts[1:], np.array(self._starts[:-1])
        self.jacobian, self.prices = np.zeros((len(self.row_stages), slots.width)), np.zeros(len(self.row_stages))
        if self.box_rows:
            self.jacobian[: self.box_rows] = box_jacobian
        for index in range(len(self.frames) * bool(slots.integrals)):
            for scenario, sums in enumerate(slots.sums):
                self.ends(self.jacobian, index)[: slots.integrals, scenario, sums] = np.eye(slots.integrals)
        if self.problem.target:
            self.jacobian[-1, slots.target] = 1.0
        if groups.has_hinges:
            self.prices[:] = self.by_row(groups.is_hinge / scenarios, 0.0)
            for index, mesh in enumerate(self.meshes):
                self.paths(self.prices, index)[:] *= mesh.hinge_weights[:, None]
        pairs = zip(groups.listed, counts, strict=True)
        self.inequalities = self.box_rows + sum(
            count * (1 + each.is_hinge) for each, count in pairs if not each.is_equality
        )

    @functools.cached_property
    def end_rows(self) -> Indices:
        triples = zip(self.problem.groups.listed, self._starts, self._starts[1:], strict=False)
        return np.array([row for each, *span in triples if not each.is_path for row in range(*span)], np.intp)

    @functools.cached_property
    def movable(self) -> Mask:
        return _joined([box.movable for box in self.boxes])

    @functools.cached_property
    def placements(self) -> list[list[Placement]]:
        """Of each run's terms in each scenario."""
        return [[self._placement(index, k) for k in range(len(self.slots.own))] for index in range(len(self.frames))]

    def _placement(self, index: int, scenario: int) -> Placement:
        groups, slots, run, mesh = self.problem.groups, self.slots, self.problem.runs[index], self.meshes[index]
        cells, first, nodes = len(mesh.cells), index * groups.each, run.final_nodes(mesh)
        finals = groups.each - groups.paths - groups.integrals
        sizes = Sizes(
            cells, self.frames[index].cells.start, slots.width, slots.states[scenario].start, len(slots.followed),
            groups.integrals, groups.paths, len(nodes) - finals, finals, self._starts[first] + scenario * cells * NODES,
            self._starts[first + groups.paths] + scenario, len(slots.own), slots.own_width,
        )  # fmt: skip
        return Placement(sizes, slots.own[scenario], np.array(nodes), mesh.weights)

    def fits(self, decisions: Sequence[Decision]) -> bool:
        return [decision.mesh for decision in decisions] == self.meshes

    def box_jacobian(self, decisions: Sequence[Decision]) -> tuple[Indices, Array]:
        """The stages of the boxes' rows, and the rows."""
        parts = zip(self.frames, self.boxes, decisions, strict=True)
        placed = [frame.placed(box.places, box.slopes(decision.unknowns)) for frame, box, decision in parts]
        return _joined([stages for stages, _ in placed]), _joined([rows for _, rows in placed])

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

    def table_by_row(self, table: Sequence[tuple[float, ...]]) -> Array:
        """Each column of a table that has a line for the boxes, and then one for each group."""
        return np.array(table).T.repeat(self._counts, axis=1)

    def greatest(self, of_rows: Array) -> Array:
        """In each group."""
        return np.maximum.reduceat(of_rows, self._firsts) if len(self._firsts) else np.empty(0)

    def values(self, iterate: Iterate) -> Array:
        if vars(iterate).get("rows", (None,))[0] is self.row_stages:
            return vars(iterate)["rows"][1]
        groups, pairs = self.problem.groups, zip(self.boxes, iterate.decisions, strict=True)
        parts: list[Any] = [box.values(decision.unknowns) if len(box.right_sides) else () for box, decision in pairs]
        for rollouts in iterate.rollouts * bool(groups.each):
            paths = [rollout.survey.coefficients for rollout in rollouts]
            parts.append(paths[0] if len(paths) == 1 else np.stack(paths, axis=1))
            ends = zip(
                groups.listed[groups.paths : groups.each], *(each.end_quantities for each in rollouts), strict=True
            )
            parts.append([value - group.bound for group, *values in ends for value in values])
        if target := self.problem.target:
            parts.append(np.log(iterate.criterion.smooth / target.bound))
        values = np.concatenate(parts, axis=None)
        vars(iterate)["rows"] = self.row_stages, values  # The line search and the linearisation both ask.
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
        low, high = _joined([box.low for box in self.boxes]), _joined([box.high for box in self.boxes])
        return np.nextafter(low, high), np.nextafter(high, low)


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]
