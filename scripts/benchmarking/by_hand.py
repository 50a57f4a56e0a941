"""The equations that both baselines share, written as a CasADi user would, with none of the library's numerics."""

import casadi as ca
import numpy as np

from benchmarking.problems import Problem
from benchmarking.runs import NotApplicableError
from casadi_fim.numerics.values.arrays import Array


def extended_rates(problem: Problem) -> ca.Function:
    """(t, z, u) -> the rate of z = (x, psi), and the integrands: the running cost and a triangle of the information."""
    model = problem.model
    t, x, u, p = model.time, model.states, model.inputs, model.parameters
    f, y = model.dynamics(t, x, u, p), model.output(t, x, u, p)
    psi = ca.SX.sym("psi", x.numel(), p.numel())
    noise = np.eye(y.numel()) if model.noise_covariance is None else model.noise_covariance
    whitening = ca.sparsify(ca.DM(np.linalg.inv(np.linalg.cholesky(noise))))
    gamma = whitening @ (ca.jacobian(y, x) @ psi + ca.jacobian(y, p))
    rate = ca.vertcat(f, ca.vec(ca.jacobian(f, x) @ psi + ca.jacobian(f, p)))
    integrands = ca.vertcat(problem.running_cost, triangle(gamma.T @ gamma))
    results = ca.substitute([ca.densify(rate), ca.densify(integrands)], [p], [ca.SX(ca.DM(problem.parameters))])
    return ca.Function("rates", [t, ca.vertcat(x, ca.vec(psi)), u], results, {"cse": True})


def triangle(matrix: ca.SX) -> ca.SX:
    return ca.vertcat(*(matrix[j:, j] for j in range(matrix.size2())))


def log_cost(problem: Problem) -> ca.Function:
    """The integrals -> log J."""
    size = len(problem.parameters)
    running, lower = ca.SX.sym("running"), ca.SX.sym("information", ca.Sparsity.lower(size))
    matrix = ca.tril2symm(lower)
    if problem.criterion == "A":
        criterion = ca.sumsqr(ca.solve(ca.chol(matrix), ca.SX.eye(size)))
    elif size == 2:
        largest = ca.trace(matrix) / 2 + ca.hypot((matrix[0, 0] - matrix[1, 1]) / 2, matrix[0, 1])
        criterion = largest / ca.det(matrix)
    else:
        raise NotApplicableError("CasADi has no eigenvalues of a large matrix")
    integrals = ca.vertcat(running, *lower.nonzeros())
    return ca.Function("log_cost", [integrals], [ca.log(problem.information_weight * criterion + running)])


def extended_start(problem: Problem) -> Array:
    state = np.asarray(problem.experiment.initial_state)
    return np.pad(state, (0, len(state) * len(problem.parameters)))


def first_input(problem: Problem, times: Array) -> Array:
    assert problem.experiment.input is not None
    return problem.experiment.input(times)[:, 0]


def rk4_step(rates: ca.Function, h: float, kind: type[ca.SX] | type[ca.MX] = ca.SX) -> ca.Function:
    """(z, t, the input at both ends) -> the next z, and the step's share of the integrals."""
    z, t, left, right = kind.sym("z", rates.numel_in(1)), kind.sym("t"), kind.sym("left"), kind.sym("right")
    k1, q1 = rates(t, z, left)
    k2, q2 = rates(t + h / 2, z + h / 2 * k1, (left + right) / 2)
    k3, q3 = rates(t + h / 2, z + h / 2 * k2, (left + right) / 2)
    k4, q4 = rates(t + h, z + h * k3, right)
    results = [z + h / 6 * (k1 + 2 * (k2 + k3) + k4), h / 6 * (q1 + 2 * (q2 + q3) + q4)]
    return ca.Function("step", [z, t, left, right], results)
