"""Sharpening the smooth stand-ins as a descent nears its end: for maxima, and for the corners that are softened."""

from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.refinement import fit_meshes
from casadi_fim.control.descent.search_step import SearchStep
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.direction.hessian import lagrangian_weights
from casadi_fim.control.projection.iterate import Smoothing

_DIFFERENCE = 1e-3  # In the logarithm of the softness, for a slope.


def sharpen(state: SolverState, step: SearchStep, tolerance: float) -> bool:
    """A maximum is smoothed less once that loses more than a step can gain, and gauges follow the iterate."""
    iterate, least = state.iterate, tuning.DOMINANCE * step.optimality_error
    if not (iterate.criteria or iterate.problem.worst_case or iterate.smoothing.gauges):
        return False
    smoothing, hidden = iterate.gauged_smoothing(), 0.0
    if iterate.problem.target:  # The stand-in may lie below the criterion, and hide that it breaks the target.
        criterion = iterate.criterion
        hidden = min(criterion.gap, criterion.exact - criterion.smooth) / criterion.smooth
    is_lossy = loss_of_maxima(state) / state.cost_scale > max(tuning.DISCRETISATION_SLACK * tolerance, least)
    if is_lossy or hidden > max(tuning.TOLERANCE, least):
        smoothing = smoothing._replace(sharpness=min(smoothing.sharpness * tuning.SHARPENING, tuning.MAX_SHARPNESS))
    if iterate.problem.worst_case and abs(np.log(smoothing.scale / state.cost_scale)) > 1:
        smoothing = smoothing._replace(scale=state.cost_scale)
    if smoothing == iterate.smoothing:
        return False
    if smoothing.gauges != iterate.smoothing.gauges:
        return _with_corners(state, smoothing)
    state.move_to(state.linearised(replace(iterate, smoothing=smoothing)))
    return True


def narrow(state: SolverState) -> bool:
    """Makes the softened corners sharper. False if they are as sharp as can be."""
    smoothing = state.iterate.smoothing
    softness = smoothing.softness / tuning.SHARPENING
    return softness >= 1 / tuning.MAX_SHARPNESS and _with_corners(state, smoothing._replace(softness=softness))


def widen(state: SolverState) -> bool:
    """Lets the ramps slide faster. False if there are none, or they are as wide as at first."""
    smoothing = state.iterate.smoothing
    if not state.iterate.problem.formulation.ramps or smoothing.softness >= tuning.FIRST_SOFTNESS:
        return False
    return _with_corners(state, smoothing.wider())


def _with_corners(state: SolverState, smoothing: Smoothing) -> bool:
    state.move_to(state.linearised(state.projected_again(smoothing=smoothing)))
    fit_meshes(state)
    return True


def loss_of_maxima(state: SolverState) -> float:
    """What their stand-ins lose, in the cost's units."""
    iterate = state.iterate
    if not iterate.problem.target:
        return iterate.cost.gap
    worth = max(state.multipliers[-1], state.cost_scale)
    return iterate.cost.gap + iterate.criterion.gap / iterate.criterion.smooth * worth


def loss_of_softening(state: SolverState, step: SearchStep) -> float:
    """The Lagrangian's slope in the logarithm of the softness. The loss is that, or less if it falls faster."""
    iterate, smoothing, total = state.iterate, state.iterate.smoothing, 0.0
    if not smoothing.gauges:
        return total
    followed = len(state.linearisation.discretisation.slots.followed)
    harder = iterate.with_smoothing(smoothing._replace(softness=smoothing.softness * np.exp(-_DIFFERENCE)))
    for index, pairs in enumerate(zip(iterate.rollouts, harder.rollouts, strict=True)):
        for scenario, (rollout, other) in enumerate(zip(*pairs, strict=True)):
            weights = lagrangian_weights(state.linearisation, index, scenario, step.solution.multipliers)[:, followed:]
            changes = (rollout.values - other.values)[: len(weights), iterate.problem.states :]
            total += abs(np.nansum(weights * changes[:, : weights.shape[1]]))
    return max(total / _DIFFERENCE - 2 * state.gap, 0.0)  # Each row far down a ramp adds twice mu, and loses nothing.
