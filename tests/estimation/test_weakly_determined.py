"""Problems whose data hardly determine some parameters, as is usual in biology."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import least_squares

import casadi_fim as cf

TIMES = np.linspace(0.25, 8, 40)
NOISE = np.random.default_rng(0).normal(0, 0.005, len(TIMES))


def chain(noise_covariance=None):
    first, second, uptake, loss = (ca.SX.sym(name) for name in ("first", "second", "uptake", "loss"))
    rates = [-uptake * first, uptake * first - loss * second]
    return cf.Model(
        states=[first, second],
        parameters=[uptake, loss],
        dynamics=rates,
        outputs=[second],
        noise_covariance=noise_covariance,
    )


def response(uptake, loss):
    return uptake * (np.exp(-loss * TIMES) - np.exp(-uptake * TIMES)) / (uptake - loss)


def recording(values):
    return cf.Recording(cf.Experiment(initial_state=[1, 0], duration=8, sample_times=TIMES), values)


def test_a_valley_whose_curvature_is_all_in_the_residuals():
    """The data would like the two rates complex. So they merge, and there their difference has no slope."""
    t, a, b = (ca.SX.sym(name) for name in "tab")
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[a, b], outputs=[ca.exp(-a * t) + ca.exp(-b * t)])
    values = 2 * np.exp(-0.5 * TIMES - 0.02 * TIMES**2)
    run = cf.Recording(cf.Experiment(initial_state=[], duration=8, sample_times=TIMES), values)
    fit = cf.estimate(model, [0.3, 1], run, (1e-3, 1e3), method="single_shooting", max_iterations=15)
    merged = least_squares(lambda k: 2 * np.exp(-k * TIMES) - values, [0.5], xtol=1e-14, ftol=1e-14)
    assert fit.converged and fit.cost == pytest.approx(merged.cost, rel=1e-7)


def test_a_rate_that_is_just_very_fast_starts_no_search():
    fit = cf.estimate(chain(0.005**2), [3e6, 0.4], recording(0.99 * np.exp(-0.5 * TIMES) + NOISE), (1e-5, 1e9))
    assert fit.converged and {step.stage for step in fit.history} <= {"single shooting", "refinement"}


def test_a_plateau_with_a_way_down_is_left():
    fit = cf.estimate(chain(), [3e6, 0.4], recording(response(4, 0.5) + NOISE), (1e-5, 1e9))
    assert fit.converged and (np.abs(fit.parameters - [4, 0.5]) < 4 * fit.standard_errors).all()
