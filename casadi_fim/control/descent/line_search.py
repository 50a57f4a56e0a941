"""Armijo's search along a direction, on the projected rollouts."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.search_step import SearchStep
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.feedback import projected
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.riccati.interior_point import solve_qp
from casadi_fim.numerics.values.arrays import Array


class Trial(NamedTuple):
    """An acceptable step. `ratio` is the merit's decrease over the predicted one; `drift` is its use of the funnel."""

    linearisation: Linearisation
    feasibility: Feasibility
    size: float
    ratio: float
    drift: float
    tries: int


def line_search(state: SolverState, step: SearchStep) -> tuple[Trial | None, Iterate | None]:
    """The first acceptable step, if there is one before the prediction falls to the passes' error.

    Also the last trial that met the rows, yet broke a hard constraint: that shows which cells are too wide. If a
    trial shows that the penalty was misjudged, the search ends and the state has no `qp_solution`.
    """
    size, factors, between_nodes = _first_size(state, step), _gains(state, step), None
    trusted = tuning.TRUSTED_LENGTH / max(state.length(step.solution.vectors), 1e-300)
    for tries in range(1, tuning.MAX_TRIALS + 1):
        ratio = -np.inf
        with contextlib.suppress(IntegrationError):  # A pass that fails shows only that the step is too long.
            iterate, ratio, drift = _tried(state, step, size, factors, size <= trusted, may_correct=tries == 1)
            if ratio < tuning.ARMIJO and size <= trusted and _shows_more_reach(state, iterate):
                state.qp_solution = None
                break
            # A longer step could land in any basin, so it has to gain nearly all that was predicted.
            if ratio >= (tuning.ARMIJO if size <= trusted else tuning.VERY_SUCCESSFUL):
                feasibility = Feasibility(iterate, state.scaling.reach)
                if _breaks_a_hard_constraint(state, feasibility):
                    between_nodes = iterate
                else:
                    return Trial(state.linearised(iterate), feasibility, size, ratio, drift, tries), between_nodes
        # The least of the parabola through the rise, whose slope at the start is about twice the decrease.
        parabola = 1 / (2 - ratio * (2 - size)) if -np.inf < ratio < 0 else 1.0
        size = min(size * min(max(parabola, tuning.MIN_BACKTRACK), tuning.MAX_BACKTRACK), trusted)
        if size * step.merit_decrease < state.iterate.tolerance * (state.cost_scale or step.merit.paid):
            break
    return None, between_nodes


def _first_size(state: SolverState, step: SearchStep) -> float:
    """A duration that shrinks to nothing takes away all control, and with it every way back to the constraints."""
    size, linearisation = 1.0, state.linearisation
    parts = zip(state.iterate.problem.runs, linearisation.discretisation.unknowns, state.iterate.decisions, strict=True)
    for run, own, decision in parts:
        if (place := run.choices.time_scale) is not None:
            change = step.solution.vectors.ravel()[linearisation.qp.unknowns[own][place]] / decision.static[place]
            size = min(size, tuning.MAX_SHORTENING / max(-change, 1e-300))
    return size


def _gains(state: SolverState, step: SearchStep) -> Array:
    """The QP's own, but with a finite weight on the end: meeting it exactly would take endless gains just before it."""
    discretisation, hessian = state.linearisation.discretisation, state.hessian.hessian()
    if not (discretisation.is_cut and len(ends := discretisation.end_rows)):
        return step.solution.factors
    weights, sizes = step.solution.weights, discretisation.by_row(state.feasibility.sizes.clip(1e-100), 1.0)[ends]
    weights[ends] = np.minimum(weights[ends], tuning.END_WEIGHT * max(state.cost_scale, step.merit.paid) / sizes**2)
    factors = state.linearisation.qp.factor(hessian.blocks, hessian.diagonal, weights)
    return step.solution.factors if factors is None else factors


