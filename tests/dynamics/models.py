"""Small models with every feature that the cart lacks."""

import casadi as ca
import numpy as np

from casadi_fim import Experiment, Model

FORCED_PARAMETERS = np.array([1.3, 0.4, 0.8])


def forced_oscillator(kind=ca.SX, vectors=False, sample_times=None):
    """Two inputs, explicit time, correlated noise; the outputs and the initial state depend on the parameters."""
    t = kind.sym("t")
    groups = {"x": 2, "u": 2, "p": 3}
    x, u, p = (kind.sym(g, n) if vectors else [kind.sym(f"{g}_{i}") for i in range(n)] for g, n in groups.items())
    model = Model(
        states=x,
        inputs=u,
        parameters=p,
        time=t,
        dynamics=[x[1] + u[1], u[0] * p[2] - p[0] ** 2 * ca.sin(x[0]) - p[1] * x[1] * (1 + ca.cos(t * p[0]) / 2)],
        outputs={"level": x[0] * p[2] + u[0] * p[1], "mixed": x[0] * x[1] + t * p[0] * p[1]},
        noise_covariance=[[0.04, 0.015], [0.015, 0.01]],
    )
    start = [p[2] ** 2 * p[0], 0.2]
    return model, Experiment(initial_state=start, duration=4.0, input=forcing, sample_times=sample_times)


def forcing(t):
    return [np.sin(2 * t), 0.3 * np.cos(t)]


def scalar_model(rate, output=None):
    """x' = rate(x, k), with no input."""
    x, k = ca.SX.sym("x"), ca.SX.sym("k")
    return Model(states=[x], parameters=[k], dynamics=[rate(x, k)], outputs=output and [output(x, k)])


def robertson():
    (a, b, c), k = ca.vertsplit(x := ca.SX.sym("x", 3)), ca.SX.sym("k", 3)
    flows = [k[0] * a, k[1] * b * c, k[2] * b**2]
    dynamics = [flows[1] - flows[0], flows[0] - flows[1] - flows[2], flows[2]]
    return Model(states=x, parameters=k, dynamics=dynamics, noise_covariance=[1e-4, 1e-12, 1e-4]), [0.04, 1e4, 3e7]
