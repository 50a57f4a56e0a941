"""How a run's mesh becomes the stages of a QP.

A run has a stage that opens its static variables and first coefficients, one for each cell of its mesh, one for the
end, and one for each free sample time. A stage's vector holds the changes in

    the followed states and the constrained integrals, in each scenario | a target | the static variables | the window

where the window is the input's coefficients that act on the cell.
"""

import numpy as np

from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.numerics.riccati.collocation import NODES
from casadi_fim.numerics.values.arrays import Array, Indices


class Slots:
    """The places in a stage's vector. Of the states, only those that the direction needs are `followed`.

    The first `varied` static variables are constants of the equations. One scenario's part of the vector is its
    states, the static variables and the window: `own[scenario]` has those places, and `own_blocks` those of a matrix.
    """

    def __init__(self, problem: Problem, followed: tuple[int, ...]) -> None:
        self.followed, self.integrals = followed, problem.groups.integrals
        self.varied, self.inputs = len(problem.layout.constants), len(problem.inputs.chosen)
        each, scenarios = len(followed) + self.integrals, len(problem.scenarios)
        self.states = [slice(k * each, k * each + len(followed)) for k in range(scenarios)]
        self.sums = [slice(k * each + len(followed), (k + 1) * each) for k in range(scenarios)]
        self.target = scenarios * each
        first = self.target + (problem.target is not None)
        self.static = slice(first, first + len(problem.layout))
        self.width = self.static.stop + problem.order * self.inputs
        self.own_width = len(followed) + self.width - first
        self.own: list[slice | Indices] = [slice(None)] * scenarios
        self.own_blocks: list[tuple] = [(slice(None), slice(None))] * scenarios
        if self.own_width < self.width:
            self.own = [np.r_[states, first : self.width] for states in self.states]
            self.own_blocks = [np.ix_(places, places) for places in self.own]  # type: ignore[arg-type]


class Frame:
    """A run's stages, whatever its rollout. `direct` maps a scenario's part of one to (q, v) at its cell's nodes."""

    def __init__(self, slots: Slots, run: Run, decision: Decision, first: int) -> None:
        """`first` is the number of its first stage among those of all runs."""
        mesh, width, inputs, window = decision.mesh, slots.width, slots.inputs, slots.static.stop
        cells, self._slots = len(mesh.cells), slots
        self.first, self.cells = first, slice(first + 1, first + 1 + cells)  # The latter's last is the end.
        self.opened = np.ones(1 + cells + len(decision.times), np.int64)
        self.opened[:2], self.opened[2 : 1 + cells] = (width - slots.static.start, 0), np.diff(mesh.pieces) * inputs
        self.transitions = np.eye(width)[None].repeat(len(self.opened), axis=0)
        shifted = np.flatnonzero(self.opened[1 : 1 + cells])
        self.transitions[shifted, window:, window:] = np.eye(width - window, k=inputs)
        self.transitions[cells:, : slots.target] = 0.0
        if len(decision.times):
            self.transitions[cells:, min(window, width - 2) :] = 0.0
            self.transitions[cells + 1 :, -2, -1] = 1.0
        self.transitions[-1, slots.static.start :] = 0.0

        self.direct = np.zeros((cells, NODES, slots.varied + inputs, slots.own_width))
        for place in range(slots.varied):
            self.direct[:, :, place, len(slots.followed) + place] = run.choices.movable[place]
        values = mesh.basis.sample(mesh.points[: NODES * cells]).values.reshape(cells, NODES, -1)
        for channel in range(inputs):
            self.direct[:, :, slots.varied + channel, window - width + channel :: inputs] = values

    def placed(self, unknowns: Indices, gradients: Array) -> tuple[Indices, Array]:
        """For rows of a few of the run's unknowns each: the first stage that has them all, and the rows there."""
        slots, ends = self._slots, self.opened.cumsum()
        stages = ends.searchsorted(unknowns.max(axis=1), "right")
        is_static = unknowns < slots.static.stop - slots.static.start
        places = unknowns + np.where(is_static, slots.static.start, slots.width - ends[stages, None])
        places += slots.width * np.arange(len(stages))[:, None]
        rows = np.bincount(places.ravel(), gradients.ravel(), len(stages) * slots.width)
        return self.first + stages, rows.reshape(len(stages), slots.width).astype(float, copy=False)
