"""Keeping the meshes fit for the rollouts: cells that follow them, feedback times, and a grid for the Gram matrix."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.problem.mesh import Mesh, halved, joined
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.growth import Spectrum, with_feedback_for, with_feedback_near
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout, grid_nodes, grid_shares
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.cells.survey import CHECKS, TO_CHECKS, TO_POWERS, extremes, interpolation_errors
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.values.arrays import Array, Mask

_HIDDEN, _FALSE_ALARM = tuning.KEPT_WITHIN / 3, tuning.KEPT_WITHIN / 10  # What a cell's rows may hide, and overstate.


def on_mesh(decision: Decision, mesh: Mesh) -> Decision:
    """The same decision on a mesh whose basis holds its own."""
    if mesh is decision.mesh:
        return decision
    coefficients = decision.coefficients
    if mesh.basis is not decision.mesh.basis:
        coefficients = mesh.basis.refined_from(decision.mesh.basis, coefficients)
    return Decision(mesh, coefficients, decision.static, decision.times, decision.given)


def on_meshes(iterate: Iterate, meshes: list[Mesh]) -> Iterate:
    decisions = [*map(on_mesh, iterate.decisions, meshes)]
    return iterate if decisions == iterate.decisions else iterate.on_mesh(decisions)


def fit_meshes(state: SolverState, other: Iterate | None = None, check_growth: bool = False) -> bool:
    """To the iterate, and the cells to an `other` one on the same meshes too. False if they fit already."""
    iterate, followed = state.iterate, state.linearisation.discretisation.slots.followed
    if state.unchecked_steps >= max(tuning.GROWTH_CHECK_STEPS, state.steps // 2) or check_growth:
        state.unchecked_steps = 0
        state.unchecked_gain = 0.0 if check_growth else state.unchecked_gain
        iterate = _with_more_feedback(state.linearisation, state.hessian.max_growth)
    if followed and (check_growth or other is not None):
        iterate = with_cells_for_jacobian(iterate, followed)
    if other is not None and iterate is state.iterate:
        iterate = _with_cells_split(iterate, _too_wide(other, state.feasibility, followed, thorough=True))
    return state.move_to_mesh(with_fitting_cells(iterate, state.feasibility, followed))


def with_feedback(iterate: Iterate, max_growth: float, spectra: list[Spectrum] | None = None) -> Iterate:
    pairs = zip(spectra or map(Spectrum.of, iterate.rollouts), iterate.rollouts, strict=True)
    return on_meshes(iterate, [with_feedback_for(spectrum, own[0], max_growth) for spectrum, own in pairs])


def _with_more_feedback(linearisation: Linearisation, max_growth: float) -> Iterate:
    """Eigenvalues miss the polynomial growth in a long chain of integrators, so an error is followed through them too.

    They are found only if that error grows, or does not cover all the states.
    """
    iterate, followed = linearisation.iterate, linearisation.discretisation.slots.followed
    growths = [_amplification(linearisation, index) for index in range(len(iterate.rollouts) * bool(followed))]
    is_calm = len(followed) >= iterate.problem.states and all(each.max() < np.exp(max_growth) for each in growths)
    is_calm = is_calm or (not followed and iterate.problem.runs[0].equations.has_constant_spectrum)
    if not is_calm and (cut := with_feedback(iterate, max_growth)) is not iterate:
        return cut
    meshes = [_with_feedback_against(growth, own[0]) for growth, own in zip(growths, iterate.rollouts, strict=False)]
    return on_meshes(iterate, meshes) if meshes else iterate


def _amplification(linearisation: Linearisation, index: int) -> Array:
    """By each cell, of an error that starts anew at each feedback time, with every state at its own size."""
    discretisation, rollout = linearisation.discretisation, linearisation.iterate.rollouts[index][0]
    states, cells = discretisation.slots.states[0], discretisation.frames[index].cells
    sizes = np.array(rollout.peaks(discretisation.slots.followed))
    # A state that stays near zero is as large as what one cell would add to it, were nothing to cancel.
    added = extremes(np.abs(linearisation.qp.transitions[cells, states, states]) @ sizes)[0]
    sizes = np.maximum(sizes, tuning.MIN_STATE_RANGE * np.array(added))
    starts = [cells.start, *discretisation.feedback_stages(index).tolist()]
    places = [
        start * discretisation.slots.width + place for start in starts for place in range(states.start, states.stop)
    ]
    errors = linearisation.cut_qp.sweep_on(np.concatenate([sizes] * len(starts)), np.array(places))[cells, states]
    return (np.abs(errors.T) / np.where(sizes > 0, sizes, np.inf)[:, None]).max(axis=0)


def _with_feedback_against(amplification: Array, rollout: Rollout) -> Mesh:
    mesh = rollout.decision.mesh
    if not len(times := mesh.cells[amplification > tuning.MAX_AMPLIFICATION]):
        return mesh
    edges = np.concatenate([[0.0], mesh.feedback_times, mesh.cells[-1:]])
    intervals, firsts = np.unique(edges.searchsorted(times) - 1, return_index=True)
    spacings = (times[firsts] - edges[intervals]) / tuning.GROWTH_SLACK
    wanted = [np.arange(edges[k], edges[k + 1], spacing)[1:] for k, spacing in zip(intervals, spacings, strict=True)]
    return with_feedback_near(rollout, np.concatenate(wanted))


def with_fitting_cells(iterate: Iterate, feasibility: Feasibility, followed: tuple[int, ...]) -> Iterate:
    """Cells are halved until their nodes follow all that the QP is built from."""
    for _ in range(tuning.MAX_HALVINGS * bool(followed or iterate.problem.groups.each)):
        if (finer := _with_cells_split(iterate, _too_wide(iterate, feasibility, followed))) is iterate:
            break
        iterate = finer
    return iterate


def with_cells_for_jacobian(iterate: Iterate, followed: tuple[int, ...]) -> Iterate:
    """A rate's slope may change abruptly while the states do not, as a saturation's does near zero."""
    for _ in range(tuning.MAX_HALVINGS):
        chosen = [
            functools.reduce(np.logical_or, [_has_rough_jacobian(each, followed) for each in own])
            for own in iterate.rollouts
        ]
        if (finer := _with_cells_split(iterate, chosen)) is iterate:
            break
        iterate = finer
    return iterate


def _has_rough_jacobian(rollout: Rollout, followed: tuple[int, ...]) -> Mask:
    equations, widths = rollout.run.equations, rollout.decision.mesh.widths[:-1]
    (pattern, jacobian), points = equations.jacobian(followed), rollout.points
    if len(followed) > equations.states:
        points = rollout.mesh_points(len(followed))
    rates, (_, z, v, k, _) = pattern.starts[len(followed)], points
    entries = jacobian(*points)[0][:, :rates]
    nodes = entries[: NODES * len(widths)].reshape(len(widths), NODES, rates)
    checks = entries[len(entries) - len(CHECKS) * len(widths) :].reshape(len(widths), len(CHECKS), rates)
    errors = _greatest(np.abs(TO_CHECKS @ nodes - checks))
    is_rough = errors > tuning.JACOBIAN_ERROR * _greatest(np.abs(nodes))
    if is_rough.any():
        sizes = np.concatenate([np.ptp(z, axis=0).take(followed), np.abs(k[equations.varied]), np.ptp(v, axis=0)])
        effects = errors * widths[:, None] * sizes[pattern.columns[:rates]]
        is_rough &= effects > tuning.JACOBIAN_EFFECT * sizes[pattern.rows[:rates]]
    return is_rough.any(axis=1) & (widths > tuning.MIN_JACOBIAN_CELL * rollout.run.duration)


def _with_cells_split(iterate: Iterate, chosen: Sequence[Mask | None]) -> Iterate:
    pairs = zip(iterate.decisions, chosen, strict=True)
    meshes = [each.mesh if own is None or not own.any() else each.mesh.with_cells_split(own) for each, own in pairs]
    return on_meshes(iterate, meshes)


def _too_wide(
    iterate: Iterate, feasibility: Feasibility, followed: tuple[int, ...], thorough: bool = False
) -> list[Mask | None]:
    """For each run, any cells in which a followed state, an integrand or a path constraint strays from its quartic."""
    groups = iterate.problem.groups
    masks: list[Mask | None] = []
    for index, rollouts in enumerate(iterate.rollouts):
        own, chosen = slice(index * groups.each, index * groups.each + groups.paths), None
        for rollout in rollouts:
            allowed = _allowed_errors(rollout, followed)
            is_off = any(rollout.survey.errors[column] > most for column, most in allowed.items())
            if thorough or is_off or (groups.paths and _may_be_misjudged(rollout, feasibility, own)):
                errors = _interpolation_errors(rollout, thorough)
                found = np.asarray((errors[:, list(allowed)] > list(allowed.values())).any(axis=1))
                if groups.paths:
                    found |= _misjudged(rollout, errors[:, rollout.run.equations.columns.path], feasibility, own)
                chosen = found if chosen is None else chosen | found
        masks.append(chosen)
    return masks


def _allowed_errors(rollout: Rollout, followed: tuple[int, ...]) -> dict[int, float]:
    """By column. The running cost counts only where collocation may give its gradient."""
    columns, (highs, lows) = rollout.run.equations.columns, rollout.survey[:2]
    states, first = columns.states.stop, rollout.values[0, : columns.integrands.stop].tolist()
    ranges = [
        max(high - low, tuning.MIN_STATE_RANGE * abs(each)) for high, low, each in zip(highs, lows, first, strict=False)
    ]
    # A state that hardly moves beside the others may be nothing but integration error.
    noise = tuning.NOISE_OF_REACH * max(ranges[:states], default=0.0)
    allowed = {state: tuning.STATE_ERROR * max(ranges[state], noise) for state in followed if state < states}
    for column in range(states + (len(allowed) < states), columns.integrands.stop):
        allowed[column] = tuning.INTEGRAND_ERROR * ranges[column]
    for column in range(columns.hinges.start, columns.hinges.stop):
        allowed[column] = tuning.STATE_ERROR * max(highs[column], -lows[column])
    return allowed


def _interpolation_errors(rollout: Rollout, thorough: bool) -> Array:
    """Of `Equations.values`, as (cells, columns): at the checks, and if it is `thorough` at the dense times too."""
    cells = rollout.decision.mesh.cells
    errors = interpolation_errors(rollout.values, len(cells))
    if thorough:
        times, values = rollout.dense_values
        dense = np.abs(sampled(Curve(cells, TO_POWERS @ rollout.node_values[:-1]), times) - values)
        firsts, is_used = times.searchsorted(cells[:-1]), np.diff(times.searchsorted(cells)) > 0
        errors[is_used] = np.fmax(errors[is_used], np.fmax.reduceat(dense, firsts[is_used]))
    return errors


def _may_be_misjudged(rollout: Rollout, feasibility: Feasibility, own: slice) -> bool:
    """A quick look at the whole rollout, which spares most iterates `_misjudged`."""
    arrays = (feasibility.sizes, feasibility.violations, feasibility.is_kept_feasible)
    parts = zip(
        rollout.survey.tops, rollout.survey.close_errors, *(array[own].tolist() for array in arrays), strict=True
    )
    return any(
        error > _HIDDEN * size or (is_kept and top > max(violation, 0.0) + _FALSE_ALARM * size)
        for top, error, size, violation, is_kept in parts
    )


def _greatest(values: Array) -> Array:
    """Along the second axis, which is short."""
    return functools.reduce(np.maximum, values.transpose(1, 0, 2))


def _misjudged(rollout: Rollout, errors: Array, feasibility: Feasibility, own: slice) -> Mask:
    """The cells whose rows may hide a violation, or show one for a constraint that is met."""
    sizes, tops = feasibility.sizes[own], _greatest(rollout.survey.coefficients[:, :-1].transpose(1, 2, 0))
    is_hiding = (errors > _HIDDEN * sizes) & (np.abs(tops) < errors)
    met = np.maximum(feasibility.violations[own], 0.0) + _FALSE_ALARM * sizes
    is_alarming = (tops > met) & feasibility.is_kept_feasible[own]
    if is_alarming.any():
        at_nodes = rollout.node_values[:-1, :, rollout.run.equations.columns.path] - feasibility.groups.path_bounds
        is_alarming &= _greatest(at_nodes) < met
    return np.asarray((is_hiding | is_alarming).any(axis=1))


def with_fitting_grids(iterate: Iterate, accuracy: float) -> Iterate:
    """Grids are halved where that changes the criterion, until it changes by less than this fraction in all."""
    if not any(rollouts[0].run.equations.uses_quadrature for rollouts in iterate.rollouts):
        return iterate
    grids = [joined(decision.mesh.grid, decision.mesh.basis.breaks) for decision in iterate.decisions]
    pairs = zip((decision.mesh for decision in iterate.decisions), grids, strict=True)
    iterate = on_meshes(
        iterate, [mesh if len(grid) == len(mesh.grid) else replace(mesh, grid=grid) for mesh, grid in pairs]
    )
    for _ in range(tuning.MAX_HALVINGS):
        meshes = [decision.mesh for decision in iterate.decisions]
        for index, rollouts in enumerate(iterate.rollouts):
            if not (rollouts[0].run.equations.uses_quadrature and iterate.criteria):
                continue
            valued = zip(rollouts, iterate.criteria, strict=True)
            errors = np.mean(
                [_grid_errors(rollout, value.gradient / value.smooth) for rollout, value in valued], axis=0
            )
            # The pieces' errors have either sign, so they add up in squares.
            if max(np.linalg.norm(errors), abs(errors.sum())) > accuracy / len(meshes):
                grid = halved(
                    meshes[index].grid,
                    np.abs(errors)
                    > min(0.3 * accuracy / len(meshes) / np.sqrt(len(errors)), 0.5 * np.abs(errors).max()),
                )
                meshes[index] = replace(meshes[index], grid=grid) if len(grid) > len(errors) + 1 else meshes[index]
        if (finer := on_meshes(iterate, meshes)) is iterate:
            break
        iterate = finer
    return iterate


def _grid_errors(rollout: Rollout, gradient: Array) -> Array:
    grid = rollout.decision.mesh.grid
    finer = np.sort(np.concatenate([grid, (grid[:-1] + grid[1:]) / 2]))
    sums = [
        (terms.densities(gradient) * terms.weights * grid_shares(edges)).reshape(len(grid) - 1, -1).sum(axis=1)
        for terms, edges in ((rollout.terms, grid), (rollout.terms_at(grid_nodes(finer)), finer))
    ]
    return sums[1] - sums[0]
