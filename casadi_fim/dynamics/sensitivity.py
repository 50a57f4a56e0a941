"""The model extended by its sensitivities, all differentiated by CasADi.

With q the unknowns (the parameters, then perhaps the initial state):

    psi = dx/dq        psi' = f_x psi + f_q              Gamma = dy/dq = g_x psi + g_q
    Omega = dpsi/dq    Omega' = d(psi')/dq, in total     and likewise the outputs' Hessian

The extended state stacks x, the columns of psi, and the columns Omega[:, i, j] for i <= j. The constants c are the
parameters and then the settings, which are known.
"""

import functools
import warnings

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import rate_of, reading_of
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.errors import FimWarning
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.switching.crossing import Across, Crossing
from casadi_fim.numerics.symbolic.inlining import hides
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

_HIDDEN = (
    "The dynamics call {:.100}, which cannot be expanded and holds an if_else, sign, floor or comparison. If that "
    "makes a rate jump, sensitivities and error bars miss its effect. Move the switch out of that function."
)


class ExtendedModel:
    """SX expressions in `t`, `state`, `u` and the constants `p`, with derivatives up to `order` (0, 1 or 2).

    `seeded`, a (states, parameters) mask, tells which parameters the start and the doses of each state hold. With it,
    derivatives that are structurally zero have no states: `present` is a (columns, states) mask of those that do.
    """

    def __init__(self, model: Model, order: int, free_initial_state: bool, seeded: Mask | None = None) -> None:
        self.model, self.order, self.free_initial_state = model, order, free_initial_state
        self.t, self.x, self.u, self.p = point = fresh_symbols(model)
        n, self._count = self.x.numel(), len(model.parameter_names)
        self.unknowns: int = self._count + n * free_initial_state if order else 0
        self.pairs = np.triu_indices(self.unknowns if order == 2 else 0)
        dynamics = rate_of(model, point, order > 0)
        first = np.ones((self.unknowns, n), bool) if seeded is None or not order else self._reached(dynamics, seeded)
        second = first[self.pairs[0]] & first[self.pairs[1]]
        self.present = np.vstack([np.ones((1, n), bool), first, second])
        self.psi, self.omega = _symbols("psi", first), _symbols("omega", second)
        self.state = self._packed(self.x, self.psi, self.omega)
        self.blocks = (n, len(self.present) if seeded is None else self.present)
        if order and (names := hides(model.dynamics)):
            warnings.warn(_HIDDEN.format(", ".join(names)), FimWarning, stacklevel=2)
        self.y = reading_of(model, model.output(*point), point, order > 0)
        self.rate = self.lift(dynamics)
        self.gamma, self.y_hessian = self._derivatives(self.y)

    def _reached(self, dynamics: ca.SX, seeded: Mask) -> Mask:
        """(unknowns, states). CasADi's patterns follow comparisons too, so what only moves a switch counts."""
        from_states, from_constants = (
            ca.DM(ca.jacobian_sparsity(dynamics, symbols), 1).full() for symbols in (self.x, self.p)
        )
        reached = np.c_[seeded | (from_constants[:, : self._count] > 0), np.eye(len(seeded), dtype=bool)]
        while ((grown := reached | (from_states @ reached > 0)) != reached).any():
            reached = grown
        return reached[:, : self.unknowns].T

    def _packed(self, *parts: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(*map(ca.vec, parts)))[np.flatnonzero(self.present).tolist(), 0]

    def lift(self, value: ca.SX) -> ca.SX:
        """An expression for each state, followed by its derivatives in the unknowns, laid out like `state`."""
        return self._packed(value, *self._derivatives(value))

    def total_derivative(self, value: ca.SX) -> ca.SX:
        """d(value)/dq through x and the parameters, at fixed psi."""
        if not self.unknowns:
            return ca.SX(value.numel(), 0)
        direct = ca.jacobian(value, self.p)[:, : self._count]
        direct = ca.horzcat(direct, ca.SX(value.numel(), self.unknowns - self._count))
        return ca.jacobian(value, self.x) @ self.psi + direct

    def _derivatives(self, value: ca.SX) -> tuple[ca.SX, ca.SX]:
        first = self.total_derivative(value)
        if not self.omega.numel():
            return first, ca.SX(value.numel(), 0)
        curvature = ca.horzcat(*(self.total_derivative(first[:, i])[:, i:] for i in range(self.unknowns)))
        return first, curvature + ca.jacobian(value, self.x) @ self.omega

    def across(self, state: ca.SX | None = None, constants: ca.SX | None = None) -> Across | None:
        """For `Kernel(across=)`: the jump at a switch, in a kernel with these symbols for `state` and `p`."""
        if not self.unknowns:
            return None
        own, n = ca.vertcat(self.state, self.p), self.x.numel()
        theirs = ca.vertcat(self.state if state is None else state, self.p if constants is None else constants)
        symbols = theirs[: self.state.numel(), 0]

        def jump(crossing: Crossing) -> tuple[ca.SX, ca.SX]:
            carried = ca.substitute(crossing.carried(symbols[:n, 0], order=self.order), theirs, own)
            return symbols[n:, 0], ca.substitute(self.lift(carried)[n:, 0], own, theirs)

        return jump

    def pack(self, value: Array, first: Array | None = None, second: Array | None = None) -> Array:
        """A start or a dose as an extended state, from its (states, c) and (states, c, c) derivatives in c.

        The identity of a free initial state is not included: `unit_start` is.
        """
        columns, count = np.zeros(self.present.shape), self._count
        columns[0] = value
        if first is not None and self.order:
            columns[1 : 1 + count] = first[:, :count].T
        if second is not None and self.order == 2:
            (i, j), known = self.pairs, self.pairs[1] < count
            columns[1 + self.unknowns :][known] = second[:, i[known], j[known]].T
        return columns[self.present]

    def unpack(self, states: Array) -> Array:
        """(..., extended states) -> (..., columns, states): x, then psi's columns, then Omega's."""
        columns = np.zeros((*states.shape[:-1], *self.present.shape))
        columns[..., self.present] = states
        return columns

    @functools.cached_property
    def unit_start(self) -> Array:
        """The start's derivative in itself, where it is free."""
        columns = np.zeros(self.present.shape)
        if self.free_initial_state and self.order:
            columns[1 + self._count : 1 + self.unknowns] = np.eye(self.x.numel())
        return columns[self.present]

    @functools.cached_property
    def kernel(self) -> Kernel:
        """Reads the input as its curve, and c as its constants."""
        return Kernel(self.t, self.state, self.u, self.p, self.rate, self.blocks, across=self.across())

    @functools.cached_property
    def outputs(self) -> Batch:
        """(t, extended state, u, p) -> y, Gamma and the Hessian's pairs, each with the output as its slowest index."""
        return Batch([self.t, self.state, self.u, self.p], [self.y, self.gamma.T, self.y_hessian.T])

    def sizes(self, initial_state: Array, parameters: Array) -> Array:
        """A first guess at the size of each extended state."""
        x = nonzero_sizes(initial_state)
        q = np.r_[nonzero_sizes(parameters[: self._count]), x][: self.unknowns]
        return np.outer(np.r_[1.0, 1 / q, 1 / (q[self.pairs[0]] * q[self.pairs[1]])], x)[self.present]

    def least_sizes(self, parameters: Array, peaks: Array) -> Array:
        """Floors for the derivatives in the initial state.

        Where a state cancels out of a rate, as a cyclic coordinate does in a Lagrangian, they are rounding noise.
        """
        n, count = self.blocks[0], self._count
        in_state = np.r_[False, np.arange(self.unknowns) >= count, self.pairs[1] >= count]
        return 1e-3 * self.sizes(peaks[:n], parameters) * np.repeat(in_state, self.present.sum(axis=1))


def _symbols(name: str, present: Mask) -> ca.SX:
    columns, rows = np.nonzero(present)
    return ca.SX.sym(name, ca.Sparsity.triplet(*present.T.shape, rows.tolist(), columns.tolist()))


def extend(model: Model, order: int, free_initial_state: bool = False, seeded: Mask | None = None) -> ExtendedModel:
    key = ("extended", order, free_initial_state, None if seeded is None else seeded.tobytes())
    return derived(model, key, lambda: ExtendedModel(model, order, free_initial_state, seeded))
