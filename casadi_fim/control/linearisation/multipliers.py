"""The multipliers of a QP's rows, apart from its layout, so that they can move to other meshes and be kept."""

from typing import NamedTuple

import numpy as np

from casadi_fim.control.linearisation.discretisation import Discretisation
from casadi_fim.control.problem.mesh import Mesh
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.values.arrays import Array


class RunMultipliers(NamedTuple):
    """Of the box's rows, and as `Discretisation.paths` and `Discretisation.ends` have them."""

    mesh: Mesh
    box: Array
    paths: Array
    ends: Array

    @property
    def totals(self) -> Array:
        """For each constraint."""
        return np.concatenate([self.paths.sum(axis=(1, 2, 3)), self.ends.sum(axis=1)])

    def paths_on(self, mesh: Mesh, shift: float = 0.0) -> Array:
        """Shared out among the parts of each cell, after a move earlier in time."""
        old = self.mesh
        if not (len(self.paths) and (shift or mesh.cells is not old.cells)):
            return self.paths
        widths = mesh.widths[:-1, None]
        centres = np.minimum(mesh.cells[:-1, None] + widths * ((np.arange(NODES) + 0.5) / NODES) + shift, old.cells[-1])
        parents = np.maximum(old.cells.searchsorted(centres) - 1, 0)
        within = np.minimum((NODES * (centres - old.cells[parents]) / old.widths[parents]).astype(int), NODES - 1)
        shares = np.minimum(widths / old.widths[parents], NODES)
        return np.concatenate([self.paths[:, :, parents, within] * shares, self.paths[:, :, -1:]], axis=2)


class Multipliers(NamedTuple):
    runs: list[RunMultipliers]
    target: float

    @staticmethod
    def of(discretisation: Discretisation, rows: Array) -> "Multipliers":
        parts = (discretisation.box, discretisation.paths, discretisation.ends)
        runs = [
            RunMultipliers(mesh, *(part(rows, k) for part in parts)) for k, mesh in enumerate(discretisation.meshes)
        ]
        return Multipliers(runs, float(rows[-1]) if discretisation.problem.target else 0.0)

    def rows(self, discretisation: Discretisation) -> Array:
        """For other meshes. A box's are dropped if its rows differ."""
        rows = np.zeros(len(discretisation.row_stages))
        for index, (mesh, run) in enumerate(zip(discretisation.meshes, self.runs, strict=True)):
            discretisation.ends(rows, index)[:] = run.ends
            if len(run.paths):
                discretisation.paths(rows, index)[:] = run.paths_on(mesh)
            if mesh.basis is run.mesh.basis and len(box := discretisation.box(rows, index)) == len(run.box):
                box[:] = run.box
        if discretisation.problem.target:
            rows[-1] = self.target
        return rows
