"""An iterate to first order: the cost's gradient, the dynamics and the constraints, as a stagewise QP.

The dynamics are linearised by collocation along CVODES's trajectory. The same gives the gradient of a cost that is
smooth and does not depend on time, since the cells follow all that it depends on. Any other needs an adjoint pass.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.discretisation import Discretisation
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.projection.adjoint import Adjoint
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout, require_finite
from casadi_fim.numerics.cells.assembly import assemble
from casadi_fim.numerics.cells.collocation import NODES, collocate
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.riccati.stagewise import StagewiseQP
from casadi_fim.numerics.values.arrays import Array

_NO_GRAM = np.empty((0, 0))


@dataclass(eq=False)
class Linearisation:
    """`gradient` is the cost's in the stage vectors, and `values` are the rows'.

    `maps[run][scenario]` take that scenario's part of a stage to the followed states, q and v at the cell's nodes.
    `stage_gradient` is that of the user's costs by collocation, as far as the followed states carry it. Until
    `Lineariser.__call__` completes it, `gradient` has only the costs at instants, which no adjoint pass sees.
    """

    iterate: Iterate
    discretisation: Discretisation
    qp: StagewiseQP
    maps: list[list[Array]]
    values: Array
    stage_gradient: Array
    gradient: Array

    @functools.cached_property
    def position(self) -> Array:
        """The iterate's values at the visible places."""
        parts = [decision.unknowns for decision in self.iterate.decisions]
        if self.discretisation.is_cut:
            parts += map(feedback_states, self.iterate.rollouts)
        return np.concatenate(parts, axis=None)

    @functools.cached_property
    def cut_qp(self) -> StagewiseQP:
        """In which x enters anew at each feedback time."""
        qp, width = self.qp, self.qp.shape[1]
        if not self.discretisation.is_cut:
            return qp
        transitions = qp.transitions.copy()
        transitions.reshape(-1, width)[self.discretisation.visible[len(qp.unknowns) :] - width] = 0.0
        return StagewiseQP(transitions, qp.opened, qp.jacobian, qp.row_stages, qp.unknowns)

    def expanded(self, changes: Array) -> Array:
        """The stage vectors for changes at the visible places."""
        return self.cut_qp.sweep_on(changes, self.discretisation.visible)

    def condensed(self, gradient: Array) -> Array:
        """At the visible places, from a gradient in the stage vectors."""
        return self.cut_qp.sweep_back(gradient).reshape(-1, *gradient.shape[2:])[self.discretisation.visible]


def followed_states(iterate: Iterate, state_count: int) -> tuple[int, ...]:
    """The first `state_count`, and all of x under feedback; or else those that the constraints depend on."""
    problem, is_cut = iterate.problem, any(len(decision.mesh.feedback_times) for decision in iterate.decisions)
    count = max(state_count, problem.states * is_cut)
    return tuple(range(count)) if count else problem.runs[0].equations.constrained_states


def feedback_states(rollouts: list[Rollout]) -> Array:
    """x at a run's feedback times, as (times, scenarios, states)."""
    return np.stack(
        [
            sampled(rollout.curve, rollout.decision.mesh.feedback_times, rollout.run.equations.states)
            for rollout in rollouts
        ],
        axis=1,
    )


class Lineariser:
    """Linearises the iterates of one solve. It follows the first `state_count` states, which the Hessian needs."""

    def __init__(self, problem: Problem, state_count: int) -> None:
        self._problem, self._state_count = problem, state_count
        self._of_cost, self._of_target = ([[Adjoint() for _ in problem.scenarios] for _ in problem.runs] for _ in "ct")
        self.needs_adjoint = (
            problem.gram_cost is not None
            or state_count < problem.states
            or not all(run.is_smooth_and_autonomous for run in problem.runs)
        )

    def __call__(self, iterate: Iterate, near: Linearisation | None = None) -> Linearisation:
        """What a linearisation `near` it shares with this one serves again. Raises IntegrationError."""
        found = self.without_cost(iterate, near)
        if not self.needs_adjoint:
            require_finite(found.stage_gradient.sum(), "The cost's gradient")
            found.gradient = found.stage_gradient
            return found
        shares = iterate.cost.gradient
        of_criteria = 0 * shares if self._problem.target else shares
        gradient = by_adjoints(found.discretisation, iterate, self._of_cost, shares, of_criteria)
        if self._problem.runs[0].equations.has_instant_costs:
            gradient += found.discretisation.scattered(found.condensed(found.gradient))
        found.gradient = gradient
        return found

    def without_cost(
        self, iterate: Iterate, near: Linearisation | None = None, *, is_rollout: bool = True
    ) -> Linearisation:
        """Unless it `is_rollout`, the iterate is only a reference that has states. Raises IntegrationError."""
        problem, decisions = self._problem, iterate.decisions
        if near is None or not near.discretisation.fits(decisions):
            near, discretisation = (
                None,
                Discretisation.of(problem, decisions, followed_states(iterate, self._state_count)),
            )
        else:
            discretisation = near.discretisation
        values, slots = discretisation.values(iterate) if is_rollout else np.empty(0), discretisation.slots
        if near is not None and self._has_constant_slopes(slots.followed):
            zeros = np.zeros(near.qp.shape)
            return Linearisation(iterate, discretisation, near.qp, near.maps, values, zeros, zeros)
        parts = _Parts(discretisation, iterate, iterate.cost.gradient if is_rollout else np.zeros(len(slots.own)))
        if problem.target and is_rollout:
            shares = iterate.criterion.gradient / iterate.criterion.smooth
            gradient = by_adjoints(discretisation, iterate, self._of_target, 0 * shares, shares)
            parts.transitions[:-1, slots.target] += gradient[:-1]
            parts.jacobian[-1] += gradient[-1]
        rows = (parts.jacobian, discretisation.row_stages)
        qp = StagewiseQP(parts.transitions, discretisation.opened, *rows, discretisation.opened_places)
        return Linearisation(iterate, discretisation, qp, parts.maps, values, parts.gradients[0], parts.gradients[1])

    def _has_constant_slopes(self, followed: tuple[int, ...]) -> bool:
        """Whether all that collocation has to give is the same for every decision."""
        problem, equations = self._problem, self._problem.runs[0].equations
        is_asked_more = self._state_count or equations.has_instant_costs or not self.needs_adjoint
        return not (is_asked_more or len(problem.layout) or problem.target) and equations.is_linear(followed)


