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


@pytest.mark.parametrize("is_integrated", [False, True])
def test_the_end_of_a_flat_curved_valley_is_reached(is_integrated):
    """With a state, the last steps along the floor gain less than the integration's error could hide."""
    t, y, gain, shift, power = (ca.SX.sym(name) for name in ("t", "y", "gain", "shift", "power"))
    times, truth, generator = np.linspace(2, 8, 120), np.array([9000, 60, 1.3]), np.random.default_rng(0)
    states, output = [y] * is_integrated, gain * (shift + t) ** -power * (y if is_integrated else 1)
    model = cf.Model(
        states=states, dynamics=[0] * len(states), time=t, parameters=[gain, shift, power], outputs=[output]
    )

    def curve(p):
        return p[0] * (p[1] + times) ** -p[2]

    data = curve(truth) + generator.normal(0, 0.002, len(times))
    experiment = cf.Experiment(initial_state=[1] * len(states), duration=8, sample_times=times)
    best = least_squares(lambda p: curve(p) - data, truth, "cs", x_scale=truth, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    for guess in truth * generator.uniform(0.6, 1.4, (30 if is_integrated else 10, 3)):
        fit = cf.estimate(model, guess, cf.Recording(experiment, data), method="single_shooting")
        assert fit.message == "Converged." and (np.abs(fit.parameters - best) < 1e-3 * fit.standard_errors).all()


def test_a_rate_that_runs_off_is_named_and_not_followed():
    """Any finite uptake would lift the curve, and the data lie lower."""
    fit = cf.estimate(chain(), [3, 0.4], recording(np.exp(-0.5 * TIMES) * 0.99 + NOISE))
    assert fit.converged and "uptake runs off to infinity" in fit.warnings[0] and fit["uptake"] < 1e6
    limit = least_squares(lambda k: np.exp(-k * TIMES) - fit.recordings[0].measurements[:, 0], [0.5])
    assert fit["loss"] == pytest.approx(limit.x[0], abs=0.1 * fit.standard_errors["loss"])
    assert not cf.estimate(chain(), [1, 0.4], recording(response(8, 0.5) + NOISE)).warnings


def test_two_parameters_that_run_off_together():
    """A saturating rate, fitted to data that bend the other way: only its first slope is determined."""
    t, most, half = (ca.SX.sym(name) for name in ("t", "most", "half"))
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[most, half], outputs=[most * t / (half + t)])
    values = 0.1 * TIMES + 2e-4 * TIMES**2 + NOISE
    fit = cf.estimate(
        model, [1, 5], cf.Recording(cf.Experiment(initial_state=[], duration=8, sample_times=TIMES), values)
    )
    assert fit.converged and "most runs off" in str(fit) and "half runs off" in str(fit)
    assert fit["most"] / fit["half"] == pytest.approx(TIMES @ values / (TIMES @ TIMES), rel=1e-3)


def test_an_effect_that_fades_exponentially_is_named():
    t, rate = ca.SX.sym("t"), ca.SX.sym("rate")
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[rate], outputs=[1 - ca.exp(-rate * t)])
    run = cf.Recording(cf.Experiment(initial_state=[], duration=8, sample_times=TIMES), 1.02 + NOISE)
    assert "rate runs off to infinity" in str(cf.estimate(model, [1], run, method="single_shooting"))
