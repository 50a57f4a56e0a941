"""Fits to public data, against certified and independently computed answers."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import casadi_fim as cf
from tests.estimation import published


def fitted(problem, **changes):
    model, guess, recordings, options = problem
    fit = cf.estimate(model, **{"guess": guess, "recordings": recordings} | options | changes)
    assert fit.converged, fit.message
    return fit


@pytest.mark.parametrize("method", ["auto", "single_shooting", "multiple_shooting", "newton"])
@pytest.mark.parametrize("guess", [[500, 1e-4], [250, 5e-4]])
def test_misra1a_certified_values(shared_data, guess, method):
    fit = fitted(published.misra1a(shared_data), guess=guess, method=method)
    assert_allclose(fit.parameters, [2.3894212918e2, 5.5015643181e-4], rtol=1e-6)
    assert_allclose(fit.standard_errors, [2.7070075241, 7.2668688436e-6], rtol=1e-6)
    assert fit.residual_sum_of_squares == pytest.approx(1.2455138894e-1, rel=1e-6)
    assert np.sqrt(fit.noise_covariance.item()) == pytest.approx(1.0187876330e-1, rel=1e-6)
    assert fit.degrees_of_freedom == 12


@pytest.mark.parametrize("start", [0, 1])
def test_lanczos3_as_a_formula_is_limited_only_by_rounding(shared_data, start):
    path, (t, *b) = shared_data / "nist/Lanczos3.dat", published.symbols("t b1 b2 b3 b4 b5 b6")
    certified = np.loadtxt(path, skiprows=40, max_rows=6, usecols=(2, 3, 4, 5))
    values, times = np.loadtxt(path, skiprows=60).T
    output = sum(b[k] * ca.exp(-b[k + 1] * t) for k in (0, 2, 4))
    model = cf.Model(states=[], dynamics=[], time=t, parameters=b, outputs=[output])
    fit = cf.estimate(model, certified[:, start], published.recording(times, values, []))
    assert_allclose([fit.parameters, fit.standard_errors], certified[:, 2:].T, rtol=1e-6)


@pytest.mark.parametrize("guess", [1e-5, 1e-7, 0.0, 1e-2, 1.0])
def test_pinene(shared_data, guess):
    fit = fitted(published.pinene(shared_data), guess=[guess] * 5)
    assert_allclose(fit.parameters * 1e5, [5.92585, 2.96340, 2.04728, 27.4468, 3.99795], rtol=2.5e-6)
    assert fit.residual_sum_of_squares == pytest.approx(19.872167, abs=5e-7)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_methanol_ends_on_a_bound(shared_data, method):
    fit = fitted(published.methanol(shared_data), method=method)
    assert_allclose(fit.parameters, [1.775181, 2.167983, 1.857560, 1.802447, 0], atol=1e-6, rtol=0)
    assert fit.residual_sum_of_squares == pytest.approx(9.02229e-3, abs=5e-9)
    assert fit.on_bound == ("p5",)
    assert fit.intervals[4, 0] == 0
    assert "p5 is on its lower bound" in str(fit)


def exact_heater_squares(parameters, run):
    ua, ub, h, s = parameters
    system = np.array([[-h * (ua + ub), h * ub, 0.032 * h], [s * ub, -s * ub, 0], [0, 0, 0]])
    rise, squares = np.zeros(2), 0.0
    for start, end, measured in zip(run.times, run.times[1:], run.measurements[1:, 0], strict=False):
        rise = (expm(system * (end - start)) @ np.r_[rise, run.experiment.input(start)])[:2]
        squares += (run.measurements[0, 0] + rise[1] - measured) ** 2
    return squares


@pytest.mark.parametrize(
    ("name", "s", "expected", "squares"),
    [
        ("sine_test_5min_period", 5.8357556, [0.04167183, 0.01023318, 0.1631200], 60.832859),
        ("step_test", 1 / 0.1387, [0.04100505, 0.00909574, 0.1672879], 22.282215),
    ],
)
def test_tclab(shared_data, name, s, expected, squares):
    problem = published.tclab(shared_data, name, s)
    fit = fitted(problem)
    assert (np.abs(fit.parameters[:3] - expected) <= [1e-8, 1e-8, 1e-7]).all()
    assert fit.residual_sum_of_squares == pytest.approx(exact_heater_squares(fit.parameters, problem[2]), abs=5e-7)
    assert fit.residual_sum_of_squares == pytest.approx(squares, abs=5e-7)
    assert (fit.fixed, fit.parameters[3], fit.standard_errors[3]) == (("s",), s, 0)
    assert any("correlated" in warning for warning in fit.warnings)

    loose = fitted(problem, fixed=())
    np.testing.assert_allclose(loose.history[-2].parameters, loose.parameters, rtol=1e-4)  # No drift at the end.
    assert loose.rank == loose.information.rank == 3
    assert loose.residual_sum_of_squares == pytest.approx(fit.residual_sum_of_squares, rel=1e-7)
    assert np.isinf(loose.standard_errors[1:]).all()
    assert loose.standard_errors[0] == pytest.approx(fit.standard_errors[0], rel=1e-4)
    assert "Not identifiable: changing Ub by" in str(loose)


def test_double_pendulum_in_26_windows(shared_data):
    fit = fitted(published.double_pendulum(shared_data))
    expected, digit = [0.556246, 0.491349, 58.9159, 27.8224, 0.04691, 0.00123], [1e-6, 1e-6, 1e-4, 1e-4, 1e-5, 1e-5]
    assert (np.abs(fit.parameters - expected) <= np.array(digit) / 2).all()
    # The published 0.17436216 is rounded up from a half, as integrations at 1e-12 show.
    assert fit.residual_sum_of_squares == pytest.approx(0.174362155, abs=1e-9)
    assert fit.degrees_of_freedom == 2 * 6942 - 6 - 26 * 4
    # Against a jackknife: 26 fits that each leave one window out.
    assert_allclose(fit.robust_standard_errors / fit.standard_errors, [5.2, 5.1, 4.3, 5.2, 10.5, 9.8], rtol=0.3)


def test_the_authors_measured_run(shared_data):
    fit = fitted(published.cart(shared_data))
    assert_allclose(fit.parameters, [0.10635, 0.21215], atol=5e-6)
    assert fit.residual_sum_of_squares == pytest.approx(2930, abs=0.5)
    assert any("times the model's noise" in warning for warning in fit.warnings)
    # The weighed values lie outside the plain intervals, and inside the robust ones.
    weighed, (low, high) = np.array([0.110, 0.180]), fit.confidence_intervals(robust=True).T
    assert ((low < weighed) & (weighed < high)).all()
    assert fit.confidence_intervals(robust=False)[0, 1] < weighed[0]


@pytest.mark.parametrize("guess", [[1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]])
def test_lanczos3_certified_values(shared_data, guess):
    values, times = np.loadtxt(shared_data / "nist/Lanczos3.dat", skiprows=60).T
    x, b = ca.SX.sym("x", 3), ca.SX.sym("b", 6)
    model = cf.Model(states=x, parameters=b, dynamics=-b[1::2] * x, outputs=[ca.sum1(x)])
    fit = cf.estimate(model, guess, published.recording(times, values, b[::2]))
    pairs = fit.parameters.reshape(3, 2)
    certified = [[0.086816414977, 0.95498101505], [0.84400777463, 2.9515951832], [1.5825685901, 4.9863565084]]
    assert_allclose(pairs[np.argsort(pairs[:, 1])], certified, rtol=2e-6)
    assert fit.message == "Converged."