def by_adjoints(
    discretisation: Discretisation, iterate: Iterate, adjoints: list[list[Adjoint]], of_costs: Array, of_criteria: Array
) -> Array:
    """The gradient of the user's costs and the criteria, with these weights on the scenarios."""
    seeds = gram_gradients(iterate, of_criteria)
    tolerance, unknowns, states = tuning.ADJOINT_SHARE * iterate.tolerance**0.5, [], []
    for own, rollouts in zip(adjoints, iterate.rollouts, strict=True):
        parts = zip(own, rollouts, of_costs.tolist(), seeds, strict=True)
        gradients = [adjoint(rollout, share, seed, tolerance) for adjoint, rollout, share, seed in parts]
        unknowns.append(sum((gradient.unknowns for gradient in gradients[1:]), gradients[0].unknowns))
        if discretisation.is_cut:
            states.append(np.stack([gradient.states for gradient in gradients], axis=1))
    return discretisation.scattered(np.concatenate([np.concatenate(unknowns) * discretisation.movable, *states], None))


def gram_gradients(iterate: Iterate, weights: Array) -> list[Array]:
    """Of the criterion in each scenario, times its weight."""
    pairs = zip(weights, iterate.criteria or [], strict=False)
    return [weight * value.gradient for weight, value in pairs] or [_NO_GRAM] * len(weights)


class _Parts:
    """The arrays of a linearisation, filled in by collocation. `shares` weigh the scenarios' costs."""

    def __init__(self, discretisation: Discretisation, iterate: Iterate, shares: Array) -> None:
        self._discretisation, slots = discretisation, discretisation.slots
        self.transitions, self.jacobian = discretisation.transitions.copy(), discretisation.jacobian.copy()
        self.gradients = np.zeros((2, *self.transitions.shape[:2]))
        self.maps = [[frame.direct] * len(shares) for frame in discretisation.frames]
        if any(box.is_bilinear for box in discretisation.boxes):
            self.jacobian[: discretisation.box_rows] = discretisation.box_jacobian(iterate.decisions)[1]
        problem = iterate.problem
        if slots.followed or problem.constraints or not problem.states or problem.runs[0].equations.has_instant_costs:
            for index, rollouts in enumerate(iterate.rollouts):
                for scenario, rollout in enumerate(rollouts):
                    self._fill(index, scenario, rollout, shares[scenario])

    def _fill(self, index: int, scenario: int, rollout: Rollout, share: float) -> None:
        discretisation, mesh = self._discretisation, rollout.decision.mesh
        slots, frame = discretisation.slots, discretisation.frames[index]
        maps, terms = self._collocated(rollout, frame.direct)
        self.maps[index][scenario], states = maps, slots.states[scenario]
        placement = discretisation.placements[index][scenario]
        assemble(placement, maps, terms, share, self.transitions, self.gradients, self.jacobian)
        if rollout.run.choices.any_movable:
            beginning, followed = rollout.beginning, list(slots.followed)
            self.transitions[frame.first, states, slots.static] = beginning.state_slopes[followed]
            if len(doses := rollout.run.setup.dose_times):
                stages = frame.first + mesh.cells.searchsorted(doses - 1e-13 * mesh.cells[-1])
                np.add.at(self.transitions[:, states, slots.static], stages, beginning.dose_slopes[:, followed])

    def _collocated(self, rollout: Rollout, direct: Array) -> tuple[Array, Array]:
        followed, equations = self._discretisation.slots.followed, rollout.run.equations
        pattern, jacobian = equations.jacobian(followed)
        nonzeros = rollout.at_nodes(jacobian, count=len(followed))[0]
        if not math.isfinite(nonzeros.sum()):
            # A root has no slope where its argument starts from zero, and a final term need have none at other times.
            by_cell, rows = nonzeros.reshape(len(direct), NODES, -1), pattern.rows - len(followed)
            by_cell[:, 0] = np.where(np.isfinite(by_cell[:, 0]), by_cell[:, 0], by_cell[:, 1])
            first_final = equations.columns.final_costs.start - equations.states
            nodes = np.take(rollout.run.final_nodes(rollout.decision.mesh), np.maximum(rows - first_final, 0))
            nonzeros[(rows >= first_final) & (np.arange(len(nonzeros))[:, None] != nodes)] = 0.0
            require_finite(
                nonzeros[:, (rows != 0) & (rows != first_final)], "A derivative of the dynamics or of a limit"
            )
        sizes = np.array([peak or 1.0 for peak in rollout.peaks(followed)])
        return collocate(pattern, nonzeros, direct, rollout.decision.mesh.widths, sizes)
