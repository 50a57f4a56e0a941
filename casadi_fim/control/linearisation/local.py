"""All that is known about an iterate to first order: the cost's gradient, the dynamics and the limits, in one chain."""

import functools
from collections.abc import Sequence

import numpy as np

from casadi_fim.control.linearisation.rows import Groups, Rows
from casadi_fim.control.linearisation.tangent import Slots, Tangent
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.adjoint import Adjoint, Gradient
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.sweeps import Chain
from casadi_fim.numerics.values.arrays import Array, Indices

_ADJOINT_TOLERANCE = 1e-7  # An error in the gradient costs only in the second order.


class Local:
    """`terms` is the cost's gradient in the stage vectors, and `values` are the rows'.

    The `visible` places are those of the unknowns and of x at the checkpoints, which together fix a motion stably.
    """

    def __init__(self, iterate: Iterate, rows: Rows, followed: tuple[int, ...], alike: "Local | None" = None) -> None:
        """An iterate that is `alike` has the same chain."""
        self.iterate, self.rows = iterate, rows
        if alike is None:
            self.slots = Slots.of(iterate.problem, followed)
            self.tangents = [Tangent(iterate.problem, self.slots, motions) for motions in iterate.motions]
            self.firsts = np.cumsum([0, *(len(tangent.frame.opened) for tangent in self.tangents)])
            transitions = np.concatenate([tangent.transitions for tangent in self.tangents])
            opened = np.concatenate([tangent.frame.opened for tangent in self.tangents])
            self.chain = Chain(transitions, opened, *rows.slopes(self.tangents, self.firsts))
        else:
            self.slots, self.firsts, self.chain = alike.slots, alike.firsts, alike.chain
            self.tangents = [tangent.about(own) for tangent, own in zip(alike.tangents, iterate.motions, strict=True)]
        self.terms = np.zeros(self.chain.shape)
        self.gradients: list[list[Gradient]] = []

    @functools.cached_property
    def values(self) -> Array:
        return self.rows.values(self.iterate)

    def cells(self, index: int) -> slice:
        """The stages of a run's cells and its end."""
        return slice(self.firsts[index] + 1, self.firsts[index] + 1 + self.tangents[index].frame.cells)

    def checkpoint_places(self, index: int) -> Indices:
        """Of x in the flattened stage vectors, as (checkpoints, scenarios, states)."""
        mesh, slots = self.iterate.plans[index].mesh, self.slots
        stages = self.firsts[index] + 1 + mesh.cells.searchsorted(mesh.checkpoints)
        starts = np.array([slots.states(scenario).start for scenario in range(slots.scenarios)])
        return (stages[:, None] * slots.width + starts)[:, :, None] + np.arange(self.iterate.problem.states)

    @functools.cached_property
    def is_cut(self) -> bool:
        return any(len(plan.mesh.checkpoints) for plan in self.iterate.plans)

    @functools.cached_property
    def visible(self) -> Indices:
        if not self.is_cut:
            return self.chain.unknowns
        return np.concatenate([self.chain.unknowns, *map(self.checkpoint_places, range(len(self.tangents)))], axis=None)

    @functools.cached_property
    def position(self) -> Array:
        """The iterate's values at the visible places."""
        runs = self.iterate.motions
        parts = [motions[0].plan.unknowns for motions in runs]
        if self.is_cut:
            parts += [np.stack([m.state.at(m.plan.mesh.checkpoints) for m in motions], axis=1) for motions in runs]
        return np.concatenate(parts, axis=None)

    @functools.cached_property
    def cut_chain(self) -> Chain:
        """In which x enters anew at each checkpoint."""
        if not self.is_cut:
            return self.chain
        transitions, width = self.chain.transitions.copy(), self.slots.width
        transitions.reshape(-1, width)[self.visible[len(self.chain.unknowns) :] - width] = 0.0
        return Chain(transitions, self.chain.opened, self.chain.slopes, self.chain.row_stages)

    def expanded(self, changes: Array) -> Array:
        """The stage vectors for changes at the visible places."""
        return self.cut_chain.sweep_on(changes, self.visible)

    def condensed(self, terms: Array) -> Array:
        """The gradient at the visible places of terms in the stage vectors."""
        return self.cut_chain.sweep_back(terms).reshape(-1, *terms.shape[2:])[self.visible]

    def scattered(self, values: Array) -> Array:
        """Terms with these values at the visible places."""
        terms = np.zeros((self.terms.size, *values.shape[1:]))
        terms[self.visible] = values
        return terms.reshape(*self.terms.shape, *values.shape[1:])

    def by_run(self, unknowns: Array) -> list[Array]:
        """What stands for the unknowns of all runs, and perhaps the checkpoints after them, as a part for each run."""
        ends = np.cumsum([len(plan.unknowns) for plan in self.iterate.plans]).tolist()
        return [unknowns[start:end] for start, end in zip([0, *ends], ends, strict=False)]


