"""Whether the error bars tell the truth: coverage, lost rank and profiles."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq
from scipy.signal import lfilter

import casadi_fim as cf
from tests.estimation import invented
from tests.estimation.linear import drop, falling, regressors
from tests.estimation.published import recording, symbols


def autoregressive(generator, shape, memory):
    white = generator.normal(size=shape)
    white[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], white, axis=0)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_coverage(memory):
    times, model, truth = np.linspace(0.01, 3, 300), falling(), np.array([-9.8, 2])
    generator, covered, warned, trials = np.random.default_rng(0), np.zeros(2), 0, 200
    for _ in range(trials):
        values = regressors(times)[:, :, :2] @ truth + 0.1 * autoregressive(generator, (300, 2), memory)
        fit = cf.estimate(model, truth, recording(times, values, [0, 0]), method="single_shooting", tolerance=0.01)
        for robust in (False, True):
            low, high = fit.confidence_intervals(robust=robust).T
            covered[int(robust)] += ((low < truth) & (truth < high)).mean() / trials
        warned += any("correlated" in warning for warning in fit.warnings)
    three_sigma = 3 * np.sqrt(0.95 * 0.05 / trials)
    assert covered[1] == pytest.approx(0.95, abs=three_sigma)
    if memory:
        assert covered[0] < 0.5 and warned == trials
    else:
        assert covered[0] == pytest.approx(0.95, abs=three_sigma) and warned <= 2


def test_robust_covariance_matches_the_exact_sandwich():
    """Noise that is correlated in time and between outputs, with gaps, in a long record."""
    times, mixing, generator = np.linspace(0.001, 3, 20_000), np.array([[1, 0], [-2, 0.5]]), np.random.default_rng(1)
    noise = autoregressive(generator, (len(times), 2), 0.8) @ mixing.T
    seen = generator.random(noise.shape) > 0.05
    rows = regressors(times)[:, :, :2] * seen[:, :, None]
    fit = cf.estimate(falling(), [1, 1], recording(times, np.where(seen, rows @ [-9.8, 2] + noise, np.nan), [0, 0]))
    ahead, behind = lfilter([1], [1, -0.8], rows, axis=0), lfilter([1], [1, -0.8], rows[::-1], axis=0)[::-1]
    middle = np.einsum("sip,ij,sjq->pq", rows, mixing @ mixing.T, ahead + behind - rows)
    inverse = np.linalg.inv(np.einsum("sip,siq->pq", rows, rows))
    assert_allclose(fit.robust_standard_errors, np.sqrt(np.diag(inverse @ middle @ inverse)), rtol=0.08)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_lost_combination_is_named_whatever_the_units(unit):
    x, a, b, level = symbols("x a b level")
    model = cf.Model(states=[x], parameters=[a, b, level], dynamics=[a * b / unit * (level - x)])
    case = invented.saturation()
    fit, reduced = cf.estimate(model, [1, unit, 100], case.run()), cf.estimate(case.model, [100, 1], case.run())
    assert fit.converged and fit.rank == 2
    assert "changing a by +1% and b by -1% together" in str(fit)
    assert np.isinf([fit.standard_errors[:2], fit.robust_standard_errors[:2]]).all()
    assert fit.standard_errors[2] == pytest.approx(reduced.standard_errors[0], rel=1e-5)
    assert fit.parameters[0] * fit.parameters[1] / unit == pytest.approx(reduced.parameters[1])
    assert np.array_equal(fit.confidence_intervals()[0], [-np.inf, np.inf])
    assert not np.isnan(fit.correlations).any()
    assert fit.profile("a")["a"].interval[1] == np.inf


def test_a_parameter_that_an_initial_state_can_replace_is_not_identifiable():
    x, rate, gain = symbols("x rate gain")
    model, times = (
        cf.Model(states=[x], parameters=[rate, gain], dynamics=[-rate * x], outputs=[gain * x]),
        np.arange(9.0),
    )
    values = 3 * np.exp(-0.3 * times) + np.random.default_rng(0).normal(0, 0.01, 9)
    fit = cf.estimate(model, [1, 1], recording(times, values, [1]), fit_initial_state=True)
    assert fit.converged and (fit.rank, fit.degrees_of_freedom) == (1, 7)
    assert np.isfinite(fit.standard_errors).tolist() == [True, False]
    assert "gain has no effect on the outputs, once the fitted initial states adjust" in str(fit)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_the_profile_of_a_linear_model_is_its_parabola(noise):
    fit = cf.estimate(falling(noise), [1, 1], drop(np.linspace(0.2, 2, 10)), fit_initial_state=True)
    for index, profile in enumerate(fit.profile(level=0.9).values()):
        value, error = fit.parameters[index], fit.standard_errors[index]
        assert profile.converged
        assert_allclose(profile.rise, ((profile.values - value) / error) ** 2, atol=1e-3)
        assert_allclose(profile.interval, fit.confidence_intervals(0.9)[index], atol=1e-3 * error)


def saturation_rise(rate, run, fit):
    """The profile in closed form: for a given rate the level is a linear regression."""
    shape, values = 1 - np.exp(-rate * run.times), run.measurements.ravel()
    squares = values @ values - (shape @ values) ** 2 / (shape @ shape)
    return (squares - fit.residual_sum_of_squares) / fit.noise_covariance.item()


def test_a_skewed_profile_against_its_closed_form():
    case = invented.saturation()
    case.noise = 30
    fit = cf.estimate(case.model, [100, 1], run := case.run())
    with ThreadPoolExecutor(2) as executor:
        profile = fit.profile(["rate"], executor=executor)["rate"]
    threshold, rate = stats.f.ppf(0.95, 1, 4), fit.parameters[1]
    ends = [brentq(lambda k: saturation_rise(k, run, fit) - threshold, rate, far) for far in (1e-3, 30)]
    assert_allclose(profile.interval, ends, rtol=1e-3)
    assert ends[1] - rate > 1.3 * (rate - ends[0])


def test_a_profile_is_open_toward_a_plateau_and_ends_at_a_bound():
    model, run = invented.saturation().model, recording(np.arange(1.0, 7), [92, 108, 95, 104, 91, 103], [0])
    for high in (np.inf, 20):
        fit = cf.estimate(model, [100, 1], run, bounds=(0, [np.inf, high]))
        profile = fit.profile("rate")["rate"]
        assert profile.converged and profile.interval[1] == high
        assert saturation_rise(profile.interval[0], run, fit) == pytest.approx(profile.threshold, rel=0.01)
