"""Sensitivities of stiff models, and of those in which terms cancel."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from casadi_fim import Experiment, Model, information
from casadi_fim.numerics.engines.native import NativeEngine


@pytest.fixture
def steps(monkeypatch):
    """Those of each pass that the driver finishes."""
    counts, run = [], NativeEngine.run

    def counted(*arguments):
        outcome = run(*arguments)
        counts.append(outcome.steps)
        return outcome

    monkeypatch.setattr(NativeEngine, "run", counted)
    return counts


def test_a_ring_of_repressors_with_a_threshold_far_below_their_peaks(steps):
    x, m, p = ca.SX.sym("x", 3), ca.SX.sym("m", 3), ca.SX.sym("p", 4)
    threshold, power, fast, slow = ca.vertsplit(ca.exp(p))
    made = 6e-4 + 36 * threshold**power / (threshold**power + x[[2, 0, 1]] ** power)
    reporter = ca.SX.sym("reporter")
    states = ca.vertcat(x, m, reporter)
    rates = ca.vertcat(2.4e-3 * m - slow * x, made - 0.055 * m, made[1] - fast * reporter)
    values, start, times = np.log([1e-5, 1.5, 1700, 0.13]), [31, 8e-4, 990, 2.6, 1000, 19, 130], np.arange(1, 7) * 100.0

    plain = ca.integrator("plain", "cvodes", {"x": states, "p": p, "ode": rates}, 0, times, {"reltol": 1e-11})
    q = ca.MX.sym("q", 4)
    slopes = ca.Function("slopes", [q], [ca.jacobian(plain(x0=start, p=q)["xf"][:3, :], q)])(values).full()
    model = Model(states=states, parameters=p, dynamics=rates, outputs=x)
    found = information(model, values, Experiment(initial_state=start, duration=600, sample_times=times)).matrix
    assert_allclose(found, slopes.T @ slopes, rtol=1e-3, atol=1e-6 * found.max())
    assert sum(steps) < 10_000


@pytest.mark.parametrize("engine", ["native", "hidden", "interpreted"], indirect=True)
def test_fast_exchanges_and_a_parameter_that_cancels(engine, steps):
    def matrix(k, unit):
        out, back = 1e5 * k[0] * unit / unit, 3e4 * k[1]
        return [[-out, back, 0], [out, -back - k[2], 0.2], [0, k[2], -0.2]]

    x, p, times = ca.SX.sym("x", 3), ca.SX.sym("p", 4), np.linspace(0.1, 1, 5)
    model = Model(states=x, parameters=p, dynamics=ca.blockcat(matrix(p, 1 + ca.exp(p[3]) / 3)) @ x)
    values = np.array([1.3, 0.7, 2.0, 0.4])
    found = information(model, values, Experiment(initial_state=[1, 0, 0], duration=1, sample_times=times)).matrix

    def motion(k):
        return np.ravel([expm(np.array(matrix(k, 1)) * time)[:, 0] for time in times])

    slopes = np.array([(motion(values + step) - motion(values - step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    assert_allclose(found, slopes @ slopes.T, atol=1e-6)
    assert sum(steps) < 5000


def test_a_parameter_that_is_nearly_zero_is_not_taken_for_rounding():
    """The state barely moves, so only its sensitivity asks for short steps."""
    t, x, push = ca.SX.sym("t"), ca.SX.sym("x"), ca.SX.sym("push")
    model = Model(states=x, parameters=push, time=t, dynamics=push * ca.cos(20 * t))
    found = information(model, [1e-13], Experiment(initial_state=[1], duration=5, sample_times=[5])).matrix
    assert found.item() == pytest.approx((np.sin(100) / 20) ** 2, rel=1e-4)
