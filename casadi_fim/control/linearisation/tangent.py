"""The dynamics, linearised about a motion, as a chain of stages.

A run has a stage that opens its numbers and first coefficients, one for each cell of its mesh, one for the end, and
one for each free sample time. A stage's vector holds the changes in

    the tracked states and the limited integrals, in each scenario | a total for a target | the numbers | the window

where the window is the coefficients that act on the cell. Across a cell, the states' change obeys z' = A z + B v, which
is solved by Radau collocation: a direction need not be exact, and that is stable however stiff the model is.
"""

import copy
import functools
from dataclasses import dataclass

import numpy as np

from casadi_fim.control.problem.mesh import COLLOCATION, FRACTIONS
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.motion import Motion, Points, require_finite
from casadi_fim.numerics.values.arrays import Array, Indices, Mask

NODES = len(FRACTIONS)


@dataclass(frozen=True)
class Slots:
    """The places in a stage's vector. Of the states, only those that the direction needs are `followed`."""

    followed: tuple[int, ...]
    integrals: int
    scenarios: int
    targets: int
    numbers: int
    varied: int  # How many of the numbers, from the first, are constants of the equations.
    inputs: int
    order: int

    @staticmethod
    def of(problem: Problem, followed: tuple[int, ...]) -> "Slots":
        layout, counts = problem.layout, (len(problem.integral_limits), len(problem.scenarios))
        targets, inputs = int(problem.target is not None), len(problem.inputs.chosen)
        return Slots(followed, *counts, targets, len(layout), len(layout.constants), inputs, problem.order)

    @functools.cached_property
    def tracked(self) -> int:
        return len(self.followed)

    def states(self, scenario: int) -> slice:
        start = scenario * (self.tracked + self.integrals)
        return slice(start, start + self.tracked)

    def sums(self, scenario: int) -> slice:
        return slice(self.states(scenario).stop, self.states(scenario + 1).start)

    @functools.cached_property
    def target(self) -> int:
        return self.states(self.scenarios).start

    @functools.cached_property
    def chosen(self) -> slice:
        return slice(self.target + self.targets, self.target + self.targets + self.numbers)

    @functools.cached_property
    def width(self) -> int:
        return self.chosen.stop + self.order * self.inputs


class Frame:
    """What a run's stages are, whatever its motion. `direct` maps a stage to (q, v) at its cell's nodes."""

    def __init__(self, slots: Slots, plan: Plan, movable: Mask) -> None:
        mesh, width, inputs, window = plan.mesh, slots.width, slots.inputs, slots.chosen.stop
        self.cells = len(mesh.cells)
        self.opened = np.concatenate(
            [[width - slots.chosen.start, 0], np.diff(mesh.pieces) * inputs, np.ones(len(plan.times))]
        ).astype(np.int64)
        self.transitions = np.tile(np.eye(width), (len(self.opened), 1, 1))
        self.transitions[np.flatnonzero(self.opened[1 : 1 + self.cells]), window:, window:] = np.eye(
            width - window, k=inputs
        )
        self.transitions[self.cells :, : slots.target] = 0.0
        if len(plan.times):
            self.transitions[self.cells :, min(window, width - 2) :] = 0.0
            self.transitions[self.cells + 1 :, -2, -1] = 1.0
        self.transitions[-1, slots.chosen.start :] = 0.0

        self.direct = np.zeros((self.cells, NODES, slots.varied + inputs, width))
        varied = np.arange(slots.varied)
        self.direct[:, :, varied, slots.chosen.start + varied] = movable[varied]
        for channel in range(inputs):
            self.direct[:, :, slots.varied + channel, window + channel :: inputs] = mesh.at_nodes.values.reshape(
                self.cells, NODES, -1
            )

    @staticmethod
    def of(slots: Slots, motion: Motion) -> "Frame":
        cache = motion.plan.mesh.cache
        if slots not in cache:
            cache[slots] = Frame(slots, motion.plan, motion.run.choices.movable)
        return cache[slots]

    def placed(self, slots: Slots, unknowns: Indices) -> tuple[Indices, Indices]:
        """For rows of unknowns: the first stage that holds all of a row, and where they stand in it."""
        ends = self.opened.cumsum()
        stages = ends.searchsorted(unknowns.max(axis=1), "right")
        return stages, np.where(
            unknowns < slots.numbers, slots.chosen.start + unknowns, slots.width - ends[stages, None] + unknowns
        )


