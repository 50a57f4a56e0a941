"""How a run's mesh becomes the stages of a QP.

A run has a stage that opens its static variables and first coefficients, one for each cell of its mesh, one for the
end, and one for each free sample time. A stage's vector holds the changes in

    the followed states and the constrained integrals, in each scenario | a target | the static variables | the window

where the window is the input's coefficients that act on the cell.
"""

import functools

import numpy as np

from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.values.arrays import Array, Indices

_FROM_END, _FROM_SAMPLE, _LAST = 2, 3, 4  # Among `Slots.transitions`.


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
        self.own = [
            np.array([*range(each.start, each.stop), *range(first, self.width)], np.intp) for each in self.states
        ]
        self.own_blocks: list[tuple] = [(slice(None), slice(None))] * scenarios
        if self.own_width < self.width:
            self.own_blocks = [np.ix_(places, places) for places in self.own]

    @staticmethod
    def of(problem: Problem, followed: tuple[int, ...]) -> "Slots":
        if followed not in problem.cache:
            problem.cache[followed] = Slots(problem, followed)
        return problem.cache[followed]

    @functools.cached_property
    def transitions(self) -> Array:
        """Before any dynamics: within a piece, into the next, from the end, from a sample time, and out of a run."""
        window, kinds = self.static.stop, np.eye(self.width)[None].repeat(5, axis=0)
        kinds[1, window:, window:] = np.eye(self.width - window, k=self.inputs)
        kinds[_FROM_END:, : self.target] = kinds[_LAST, self.static.start :] = 0.0
        kinds[_FROM_END:_LAST, min(window, self.width - 2) :] = 0.0
        kinds[_FROM_SAMPLE, -2:-1, -1] = 1.0
        return kinds


class Frame:
    """A run's stages, whatever its rollout. `direct` maps a scenario's part of one to (q, v) at its cell's nodes."""

    def __init__(self, slots: Slots, run: Run, decision: Decision, first: int) -> None:
        """`first` is the number of its first stage among those of all runs."""
        mesh, width, inputs, window = decision.mesh, slots.width, slots.inputs, slots.static.stop
        cells, self._slots = len(mesh.cells), slots
        self.first, self.cells = first, slice(first + 1, first + 1 + cells)  # The latter's last is the end.
        pieces, values = mesh.basis.at(mesh.points[: NODES * cells])
        kinds = np.full(1 + cells + len(decision.times), _FROM_SAMPLE)
        kinds[0], kinds[1:cells], kinds[cells] = 0, pieces[NODES::NODES] - pieces[:-NODES:NODES], _FROM_END
        self.opened, kinds[-1] = np.ones(len(kinds), np.int64), _LAST
        self.opened[0], self.opened[1 : 1 + cells] = width - slots.static.start, kinds[:cells] * inputs
        self.transitions = slots.transitions[kinds]

        self.direct = np.zeros((cells, NODES, slots.varied + inputs, slots.own_width))
        for place in range(slots.varied):
            self.direct[:, :, place, len(slots.followed) + place] = run.choices.movable[place]
        for channel in range(inputs):
            self.direct[:, :, slots.varied + channel, window - width + channel :: inputs] = values.reshape(
                cells, NODES, -1
            )

    def placed(self, unknowns: Indices, gradients: Array) -> tuple[Indices, Array]:
        """For rows of two of the run's unknowns and a static one: the first stage that has all, and the rows there."""
        slots, ends = self._slots, self.opened.cumsum()
        stages = ends.searchsorted(np.maximum(unknowns[:, 0], unknowns[:, 1]), "right")
        is_static = unknowns < slots.static.stop - slots.static.start
        places = unknowns + np.where(is_static, slots.static.start, slots.width - ends[stages, None])
        places += slots.width * np.arange(len(stages))[:, None]
        rows = np.bincount(places.ravel(), gradients.ravel(), len(stages) * slots.width)
        return self.first + stages, rows.reshape(len(stages), slots.width).astype(float, copy=False)
