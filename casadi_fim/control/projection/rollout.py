"""What one decision does in one scenario."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.passes import NO_TURNS
from casadi_fim.numerics.riccati.collocation import NODES
from casadi_fim.numerics.values.arrays import Array

# The five-point Gauss-Lobatto rule, for a Gram matrix by quadrature.
GRID_FRACTIONS = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
GRID_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180

Points = tuple[Array, Array, Array, Array, Array]  # Rows of (t, z, v, k, w).


class Terms(NamedTuple):
    """The rows at some points, as (points, rows, columns), their weights, and the flattened remainders."""

    points: Points
    rows: Array
    weights: Array
    remainders: Array

    def gram(self, shares: Array | float = 1.0) -> Array:
        scaled = self.rows * np.sqrt((self.weights * shares).clip(0))[:, None, None]
        flat = scaled.reshape(-1, scaled.shape[2])
        gram = flat.T @ flat
        return gram + (self.weights * shares @ self.remainders).reshape(gram.shape) if self.remainders.size else gram

    def densities(self, gradient: Array, turned: Array | None = None) -> Array:
        """Each point's part in `gradient` . (the Gram matrix), at unit weight. `turned` is rows times gradient."""
        turned = self.rows.reshape(-1, len(gradient)) @ gradient if turned is None else turned
        flat = (len(self.rows), -1)
        squares = np.einsum("ij,ij->i", turned.reshape(flat), self.rows.reshape(flat))
        return squares + self.remainders @ gradient.ravel()[: self.remainders.shape[1]]

    def seeds(self, gradient: Array) -> Array:
        """The derivatives of `gradient` . (the Gram matrix) in each point's rows, weight and remainder."""
        turned = (self.rows.reshape(-1, len(gradient)) @ gradient).reshape(len(self.rows), -1)
        in_weight, in_remainder = self.densities(gradient, turned), gradient.ravel()[: self.remainders.shape[1]]
        weights = self.weights[:, None]
        return np.concatenate([2 * weights * turned, in_weight[:, None], weights * in_remainder], axis=1)


