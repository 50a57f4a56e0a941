"""Problems on public data, as (model, guess, recordings, options)."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim.examples import CartPendulum


def symbols(names):
    return [ca.SX.sym(name) for name in names.split()]


def recording(times, measurements, initial_state, input=None):
    experiment = cf.Experiment(initial_state=initial_state, duration=times[-1], input=input, sample_times=times)
    return cf.Recording(experiment, measurements)


def table(path):
    return np.array([line.split(",") for line in path.read_text().split()[1:]], dtype=float)


def misra1a(data):
    y, b1, b2 = symbols("y b1 b2")
    volume, pressure = np.loadtxt(data / "nist/Misra1a.dat", skiprows=60).T
    model = cf.Model(states=[y], parameters=[b1, b2], dynamics=[b2 * (b1 - y)])
    return model, [500, 1e-4], recording(pressure, volume, [0]), {}


def pinene(data):
    y, p, rows = symbols("y1 y2 y3 y4 y5"), symbols("p1 p2 p3 p4 p5"), table(data / "kinetics/pinene.csv")
    exchange = p[3] * y[2] - p[4] * y[4]
    rates = [-(p[0] + p[1]) * y[0], p[0] * y[0], p[1] * y[0] - p[2] * y[2] - exchange, p[2] * y[2], exchange]
    model = cf.Model(states=y, parameters=p, dynamics=rates)
    return model, [1e-5] * 5, recording(rows[:, 0], rows[:, 1:], [100, 0, 0, 0, 0]), {"bounds": (0, None)}


def methanol(data):
    y1, y2, _ = y = symbols("y1 y2 y3")
    p1, p2, p3, p4, p5 = p = symbols("p1 p2 p3 p4 p5")
    w, rows = p1 * y1 / ((p2 + p5) * y1 + y2), table(data / "kinetics/methanol.csv")
    rates = [w * y2 - (2 * p2 + p3 + p4) * y1, w * (p2 * y1 - y2) + p3 * y1, w * (y2 + p5 * y1) + p4 * y1]
    model = cf.Model(states=y, parameters=p, dynamics=rates)
    return model, [1] * 5, recording(rows[:, 0], rows[:, 1:], [1, 0, 0]), {"bounds": (0, None)}


def tclab(data, name="sine_test_5min_period", s_value=5.8357556):
    heater, sensor, power, ua, ub, h, s = symbols("H S Q1 Ua Ub h s")
    times, measured, _, heating, _ = table(data / f"tclab/tclab_{name}.csv").T
    ambient = measured[0]
    rates = [h * (ua * (ambient - heater) + ub * (sensor - heater) + 0.032 * power), s * ub * (heater - sensor)]
    model = cf.Model(
        states=[heater, sensor], inputs=[power], parameters=[ua, ub, h, s], dynamics=rates, outputs=[sensor]
    )
    run = recording(times, measured, [ambient, ambient], cf.Signal(times, heating, "hold"))
    return model, [0.0535, 0.0148, 0.1447, s_value], run, {"fixed": ["s"]}


def double_pendulum(data):
    a, b, da, db = states = symbols("a b da db")
    inertia, h, g1, g2, k1, k2 = parameters = symbols("J h G1 G2 k1 k2")
    c, s = h * ca.cos(a - b), h * ca.sin(a - b)
    first = g1 * ca.sin(a) - s * db**2 - k1 * da + k2 * (db - da)
    second = g2 * ca.sin(b) + s * da**2 - k2 * (db - da)
    swing = [(inertia * first - c * second) / (inertia - c**2), (second - c * first) / (inertia - c**2)]
    model = cf.Model(states=states, parameters=parameters, dynamics=[da, db, *swing], outputs=[a, b])
    windows = table(data / "double_pendulum/free_swing_100hz.csv")[:6942].reshape(26, 267, 5)
    runs = [recording(rows[:, 0] - rows[0, 0], rows[:, 1:3], rows[0, 1:]) for rows in windows]
    return model, [0.55, 0.5, 58, 28, 0.03, 0.003], runs, {"fit_initial_state": True}


def cart(data):
    example, rows = CartPendulum(), table(data / "paper/measured_run.csv")
    push = cf.Signal(*table(data / "paper/published_input.csv").T)
    return example.model, example.parameters, recording(rows[:, 0], rows[:, 1:], np.zeros(6), push), {}
