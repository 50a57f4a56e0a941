"""Models of many kinds, each with its true parameters, an experiment and a noise level."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

import casadi_fim as cf
from tests.estimation.published import symbols


@dataclass
class Case:
    model: cf.Model
    truth: np.ndarray
    experiment: cf.Experiment
    noise: float
    twins: tuple = ()  # Other parameters with the very same outputs.

    def clean(self):
        return cf.simulate(self.model, self.truth, self.experiment).output(self.experiment.sample_times)

    def run(self, seed=0):
        clean = self.clean()
        return cf.Recording(self.experiment, clean + self.noise * np.random.default_rng(seed).normal(size=clean.shape))


def case(model, truth, start, times, noise, input=None):
    experiment = cf.Experiment(initial_state=start, duration=times[-1], input=input, sample_times=times)
    return Case(model, np.array(truth, dtype=float), experiment, noise)


def saturation():
    y, top, rate = symbols("y top rate")
    model = cf.Model(states=[y], parameters=[top, rate], dynamics=[rate * (top - y)])
    return case(model, [210, 0.55], [0], np.array([1, 2, 3, 5, 7, 10.0]), 5)


def oscillator():
    x, v, k, c = symbols("x v k c")
    model = cf.Model(states=[x, v], parameters=[k, c], dynamics=[v, -k * x - c * v], outputs=[x])
    return case(model, [40, 0.1], [1, 0], np.linspace(0.05, 20, 400), 0.05)


def predator_prey():
    x, y, a, b, c, d = symbols("prey predator a b c d")
    model = cf.Model(states=[x, y], parameters=[a, b, c, d], dynamics=[a * x - b * x * y, d * x * y - c * y])
    return case(model, [1.5, 1, 3, 1], [1, 1], np.linspace(0.1, 15, 100), 0.1)


def neuron():
    v, w, a, b, c = symbols("v w a b c")
    rates = [c * (v - v**3 / 3 + w), -(v - a + b * w) / c]
    model = cf.Model(states=[v, w], parameters=[a, b, c], dynamics=rates, outputs=[v])
    return case(model, [0.2, 0.2, 3], [-1, 1], np.linspace(0.1, 40, 300), 0.1)


def robertson():
    a, b, c, k1, k2, k3 = symbols("a b c k1 k2 k3")
    rates = [-k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2]
    model = cf.Model(states=[a, b, c], parameters=[k1, k2, k3], dynamics=rates, outputs=[a, 3e4 * b, c])
    return case(model, [0.04, 3e7, 1e4], [1, 0, 0], np.logspace(-4, 4, 17), 0.01)


def bioreactor():
    cells, sugar, growth, half, gain = symbols("cells sugar growth half yield")
    uptake = growth * sugar / (half + sugar) * cells
    model = cf.Model(states=[cells, sugar], parameters=[growth, half, gain], dynamics=[uptake, -uptake / gain])
    return case(model, [0.4, 2, 0.5], [0.1, 10], np.linspace(2, 16, 8), 0.05)


def drug():
    gut, blood, absorption, clearance, volume = symbols("gut blood absorption clearance volume")
    rates = [-absorption * gut, absorption * gut - clearance / volume * blood]
    model = cf.Model(
        states=[gut, blood], parameters=[absorption, clearance, volume], dynamics=rates, outputs=[blood / volume]
    )
    dose = case(model, [1.5, 3, 35], [320, 0], np.array([0.25, 0.5, 1, 2, 4, 7, 12, 24]), 0.2)
    return replace(dose, twins=([3 / 35, 3, 3 / 1.5],))


def circuit():
    voltage, current, supply, r, inductance, capacitance = symbols("voltage current supply R L C")
    rates = [current / capacitance, (supply - r * current - voltage) / inductance]
    model = cf.Model(
        states=[voltage, current],
        inputs=[supply],
        parameters=[r, inductance, capacitance],
        dynamics=rates,
        outputs=[voltage, 1e3 * current],
    )
    return case(model, [200, 1e-3, 1e-9], [0, 0], np.linspace(2e-7, 3e-5, 150), 0.02, input=1.0)


def motor():
    speed, torque, inertia, viscous, dry = symbols("speed torque inertia viscous dry")
    rate = (torque - viscous * speed - dry * ca.tanh(speed)) / inertia
    model = cf.Model(states=[speed], inputs=[torque], parameters=[inertia, viscous, dry], dynamics=[rate])
    steps = cf.Signal([0, 1, 2, 3], [0.02, -0.03, 0.01, 0], "hold")
    return case(model, [1e-4, 2e-4, 4e-3], [0], np.linspace(0.02, 4, 200), 0.5, steps)


def epidemic():
    s, i, contact, recovery = symbols("s i contact recovery")
    rates = [-contact * s * i, contact * s * i - recovery * i]
    model = cf.Model(states=[s, i], parameters=[contact, recovery], dynamics=rates, outputs=[i])
    return case(model, [2.2e-3, 0.45], [762, 1], np.arange(1.0, 15), 8)


def lorenz(duration=5):
    x, y, z, sigma, rho, beta = symbols("x y z sigma rho beta")
    rates = [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]
    model = cf.Model(states=[x, y, z], parameters=[sigma, rho, beta], dynamics=rates)
    return case(model, [10, 28, 8 / 3], [-8, 7, 27], np.linspace(0.05, duration, 20 * duration), 0.5)
