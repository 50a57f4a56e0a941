"""What one plan does in one scenario."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.run import Plan, Run
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.passes import NO_TURNS
from casadi_fim.numerics.values.arrays import Array

# The five-point Gauss-Lobatto rule, for a Gram matrix by quadrature.
GRID_FRACTIONS = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
GRID_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180

Points = tuple[Array, Array, Array, Array, Array]  # Rows of (t, z, v, k, w).


class Values(NamedTuple):
    """What `Equations.values` gives."""

    path: Array
    final: Array
    integrands: Array
    curvatures: Array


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
class Motion:
    """`curve` is z, and `end` its last value, after any dose there. `totals` are what the forward pass integrated."""

    run: Run
    plan: Plan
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

    def points(self, times: Array, states: Array | None = None) -> Points:
        """With x, unless other `states` are given."""
        states = self.state.at(times) if states is None else states
        return times, states, self.plan.input.at(times), self.constants, self.run.known_at(times)

    def node_points(self, curve: Curve) -> Points:
        """At the mesh's nodes, with z's leading entries from `curve`."""
        mesh = self.plan.mesh
        times = mesh.nodes.ravel()
        states = curve.at(times)
        states[-mesh.nodes.shape[1] :] = self.end[: curve.channels]
        if "known" not in mesh.cache:
            mesh.cache["known"] = self.run.known_at(times)
        inputs = self.plan.given.at(times) if self.plan.given else mesh.at_nodes.spread(self.plan.coefficients)
        return times, states, inputs, self.constants, mesh.cache["known"]

    @functools.cached_property
    def nodes(self) -> Points:
        return self.node_points(self.state)

    @functools.cached_property
    def values(self) -> Values:
        """At the nodes."""
        return Values(*self.run.equations.values(*self.nodes))

    @functools.cached_property
    def between(self) -> Points:
        """What the nodes may miss: the mesh's checks, then some of CVODES's steps, which crowd where x is quick."""
        checks, steps = self.plan.mesh.checks, self.curve.breaks
        if not self.values.path.size:
            return self.points(checks.ravel())
        return self.points(np.concatenate([checks.ravel(), steps[:: 1 + len(steps) // (100 + len(checks))]]))

    @functools.cached_property
    def path_between(self) -> Array:
        return self.run.equations.values(*self.between)[0]

    @functools.cached_property
    def final_slope(self) -> Array:
        """The final cost's gradient in (x, q, v)."""
        end = self.points(np.array([self.run.duration]), self.end[None, : self.run.equations.states])
        return self.run.equations.final_slope(*end)[0][0]

    @property
    def cost(self) -> float:
        final = self.values.final[-1, 0] if self.run.equations.has_final_cost else 0.0
        require_finite(final, "final_cost")
        return float(self.totals[0] + final)

    @functools.cached_property
    def terms(self) -> Terms:
        """At the samples, or on the grid."""
        if self.run.equations.is_sampled:
            return self.terms_at(self.run.sample_times(self.plan), self.at_samples)
        return self.terms_at(grid_nodes(self.plan.mesh.grid))

    def terms_at(self, times: Array, states: Array | None = None) -> Terms:
        points = self.points(times, self.curve.at(times) if states is None else states)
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
            gram = self.terms.gram(1.0 if equations.is_sampled else grid_shares(self.plan.mesh.grid))
        require_finite(gram, "An output or its derivative")
        return gram + self.beginning.gram

    def redrawn(self, plan: Plan) -> "Motion":
        """For the same plan on another mesh."""
        motion = replace(self, plan=plan)
        kept = ["state", *(["terms", "gram"] if plan.mesh.grid is self.plan.mesh.grid else [])]
        vars(motion).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return motion


upper_triangle = functools.cache(np.triu_indices)


def grid_nodes(grid: Array) -> Array:
    nodes = subdivide(grid, GRID_FRACTIONS)
    nodes[:, -1] = np.nextafter(grid[1:], -np.inf)
    return nodes.ravel()


def grid_shares(grid: Array) -> Array:
    return (np.diff(grid)[:, None] * GRID_WEIGHTS).ravel()


def require_finite(values: Array | float, name: str) -> None:
    if not np.isfinite(values).all():
        raise IntegrationError(
            f"{name} is NaN or infinite. Look for a division by zero, or a root or logarithm of what reaches zero."
        )
