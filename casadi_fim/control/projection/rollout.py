"""What one decision does in one scenario."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.batch import Arguments, Batch
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.cells.survey import Survey, magnitudes, survey
from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import NO_TURNS, Pass, Schedule
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.times import union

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


@dataclass(eq=False)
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

    @property
    def time_scale(self) -> float:
        return float(self.constants[self.run.equations.model_constants])

    @functools.cached_property
    def state(self) -> Curve:
        states = self.run.equations.states
        return self.curve if states == self.curve.channels else self.curve.select(slice(states))

    def points_at(self, times: Array, states: Array | None = None) -> Points:
        """With x, unless other `states` are given."""
        states = sampled(self.curve, times, self.run.equations.states) if states is None else states
        return times, states, sampled(self.decision.input, times), self.constants, self.run.known_at(times)

    def read_at(self, times: Array) -> Points:
        """For the costs and the constraints, which are read beside their jumps."""
        _, *others = self.points_at(times)
        return (times if self.run.timetable is None else self.run.timetable.clock(times), *others)  # type: ignore[return-value]

    def mesh_points(self, count: int) -> Points:
        """At the mesh's points, with the first `count` entries of z."""
        mesh = self.decision.mesh
        states, last = sampled(self.curve, mesh.points, count), NODES * len(mesh.cells)
        states[last - NODES : last] = self.end[:count]
        if "known" not in mesh.cache:
            mesh.cache["known"] = self.run.clock(mesh), self.run.known_at(mesh.points)
        clock, known = mesh.cache["known"]
        return clock, states, sampled(self.decision.input, mesh.points), self.constants, known

    def at_nodes(self, batch: Batch, *more: Array, count: int = 0) -> list[Array]:
        """With x, or with the first `count` entries of z if those are more."""
        arguments = self._arguments if count <= self.run.equations.states else Arguments(*self.mesh_points(count))
        return batch.on(arguments, NODES * len(self.decision.mesh.cells), *more)

    def peaks(self, entries: tuple[int, ...]) -> list[float]:
        """Of those of z, at the mesh's points."""
        if entries and entries[-1] >= self.run.equations.states:
            return np.abs(self.mesh_points(entries[-1] + 1)[1]).max(axis=0).take(entries).tolist()
        return [max(-self.survey.lows[entry], self.survey.highs[entry]) for entry in entries]

    @functools.cached_property
    def _arguments(self) -> Arguments:
        return Arguments(*self.points)

    @functools.cached_property
    def points(self) -> Points:
        return self.mesh_points(self.run.equations.states)

    @functools.cached_property
    def values(self) -> Array:
        """`Equations.values` at the mesh's points."""
        return self.run.equations.values.on(self._arguments, len(self.points[0]))[0]

    @functools.cached_property
    def survey(self) -> Survey:
        """Of the `values`, in which the path quantities are bounded."""
        first, bounds = self.run.equations.columns.path.start, self.run.formulation.path_bounds
        return survey(self.values, len(self.decision.mesh.cells), first, bounds)

    @property
    def node_values(self) -> Array:
        """The `values` at the nodes, as (cells, 5, columns)."""
        cells = len(self.decision.mesh.cells)
        return self.values[: NODES * cells].reshape(cells, NODES, -1)

    @functools.cached_property
    def dense_values(self) -> tuple[Array, Array]:
        """Times within each of CVODES's steps, which crowd where x is quick; and `Equations.values` there."""
        edges = union(self.curve.breaks, self.decision.input.breaks, self.run.edges)
        edges = edges[(edges >= 0) & (edges <= self.run.duration)]
        count = min(tuning.MIN_DENSE_POINTS + tuning.DENSE_POINTS // len(edges), 3 * tuning.MIN_DENSE_POINTS)
        times = self._with_pulses(subdivide(edges, np.arange(count, dtype=float) * ((1 - 1e-9) / (count - 1))).ravel())
        return times, self.run.equations.values(*self.read_at(times))[0]

    def _with_pulses(self, times: Array) -> Array:
        """A pulse in a state may fall between any times. It is where a level passes zero, which the secant finds."""
        for _ in range(3 * bool(pulse_levels := self.run.equations.pulse_levels)):
            levels = pulse_levels(*self.read_at(times))[0]  # type: ignore[misc]
            rows, columns = np.nonzero(levels[:-1] * levels[1:] < 0)
            shares = 1 / (1 - levels[rows + 1, columns] / levels[rows, columns])
            times = np.union1d(times, times[rows] + shares * (times[rows + 1] - times[rows]))
        return times

    @functools.cached_property
    def written(self) -> list[Array]:
        """`Equations.written` at the mesh's points."""
        return self.run.equations.written(*self.points)

    @functools.cached_property
    def _finals(self) -> list[float]:
        """The final costs and the final quantities, each at its own time."""
        nodes, first = self.run.final_nodes(self.decision.mesh), self.run.equations.columns.final_costs.start
        return [self.values.item(node, column) for column, node in enumerate(nodes, first)]

    @property
    def end_quantities(self) -> list[float]:
        """Signed: those of the integral constraints, then of the final ones."""
        columns = self.run.equations.columns
        integrals = self.totals[1 : columns.integrands.stop - columns.integrands.start].tolist()
        return integrals + self._finals[columns.final.start - columns.final_costs.start :]

    @functools.cached_property
    def cost_derivatives(self) -> tuple[Array, Array, Array | None]:
        """The running cost's at the nodes, the final cost's at the end, and about those of any costs at instants."""
        running, final, *others = self.at_nodes(self.run.equations.cost_derivatives)
        nodes = self.run.final_nodes(self.decision.mesh)[1 : len(self.run.formulation.cost_times)]
        return running, final[-1], others[0][nodes].mean(axis=0) if others else None

    @functools.cached_property
    def running_derivatives(self) -> list[float]:
        """The integrals of their magnitudes."""
        return magnitudes(self.cost_derivatives[0], self.decision.mesh.weights)

    @property
    def final_cost(self) -> float:
        """With the costs at instants."""
        equations = self.run.equations
        if not (equations.has_final_cost or equations.has_instant_costs):
            return 0.0
        require_finite(final := sum(self._finals[: len(self.run.formulation.cost_times)]), "final_cost")
        return final

    @functools.cached_property
    def hinge_costs(self) -> Array:
        """In each cell, from the Bernstein coefficients. As a hinge is convex, that is a bound from above."""
        columns = self.run.equations.columns
        coefficients = self.survey.coefficients[columns.hinges.start - columns.path.start :]
        return np.maximum(coefficients, 0.0).sum(axis=(0, 2)) * self.decision.mesh.hinge_weights

    @property
    def hinge_cost(self) -> float:
        if None not in self.run.formulation.sources:
            return 0.0
        finals = self._finals[len(self._finals) - self.run.formulation.final_hinges :]
        require_finite(cost := float(self.hinge_costs.sum() + np.maximum(finals, 0.0).sum()), "The cost")
        return cost

    @property
    def cost(self) -> float:
        return float(self.totals[0]) + self.final_cost + self.hinge_cost

    def written_cost(self) -> float:
        """From a pass along this motion, which locates every kink. Raises IntegrationError."""
        run, curves = self.run, [self.state, self.decision.input, *self.run.known]
        nodes = run.final_nodes(self.decision.mesh)[: len(run.formulation.cost_times)]
        final = float(self.written[1][nodes, np.arange(len(nodes))].sum())
        schedule = Schedule.across(0.0, run.duration, curves[1:]).restarting_at(run.edges)
        schedule = Schedule(schedule.edges, np.union1d(schedule.fences, self.decision.mesh.cells))
        size = np.array([abs(self.totals[0]) + self.hinge_cost or 1.0])
        task = Pass(schedule, np.zeros(1), curves, self.constants, TIGHT_TOLERANCE)
        return final + float(Integrator(run.equations.written_integral, size, lambda _: size).run(task).end[0])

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
        motion = (self.constants, self.beginning, self.curve, self.end, self.totals, self.at_samples, self.turns)
        rollout = Rollout(self.run, decision, *motion)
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


def require_finite(values: Array | float, name: str) -> None:
    if not (math.isfinite(values) if isinstance(values, float) else np.isfinite(values).all()):
        raise IntegrationError(
            f"{name} is NaN or infinite. Look for a division by zero, or a root or logarithm of what reaches zero."
        )
