"""The quasi-Newton direction: L-BFGS on top of the curvature that is known.

The limits' barrier and the user's costs are in the model as they are, so the pairs have only the rest to learn: in a
design, the criterion's curvature. The compact form is that of Byrd, Nocedal and Schnabel (1994).
"""

import copy

import numpy as np

from casadi_fim.control.direction.interior import Form
from casadi_fim.control.direction.rule import Rule, finite_or_zero, term_weights, with_diagonal
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.problem.run import Plan
from casadi_fim.numerics.values.arrays import Array

_PAIRS, _RECENT = 40, 8
_FIRST_STEP = 0.5  # RMS, in units of the unknowns' sizes.
_BOLDNESS = 30.0  # How much flatter than any explored direction another may be.
_EASY_STEPS = 40  # Most designs need fewer.


class QuasiNewton(Rule):
    """The columns of `_steps` and `_changes` are the pairs, scaled to a product of 1."""

    def __init__(self) -> None:
        self.damping = np.nan  # Until the first gradient is known.
        self._steps = self._changes = np.empty((0, 0))
        self._is_news, self._learnt, self._caution = False, np.inf, 1.0

    def prepare(self, local: Local, scales: Scales, multipliers: Array) -> None:
        super().prepare(local, scales, multipliers)
        self._known = np.zeros(local.chain.transitions.shape)
        for index, tangent in enumerate(local.tangents):
            if tangent.motions[0].run.equations.has_price or local.slots.integrals:
                self._known[local.cells(index)] = _known_curvatures(local, index, multipliers)
        self._metric = np.zeros(len(local.visible))
        self._metric[: len(scales.metric)] = scales.span * scales.metric
        self._known_steps = 0 * self._steps
        if self._steps.size and self._known.any():
            self._known_steps = local.condensed(self._known @ local.expanded(self._steps))
        if np.isnan(self.damping):
            slopes = local.terms.ravel()[local.chain.unknowns]
            self.damping = float(np.sqrt(slopes**2 @ (1 / scales.metric)) / scales.span / _FIRST_STEP) or 1.0
        elif self._is_news:
            self._is_news = False
            # Unexplored directions get the gentlest recent curvature, less what is known of it.
            steps, known = self._steps[:, -_RECENT:], self._known_steps[:, -_RECENT:]
            curvatures = np.maximum(1 - (steps * known).sum(axis=0), 0.1) / (self._metric @ steps**2)
            self._learnt = float(curvatures.min())
            self.damping = self._learnt * self._caution

    def form(self) -> Form:
        diagonal = self.damping * self._metric
        curvatures = with_diagonal(self._known, self._local.scattered(diagonal))
        if not (count := self._steps.shape[1]):
            return Form(curvatures)
        pairs = np.concatenate([self._known_steps + diagonal[:, None] * self._steps, self._changes], axis=1)
        middle = np.empty((2 * count, 2 * count))
        middle[:count] = self._steps.T @ pairs
        middle[:count, count:] *= np.tri(count, k=-1)
        middle[count:, :count], middle[count:, count:] = middle[:count, count:].T, -np.eye(count)
        return Form(curvatures, pairs, middle)

    def tolerance(self, steps: int) -> float:
        """Hundreds of steps mean many shallow valleys, where each further digit would take hundreds more."""
        return super().tolerance(steps) * float(np.clip((steps / _EASY_STEPS) ** 3, 1.0, 100.0))

    def bolder(self) -> float:
        return min(self.damping, self._learnt) / _BOLDNESS

    def stiffen(self) -> None:
        self.damping *= 10
        self._forget()

    def stepped(self, size: float, ratio: float) -> None:
        # This stands only if the step then teaches nothing, as when the cost curves downwards.
        self.damping *= 1 / size if size < 1 else 0.3
        # Short steps in a row show that the unexplored directions are stiffer than the explored ones.
        self._caution = min(self._caution / np.sqrt(size), _BOLDNESS) if size < 1 else max(self._caution / 2, 1.0)

    def learn(self, old: Local, new: Local, multipliers: Array, unit: float) -> None:
        before, after = (_lagrangian_gradient(local, multipliers) for local in (old, new))
        # A criterion falls by orders of magnitude, and its curvature with it, so what is learnt is its logarithm's.
        shrinkage = 1.0
        if new.iterate.criteria and not new.iterate.problem.target:
            least = new.iterate.criterion.smooth / unit
            shrinkage = max(1 + (new.iterate.cost.smooth - old.iterate.cost.smooth) / unit, least)
        step, change = new.position - old.position, after - shrinkage * before
        steps, changes = self._steps / np.sqrt(shrinkage), self._changes * np.sqrt(shrinkage)
        if (curvature := step @ change) > 1e-8 * np.abs(step * change).sum():
            kept = slice(1 - min(_PAIRS, 2 * len(step)), None)
            steps, changes = (
                np.column_stack([columns.reshape(len(step), -1)[:, kept], column / np.sqrt(curvature)])
                for columns, column in ((steps, step), (changes, change))
            )
            self._is_news = True
        self._steps, self._changes = steps, changes

    def _forget(self) -> None:
        self._steps = self._changes = self._known_steps = np.empty((0, 0))
        self._is_news = False

    def on_mesh(self, old: Local, new: Local) -> "QuasiNewton":
        moved, pairs = copy.copy(self), list(zip(old.iterate.plans, new.iterate.plans, strict=True))
        if not all(np.array_equal(a.mesh.checkpoints, b.mesh.checkpoints) for a, b in pairs):
            moved._forget()
        elif self._steps.size:
            parts = [
                _carried(*plans, *own)
                for plans, *own in zip(pairs, old.by_run(self._steps), old.by_run(self._changes), strict=True)
            ]
            rest = slice(len(old.chain.unknowns), None)
            moved._steps = np.concatenate([*(steps for steps, _ in parts), self._steps[rest]])
            moved._changes = np.concatenate([*(changes for _, changes in parts), self._changes[rest]])
        return moved


