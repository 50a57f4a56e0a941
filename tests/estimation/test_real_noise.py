"""Robust errors, `noise="process"` and simulated noise, against exact covariances."""

import re

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, toeplitz
from scipy.signal import lfilter

import casadi_fim as cf
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.estimation.simulated_runs import SimulatedRuns
from casadi_fim.estimation.views import fitted_curves
from tests.estimation import published
from tests.estimation.linear import drop, falling
from tests.estimation.published import recording, symbols

x, v, a, k, c = symbols("x v a k c")
QUICK = {"method": "single_shooting", "tolerance": 0.01}
SPRING = cf.Model(states=[x, v], parameters=[k, c], dynamics=[v, -k * x - c * v], outputs=[x])


def share_held(fits, truth):
    low, high = np.array([fit.confidence_intervals(robust=True) for fit in fits]).transpose(2, 0, 1)
    return ((low < truth) & (truth < high)).mean()


def ring_down(generator, force=0.05):
    step, state, values = expm(np.array([[0, 1], [-9, -0.1]]) / 20), np.array([1.0, 0]), []
    for _ in range(400):
        values.append(state[0] + generator.normal(0, 0.01))
        state = step @ state + [0, generator.normal(0, force / np.sqrt(20))]
    return recording(np.arange(400) / 20, values, [1, 0])


def test_drift_under_white_noise():
    model, times = cf.Model(states=[x], parameters=[a, k], dynamics=[(a - x) / k]), np.arange(301.0)
    noise, fading = 0.01 * (toeplitz(0.97**times) + np.eye(301)), np.exp(-times / 50)
    draws = np.random.default_rng(0).normal(size=(25, 301)) @ np.linalg.cholesky(noise).T
    fits = [cf.estimate(model, [30, 50], recording(times, 30 * (1 - fading) + draw, [0]), **QUICK) for draw in draws]
    gain = np.linalg.pinv(np.c_[1 - fading, -30 * times * fading / 50**2])
    ratios = np.median([fit.robust_standard_errors for fit in fits], axis=0) / np.sqrt(np.diag(gain @ noise @ gain.T))
    assert share_held(fits, [30, 50]) > 0.85 and (ratios > 0.8).all() and (ratios < 1.8).all()
    assert sum("a drift in the sensor of x" in str(fit) for fit in fits) > 15


def step_fits(noises):
    model, times = cf.Model(states=[x], parameters=[a, k], dynamics=[(a - x) / k]), np.arange(1.0, 301)
    runs = (recording(times, 30 * (1 - np.exp(-times / 50)) + noise, [0]) for noise in noises)
    return [cf.estimate(model, [30, 50], run, **QUICK) for run in runs]


def test_noise_with_a_long_memory():
    """Of 1 / f and 1 / f^2. The benchmark has the runs for a close figure; these tell 85% from 60%."""
    generator = np.random.default_rng(0)
    flicker = np.fft.irfft(np.fft.rfft(generator.normal(size=(30, 4096)))[:, :2049] / np.sqrt(np.arange(1, 2050)))
    walk = 0.02 * generator.normal(size=(30, 300)).cumsum(axis=1) + generator.normal(0, 0.1, (30, 300))
    for noises in (flicker[:, :300], walk):
        assert np.mean([fit.intervals["a", 0] < 30 < fit.intervals["a", 1] for fit in step_fits(noises)]) > 0.75


@pytest.mark.parametrize("period", [7, 60])
def test_a_cycle_is_named_and_costs_only_its_own_error(period):
    times, generator = np.arange(1.0, 301), np.random.default_rng(0)
    fading, wave = np.exp(-times / 50), 0.2 * np.exp(2j * np.pi * times / period)
    fits = step_fits((wave * np.exp(2j * np.pi * generator.random((15, 1)))).real + generator.normal(0, 0.1, (15, 300)))
    gain = np.linalg.pinv(np.c_[1 - fading, -30 * times * fading / 50**2])
    exact = np.sqrt(0.01 * (gain**2).sum(axis=1) + np.abs(gain @ wave) ** 2 / 2)
    assert_allclose(np.median([fit.robust_standard_errors for fit in fits], axis=0), exact, rtol=0.15)
    assert float(re.search(r"a period of ([\d.]+)\.", str(fits[0]))[1]) == pytest.approx(period, rel=0.05)