def _tried(
    state: SolverState, step: SearchStep, size: float, factors: Array, is_trusted: bool, may_correct: bool
) -> tuple[Iterate, float, float]:
    """The projection of a step, and its `_ratio`. Raises IntegrationError.

    If the rows' curvature spoils it, the QP is solved again with their errors added: a second-order correction.
    """
    linearisation, rows, direction = state.linearisation, step.merit.rows, step.solution.vectors
    boxes, last = linearisation.discretisation.box_rows, np.inf
    corrections = tuning.MAX_CORRECTIONS * (may_correct and is_trusted and len(rows.values) > boxes)
    while True:
        iterate = projected(state.project, linearisation, size * direction, factors, state.rtol, trial=True)
        ratio, drift = _ratio(state, step, iterate, size, is_trusted)
        if ratio >= tuning.ARMIJO or not corrections or not math.isfinite(iterate.cost.smooth):
            break
        errors = (linearisation.discretisation.values(iterate) - linearisation.values) / size
        errors -= linearisation.qp.rows(direction)
        errors[:boxes] = 0.0
        if not tuning.ARMIJO * step.merit_decrease < (worth := np.abs(errors * step.solution.multipliers).sum()) < last:
            break
        shifted, hessian = rows._replace(values=rows.values + errors), state.hessian.hessian()
        found = solve_qp(linearisation.qp, linearisation.gradient, hessian, shifted, state.mu, step.solution)
        if found is None or state.length(found.vectors - step.solution.vectors) > state.length(step.solution.vectors):
            break
        direction, corrections, last = found.vectors, corrections - 1, worth / 2
    return iterate, ratio, drift


def _ratio(state: SolverState, step: SearchStep, iterate: Iterate, size: float, may_drift: bool) -> tuple[float, float]:
    """The actual over the predicted decrease of the merit, and the drift that this leaves out.

    The full penalty would refuse good steps along a curved constraint: the Maratos effect. So while the constraints at
    the end drift within a funnel, that is charged only at their multipliers, which is what a second-order correction
    would cost. The funnel narrows with each use, so they are still met in the end (Gould and Toint 2010).
    """
    discretisation, merit, solution = state.linearisation.discretisation, step.merit, step.solution
    predicted = step.merit_decrease * size * (2 - size)
    if not (predicted > 0 and math.isfinite(iterate.cost.smooth)):
        return -np.inf, 0.0
    change = (
        iterate.cost.smooth - iterate.hinge_cost - state.iterate.cost.smooth + state.iterate.hinge_cost
    ) * state.has_cost
    values = merit.rows.values + (discretisation.values(iterate) - state.linearisation.values)
    ratio = -merit.rise(change, values) / predicted
    if ratio < tuning.SUCCESSFUL and may_drift and len(ends := discretisation.end_rows):
        errors = (values - merit.rows.values - size * (solution.values - merit.rows.values))[ends]
        if 0 < (drift := np.abs(errors / discretisation.by_row(state.penalty.spans, 1.0)[ends]).max()) < state.funnel:
            values[ends] -= errors
            corrected = -merit.rise(change + float(errors @ solution.multipliers[ends]), values) / predicted
            if corrected > max(ratio, tuning.SUCCESSFUL):
                return corrected, drift
    return ratio, 0.0


def _shows_more_reach(state: SolverState, trial: Iterate) -> bool:
    linearisation = state.linearisation
    if not (trial.problem.groups.each and math.isfinite(trial.cost.smooth)):
        return False
    return state.penalty.learn_reach(linearisation.discretisation.values(trial) - linearisation.values)


def _breaks_a_hard_constraint(state: SolverState, trial: Feasibility) -> bool:
    if trial.worst_scaled <= tuning.KEPT_WITHIN:
        return False
    violations = np.minimum(trial.scaled, trial.violations / state.feasibility.sizes)
    return bool((violations > tuning.KEPT_WITHIN)[state.penalty.is_hard].any())


def take_step(state: SolverState, step: SearchStep, trial: Trial) -> None:
    """Moves there, and lets the Hessian, the penalty and the funnel learn from how it went."""
    solution, old = step.solution, state.linearisation
    # Regularisation cannot shorten a step that the constraints dictate. It would only inflate their multipliers.
    if trial.size == 1 or step.merit.paid < step.merit_decrease / 2 or state.penalty.elastic_is_active(solution):
        state.hessian.stepped(trial.size, trial.ratio)
    state.hessian.learn(old, trial.linearisation, solution.multipliers, step.merit_decrease)
    state.penalty.stepped(solution)
    state.multipliers = state.multipliers + trial.size * (solution.multipliers - state.multipliers)
    state.funnel -= tuning.FUNNEL_NARROWING * (state.funnel - trial.drift) * (trial.drift > 0)
    # A barrier that was lowered on too small a quasi-Newton prediction pins the iterates to the constraints.
    if trial.size < 1 and not state.hessian.is_exact and state.gap:
        state.gap = max(state.gap, min(step.merit_decrease, tuning.FIRST_GAP * state.cost_scale))
    state.steps += 1
    state.unchecked_steps += 1 + (trial.size < 1)  # A rollout that has turned unstable shows in short steps.
    state.unchecked_gain += step.merit_decrease / max(state.cost_scale + step.merit.paid, 1e-300)
    state.move_to(trial.linearisation, trial.feasibility)
