"""Small systems for the tests of control and design, each with its symbols as attributes."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

import casadi_fim as cf


def symbols(names):
    return [ca.SX.sym(name) for name in names.split()]


def double_integrator():
    x, v, u = symbols("x v u")
    return SimpleNamespace(x=x, v=v, u=u, model=cf.Model(states=[x, v], inputs=[u], dynamics=[v, u]))


def gain_only():
    """x' = p u, for which the information is the integral of (integral of u)^2."""
    x, u, p, t = symbols("x u p t")
    model = cf.Model(states=[x], inputs=[u], parameters=[p], dynamics=[p * u], time=t)
    return SimpleNamespace(x=x, u=u, t=t, model=model, start=cf.Experiment(initial_state=[0], duration=1, input=1.0))


def pendulum():
    angle, rate, torque, k, c, t = symbols("angle rate torque k c t")
    model = cf.Model(
        states=[angle, rate],
        inputs=[torque],
        parameters=[k, c],
        dynamics=[rate, torque - k * ca.sin(angle) - c * rate],
        outputs={"angle": angle},
        noise_covariance=1e-4,
        time=t,
    )
    start = cf.Experiment(initial_state=[0, 0], duration=5.0, input=lambda t: 0.1 * np.sin(t))
    return SimpleNamespace(angle=angle, rate=rate, torque=torque, k=k, c=c, t=t, model=model, start=start, p=[9.0, 0.2])


def lotka_volterra():
    """S. Sager's fishing problem."""
    prey, predators, u, p1, p2 = symbols("prey predators u p1 p2")
    dynamics = [prey * (1 - p1 * predators - 0.4 * u), predators * (-1 + p2 * prey - 0.2 * u)]
    model = cf.Model(states=[prey, predators], inputs=[u], parameters=[p1, p2], dynamics=dynamics)
    return SimpleNamespace(model=model, start=cf.Experiment(initial_state=[0.5, 0.7], duration=12, input=0), p=[1, 1])


def reactor():
    """Pyomo.DoE's example."""
    a, b, temperature, *p = symbols("A B T A1 A2 E1 E2")
    k1, k2 = (p[i] * ca.exp(-1000 * p[i + 2] / (8.314 * temperature)) for i in (0, 1))
    model = cf.Model(
        states=[a, b],
        inputs=[temperature],
        parameters=p,
        dynamics=[-k1 * a, k1 * a - k2 * b],
        outputs=[a, b, 5 - a - b],
        noise_covariance=1e-4,
    )
    steps = cf.Signal([0, 0.125], [500, 300], "hold")
    start = cf.Experiment(initial_state=[5, 0], duration=1, input=steps, sample_times=np.arange(9) / 8)
    return SimpleNamespace(model=model, start=start, p=np.array([84.79, 371.72, 7.78, 15.05]))


def dense(duration):
    return np.linspace(0, duration, 20_001)