def test_a_measured_curve_and_its_start_stay_within_the_worst_residual():
    """The heater has a small lag that the model lacks, which leaves the parameters far less certain than the curve."""
    wall, air, heater, u, b, d = symbols("wall air heater u b d")
    rates, common = [a * (air - wall) - b * (wall - 15), c * (wall - air)], {"inputs": [u], "parameters": [a, b, c, d]}
    lagging = [rates[0], rates[1] + d * (0.6 * u + 0.4 * heater), 4 * (u - heater)]
    rig = cf.Model(states=[wall, air, heater], dynamics=lagging, outputs=[air], **common)
    model = cf.Model(states=[wall, air], dynamics=[rates[0], rates[1] + d * u], outputs=[air], **common)
    times, steps, guess = np.arange(240) / 48, cf.Signal([0, 1, 3], [0, 1, 0], "hold"), [3, 0.35, 40, 130]
    values = cf.simulate(rig, guess, cf.Experiment(initial_state=[25, 25, 0], duration=5, input=steps)).output(times)
    values = values + np.random.default_rng(0).normal(0, 0.03, (240, 1))
    fit = cf.estimate(model, guess, recording(times, values, [25, 25], steps), fit_initial_state=True)
    worst, (curve,) = np.abs(fit.residuals[0]).max(), fitted_curves(fit, [0], 0.95)
    assert fit.robust_standard_errors["a"] > 5 * fit.standard_errors["a"]
    assert fit.initial_state_errors[0, "air"] < fit.robust_initial_state_errors[0, "air"] < worst
    assert 0.5 * worst < np.ptp(curve.confidence, axis=0).max() / 2 < 1.2 * worst


def test_a_random_force_is_seen_and_allowed_for():
    generator = np.random.default_rng(0)
    fits = [cf.estimate(SPRING, [9, 0.1], ring_down(generator), None, True, **QUICK) for _ in range(25)]
    ratios = np.median([fit.robust_standard_errors for fit in fits], axis=0) / np.std([f.parameters for f in fits], 0)
    assert share_held(fits, [9, 0.1]) > 0.85 and (ratios > 0.6).all() and (ratios < 1.6).all()
    assert 'noise="process"' in str(fits[0]) and "robust 95% from" in str(fits[0])
    assert f"{fits[0].confidence_intervals(robust=True)[0, 0]:.6g}" in str(fits[0])


@pytest.mark.parametrize("samples", [15, 100])
def test_proportional_noise(samples):
    model, times = cf.Model(states=[x], parameters=[a, k], dynamics=[-k * x]), np.linspace(0, 5, samples)
    draws = 10 * np.exp(-times) * np.random.default_rng(0).normal(1, 0.1, (40, samples))
    fits = [cf.estimate(model, [10, 1], recording(times, draw, [a]), **QUICK) for draw in draws]
    assert share_held(fits, [10, 1]) > 0.85
    assert sum("noise is uneven" in str(fit) for fit in fits) > 30
    assert sum("correlated" in str(fit) or "look like" in str(fit) for fit in fits) < 4


def test_under_white_noise_robust_errors_are_about_the_plain_ones():
    fits = [cf.estimate(falling(), [-9.8, 2], drop(np.linspace(0.1, 3, 40), seed), **QUICK) for seed in range(40)]
    assert 0.95 < np.mean([fit.robust_standard_errors / fit.standard_errors for fit in fits]) < 1.25
    assert sum(fit.recommended == "plain" for fit in fits) > 35


def test_recordings_that_disagree():
    runs = [drop(np.linspace(0.1, 1, 10), seed, truth=(-9.8 + np.sin(2 * seed), 2)) for seed in range(12)]
    fit = cf.estimate(falling(), [1, 2], runs, fixed="jerk")
    alone = [cf.estimate(falling(), [1, 2], run, fixed="jerk")["pull"] for run in runs]
    assert fit.robust_standard_errors["pull"] == pytest.approx(np.std(alone, ddof=1) / np.sqrt(12), rel=0.6)
    assert fit.recommended == "robust"


def test_process_noise_in_one_word():
    fit = cf.estimate(SPRING, [5, 1], ring_down(np.random.default_rng(1)), fit_initial_state=True, noise="process")
    assert fit.converged and fit.parameter_names == ("k", "c") and fit.rank == fit.information.rank == 2
    assert (np.abs(fit.parameters - [9, 0.1]) < 3 * fit.standard_errors).all()
    assert fit.process_noise["v"] == pytest.approx(0.05, rel=0.4)
    assert np.sqrt(fit.noise_covariance.item()) == pytest.approx(0.01, rel=0.15)
    assert_allclose(fit.information.covariance, fit.covariance, rtol=1e-5)
    assert_allclose(
        fit.profile("k")["k"].interval, fit.confidence_intervals(robust=False)[0], atol=0.5 * fit.standard_errors[0]
    )


