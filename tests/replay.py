"""An experiment replayed open loop through SciPy, with none of the library's numerics or sensitivities."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.integrate import OdeSolution, solve_ivp


@dataclass
class Replay:
    information: np.ndarray  # The sum over the experiment's sample times, or else the integral.
    running_cost: float  # Its integral.
    final_cost: float
    state: Callable  # (states,) for a number, (len(t), states) for an array; likewise the output.
    output: Callable

    @property
    def eigenvalues(self):
        return np.linalg.eigvalsh(self.information)


def replay(
    model,
    parameters,
    experiment,
    *,
    input=None,
    restarts=None,
    running_cost=0,
    final_cost=0,
    time_weight=lambda t: 1.0,
    method="DOP853",
    rtol=1e-10,
    atol=1e-12,
):
    """`input`, a callable, replaces the experiment's. SciPy restarts at `restarts`: by default the input's corners.

    The costs are expressions in the model's symbols. Pass `method="LSODA"` or `"Radau"` for a stiff model.
    """
    p = np.array(parameters, dtype=float)
    n, q, m = len(model.state_names), len(p), len(model.input_names)
    input = experiment.input if input is None else input
    restarts = np.asarray(getattr(input, "corners", []) if restarts is None else restarts)
    edges = np.unique(np.r_[0.0, restarts.clip(0, experiment.duration), experiment.duration])
    dynamics, outputs = _with_jacobians(model.dynamics), _with_jacobians(model.output)
    symbols = [model.time, model.states, model.inputs, model.parameters]
    running, final = (_on_arrays(ca.Function("cost", symbols, [cost])) for cost in (running_cost, final_cost))
    noise = np.eye(len(model.output_names)) if model.noise_covariance is None else model.noise_covariance
    precision = np.linalg.inv(noise)

    def point(t, y):
        return t, y[:n], np.zeros(m) if input is None else np.broadcast_to(input(t), m), p

    def information_rate(t, y, arguments):
        _, g_x, g_p = outputs(*arguments)
        gamma = g_x @ y[n : n + n * q].reshape(n, q) + g_p
        return time_weight(t) * gamma.T @ precision @ gamma

    def rate(t, y, low, high):
        arguments = point(min(max(t, low), high), y)
        f, f_x, f_p = dynamics(*arguments)
        psi_rate = f_x @ y[n : n + n * q].reshape(n, q) + f_p
        return np.concatenate([f, psi_rate, information_rate(t, y, arguments), running(*arguments)[0]], axis=None)

    y = np.concatenate([*_start(model, experiment, p), np.zeros(q * q + 1)], axis=None)
    times, pieces = [0.0], []
    for low, high in pairwise(edges):
        inside = (np.nextafter(low, high), np.nextafter(high, low))  # So that a held input is read on its own side.
        run = solve_ivp(rate, (low, high), y, method, dense_output=True, args=inside, rtol=rtol, atol=atol)
        assert run.success, run.message
        y = run.y[:, -1]
        times += list(run.sol.ts[1:])
        pieces += run.sol.interpolants
    solution = OdeSolution(times, pieces)

    def output(t):
        return np.array([output(s) for s in t]) if np.ndim(t) else outputs(*point(t, solution(t)))[0].ravel()

    information = y[n + n * q : -1].reshape(q, q)
    if experiment.sample_times is not None:
        information = sum(information_rate(t, solution(t), point(t, solution(t))) for t in experiment.sample_times)
    final_value = final(*point(experiment.duration, y))[0].item()
    return Replay(information, y[-1], final_value, lambda t: solution(t)[:n].T, output)


def _start(model, experiment, p):
    """The initial state and its Jacobian in the parameters."""
    state = experiment.initial_state
    if isinstance(state, np.ndarray):
        return state, np.zeros((len(state), len(p)))
    symbols = ca.SX.sym("p", len(p))
    formula = state.function(symbols[[model.parameter_names.index(name) for name in state.names]])
    return _on_arrays(ca.Function("start", [symbols], [formula, ca.jacobian(formula, symbols)]))(p)


def _with_jacobians(function):
    t, x, u, p = function.sx_in()
    value = function(t, x, u, p)
    return _on_arrays(ca.Function("jacobians", [t, x, u, p], [value, ca.jacobian(value, x), ca.jacobian(value, p)]))


def _on_arrays(function):
    """`function` on NumPy memory: converting to and from DM would take most of the time."""
    symbols = function.mx_in()
    stacked = ca.MX.sym("stacked", function.nnz_in())
    parts = ca.vertsplit(stacked, np.cumsum([0] + [symbol.numel() for symbol in symbols]).tolist())
    dense = ca.Function("dense", [stacked], [ca.densify(result).T for result in function.call(parts)])
    buffer, evaluate = dense.buffer()
    given, results = np.empty(stacked.numel()), [np.empty(dense.size_out(i)[::-1]) for i in range(dense.n_out())]
    if given.size:
        buffer.set_arg(0, given.data)
    for index, result in enumerate(results):
        if result.size:
            buffer.set_res(index, result.data)

    def call(*arguments, alive=(dense, buffer)):
        np.concatenate(arguments, axis=None, out=given)
        evaluate()
        return [result.copy() for result in results]

    return call
