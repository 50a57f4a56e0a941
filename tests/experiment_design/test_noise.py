"""Designs for noise that is not white and constant, against closed forms and eigenvalue problems."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import casadi_fim as cf
from tests.systems import symbols

x, u, a, b = symbols("x u a b")
TIMES = np.arange(1, 101) / 10


def test_one_sample_of_a_decay_under_mixed_noise():
    def variance(t):
        y, slope = 10 * np.exp(-t / 2), -10 * t * np.exp(-t / 2)
        white = 0.01 + 0.04 * y**2
        return 1 / (slope**2 / white + (0.08 * y * slope / white) ** 2 / 2)

    model = cf.Model(states=[x], parameters=[a], dynamics=[-a * x], noise={"x": cf.Noise(0.1, proportional=0.2)})
    best = cf.design(model, [0.5], cf.Experiment(initial_state=[10], duration=20, sample_times=cf.Free([2])))
    expected = minimize_scalar(variance, bounds=(1, 10), method="bounded")
    assert best.cost == pytest.approx(expected.fun, rel=1e-5) and 1 / best.cost == pytest.approx(493.43235, rel=1e-5)


def lag(parameters, intensity):
    rate = b * u - (a if len(parameters) == 2 else 1) * x
    noise = {
        "noise": {"x": cf.Noise(0.1, drift=0.3, drift_time=5)},
        "process_noise": {"x": intensity**0.5} if intensity else None,
    }
    model = cf.Model(states=[x], inputs=[u], parameters=parameters, dynamics=[rate], **noise)
    start = cf.Experiment(initial_state=[0], duration=10, input=lambda t: 0.4 * np.sin(t), sample_times=TIMES)
    best = cf.design(
        model, [1] * len(parameters), start, criterion="D", hold=TIMES - 0.1, integral_constraints=[u**2 <= 1]
    )
    assert best.converged and ("linearised" in best.message) == bool(intensity)
    return np.linalg.det(best.information.matrix)


@pytest.mark.parametrize("intensity", [0, 0.01])
def test_a_gain_under_drift_is_best_learnt_from_an_eigenvector(intensity):
    apart, sooner = np.abs(TIMES[:, None] - TIMES), np.minimum(TIMES[:, None], TIMES)
    covariance = 0.01 * np.eye(100) + 0.09 * np.exp(-apart / 5) - intensity / 2 * np.exp(-apart) * np.expm1(-2 * sooner)
    response = np.tril(np.exp(-apart)) * -np.expm1(-0.1)
    expected = np.linalg.eigvalsh(response.T @ np.linalg.solve(covariance, response))[-1] / 0.1
    assert lag([b], intensity) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("intensity", "expected"), [(0, 4.245228), (0.01, 3.905022)])
def test_a_lag_and_a_gain_under_drift(intensity, expected):
    """The optima are global, by the equivalence theorem on the dense covariance."""
    assert np.log(lag([a, b], intensity)) == pytest.approx(expected, abs=1e-4)


def test_a_drift_with_no_white_part():
    model = cf.Model(
        states=[x], inputs=[u], parameters=[b], dynamics=[b * u], noise={"x": cf.Noise(drift=1, drift_time=0.5)}
    )
    best = cf.design(
        model, [1], cf.Experiment(initial_state=[0], duration=1, input=1), integral_constraints=[u**2 <= 1]
    )
    swing = brentq(lambda w: w * np.tan(w) - 2, 0.1, 1.5)
    assert 1 / best.cost == pytest.approx((1 + 4 / swing**2) / 4, rel=1e-4)
