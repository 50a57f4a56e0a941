"""Every limit as rows that have to be zero or less, or zero: how they are laid out, and their values at an iterate.

A run has its box's rows, then for each scenario the path limits' Bernstein coefficients and the limits at its end. A
target comes last. Rows of one limit in one run form a group; group 0 is the boxes'.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casadi_fim.control.linearisation.tangent import NODES, Tangent
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.limits import ALL_ALONG
from casadi_fim.control.problem.mesh import TO_BERNSTEIN
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.values.arrays import Array, Indices


class Groups:
    """Arrays over the groups. An excess is how far a quantity is past its bound, and negative within it."""

    def __init__(self, problem: Problem) -> None:
        self.each, self.paths = len(problem.limits), len(problem.path_limits)
        self.limits = [*problem.limits * len(problem.runs), *([problem.target] if problem.target else [])]
        self.is_equality = np.array([False, *(limit.relation == "==" for limit in self.limits)])
        self.is_path = np.array([False, *(limit.kind == ALL_ALONG for limit in self.limits)])
        self.bounds = np.array([0.0, *(limit.bound for limit in self.limits)])
        self._signs = np.array([-1.0 if limit.relation == ">=" else 1.0 for limit in problem.limits])
        self.path_signs, self.end_signs = self._signs[: self.paths], self._signs[self.paths :]

    def __len__(self) -> int:
        return len(self.bounds)

    def of_run(self, index: int) -> slice:
        return slice(1 + index * self.each, 1 + (index + 1) * self.each)

    def path_excess(self, quantities: Array) -> Array:
        return (quantities - self.bounds[1 : 1 + self.paths]) * self.path_signs

    def enclosure(self, motion: Motion) -> Array:
        """The Bernstein coefficients of the path limits' excess, as (cells, 5, limits)."""
        return TO_BERNSTEIN @ self.path_excess(motion.values.path).reshape(len(motion.plan.mesh.cells), NODES, -1)

    def end_excess(self, motion: Motion) -> Array:
        return (end_quantities(motion) - self.bounds[1 + self.paths : 1 + self.each]) * self.end_signs


def end_quantities(motion: Motion) -> Array:
    """Of the integral limits, then the final ones."""
    values = motion.values
    return np.concatenate([motion.totals[1 : values.integrands.shape[1]], values.final[-1, 1:]])


class Block(NamedTuple):
    """One run's rows in one scenario."""

    path: slice
    ends: slice