def _known_curvatures(local: Local, index: int, multipliers: Array) -> Array:
    """Of a run's costs and limited integrals: their Hessians' diagonals, where those are positive."""
    tangent, slots, key = local.tangents[index], local.slots, (QuasiNewton, local.slots)
    equations, cache = tangent.motions[0].run.equations, tangent.motions[0].plan.mesh.cache
    if key not in cache or slots.integrals or not equations.has_constant_curvature(slots.followed):
        cache[key] = 0.0
        for scenario in range(slots.scenarios):
            weights = term_weights(local, index, scenario, multipliers)
            diagonals = equations.curvatures(slots.followed, False)(*tangent.points(scenario), weights)[0]
            cache[key] += tangent.curvatures(scenario, finite_or_zero(diagonals).clip(0))
    return cache[key]


def _lagrangian_gradient(local: Local, multipliers: Array) -> Array:
    """The boxes' rows are linear, so they teach nothing."""
    if len(local.rows.groups) == 1:
        return local.terms.ravel()[local.visible]
    return local.condensed(local.chain.with_rows_added(local.terms, multipliers * (local.rows.group > 0)))


def _carried(old: Plan, new: Plan, steps: Array, changes: Array) -> tuple[Array, Array]:
    """A step is the same function on a finer basis, and so is the function that a gradient's moments stand for."""
    coarse, fine, count = old.mesh.basis, new.mesh.basis, steps.shape[1]
    if coarse is fine:
        return steps, changes
    inputs = slice(len(old.numbers), len(steps) - len(old.times))
    own_steps, own_changes = (columns[inputs].reshape(coarse.size, -1) for columns in (steps, changes))
    moments = fine.moments(coarse.curve(np.hstack([own_steps, coarse.represent(own_changes)])).at, coarse.breaks)
    own_steps, own_changes = fine.represent(moments[:, : own_steps.shape[1]]), moments[:, own_steps.shape[1] :]
    steps, changes = (
        np.concatenate([columns[: inputs.start], own.reshape(-1, count), columns[inputs.stop :]])
        for columns, own in ((steps, own_steps), (changes, own_changes))
    )
    return steps, changes
