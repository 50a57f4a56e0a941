"""Small solved problems, shared by the tests of saving and of C export."""

import functools

import casadi as ca
import numpy as np

import casadi_fim as cf

X, U, P = ca.SX.sym("x", 3), ca.SX.sym("u", 2), ca.SX.sym("p", 2)
MODEL = cf.Model(
    states=X, inputs=U, parameters=P, dynamics=[X[1], U[0] - P[0] * ca.sin(X[0]), U[1] - P[1] * X[2] + X[0]]
)
PARAMETERS = [2.0, 0.5]
START = cf.Experiment(initial_state=[0.5, 0, P[1] ** 2], duration=2, input=[0.1, 0.2])


@functools.cache
def smooth_solution():
    return cf.optimize(MODEL, PARAMETERS, START, running_cost=ca.sumsqr(X) + ca.sumsqr(U))


@functools.cache
def stepwise_design():
    return cf.design(
        MODEL,
        PARAMETERS,
        START.with_sample_times([0.5, 1, 2]),
        criterion="D",
        scale="relative",
        prior=np.diag([0.1, 0.3]),
        hold=[0.5, 1, 1.5],
        input_bounds=(-1, 1),
        constraints=[X[1] <= 0.3],
        final_constraints=[X[1] == 0],
        integral_constraints=[ca.sumsqr(U) <= 3],
        starts=2,
    )
