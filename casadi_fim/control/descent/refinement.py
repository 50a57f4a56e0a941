"""Keeping the meshes fine enough: cells that follow the motion and its limits, and a grid that sums the Gram matrix."""

from dataclasses import replace

import numpy as np

from casadi_fim.control.linearisation.standing import ALLOWANCE, HELD_WITHIN, Standing
from casadi_fim.control.linearisation.tangent import NODES
from casadi_fim.control.problem.mesh import CHECKS, TO_CHECKS, Mesh, halved, joined
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion, grid_nodes, grid_shares
from casadi_fim.numerics.values.arrays import Array, Mask

_CELL_ERROR = 1e-3  # Of a state's range, between the nodes. The linearised dynamics then err by about a millionth.
_MOST_HALVINGS = 20


def on_mesh(plan: Plan, mesh: Mesh) -> Plan:
    """The same plan on a mesh whose basis holds its own."""
    if mesh is plan.mesh:
        return plan
    coefficients = plan.coefficients
    if mesh.basis is not plan.mesh.basis:
        coefficients = mesh.basis.refined_from(plan.mesh.basis, coefficients)
    return replace(plan, mesh=mesh, coefficients=coefficients)


def on_meshes(iterate: Iterate, meshes: list[Mesh]) -> Iterate:
    plans = [on_mesh(plan, mesh) for plan, mesh in zip(iterate.plans, meshes, strict=True)]
    return iterate if all(a is b for a, b in zip(plans, iterate.plans, strict=True)) else iterate.redrawn(plans)


def with_fitting_cells(iterate: Iterate, standing: Standing, followed: list[int]) -> Iterate:
    """Cells are halved until they follow those states, and until the rows of a limit that is met are met too."""
    groups = standing.groups
    met = np.where(standing.is_held, standing.excess.clip(0) + 3 * ALLOWANCE * standing.sizes, np.inf)
    for _ in range(_MOST_HALVINGS):
        meshes = []
        for index, motions in enumerate(iterate.motions):
            chosen = np.zeros(len(motions[0].plan.mesh.cells) - 1, bool)
            for motion in motions:
                if followed:
                    chosen |= _strays(motion, followed)
                if groups.paths:
                    allowed = met[groups.of_run(index)][: groups.paths]
                    at_nodes = groups.path_excess(motion.values.path).reshape(len(chosen) + 1, NODES, -1).max(axis=1)
                    chosen |= ((groups.enclosure(motion).max(axis=1) > allowed) & (at_nodes < allowed)).any(axis=1)[:-1]
            meshes.append(motions[0].plan.mesh.with_cells_split(chosen) if chosen.any() else motions[0].plan.mesh)
        if (finer := on_meshes(iterate, meshes)) is iterate:
            break
        iterate = finer
    return iterate


def _strays(motion: Motion, followed: list[int]) -> Mask:
    mesh, states = motion.plan.mesh, motion.nodes[1][:, followed]
    actual = motion.between[1][: mesh.checks.size, followed].reshape(len(mesh.checks), len(CHECKS), -1)
    errors = np.abs(TO_CHECKS @ states.reshape(len(mesh.cells), NODES, -1)[:-1] - actual).max(axis=1)
    ranges = states.max(axis=0) - states.min(axis=0)
    # A state that hardly moves, beside its size or the others' ranges, may be nothing but integration error.
    return (errors > _CELL_ERROR * np.maximum(ranges, np.maximum(1e-2 * np.abs(states[0]), 1e-7 * ranges.max()))).any(
        axis=1
    )


def without_leaks(iterate: Iterate, leaks: list[Iterate], standing: Standing, is_firm: Mask) -> Iterate:
    """With the cells halved in which these trials passed a firm limit."""
    groups, meshes = standing.groups, []
    for index, plan in enumerate(iterate.plans):
        own, chosen = groups.of_run(index), np.zeros(len(plan.mesh.cells) - 1, bool)
        margins = np.where(is_firm[own], HELD_WITHIN / 4 * standing.sizes[own], np.inf)[: groups.paths]
        for motion in (motion for leak in leaks for motion in leak.motions[index]):
            times, quantities = motion.between[0], motion.path_between
            cells = plan.mesh.cells[1:-1].searchsorted(times, "right")
            bounds = groups.enclosure(motion).max(axis=1).clip(0)[cells]
            chosen[cells[(groups.path_excess(quantities) > bounds + margins).any(axis=1)]] = True
        meshes.append(plan.mesh.with_cells_split(chosen))
    return on_meshes(iterate, meshes)


def with_fitting_grids(iterate: Iterate, accuracy: float) -> Iterate:
    """Grids are halved where that changes the criterion, until it changes by less than this fraction in all."""
    if not any(motions[0].run.equations.uses_quadrature for motions in iterate.motions):
        return iterate
    grids = [joined(plan.mesh.grid, plan.mesh.basis.breaks) for plan in iterate.plans]
    pairs = zip((plan.mesh for plan in iterate.plans), grids, strict=True)
    iterate = on_meshes(
        iterate, [mesh if len(grid) == len(mesh.grid) else replace(mesh, grid=grid) for mesh, grid in pairs]
    )
    for _ in range(_MOST_HALVINGS):
        meshes = [plan.mesh for plan in iterate.plans]
        for index, motions in enumerate(iterate.motions):
            if not (motions[0].run.equations.uses_quadrature and iterate.criteria):
                continue
            valued = zip(motions, iterate.criteria, strict=True)
            errors = np.mean([_grid_errors(motion, value.gradient / value.smooth) for motion, value in valued], axis=0)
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


def _grid_errors(motion: Motion, gradient: Array) -> Array:
    grid = motion.plan.mesh.grid
    finer = np.sort(np.concatenate([grid, (grid[:-1] + grid[1:]) / 2]))
    sums = [
        (terms.densities(gradient) * terms.weights * grid_shares(edges)).reshape(len(grid) - 1, -1).sum(axis=1)
        for terms, edges in ((motion.terms, grid), (motion.terms_at(grid_nodes(finer)), finer))
    ]
    return sums[1] - sums[0]