class Lineariser:
    """Makes the `Local` of each iterate of one solve. A direction that `tracks` states always has that many."""

    def __init__(self, problem: Problem, tracks: int) -> None:
        self._problem, self.groups, self._tracks = problem, Groups(problem), tracks
        self._recent: list[Local] = []
        self._adjoints = [[[Adjoint() for _ in problem.scenarios] for _ in problem.runs] for _ in range(2)]

    def followed(self, iterate: Iterate) -> tuple[int, ...]:
        count = max(self._tracks, self._problem.states * any(len(plan.mesh.checkpoints) for plan in iterate.plans))
        return tuple(range(count)) if count else self._problem.runs[0].equations.limited_states

    def of_dynamics(self, iterate: Iterate) -> Local:
        """Also for motions that are only wished for, and so have no cost. Raises IntegrationError."""
        problem, followed = self._problem, self.followed(iterate)
        # A look at a finer mesh comes between two iterates on one.
        alike = next((local for local in self._recent if local.rows.fits(iterate.plans)), None)
        rows = Rows(problem, self.groups, iterate.plans) if alike is None else alike.rows
        is_linear = not (len(problem.layout) or problem.target) and problem.runs[0].equations.is_linear(followed)
        local = Local(iterate, rows, followed, alike if is_linear else None)
        self._recent = [local, *(other for other in self._recent[:2] if other is not alike)][:2]
        return local

    def without_cost(self, iterate: Iterate) -> Local:
        """Raises IntegrationError."""
        local = self.of_dynamics(iterate)
        if self._problem.target:
            criterion = iterate.criterion
            shares = criterion.gradient / criterion.smooth
            slopes = self._terms(local, self._gradients(iterate, self._adjoints[1], 0 * shares, shares))
            local.chain.transitions[:-1, local.slots.target] += slopes[:-1]
            local.chain.slopes[-1] += slopes[-1]
        return local

    def __call__(self, iterate: Iterate) -> Local:
        """Raises IntegrationError."""
        local, shares = self.without_cost(iterate), iterate.cost.gradient
        local.gradients = self._gradients(iterate, self._adjoints[0], shares, shares * (not self._problem.target))
        local.terms = self._terms(local, local.gradients)
        return local

    @staticmethod
    def _gradients(
        iterate: Iterate, adjoints: list[list[Adjoint]], own: Array, criteria: Array
    ) -> list[list[Gradient]]:
        """Of the user's costs and the criteria, with these weights on the scenarios."""
        seeds = [share * value.gradient for share, value in zip(criteria, iterate.criteria or [], strict=False)]
        return [
            [
                adjoint(
                    motion,
                    own[index],
                    seeds[index] if seeds else np.empty((0, 0)),
                    max(iterate.tolerance, _ADJOINT_TOLERANCE),
                )
                for index, (adjoint, motion) in enumerate(zip(*run, strict=True))
            ]
            for run in zip(adjoints, iterate.motions, strict=True)
        ]

    @staticmethod
    def _terms(local: Local, gradients: Sequence[Sequence[Gradient]]) -> Array:
        parts = [
            sum(g.unknowns for g in run) * box.movable for run, box in zip(gradients, local.rows.boxes, strict=True)
        ]
        if local.is_cut:
            parts += [np.stack([gradient.checkpoints for gradient in run], axis=1) for run in gradients]
        return local.scattered(np.concatenate(parts, axis=None))
