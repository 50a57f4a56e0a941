"""No feature of the model's time dependence or of the input is stepped over."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.special import beta, i0e

from casadi_fim import Experiment, Model, Signal, information, simulate
from casadi_fim.dynamics.sensitivity import extend

t, x, u, centre, width = map(ca.SX.sym, ["t", "x", "u", "centre", "width"])
z = (t - centre) / width
WIDTH, QUIET = 1e-4, Experiment(initial_state=[0], duration=10, settings={"width": 1e-4}, sample_times=[10])
PULSES = {  # With their areas, in widths.
    "Gaussian": (ca.exp(-(z**2)), np.sqrt(np.pi)),
    "two humps": (z**2 * ca.exp(-(z**2)), np.sqrt(np.pi) / 2),
    "two tanh": (ca.tanh(z + 3) - ca.tanh(z - 3), 12),
    "two erf": (ca.erf(z + 1) - ca.erf(z - 1), 4),
    "rational": (1 / (1 + z**2) ** 4, 5 * np.pi / 16),
    "Laplace": (ca.exp(-ca.fabs(z)), 2),
    "triangle": (ca.fmax(0, 1 - ca.fabs(z)), 1),
    "box": (z**2 < 1, 2),
    "onset": (ca.if_else(z > 0, z * ca.exp(-z), 0), 1),
    "cut off": (ca.if_else(z < 0, ca.exp(z), 0), 1),
    "repeated": (ca.exp(-(((ca.fmod(t, 2) - centre / 7) / width) ** 2)), 5 * np.sqrt(np.pi)),
    "periodic": (ca.exp((ca.cos(np.pi * (t - centre)) - 1) / width), 10 * i0e(1 / WIDTH) / WIDTH),
    "power of a wave": (ca.sin(np.pi * (t - centre) / 10) ** 200_000, 10 / np.pi * beta(0.5, 100_000.5) / WIDTH),
    "width from a state": (ca.exp(-(((t - centre) / (width + 1e-30 * x)) ** 2)), np.sqrt(np.pi)),
}


def pulsed(pulse):
    return Model(states=x, parameters=centre, settings=width, time=t, dynamics=pulse / width)


@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_is_found_wherever_the_parameters_put_it(engine, name):
    pulse, area = PULSES[name]
    model = pulsed(pulse)
    for time in (3.217, 7.77):
        assert simulate(model, [time], QUIET).state(10).item() == pytest.approx(area, rel=1e-6)


def test_the_information_of_a_pulses_time(engine):
    model = pulsed(PULSES["Gaussian"][0] - width * x)
    exact = np.sqrt(np.pi) * np.exp(3.217 - 10)
    assert information(model, [3.217], QUIET).matrix.item() == pytest.approx(exact**2, rel=1e-3)


def test_a_spike_in_a_table_of_time(engine):
    time, state = ca.MX.sym("t"), ca.MX.sym("x")
    table = ca.interpolant("table", "linear", [[0, 6.1, 6.101, 6.102, 10]], [0, 0, 1000, 0, 0])
    model = Model(states=state, time=time, dynamics=table(time))
    assert simulate(model, [], Experiment(initial_state=[0], duration=10)).state(10).item() == pytest.approx(1, 1e-6)


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_a_spike_in_a_spline(engine, gap):
    beside = gap * 2.0 ** np.arange(np.log2(1 / gap))
    times = np.r_[0, 6.1 - beside[::-1], 6.1, 6.1 + beside, 10]
    values = (times == 6.1) / gap
    experiment = Experiment(initial_state=[0], duration=10, input=Signal(times, values, "cubic"))
    motion = simulate(Model(states=x, inputs=u, dynamics=u), [], experiment)
    assert_allclose(motion.state(times)[:, 0], CubicSpline(times, values).antiderivative()(times), atol=1e-7)


def test_waves_and_decays_are_not_searched():
    model = pulsed(ca.sin(centre * t + 1) * ca.exp(-width * t) - t * x + (t > centre))
    assert extend(model, 1).kernel.landmarks is None


def test_a_brief_pulse_in_a_python_function():
    experiment = Experiment(initial_state=[0], duration=72, input=lambda t: 200 if 12.3 < t < 12.305 else 0)
    assert simulate(Model(states=x, inputs=u, dynamics=u), [], experiment).state(72).item() == pytest.approx(1, 1e-6)
