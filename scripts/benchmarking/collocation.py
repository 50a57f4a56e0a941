"""Direct Gauss-Legendre collocation of (x, psi) with IPOPT and exact Hessians.

The care taken: the start is the motion after a few iterations of coarse shooting, without which IPOPT does not solve
the cart; every variable is scaled by its size there; the cost is log J; and the integrals are variables of their own,
which keeps the Hessian sparse. The information is held as its Cholesky factor, so it stays definite while infeasible.
"""

import math
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from benchmarking import shooting
from benchmarking.by_hand import extended_rates, extended_start, log_cost, rk4_step, triangle
from benchmarking.problems import Problem
from benchmarking.runs import Run
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_DEGREE = 3
_INTERVALS_PER_RK4_STEP = 0.4  # Its order is six, not four.
_SHOOTING_ITERATIONS = 5


def collocation(problem: Problem, iterations: int, limit: float = math.inf) -> Run:
    run, rates, cost = Run(limit), extended_rates(problem), log_cost(problem)
    count = round(_INTERVALS_PER_RK4_STEP * problem.steps)
    times = np.linspace(0, problem.experiment.duration, count + 1)
    inputs, states, integrals = _simulated_start(problem, rates, times)
    sizes = np.maximum(np.abs(states).max(axis=1), 1e-6 * np.abs(states).max())
    input_size = float(nonzero_sizes(np.abs(inputs).max()))

    u, z = ca.MX.sym("u", 1, count + 1), ca.MX.sym("z", len(sizes), count + 1)
    inner = ca.MX.sym("inner", len(sizes), count * _DEGREE)
    interval = _interval(rates, times[1], sizes, input_size).map(count)
    defects, shares = interval(times[None, :-1], z[:, :-1], inner, z[:, 1:], u[:-1], u[1:])
    to_integrals, weights, first_lifted = _lifting(integrals, len(problem.parameters))
    lifted = ca.MX.sym("lifted", len(integrals))
    start = z[:, 0] - extended_start(problem) / sizes
    constraints = ca.veccat(start, defects, weights @ (ca.sum2(shares) - to_integrals(lifted)))
    nlp = {"x": ca.veccat(u, z, inner, lifted), "f": cost(to_integrals(lifted)), "g": constraints}

    inner_times = (times[:-1, None] + times[1] * np.array(ca.collocation_points(_DEGREE, "legendre"))).ravel()
    guesses = [[np.interp(t, times, row) for row in states / sizes[:, None]] for t in (times, inner_times)]
    guess = np.concatenate([inputs / input_size, *(np.ravel(rows, order="F") for rows in guesses), first_lifted])
    low, high = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
    low[: count + 1], high[: count + 1] = np.array(problem.input_bounds) / input_size
    recorder = _Recorder(run, len(guess), count + 1, input_size)
    ipopt = {"print_level": 0, "sb": "yes", "max_iter": iterations, "tol": 1e-7, "mu_strategy": "adaptive"}
    options = {"ipopt": ipopt, "print_time": False, "iteration_callback": recorder, "show_eval_warnings": False}
    ca.nlpsol("collocation", "ipopt", nlp, options)(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)
    return run


def _simulated_start(problem: Problem, rates: ca.Function, times: Array) -> tuple[Array, Array, Array]:
    """The input and the extended state at `times`, and the integrals."""
    rough = shooting.interpreted(replace(problem, steps=len(times) - 1), _SHOOTING_ITERATIONS).inputs[-1]
    sweep, start = rk4_step(rates, times[1]).mapaccum(len(times) - 1), extended_start(problem)
    states, shares = sweep(start, times[None, :-1], rough[None, :-1], rough[None, 1:])
    return rough, np.c_[start, states.full()], shares.full().sum(axis=1)


def _interval(rates: ca.Function, h: float, sizes: Array, input_size: float) -> ca.Function:
    """The scaled defects of one interval, and its share of the integrals."""
    points = ca.collocation_points(_DEGREE, "legendre")
    slopes, to_end, weights = ca.collocation_coeff(points)
    t, left, right = (ca.SX.sym(name) for name in ("t", "left", "right"))
    first, last, inner = (ca.SX.sym("z", len(sizes), columns) for columns in (1, 1, _DEGREE))
    s = ca.DM(points).T
    rate, integrands = rates.map(_DEGREE)(t + h * s, ca.diag(sizes) @ inner, input_size * (left + (right - left) * s))
    nodes = ca.horzcat(first, inner)
    defects = ca.veccat(nodes @ slopes - h * ca.diag(1 / sizes) @ rate, nodes @ to_end - last)
    return ca.Function("interval", [t, first, inner, last, left, right], [defects, h * integrands @ weights])


def _lifting(integrals: Array, size: int) -> tuple[ca.Function, ca.DM, Array]:
    """Variables near 1 -> the integrals; the matrix that scales an error in those likewise; the variables' start."""
    lower = ca.Sparsity.lower(size)
    factor = np.linalg.cholesky(ca.tril2symm(ca.DM(lower, integrals[1:])).full())
    running, root = ca.SX.sym("running"), ca.SX.sym("root", lower)
    running_size, whitening = float(nonzero_sizes(integrals[0])), ca.DM(np.linalg.inv(factor))
    lifted, whole_root = ca.vertcat(running, *root.nonzeros()), ca.DM(factor) @ root
    to_integrals = ca.vertcat(running_size * running, triangle(whole_root @ whole_root.T))
    scaled = ca.vertcat(running / running_size, triangle(whitening @ ca.tril2symm(root) @ whitening.T))
    start = np.r_[integrals[0] / running_size, triangle(ca.DM.eye(size)).full().ravel()]
    return ca.Function("integrals", [lifted], [to_integrals]), ca.evalf(ca.jacobian(scaled, lifted)), start


class _Recorder(ca.Callback):
    def __init__(self, run: Run, variables: int, inputs: int, input_size: float) -> None:
        super().__init__()
        self._run, self._inputs, self._input_size = run, inputs, input_size
        self._lengths = {"x": variables, "f": 1}
        self.construct("recorder", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        length = self._lengths.get(ca.nlpsol_out(index))
        return ca.Sparsity.dense(length) if length else ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        x, log_j = arguments[:2]
        self._run.record(np.exp(float(log_j)), self._input_size * x[: self._inputs].full().ravel())
        return [int(self._run.is_overdue)]
