"""What a finer input would gain, and where: from the direction on a mesh with every piece and cell halved."""

from typing import Any, NamedTuple

import numpy as np

from casadi_fim.control.descent.refinement import on_meshes
from casadi_fim.control.direction.compass import Compass, Heading
from casadi_fim.control.linearisation.local import Lineariser
from casadi_fim.control.problem.mesh import largest_shares
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.values.arrays import Array

_COVERED = 0.9  # A refinement goes where this much of its gain is (Doerfler 1996).


class Probe(NamedTuple):
    """What halving every piece and cell is predicted to gain, and each run's cells' `shares` in that."""

    gain: float
    shares: list[Array]

    def refined(self, iterate: Iterate, is_deep: bool) -> Iterate:
        """If it `is_deep`, the few cells that hold half of the gain are halved twice."""
        shares, ends = np.concatenate(self.shares), np.cumsum([len(own) for own in self.shares])[:-1]
        once, twice = largest_shares(shares, _COVERED), largest_shares(shares, 0.6) & is_deep
        meshes = []
        for plan, chosen, again in zip(iterate.plans, np.split(once, ends), np.split(twice, ends), strict=True):
            mesh = plan.mesh.refined(chosen)
            meshes.append(
                mesh.refined(again[plan.mesh.cells.searchsorted(mesh.cells[:-1], "right") - 1]) if again.any() else mesh
            )
        return on_meshes(iterate, meshes)


def probe(compass: Compass, heading: Heading, linearise: Lineariser) -> Probe:
    """From the direction on those finer meshes, beside `heading` on these. Raises IntegrationError."""
    iterate = compass.local.iterate
    if iterate.problem.order == 1 and not iterate.problem.path_limits:
        return Probe(0.0, [])
    meshes = [plan.mesh.refined(np.ones(len(plan.mesh.cells) - 1, bool)) for plan in iterate.plans]
    finer = compass.on_mesh(linearise(on_meshes(iterate, meshes)))
    direction, merit, _ = finer.solve()
    local, vectors = finer.local, direction.vectors
    quadratic = np.abs(np.einsum("ki,kij,kj->k", vectors, finer.rule.form().curvatures, vectors)) / 2
    ratios = np.maximum(-merit.values * direction.multipliers / finer.mu, 1.0) ** ~local.rows.is_equality
    pressed = finer.mu * (ratios - 1 - np.log(ratios))
    is_path = local.rows.groups.is_path[local.rows.group]
    pressed += is_path * np.abs(merit.values.clip(0) - direction.values.clip(0)) * direction.multipliers
    of_cells, of_pieces = (
        np.bincount(local.chain.row_stages, pressed * mask, len(vectors)) for mask in (is_path, local.rows.group == 0)
    )
    shares: list[Any] = []
    for index, (plan, mesh) in enumerate(zip(iterate.plans, meshes, strict=True)):
        own = (quadratic + of_pieces)[local.cells(index)][:-1]
        if not mesh.basis.stepwise:
            own[0] += (quadratic + of_pieces)[local.firsts[index]]
            # A coefficient is opened on the first of the four pieces that it acts on.
            by_piece = np.convolve(np.bincount(mesh.pieces[:-1], own), [0.25, 0.3, 0.3, 0.15])[: mesh.basis.pieces]
            own = (by_piece / np.diff(mesh.basis.breaks))[mesh.pieces[:-1]] * mesh.widths[:-1]
        own = own * (not mesh.basis.stepwise) + of_cells[local.cells(index)][:-1]
        shares.append(np.bincount(plan.mesh.cells.searchsorted(mesh.cells[:-1], "right") - 1, own))
    return Probe(merit.plain_gain(direction) - heading.merit.plain_gain(heading.direction), shares)