@dataclass(frozen=True, eq=False)
class Rollout:
    """`curve` is z, and `end` its last value, after any dose there. `totals` are what the forward pass integrated."""

    run: Run
    decision: Decision
    constants: Array
    beginning: Beginning
    curve: Curve
    end: Array
    totals: Array
    at_samples: Array
    turns: Array = field(default_factory=lambda: NO_TURNS)

    @functools.cached_property
    def state(self) -> Curve:
        states = self.run.equations.states
        return self.curve if states == self.curve.channels else self.curve.select(slice(states))

    def points_at(self, times: Array, states: Array | None = None) -> Points:
        """With x, unless other `states` are given."""
        states = sampled(self.curve, times, self.run.equations.states) if states is None else states
        return times, states, sampled(self.decision.input, times), self.constants, self.run.known_at(times)

    def mesh_points(self, count: int) -> Points:
        """At the mesh's points, with the first `count` entries of z."""
        mesh = self.decision.mesh
        states, last = sampled(self.curve, mesh.points, count), NODES * len(mesh.cells)
        states[last - NODES : last] = self.end[:count]
        if "known" not in mesh.cache:
            mesh.cache["known"] = self.run.known_at(mesh.points)
        return mesh.points, states, sampled(self.decision.input, mesh.points), self.constants, mesh.cache["known"]

    def nodes(self, count: int = 0) -> Points:
        """At the mesh's nodes, with x, or with the first `count` entries of z if those are more."""
        t, z, v, k, w = self.points if count <= self.run.equations.states else self.mesh_points(count)
        last = NODES * len(self.decision.mesh.cells)
        return t[:last], z[:last], v[:last], k, w[:last]

    @functools.cached_property
    def points(self) -> Points:
        return self.mesh_points(self.run.equations.states)

    @functools.cached_property
    def values(self) -> Array:
        """`Equations.values` at the mesh's points."""
        return self.run.equations.values(*self.points)[0]

    @functools.cached_property
    def node_values(self) -> Array:
        """Those at the nodes, as (cells, 5, columns)."""
        cells = len(self.decision.mesh.cells)
        return self.values[: NODES * cells].reshape(cells, NODES, -1)

    @functools.cached_property
    def dense_values(self) -> tuple[Array, Array]:
        """Times within each of CVODES's steps, which crowd where x is quick; and `Equations.values` there."""
        edges = np.concatenate([self.curve.breaks, self.decision.input.breaks])
        edges = np.unique(edges.clip(0, self.run.duration))
        count = min(tuning.MIN_DENSE_POINTS + tuning.DENSE_POINTS // len(edges), 3 * tuning.MIN_DENSE_POINTS)
        times = subdivide(edges, np.linspace(0.0, 1 - 1e-9, count)).ravel()
        return times, self.run.equations.values(*self.points_at(times))[0]

    @functools.cached_property
    def end_quantities(self) -> Array:
        """Signed: those of the integral constraints, then of the final ones."""
        columns = self.run.equations.columns
        integrals = self.totals[1 : columns.integrands.stop - columns.integrands.start]
        return np.concatenate([integrals, self.node_values[-1, -1, columns.final.start + 1 :]])

    @functools.cached_property
    def cost_derivatives(self) -> tuple[Array, Array]:
        """`Equations.cost_derivatives`: the running cost's at the nodes, and the final cost's at the end."""
        running, final = self.run.equations.cost_derivatives(*self.nodes())
        return running, final[-1]

    @property
    def final_cost(self) -> float:
        equations = self.run.equations
        if not equations.has_final_cost:
            return 0.0
        require_finite(final := self.node_values[-1, -1, equations.columns.final.start], "final_cost")
        return float(final)

    @property
    def cost(self) -> float:
        return float(self.totals[0]) + self.final_cost

    @functools.cached_property
    def terms(self) -> Terms:
        """At the samples, or on the grid."""
        if self.run.equations.is_sampled:
            return self.terms_at(self.run.sample_times(self.decision), self.at_samples)
        return self.terms_at(grid_nodes(self.decision.mesh.grid))

    def terms_at(self, times: Array, states: Array | None = None) -> Terms:
        points = self.points_at(times, sampled(self.curve, times) if states is None else states)
        rows, weights, remainders = self.run.equations.rows(*points)
        return Terms(points, rows.reshape(len(times), *self.run.equations.row_shape), weights[:, 0], remainders)

    @functools.cached_property
    def gram(self) -> Array:
        equations = self.run.equations
        if equations.integrates_gram:
            size = equations.row_shape[1]
            gram, (i, j) = np.empty((size, size)), upper_triangle(size)
            gram[i, j] = gram[j, i] = self.totals[-len(i) :]
            return gram + self.beginning.gram
        with np.errstate(over="ignore", invalid="ignore"):
            gram = self.terms.gram(1.0 if equations.is_sampled else grid_shares(self.decision.mesh.grid))
        require_finite(gram, "An output or its derivative")
        return gram + self.beginning.gram

    def on_mesh(self, decision: Decision) -> "Rollout":
        """For the same decision on another mesh."""
        rollout = replace(self, decision=decision)
        kept = ["state", *(["terms", "gram"] if decision.mesh.grid is self.decision.mesh.grid else [])]
        vars(rollout).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return rollout


upper_triangle = functools.cache(np.triu_indices)


def grid_nodes(grid: Array) -> Array:
    nodes = subdivide(grid, GRID_FRACTIONS)
    nodes[:, -1] = np.nextafter(grid[1:], -np.inf)
    return nodes.ravel()


def grid_shares(grid: Array) -> Array:
    return (np.diff(grid)[:, None] * GRID_WEIGHTS).ravel()


def require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise IntegrationError(
            f"{name} is NaN or infinite. Look for a division by zero, or a root or logarithm of what reaches zero."
        )