def test_a_level_that_one_sample_measures_keeps_the_sensors_error():
    """The state starts at 0 exactly, and the sensor's noise is a third of the disturbance in one interval."""
    model = cf.Model(states=[x], parameters=[k, a], dynamics=[1 - k * x], outputs=[a + x])
    times, fading, generator = np.arange(200) / 10, np.exp(-0.05), np.random.default_rng(0)
    pushes = 2 * (1 - fading) + generator.normal(0, 0.01, (20, 200))
    draws = 4 + lfilter([0, 1], [1, -fading], pushes) + generator.normal(0, 0.003, (20, 200))
    fits = [cf.estimate(model, [0.5, 4], recording(times, draw, [0]), noise="process", **QUICK) for draw in draws]
    low, high = np.array([fit.intervals["a"] for fit in fits]).T
    assert ((low < 4) & (high > 4)).mean() >= 0.9 and (high - low > 2 * 0.003).all()
    assert any("cannot tell the noise of" in str(fit) for fit in fits)


@pytest.mark.parametrize("noise", [None, "process"])
def test_windows_of_a_real_heater_hold_the_whole_recordings_estimate(shared_data, noise):
    model, guess, run, options = published.tclab(shared_data)
    whole, fits = cf.estimate(model, guess, run, noise=noise, **options), []
    for rows in (slice(start, start + 300) for start in range(0, 601, 150)):
        times, values = run.times[rows] - run.times[rows][0], run.measurements[rows]
        window = recording(
            times, values, [values[0, 0]] * 2, cf.Signal(times, run.experiment.input(run.times[rows]), "hold")
        )
        fits.append(cf.estimate(model, whole.parameters, window, fit_initial_state=True, noise=noise, **options))
    low, high = np.array([fit.confidence_intervals(robust=True)[:3] for fit in fits]).transpose(2, 0, 1)
    assert ((low < whole.parameters[:3]) & (whole.parameters[:3] < high)).mean() >= 0.8


def test_simulated_runs_have_the_models_covariance():
    """x' = -x + w from 2, with a drift and proportional noise on x, and log noise on exp(x)."""
    noise = [cf.Noise(0.1, proportional=0.1, drift=0.3, drift_time=2), cf.Noise(0.2, log=True)]
    model = cf.Model(
        states=[x], parameters=[k], dynamics=[-k * x], outputs=[x, ca.exp(x)], noise=noise, process_noise=0.5
    )
    times = np.array([0.5, 1.0, 2.0])
    runs = SimulatedRuns(Setup(model, cf.Experiment(initial_state=[2], duration=2, sample_times=times)), np.ones(1))
    generator = np.random.default_rng(0)
    first, second = np.array([runs.draw(generator)[0].measurements for _ in range(500)]).transpose(2, 0, 1)
    apart, mean = np.abs(times[:, None] - times), 2 * np.exp(-times)
    state = 0.125 * (np.exp(-apart) - np.exp(-times[:, None] - times))
    white = np.diag(0.01 + 0.01 * (mean**2 + np.diag(state)))
    assert_allclose(np.cov(first.T), state + white + 0.09 * np.exp(-apart / 2), atol=0.04)
    assert_allclose(np.cov(np.log(second).T), state + 0.04 * np.eye(3), atol=0.03)
    assert_allclose([first.mean(axis=0), np.log(second).mean(axis=0)], [mean, mean], atol=0.07)


def test_windows_of_a_rig_with_a_term_that_the_model_lacks():
    """The spring stiffens, so each window has its own best k."""
    (u,), times, generator = symbols("u"), np.arange(2000) / 20, np.random.default_rng(0)
    rig = cf.Model(states=[x, v], inputs=[u], dynamics=[v, u - 9 * x - 0.3 * v - 2 * x**3], outputs=[x])
    model = cf.Model(states=[x, v], inputs=[u], parameters=[k, c], dynamics=[v, u - k * x - c * v], outputs=[x])
    push = generator.normal(size=200)
    experiment = cf.Experiment(initial_state=[0, 0], duration=100, input=cf.Signal(times[::10], push, "hold"))
    values = cf.simulate(rig, [], experiment).output(times) + generator.normal(0, 0.002, (2000, 1))
    windows = [
        recording(times[:200], part, [part[0, 0], 0], cf.Signal(times[:200:10], held, "hold"))
        for part, held in zip(np.split(values, 10), np.split(push, 10), strict=True)
    ]
    whole, *fits = (cf.estimate(model, [9, 0.3], runs, None, True, **QUICK) for runs in (windows, *windows))
    assert share_held(fits, whole.parameters) >= 0.8
    assert sum("a change in k" in str(fit) for fit in fits) > 5
