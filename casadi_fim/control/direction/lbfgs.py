"""The quasi-Newton direction: L-BFGS on top of the curvature that is known.

The constraints' barrier and the user's costs are in the model as they are, so the pairs have only the rest to learn: in
a design, the criterion's curvature. The compact form is that of Byrd, Nocedal and Schnabel (1994).
"""

import functools

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.direction.hessian import HessianModel, add_curvature, lagrangian_weights
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.problem.run import Decision
from casadi_fim.numerics.riccati.interior_point import Hessian
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.copies import shallow_copy

_NO_PAIRS = np.empty((0, 0))


class LBFGS(HessianModel):
    """The columns of `_steps` and `_changes` are the pairs, scaled to a product of 1.

    The regularisation is the curvature that is assumed in every direction that the pairs have not explored.
    """

    is_exact, max_growth = False, tuning.MAX_LBFGS_GROWTH

    def __init__(self) -> None:
        self.state_count, self.regularisation = 0, np.nan  # Until the first gradient is known.
        self._steps = self._changes = self._known_steps = _NO_PAIRS
        self._has_news, self._learnt = False, np.inf
        self._predictions = (np.inf,) * tuning.CONFIRMING_STEPS
        self._hessian: tuple[float, Hessian] | None = None
        self._known: tuple[object, Array] = (None, _NO_PAIRS)

    def prepare(self, linearisation: Linearisation, scaling: Scaling, multipliers: Array) -> None:
        self._discretisation, self._scaling, self._hessian = linearisation.discretisation, scaling, None
        self._metric = np.zeros(len(self._discretisation.visible))
        self._metric[: len(scaling.metric)] = scaling.cost_range * scaling.metric
        self._blocks, self._known_steps = self._known_curvature(linearisation, multipliers), 0 * self._steps
        if self._steps.size and self._has_known_curvature:
            self._known_steps = linearisation.condensed(self._blocks @ linearisation.expanded(self._steps))
        if np.isnan(self.regularisation):
            gradient = linearisation.gradient.ravel()[linearisation.qp.unknowns]
            length = float(np.sqrt(gradient**2 @ (1 / scaling.metric)))
            self.regularisation = length / scaling.cost_range / tuning.FIRST_STEP or 1.0
        elif self._has_news:
            # Unexplored directions get the gentlest recent curvature, less what is known of it.
            steps, known = self._steps[:, -tuning.RECENT_PAIRS :], self._known_steps[:, -tuning.RECENT_PAIRS :]
            unknown = np.maximum(1 - (steps * known).sum(axis=0), tuning.MIN_UNKNOWN_CURVATURE)
            self.regularisation = self._learnt = min((unknown / np.maximum(self._metric @ steps**2, 1e-300)).tolist())
            self._has_news = False

    def _known_curvature(self, linearisation: Linearisation, multipliers: Array) -> Array:
        """Of the costs and the constrained integrals: their Hessians' diagonals, where those are positive."""
        slots, runs = self._discretisation.slots, linearisation.iterate.problem.runs
        self._has_known_curvature = runs[0].equations.has_cost or slots.integrals > 0
        is_constant = not slots.integrals and runs[0].equations.has_constant_curvature(slots.followed)
        if self._known[0] is not self._discretisation or (self._has_known_curvature and not is_constant):
            self._known = self._discretisation, np.zeros(linearisation.qp.transitions.shape)
            for index, rollouts in enumerate(linearisation.iterate.rollouts * self._has_known_curvature):
                pattern, curvature = runs[index].equations.cost_curvature(slots.followed)
                for scenario, rollout in enumerate(rollouts):
                    weights = lagrangian_weights(linearisation, index, scenario, multipliers)
                    at_nodes = rollout.at_nodes(curvature, weights)[0]
                    add_curvature(self._known[1], linearisation, index, scenario, pattern, at_nodes)
        return self._known[1]

    def hessian(self) -> Hessian:
        if self._hessian is None or self._hessian[0] != self.regularisation:
            diagonal = self.regularisation * self._metric
            hessian = Hessian(self._blocks, self._discretisation.scattered(diagonal))
            if count := self._steps.shape[1]:
                pairs = np.concatenate([self._known_steps + diagonal[:, None] * self._steps, self._changes], axis=1)
                middle, (lower, corner) = np.empty((2 * count, 2 * count)), _compact_parts(count)
                middle[:count] = self._steps.T @ pairs
                middle[:count, count:] *= lower
                middle[count:, :count], middle[count:, count:] = middle[:count, count:].T, corner
                hessian = Hessian(*hessian[:2], pairs, self._discretisation.visible, middle)
            self._hessian = self.regularisation, hessian
        return self._hessian[1]

    def default_tolerance(self, steps: int) -> float:
        """Hundreds of steps mean many shallow valleys, where each further digit would take hundreds more."""
        return tuning.TOLERANCE * min(max((steps / tuning.EASY_STEPS) ** 3, 1.0), tuning.MAX_EASING)

    def remaining(self, decrease: float) -> float:
        """The model is blind to a flat valley until it has stepped along it, which makes its predictions grow.

        So a small prediction counts only once the last few were small too, or if it is far smaller still.
        """
        slack = tuning.DISCRETISATION_SLACK
        return min(slack * decrease, max(decrease, max(self._predictions) / tuning.LBFGS_CENTRING))

    def increase_regularisation(self) -> None:
        self.regularisation *= tuning.REGULARISATION_GROWTH
        self._forget()

    def reduce_regularisation(self, negligible: float) -> bool:
        is_hiding, self.regularisation = self.regularisation > self._learnt, min(self.regularisation, self._learnt)
        return is_hiding

    def stepped(self, size: float, ratio: float) -> None:
        # This stands only if the step then teaches nothing, as when the cost curves downwards.
        self.regularisation /= size if size < 1 else tuning.MIN_REGULARISATION_DECREASE

    def learn(self, old: Linearisation, new: Linearisation, multipliers: Array, decrease: float) -> None:
        self._predictions = (*self._predictions[1:], decrease)
        before, after = _lagrangian_gradient(old, multipliers), _lagrangian_gradient(new, multipliers)
        # A criterion falls by orders of magnitude, and its curvature with it, so what is learnt is its logarithm's.
        shrinkage = 1.0
        if new.iterate.criteria and not new.iterate.problem.target:
            scale = max(
                self._scaling.cost_scale + old.iterate.cost.smooth - self._scaling.cost, old.iterate.criterion.smooth
            )
            left = max(scale + new.iterate.cost.smooth - old.iterate.cost.smooth, new.iterate.criterion.smooth)
            shrinkage = left / scale
        step, change = new.position - old.position, after - shrinkage * before
        steps, changes = self._steps / shrinkage**0.5, self._changes * shrinkage**0.5
        if (curvature := float(step @ change)) > tuning.MIN_CURVATURE * np.abs(step * change).sum():
            kept = slice(1 - min(tuning.PAIRS, 2 * len(step)), None)
            steps, changes = (
                np.concatenate([columns.reshape(len(step), -1)[:, kept], column[:, None] / curvature**0.5], axis=1)
                for columns, column in ((steps, step), (changes, change))
            )
            self._has_news = True
        self._steps, self._changes = steps, changes

    def _forget(self) -> None:
        self._steps = self._changes = self._known_steps = _NO_PAIRS
        self._has_news = False

    def memory(self) -> "LBFGS":
        other = LBFGS()
        other._steps, other._changes, other._has_news = self._steps, self._changes, bool(self._steps.size)
        other.regularisation = self.regularisation if self._steps.size else np.nan
        return other

    def on_mesh(self, old: Linearisation, new: Linearisation) -> "LBFGS":
        moved, pairs = shallow_copy(self), list(zip(old.iterate.decisions, new.iterate.decisions, strict=True))
        if any(len(before.mesh.feedback_times) != len(after.mesh.feedback_times) for before, after in pairs):
            moved._forget()
        elif self._steps.size:
            owns, rest = old.discretisation.unknowns, slice(len(old.qp.unknowns), None)
            parts = [
                _carried(*pair, self._steps[own], self._changes[own]) for pair, own in zip(pairs, owns, strict=True)
            ]
            moved._steps = np.concatenate([*(steps for steps, _ in parts), self._steps[rest]])
            moved._changes = np.concatenate([*(changes for _, changes in parts), self._changes[rest]])
        return moved


