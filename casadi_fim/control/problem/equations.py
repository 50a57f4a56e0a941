"""Everything that CasADi derives for one kind of experiment: the passes' right-hand sides, and terms at points.

    t  the solver's time    z  extended state, which starts with the model's x    v  the inputs that are chosen
    k  constants: parameters, settings, the time scale that turns t into real time, and the formulation's data
    w  known signals: the fixed inputs, the reference, and the rows' weight
    q  those constants that are chosen

With the Hamiltonian H = costate . rate + multipliers . integrands, the costate obeys costate' = -dH/dz, and a cost
changes by the integral of dH/dv . (change in v) + dH/dq . (change in q).
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.control.problem.extension import Extension
from casadi_fim.control.terms.formulation import Formulation, Terms
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.cells.collocation import Pattern
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.switching.landmarks import Landmarks, pulse_levels
from casadi_fim.numerics.values.arrays import Mask

# With more columns than this, the Gram matrix costs less by quadrature than as integrated states.
_MAX_INTEGRATED_COLUMNS = 5


class Columns(NamedTuple):
    """Of `Equations.values`. The first integrand is the running cost, and the first final cost is that at the end."""

    states: slice
    integrands: slice
    path: slice
    final_costs: slice
    final: slice
    inputs: slice
    hinges: slice  # The last of the path.


class Derivative(NamedTuple):
    """A sparse matrix at each point."""

    pattern: Pattern
    nonzeros: Batch


class Equations:
    def __init__(
        self, extension: Extension, states: int, formulation: Formulation, chosen: Sequence[int], varied: Sequence[int],
        is_sampled: bool,
    ) -> None:  # fmt: skip
        """`chosen` and `varied` are the places of v among the inputs, and of q in k."""
        self.extension, self.states, self.size = extension, states, extension.z.numel()
        t, z, u, c = extension.t, extension.z, extension.u, extension.c
        time_scale, weight = ca.SX.sym("stretch"), ca.SX.sym("weight", min(extension.rows.numel(), 1))
        reference, data = (
            ca.SX.sym(name, formulation.terms.numel_in(i)) for i, name in ((5, "reference"), (6, "data"))
        )
        self._t, self._z, self._x, self._k = t, z, z[:states, :], ca.vertcat(c, time_scale, data)
        self.model_constants = c.numel()
        self._v, self._q = _entries(u, chosen), _entries(self._k, varied)
        self._w = ca.vertcat(_entries(u, [i for i in range(u.numel()) if i not in chosen]), reference, weight)
        self.variables = self.size + len(varied) + len(chosen)  # In (z, q, v).
        self.varied, is_time_scaled = list(varied), c.numel() in varied

        def timed(expression: ca.SX, is_rate: bool = False) -> ca.SX:
            return (
                ca.substitute(expression, t, time_scale * t) * (time_scale if is_rate else 1)
                if is_time_scaled
                else expression
            )

        real_time, per_time = (time_scale * t, time_scale) if is_time_scaled else (t, 1)
        self._given = terms = Terms(*formulation.terms.call([t, real_time, self._x, u, c, reference, data]))
        self._rate = timed(extension.rate, True)
        self._integrands = per_time * ca.vertcat(terms.running_cost, terms.integrals)
        self._path = ca.vertcat(terms.path, per_time * terms.running_hinges)
        self._final_costs, self._final = terms.final_costs, terms.final
        self._written_running_cost, self._sizes = (
            per_time * terms.written_running_cost,
            data[len(formulation.numbers) :, :],
        )
        self._rows, self._jump = timed(extension.rows), None if extension.jump is None else timed(extension.jump)
        self._remainder = timed(extension.remainder)
        self._weight = weight * (time_scale if is_time_scaled and not is_sampled else 1)
        self.row_shape: tuple[int, int] = extension.rows.shape
        self.is_sampled, self.has_events = is_sampled, extension.jump is not None
        is_integral = bool(extension.rows.numel()) and not is_sampled
        self.integrates_gram = is_integral and self.row_shape[1] <= _MAX_INTEGRATED_COLUMNS
        self.uses_quadrature = is_integral and not self.integrates_gram
        self.has_final_cost, self.has_instant_costs = not self._final_costs[0].is_zero(), self._final_costs.numel() > 1
        self.has_cost = ca.depends_on(
            ca.vertcat(terms.written_final_costs, self._written_running_cost), ca.vertcat(self._x, self._q, self._v)
        )
        self.jacobian, self.hessian = functools.cache(self._jacobian), functools.cache(self._hessian)
        self.cost_curvature = functools.cache(self._cost_curvature)
        self._at_points = ca.vertcat(self._integrands, self._path, self._final_costs, self._final)
        parts = (self._integrands, self._path, self._final_costs, self._final, self._v)
        ends = np.cumsum([states, *(part.numel() for part in parts)]).tolist()
        self.columns = Columns(*map(slice, [0, *ends[:-1], ends[1] + terms.path.numel()], [*ends, ends[2]]))
        self.is_linear = functools.cache(self._is_linear)
        self.has_constant_curvature = functools.cache(self._has_constant_curvature)

    @functools.cached_property
    def path_feels_input(self) -> Mask:
        return np.array([ca.depends_on(quantity, self._v) for quantity in ca.vertsplit(self._path)], bool)

    @functools.cached_property
    def varying_limits(self) -> list[int]:
        """The path constraints whose quantities hold the time, or a ramp."""
        others = ca.vertcat(self._t, self._sizes)
        return [k for k, quantity in enumerate(self._given.path.nonzeros()) if ca.depends_on(quantity, others)]

    @functools.cached_property
    def landmarks(self) -> Landmarks | None:
        """For the jumps and pulses in time of the running cost and the path constraints."""
        written = ca.vertcat(self._given.written_running_cost, self._given.written_path)
        return (
            (Landmarks(self._t, self._k, written, with_jumps=True) or None) if ca.depends_on(written, self._t) else None
        )

    @functools.cached_property
    def written(self) -> Batch:
        """(t, x, v, k, w) -> the path quantities and the final costs as they were written; the gauges; the slopes."""
        terms = self._given
        return Batch(
            self._at(self._x),
            [terms.written_path, terms.written_final_costs, terms.gauges, terms.slopes],
            compiled="always",
        )

    @functools.cached_property
    def written_integral(self) -> Kernel:
        """y is the integral of the running cost as it was written. It reads x, v and w."""
        channels = ca.vertcat(self._x, self._v, self._w)
        return Kernel(self._t, ca.SX.sym("cost"), channels, self._k, self._written_running_cost)

    @functools.cached_property
    def pulse_levels(self) -> Batch | None:
        """(t, x, v, k, w) -> what is zero where a path quantity may have a pulse that the decision moves."""
        levels = pulse_levels(self._given.written_path, ca.vertcat(self._x, self._q, self._v))
        return Batch(self._at(self._x), [levels], compiled=True) if levels.numel() else None

    @functools.cached_property
    def forward(self) -> Kernel:
        """y is z, the integrands' integrals, and perhaps the Gram matrix's upper triangle. It reads v and w.

        Its constants are k and a level, which is taken off the running cost so that no constant in it costs accuracy.
        """
        level = ca.SX.sym("level")
        rates = ca.vertcat(self._integrands[0] - level, self._integrands[1:, :], self._gram_rate)
        integrals = ca.SX.sym("integrals", rates.numel())
        event = None if self._jump is None else (ca.SX(0, 1), ca.vertcat(self._jump, integrals))
        return Kernel(
            self._t, ca.vertcat(self._z, integrals), ca.vertcat(self._v, self._w), ca.vertcat(self._k, level),
            ca.vertcat(self._rate, rates), self.extension.blocks, event=event, across=self.extension.across,
        )  # fmt: skip

    @functools.cached_property
    def adjoint(self) -> Kernel:
        """y is the costate, then the integral of dH/d(q, v) in two parts, whose sum vanishes at an optimum.

        It reads z, v, w and the `sourced` entries of a forcing. Its constants are k, then the multipliers of the
        running cost and of the Gram matrix's states. An event's data are z before it, and the jump in its costate that
        the rows cause.
        """
        costate, variables = ca.SX.sym("costate", self.size), ca.vertcat(self._z, self._q, self._v)
        costs = ca.vertcat(self._integrands[0], self._gram_rate)
        multipliers = ca.SX.sym("multipliers", costs.numel())
        forcing = ca.SX.sym("forcing", len(self.sourced) if self.uses_quadrature else 0)
        moving = ca.gradient(ca.dot(costate, self._rate), variables)
        direct = ca.densify(ca.gradient(ca.dot(multipliers, costs), variables))
        if forcing.numel():
            direct[self.sourced] += forcing
        parts = ca.SX.sym("parts", 2 * (variables.numel() - self.size))
        rate = ca.vertcat(-(moving + direct)[: self.size, :], moving[self.size :, :], direct[self.size :, :])
        event = None
        if self._jump is not None:
            before, source = ca.SX.sym("before", self.size), ca.SX.sym("pull", self.size)
            carried = ca.substitute(ca.gradient(ca.dot(costate, self._jump), self._z), self._z, before)
            event = (ca.vertcat(before, source), ca.vertcat(carried + source, parts))
        return Kernel(
            self._t, ca.vertcat(costate, parts), ca.vertcat(self._z, self._v, self._w, forcing),
            ca.vertcat(self._k, multipliers), rate, self.extension.blocks, event=event,
        )  # fmt: skip

    @functools.cached_property
    def is_smooth_and_autonomous(self) -> bool:
        """Whether the rates and the running cost change only as x, v and w do, and never abruptly."""
        abrupt = ca.vertcat(self._t, self._sizes)
        return not (self.forward.switches or ca.depends_on(ca.vertcat(self._rate, self._integrands[0]), abrupt))

    @functools.cached_property
    def values(self) -> Batch:
        """(t, x, v, k, w) -> the `columns`."""
        return Batch(self._at(self._x), [ca.vertcat(self._x, self._at_points, self._v)], compiled="always")

    @functools.cached_property
    def cost_derivatives(self) -> Batch:
        """(t, x, v, k, w) -> the gradient in (x, q, v) and the Hessian's diagonal.

        Those are the running cost's, the final cost's, and then those of all costs at instants together, if any.
        """
        variables, results = ca.vertcat(self._x, self._q, self._v), []
        for cost in (
            self._integrands[0],
            self._final_costs[0],
            *[ca.sum1(self._final_costs[1:])] * self.has_instant_costs,
        ):
            gradient, curvatures = ca.gradient(cost, variables), ca.SX(variables.numel(), 1)
            with contextlib.suppress(RuntimeError):  # An embedded function may have no second derivatives.
                curvatures = ca.diag(ca.jacobian(gradient, variables))
            results.append(ca.vertcat(gradient, curvatures))
        return Batch(self._at(self._x), results, compiled="always")

    @functools.cached_property
    def state_matrix(self) -> Batch:
        """(t, x, v, k, w) -> df/dx, by rows."""
        return Batch(self._at(self._x), [self._state_matrix.T])

    @functools.cached_property
    def has_constant_spectrum(self) -> bool:
        """Whether df/dx is the same for every decision."""
        return not ca.depends_on(self._state_matrix, ca.vertcat(self._x, self._q, self._v))

    @functools.cached_property
    def _state_matrix(self) -> ca.SX:
        return ca.jacobian(self._rate[: self.states, :], self._x)

    @functools.cached_property
    def input_derivatives(self) -> Batch | None:
        """(t, x, v, k, w) -> for each chosen input, f's first and its second derivative in it; None if f is linear."""
        first = ca.jacobian(self._rate[: self.states, :], self._v)
        if not ca.depends_on(first, self._v):
            return None
        second = ca.horzcat(*(ca.jacobian(first[:, i], self._v[i]) for i in range(self._v.numel())))
        return Batch(self._at(self._x), [first, second], compiled="always")

    @functools.cached_property
    def constrained_states(self) -> tuple[int, ...]:
        """Those that a constraint or a cost at an instant depends on, or the rate of one of those."""
        found = np.array(ca.which_depends(self._collocated, self._x, 1, False), bool)
        while found.any():
            feeding = ca.which_depends(_entries(self._rate, np.flatnonzero(found).tolist()), self._x, 1, False)
            if not (np.array(feeding) & ~found).any():
                break
            found |= feeding
        return tuple(np.flatnonzero(found).tolist())

    @functools.cached_property
    def _collocated(self) -> ca.SX:
        """The terms whose slopes no adjoint pass gives."""
        return ca.vertcat(self._integrands[1:, :], self._path, self._final_costs[1:, :], self._final)

    def _is_linear(self, followed: tuple[int, ...]) -> bool:
        """Whether these states' rates and all constraints are, so that their slopes are the same for every decision."""
        terms = ca.vertcat(_entries(self._rate, followed), self._collocated)
        variables = ca.vertcat(_entries(self._z, followed), self._q, self._v)
        return not terms.numel() or not ca.depends_on(
            ca.jacobian(terms, variables), ca.vertcat(self._z, self._q, self._v)
        )

    def _has_constant_curvature(self, followed: tuple[int, ...]) -> bool:
        """Whether the costs' curvature, as far as these states carry it, is the same for every decision."""
        variables = ca.vertcat(_entries(self._z, followed), self._q, self._v)
        hessian = ca.hessian(self._integrands[0] + self._final_costs[0], variables)[0]
        return self.is_linear(followed) and not ca.depends_on(hessian, ca.vertcat(self._z, self._q, self._v))

    def _jacobian(self, followed: tuple[int, ...]) -> Derivative:
        """(t, z, v, k, w) -> the Jacobian of `_terms` in (the `followed` states, q, v)."""
        terms, variables, point = self._terms(followed)
        return _sparse(point, ca.jacobian(terms, variables))

    def _hessian(self, followed: tuple[int, ...]) -> Derivative:
        """(t, z, v, k, w, weights) -> the Hessian of weights . `_terms`, with every entry of its diagonal."""
        terms, variables, point = self._terms(followed)
        weights = ca.SX.sym("weights", terms.numel())
        hessian = ca.hessian(ca.dot(weights, terms), variables)[0]
        pattern = hessian.sparsity() + ca.Sparsity.diag(variables.numel())
        return _sparse([*point, weights], ca.project(hessian, pattern))

    def _cost_curvature(self, followed: tuple[int, ...]) -> Derivative:
        """Likewise, but only the positive part of the diagonal that the costs and the integrands give."""
        terms, variables, point = self._terms(followed)
        weights = ca.SX.sym("weights", terms.numel())
        places = np.arange(self.columns.final.stop) + len(followed) - self.states
        costs = np.r_[places[self.columns.integrands], places[self.columns.final_costs]].tolist()
        diagonal = ca.densify(ca.diag(ca.hessian(ca.dot(weights[costs], terms[costs]), variables)[0]))
        return Derivative(
            Pattern.diagonal(variables.numel()), Batch([*point, weights], [ca.fmax(diagonal, 0)], compiled="always")
        )

    def _terms(self, followed: tuple[int, ...]) -> tuple[ca.SX, ca.SX, list[ca.SX]]:
        """The followed rates, the integrands, the path quantities and the final terms; their variables; the point.

        That has x, or all the leading states up to the last that is followed.
        """
        terms = ca.vertcat(_entries(self._rate, followed), self._at_points)
        variables = ca.vertcat(_entries(self._z, followed), self._q, self._v)
        return terms, variables, self._at(self._z[: max(len(followed), self.states), :])

    @functools.cached_property
    def rows(self) -> Batch:
        """(t, z, v, k, w) -> the rows, one after another; their weight; the remainder."""
        return Batch(self._at(self._z), [self._rows.T, self._weight, self._remainder], compiled="always")

    @functools.cached_property
    def sourced(self) -> list[int]:
        """Which of (z, q, v) the rows or their weight depend on."""
        variables = ca.vertcat(self._z, self._q, self._v)
        used = ca.which_depends(self._summands, variables, 1, False)
        return np.flatnonzero(used).tolist()

    @functools.cached_property
    def source(self) -> Batch:
        """(t, z, v, k, w, seeds) -> the `sourced` entries of the gradient of seeds . (what `rows` gives)."""
        seeds, total = self._seeded()
        gradient = ca.gradient(total, _entries(ca.vertcat(self._z, self._q, self._v), self.sourced))
        return Batch([*self._at(self._z), seeds], [gradient], compiled="always")

    @functools.cached_property
    def instant(self) -> Batch:
        """(t, z, v, k, w, seeds, costate after a sample) -> its jump's gradient in (q, v); what delaying it adds.

        The latter comes as the part at fixed v and w, and the derivatives in those.
        """
        seeds, total = self._seeded()
        costate, jump = ca.SX.sym("costate", self.size), self._z if self._jump is None else self._jump
        change = ca.dot(costate, jump - self._z)
        total += change
        delay = ca.gradient(total, self._t) + ca.jtimes(total, self._z, self._rate)
        if self._jump is not None:
            delay += ca.dot(costate, self._rate - ca.substitute(self._rate, self._z, jump))
        results = [
            ca.gradient(change, ca.vertcat(self._q, self._v)),
            delay,
            ca.gradient(total, ca.vertcat(self._v, self._w)),
        ]
        return Batch([*self._at(self._z), seeds, costate], results)

    def _seeded(self) -> tuple[ca.SX, ca.SX]:
        seeds = ca.SX.sym("seeds", self._summands.numel())
        return seeds, ca.dot(seeds, self._summands)

    @functools.cached_property
    def _summands(self) -> ca.SX:
        return ca.vertcat(ca.vec(self._rows.T), self._weight, ca.vec(self._remainder))

    @functools.cached_property
    def _gram_rate(self) -> ca.SX:
        if not self.integrates_gram:
            return ca.SX(0, 1)
        columns = enumerate(ca.horzsplit(self._rows))
        triangle = ca.vertcat(*(self._rows[:, i:].T @ column for i, column in columns))
        if self._remainder.numel():
            triangle += ca.vertcat(*(self._remainder[i:, i] for i in range(self.row_shape[1])))
        return self._weight * triangle

    def _at(self, state: ca.SX) -> list[ca.SX]:
        return [self._t, state, self._v, self._k, self._w]


def _sparse(arguments: list[ca.SX], matrix: ca.SX) -> Derivative:
    by_rows = matrix.T
    nonzeros = ca.sparsity_cast(by_rows, ca.Sparsity.dense(by_rows.nnz(), 1))
    return Derivative(Pattern.of(by_rows.sparsity()), Batch(arguments, [nonzeros], compiled="always"))


def _entries(vector: ca.SX, places: Sequence[int]) -> ca.SX:
    return vector[list(places), :] if len(places) else ca.SX(0, 1)