class Tangent:
    """One run's. `maps[scenario]` takes a stage to (tracked states, q, v) at the nodes, as (cells, 5, those, width).

    `limit_slopes[scenario]` are the path quantities' at the nodes, and the integrals' and final quantities' at the end.
    """

    def __init__(self, problem: Problem, slots: Slots, motions: list[Motion]) -> None:
        self.slots, self.motions, self.frame = slots, motions, Frame.of(slots, motions[0])
        self.transitions, self.maps = self.frame.transitions, [self.frame.direct] * len(motions)
        self.limit_slopes: list[tuple[Array, Array]] = []
        if slots.tracked or problem.limits:
            self.transitions = self.transitions.copy()
            for scenario in range(len(motions)):
                self._linearise(scenario, len(problem.path_limits), len(problem.limits))

    def about(self, motions: list[Motion]) -> "Tangent":
        """Other motions on the same mesh, of linear equations."""
        other = copy.copy(self)
        other.motions = motions
        return other

    def points(self, scenario: int) -> Points:
        motion = self.motions[scenario]
        return (
            motion.nodes
            if self.slots.tracked <= motion.state.channels
            else motion.node_points(motion.curve.select(slice(self.slots.tracked)))
        )

    def _linearise(self, scenario: int, paths: int, limits: int) -> None:
        slots, motion, cells = self.slots, self.motions[scenario], self.frame.cells
        mesh, tracked, first_path = motion.plan.mesh, slots.tracked, slots.tracked + 1 + slots.integrals
        slopes = motion.run.equations.slopes(slots.followed)(*self.points(scenario))[0]
        slopes = slopes.reshape(cells, NODES, tracked + 2 + limits, tracked + self.frame.direct.shape[2])
        finals = slopes[-1, -1, first_path + paths + 1 :]
        slopes = slopes[:, :, : first_path + paths]
        if not np.isfinite(slopes[:, 0]).all():  # Such as a root's, where its argument starts from zero.
            slopes[:, 0] = np.where(np.isfinite(slopes[:, 0]), slopes[:, 0], slopes[:, 1])
        require_finite(
            slopes[:, :, :tracked].sum() + slopes[:, :, tracked + 1 :].sum() + finals.sum(),
            "A derivative of the dynamics or of a limit",
        )
        if tracked:
            states, beginning = slots.states(scenario), motion.beginning
            moved = _collocate(slopes[:, 1:, :tracked], self.frame.direct[:, 1:], mesh.widths, states)
            self.maps[scenario] = np.concatenate([moved, self.frame.direct], axis=2)
            self.transitions[0, states, slots.chosen] = beginning.state_slopes[list(slots.followed)]
            self.transitions[1:cells, states] = moved[:-1, -1]
            if beginning.dose_slopes.size:
                stages = mesh.cells.searchsorted(motion.run.setup.dose_times - 1e-13 * mesh.cells[-1])
                np.add.at(
                    self.transitions[:, states, slots.chosen], stages, beginning.dose_slopes[:, list(slots.followed)]
                )
        maps = self.maps[scenario]
        along = slopes[:, :, tracked + 1 :] @ maps
        if slots.integrals:
            added = np.einsum("cn,cnid->cid", mesh.weights[:-1], along[:-1, :, : slots.integrals])
            self.transitions[1:cells, slots.sums(scenario)] += added
        ends = np.concatenate([np.eye(slots.width)[slots.sums(scenario)], finals @ maps[-1, -1]])
        self.limit_slopes.append((along[:, :, slots.integrals :], ends))

    def curvatures(self, scenario: int, at_nodes: Array) -> Array:
        """(cells, width, width), from weighted Hessians at the nodes, or from their diagonals."""
        maps = self.maps[scenario]
        cells, _, count, width = maps.shape
        if at_nodes.size == cells * NODES * count:
            pushed = maps * at_nodes.reshape(cells, NODES, count, 1)
        else:
            pushed = at_nodes.reshape(cells, NODES, count, count) @ maps
        return maps.reshape(cells, -1, width).transpose(0, 2, 1) @ pushed.reshape(cells, -1, width)


def _collocate(slopes: Array, direct: Array, widths: Array, states: slice) -> Array:
    """The map from a stage to the states' change at its nodes, given [A, B] at the later four."""
    cells, nodes, count, _ = slopes.shape
    weights, identity = widths[:, None, None] * COLLOCATION, np.eye(count)
    system = np.eye(nodes * count) - (
        weights[:, :, None, :, None] * slopes[:, None, :, :, :count].transpose(0, 1, 3, 2, 4)
    ).reshape(cells, nodes * count, -1)
    moved = np.zeros((cells, nodes + 1, count, direct.shape[3]))
    moved[:, 1:] = (weights @ (slopes[:, :, :, count:] @ direct).reshape(cells, nodes, -1)).reshape(moved[:, 1:].shape)
    moved[:, :, :, states] = identity
    moved[:, 1:] = np.linalg.solve(system, moved[:, 1:].reshape(cells, nodes * count, -1)).reshape(moved[:, 1:].shape)
    return moved