@functools.cache
def _compact_parts(count: int) -> tuple[Array, Array]:
    return np.tri(count, k=-1), -np.eye(count)


def _lagrangian_gradient(linearisation: Linearisation, multipliers: Array) -> Array:
    """The boxes' rows are linear, so they teach nothing."""
    discretisation = linearisation.discretisation
    if discretisation.box_rows == len(multipliers):
        return linearisation.gradient.ravel()[discretisation.visible]
    weights = multipliers.copy()
    weights[: discretisation.box_rows] = 0.0
    return linearisation.condensed(linearisation.qp.with_rows_added(linearisation.gradient, weights))


def _carried(old: Decision, new: Decision, steps: Array, changes: Array) -> tuple[Array, Array]:
    """A step is the same function on a finer basis, and so is the function that a gradient's moments stand for."""
    coarse, fine, count = old.mesh.basis, new.mesh.basis, steps.shape[1]
    if coarse is fine:
        return steps, changes
    inputs = slice(len(old.static), len(steps) - len(old.times))
    own_steps, own_changes = (columns[inputs].reshape(coarse.size, -1) for columns in (steps, changes))
    own_steps, functions = np.hsplit(
        fine.refined_from(coarse, np.hstack([own_steps, coarse.represent(own_changes)])), 2
    )
    steps, changes = (
        np.concatenate([columns[: inputs.start], own.reshape(-1, count), columns[inputs.stop :]])
        for columns, own in ((steps, own_steps), (changes, fine.moments_of(functions)))
    )
    return steps, changes