class Rows:
    """The layout on some plans' meshes."""

    def __init__(self, problem: Problem, groups: Groups, plans: Sequence[Plan]) -> None:
        self.groups, self.meshes, self._problem = groups, [plan.mesh for plan in plans], problem
        self.boxes = [Box.of(problem.inputs, run, plan) for run, plan in zip(problem.runs, plans, strict=True)]
        self.blocks: list[list[Block]] = []
        parts, count = [], 0
        for index, (box, mesh) in enumerate(zip(self.boxes, self.meshes, strict=True)):
            own = np.arange(len(groups))[groups.of_run(index)]
            path, ends = np.tile(own[: groups.paths], len(mesh.cells) * NODES), own[groups.paths :]
            parts += [np.zeros(len(box.limits), np.intp), *[path, ends] * len(problem.scenarios)]
            count += len(box.limits)
            self.blocks.append([])
            for _ in problem.scenarios:
                start, count = count, count + len(path) + len(ends)
                self.blocks[-1].append(Block(slice(start, start + len(path)), slice(start + len(path), count)))
        self.group: Indices = np.concatenate([*parts, np.full(int(problem.target is not None), len(groups) - 1)])
        self.is_equality = groups.is_equality[self.group]
        self.inequalities = int(len(self.group) - self.is_equality.sum())

    def fits(self, plans: Sequence[Plan]) -> bool:
        return all(plan.mesh is mesh for plan, mesh in zip(plans, self.meshes, strict=True))

    def values(self, iterate: Iterate) -> Array:
        groups, parts = self.groups, []
        for box, motions in zip(self.boxes, iterate.motions, strict=True):
            parts.append(box.values(motions[0].plan.unknowns) if len(box.limits) else box.limits)
            for motion in motions * bool(groups.each):
                parts += [groups.enclosure(motion).ravel(), groups.end_excess(motion)]
        if target := self._problem.target:
            parts.append(np.log([iterate.criterion.smooth / target.bound]))
        return np.concatenate(parts)

    def slopes(self, tangents: Sequence[Tangent], firsts: Indices) -> tuple[Array, Indices]:
        """Each row in its stage's vector, and that stage. `firsts` are the runs' first stages, and then their count."""
        groups, slots = self.groups, tangents[0].slots
        slopes, stages = [], []
        for box, tangent, first in zip(self.boxes, tangents, firsts, strict=False):
            plan, cells = tangent.motions[0].plan, tangent.frame.cells
            if box.timed.any() or (Box, slots) not in plan.mesh.cache:
                own, places = tangent.frame.placed(slots, box.places)
                dense = np.zeros((len(own), slots.width))
                np.add.at(dense, (np.arange(len(own))[:, None], places), box.slopes(plan.unknowns))
                plan.mesh.cache[Box, slots] = (dense, own)
            dense, own = plan.mesh.cache[Box, slots]
            slopes.append(dense)
            stages.append(first + own)
            for along, ends in tangent.limit_slopes:
                bernstein = TO_BERNSTEIN @ (along * groups.path_signs[:, None]).reshape(cells, NODES, -1)
                slopes += [bernstein.reshape(-1, slots.width), ends * groups.end_signs[:, None]]
                stages += [
                    np.repeat(first + 1 + np.arange(cells), NODES * groups.paths),
                    np.full(len(ends), first + cells),
                ]
        if slots.targets:
            slopes.append(np.eye(slots.width)[[slots.target]])
            stages.append(firsts[-1:] - 1)
        return np.concatenate(slopes), np.concatenate(stages).astype(np.int64)

    def greatest(self, values: Array) -> Array:
        """In each group; minus infinity for one with no rows."""
        order, starts, present = self._sorted
        greatest = np.full(len(self.groups), -np.inf)
        greatest[present] = np.maximum.reduceat(values[order], starts) if len(order) else []
        return greatest

    @functools.cached_property
    def _sorted(self) -> tuple[Indices, Indices, Indices]:
        order = np.argsort(self.group, kind="stable")
        present, starts = np.unique(self.group[order], return_index=True)
        return order, starts, present

    def carried(self, old: "Rows", multipliers: Array) -> Array:
        """Multipliers from other meshes. A path limit's are shared out among a cell's parts; a box's are dropped."""
        new, paths = np.zeros(len(self.group)), self.groups.paths
        for mesh, old_mesh, blocks, old_blocks in zip(self.meshes, old.meshes, self.blocks, old.blocks, strict=True):
            centres = mesh.cells[:-1, None] + mesh.widths[:-1, None] * (np.arange(NODES) + 0.5) / NODES
            parents = old_mesh.cells.searchsorted(centres[:, :1]) - 1
            within = (
                (NODES * (centres - old_mesh.cells[parents]) / old_mesh.widths[parents]).astype(int).clip(0, NODES - 1)
            )
            shares = (mesh.widths[:-1, None] / old_mesh.widths[parents])[:, :, None]
            for block, old_block in zip(blocks, old_blocks, strict=True):
                path = multipliers[old_block.path].reshape(len(old_mesh.cells), NODES, paths)
                new[block.path] = np.concatenate([path[parents, within] * shares, path[-1:]]).ravel()
                new[block.ends] = multipliers[old_block.ends]
        if self._problem.target:
            new[-1] = multipliers[-1]
        return new
