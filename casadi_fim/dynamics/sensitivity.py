"""The model extended by its sensitivities, all differentiated by CasADi.

With q the unknowns (the parameters, then perhaps the initial state):

    psi = dx/dq        psi' = f_x psi + f_q              Gamma = dy/dq = g_x psi + g_q
    Omega = dpsi/dq    Omega' = d(psi')/dq, in total     and likewise the outputs' Hessian

The extended state stacks x, the columns of psi, and the columns Omega[:, i, j] for i <= j.
"""

import functools

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment import Experiment, InitialStateFormula, initial_state_expression
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.kernel import Kernel


class ExtendedModel:
    """SX expressions in `t`, `state`, `u` and `p`, with derivatives up to `order` (0, 1 or 2)."""

    def __init__(self, model: Model, order: int, free_initial_state: bool) -> None:
        self.model, self.order, self.free_initial_state = model, order, free_initial_state
        self.t, self.x, self.u, self.p = fresh_symbols(model)
        n = self.x.numel()
        self.unknowns: int = self.p.numel() + n * free_initial_state if order else 0
        self.pairs = np.triu_indices(self.unknowns if order == 2 else 0)
        self.psi = ca.SX.sym("psi", n, self.unknowns)
        self.omega = ca.SX.sym("omega", n, len(self.pairs[0]))
        self.state = ca.vertcat(self.x, ca.vec(self.psi), ca.vec(self.omega))
        self.blocks = (n, self.state.numel() // n)
        self.rate = ca.vertcat(*map(ca.vec, self._derivatives(model.dynamics(self.t, self.x, self.u, self.p))))
        self.y, self.gamma, self.y_hessian = self._derivatives(model.output(self.t, self.x, self.u, self.p))

    def _total_derivative(self, value: ca.SX) -> ca.SX:
        """d(value)/dq through x and p, at fixed psi."""
        if not self.unknowns:
            return ca.SX(value.numel(), 0)
        direct = ca.horzcat(ca.jacobian(value, self.p), ca.SX(value.numel(), self.unknowns - self.p.numel()))
        return ca.jacobian(value, self.x) @ self.psi + direct

    def _derivatives(self, value: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        first = self._total_derivative(value)
        if not self.omega.numel():
            return value, first, ca.SX(value.numel(), 0)
        curvature = ca.horzcat(*(self._total_derivative(first[:, i])[:, i:] for i in range(self.unknowns)))
        return value, first, curvature + ca.jacobian(value, self.x) @ self.omega

    @functools.cached_property
    def kernel(self) -> Kernel:
        """Reads the input as its curve, and the parameters as its constants."""
        return Kernel(self.t, self.state, self.u, self.p, self.rate, self.blocks)

    @functools.cached_property
    def outputs(self) -> Batch:
        """(t, extended state, u, p) -> y, Gamma and the Hessian's pairs, each with the output as its slowest index."""
        return Batch([self.t, self.state, self.u, self.p], [self.y, self.gamma.T, self.y_hessian.T])

    def start(self, experiment: Experiment, parameters: Array, initial_state: Array | None = None) -> Array:
        """The extended state at the start. An `initial_state` replaces the experiment's."""
        if initial_state is None and isinstance(experiment.initial_state, InitialStateFormula):
            return self._start_from_formula(experiment, parameters)
        n = self.blocks[0]
        start = np.zeros(self.state.numel())
        start[:n] = experiment.initial_state if initial_state is None else initial_state
        if self.free_initial_state and self.order:
            start[n * (1 + len(parameters)) : n * (1 + self.unknowns)] = np.eye(n).ravel()
        return start

    def _start_from_formula(self, experiment: Experiment, parameters: Array) -> Array:
        formula = initial_state_expression(self.model, experiment, self.p)
        start = ca.Function("start", [self.p], [ca.vertcat(*map(ca.vec, self._derivatives(formula)))])
        offsets = self.start(experiment, parameters, np.zeros(self.blocks[0]))
        return start(parameters).full().ravel() + offsets

    def sizes(self, initial_state: Array, parameters: Array) -> Array:
        """A first guess at the size of each extended state."""
        x = nonzero_sizes(initial_state)
        q = np.r_[nonzero_sizes(parameters), x][: self.unknowns]
        return np.outer(np.r_[1.0, 1 / q, 1 / (q[self.pairs[0]] * q[self.pairs[1]])], x).ravel()

    def least_sizes(self, parameters: Array, peaks: Array) -> Array:
        """Floors for the derivatives in the initial state.

        Where a state cancels out of a rate, as a cyclic coordinate does in a Lagrangian, they are rounding noise.
        """
        n, count = self.blocks[0], len(parameters)
        in_state = np.r_[False, np.arange(self.unknowns) >= count, self.pairs[1] >= count]
        return 1e-3 * self.sizes(peaks[:n], parameters) * np.repeat(in_state, n)


def extend(model: Model, order: int, free_initial_state: bool = False) -> ExtendedModel:
    key = ("extended", order, free_initial_state)
    return derived(model, key, lambda: ExtendedModel(model, order, free_initial_state))
