"""The likelihood of each kind of noise, against dense formulas and SciPy's minimisers."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize

import casadi_fim as cf
from casadi_fim.estimation.likelihood.arguments import checked_problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from tests.estimation.published import recording, symbols

x, v, a, k, size, share = symbols("x v a k size share")
TIMES = np.r_[0.2, np.linspace(0.2, 5, 25)]  # The first is repeated.
CLEAN = 10 * np.exp(-0.7 * TIMES)
ERRORS = np.random.default_rng(0).normal(size=len(TIMES))


def decay(noise=None, *sizes):
    return cf.Model(states=[x], parameters=[a, k, *sizes], dynamics=[-k * x], noise=noise)


def run(values, **options):
    return cf.Recording(cf.Experiment(initial_state=[a], duration=5, sample_times=TIMES), values, **options)


def curve(p):
    return p[0] * np.exp(-p[1] * TIMES)


def assert_likeliest(fit, log_likelihood, start=None):
    """`start` adds the noise that the fit estimates but does not list."""
    start = np.r_[fit.parameters, [] if start is None else start] * 1.02
    best = minimize(lambda p: -log_likelihood(p), start, method="Nelder-Mead", tol=1e-11, options={"maxfev": 20_000})
    assert fit.converged, fit.message
    assert_allclose(fit.parameters, best.x[: len(fit.parameters)], rtol=1e-5, atol=1e-6)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton"])
def test_constant_and_proportional_noise_are_fitted(method):
    model, values = decay(cf.Noise(size, proportional=share), size, share), CLEAN + np.hypot(0.1, 0.1 * CLEAN) * ERRORS
    fit = cf.estimate(model, [5, 1.5, 1, 0.02], run(values), method=method)
    assert_likeliest(fit, lambda p: stats.norm.logpdf(values, curve(p), np.hypot(p[2], p[3] * curve(p))).sum())
    expected = cf.information(model, fit.parameters, fit.recordings[0].experiment)
    assert_allclose(fit.standard_errors, expected.standard_errors, rtol=1e-4)


def test_proportional_noise_of_a_given_size_is_known():
    fit = cf.estimate(decay(cf.Noise(proportional=0.1)), [5, 1], run(CLEAN * (1 + 0.1 * ERRORS)))
    assert fit.noise == "known"
    assert_allclose(np.diff(fit.confidence_intervals()).ravel(), 2 * stats.norm.ppf(0.975) * fit.standard_errors)


def test_a_noise_that_the_data_do_not_show_ends_at_zero():
    values = CLEAN * (1 + 0.1 * ERRORS * np.linspace(1, 0.2, len(TIMES)))
    fit = cf.estimate(decay(cf.Noise(size, proportional=share), size, share), [5, 1, 0.1, 0.1], run(values))
    alone = cf.estimate(decay(cf.Noise(proportional=share), share), [5, 1, 0.1], run(values))
    assert fit.converged and abs(fit["size"]) < 1e-5 and len(fit.history) < 40
    assert fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-6)
    with pytest.raises(cf.FimError, match="guess of size is 0"):
        cf.estimate(fit.model, [5, 1, 0, 0.1], run(values))


def test_a_drift_that_the_data_do_not_show_keeps_a_positive_time():
    model = decay(cf.Noise(0.1, drift=size, drift_time=share), size, share)
    fit = cf.estimate(model, [5, 1, 0.1, 1], run(CLEAN + 0.05 * (-1.0) ** np.arange(len(TIMES))))
    assert fit["share"] > 0 and 0 <= fit["size"] < 1e-3


def test_a_noise_on_a_logarithmic_scale_can_cross_zero():
    values = CLEAN + 0.1 * ERRORS
    fit = cf.estimate(decay(ca.exp(size), size), [5, 1, 1], run(values))
    assert_likeliest(fit, lambda p: stats.norm.logpdf(values, curve(p), np.exp(p[2])).sum())


def test_a_fitted_deviation_gives_the_intervals_of_a_pooled_one():
    values = CLEAN + 0.1 * ERRORS
    fitted, pooled = cf.estimate(decay(size, size), [5, 1, 1], run(values)), cf.estimate(decay(), [5, 1], run(values))
    assert_allclose(fitted.confidence_intervals()[:2], pooled.confidence_intervals(), rtol=1e-6)
    assert fitted.log_likelihood == pytest.approx(pooled.log_likelihood)


def test_log_noise_counts_the_change_of_variable():
    values = CLEAN * np.exp(0.2 * ERRORS)
    fit = cf.estimate(model := decay(cf.Noise(0.2, log=True)), [5, 1], run(values))
    assert_likeliest(fit, lambda p: stats.lognorm.logpdf(values, 0.2, scale=curve(p)).sum())
    assert_allclose(fit.predictions[0][:, 0], curve(fit.parameters), rtol=1e-7)
    with pytest.raises(cf.FimError, match=r"has 0 for x in row 0.*detection_limit"):
        cf.estimate(model, [5, 1], run(np.r_[0, values[1:]]))


def test_a_deviation_for_each_sample_replaces_the_models():
    own = np.where(np.arange(len(TIMES)) % 3, np.linspace(0.5, 0.1, len(TIMES)), np.nan)
    sizes = np.nan_to_num(own, nan=0.05)
    values = CLEAN + sizes * ERRORS
    for model, given in ((decay(0.05), own), (decay(), sizes)):
        fit = cf.estimate(model, [5, 1], run(values, deviations=given))
        assert_likeliest(fit, lambda p: stats.norm.logpdf(values, curve(p), sizes).sum())
        assert fit.noise == "known"
    with pytest.raises(cf.FimError, match="Some measurements have deviations"):
        cf.estimate(decay(), [5, 1], run(values, deviations=own))


@pytest.mark.parametrize("proportional", [False, True])
def test_values_under_a_detection_limit(proportional):
    values = CLEAN + 0.3 * ERRORS
    under = values <= 1

    def log_likelihood(p):
        spread = np.hypot(0.2, p[2] * curve(p)) if proportional else p[2]
        return np.where(
            under, stats.norm.logcdf(1, curve(p), spread), stats.norm.logpdf(values, curve(p), spread)
        ).sum()

    model = decay(cf.Noise(0.2, proportional=share), share) if proportional else decay()
    fit = cf.estimate(model, [5, 1, 0.1][: 2 + proportional], run(values * ~under, detection_limit=1))
    assert under.sum() > 5
    assert_likeliest(fit, log_likelihood, None if proportional else [0.3])


def huber_density(r):
    grid = np.linspace(-40, 40, 800_001)
    inside, everywhere = (np.where(abs(z) < 1.345, z**2 / 2, 1.345 * (abs(z) - 1.345 / 2)) for z in (r, grid))
    return -inside - np.log(np.exp(-everywhere).sum() * 1e-4)


def test_outliers_are_named_and_resisted():
    values = CLEAN + 0.05 * ERRORS + 2.0 * np.isin(np.arange(len(TIMES)), [7, 20])
    plain, huber, student = (cf.estimate(decay(), [5, 1], run(values), loss=n) for n in ("squares", "huber", "student"))
    assert sorted(plain.outliers) == sorted(huber.outliers) == [(0, 7, 0), (0, 20, 0)]
    assert "x at t = 1.4 (row 7)" in str(plain) and 'loss="huber"' in str(plain)
    assert_likeliest(student, lambda p: stats.t.logpdf(values, 4, curve(p), p[2]).sum(), [0.05])
    mass = huber_density(np.zeros(1)).item()

    def log_likelihood(p):
        r = abs(values - curve(p)) / p[2]
        return (mass - np.log(p[2]) - np.where(r < 1.345, r**2 / 2, 1.345 * (r - 1.345 / 2))).sum()

    assert_likeliest(huber, log_likelihood, [0.2])
    assert abs(student["k"] - 0.7) < 3 * student.standard_errors["k"] < abs(plain["k"] - 0.7)


def test_a_variance_for_each_output_reaches_the_likelihoods_maximum():
    """Neither output fits, so the weights decide the estimate."""
    model = cf.Model(states=[x], parameters=[a, k], dynamics=[-k * x], outputs=[x, 100 * x])
    values = np.c_[CLEAN + 0.3 * ERRORS, 110 * CLEAN**0.95 + 20 * ERRORS[::-1]]
    values[6:, 1] = np.nan

    def log_likelihood(p):
        errors = (values - np.outer(curve(p), [1, 100])).T
        return sum(np.nansum(stats.norm.logpdf(e, 0, np.sqrt(np.nanmean(e**2)))) for e in errors)

    assert_likeliest(cf.estimate(model, [5, 1], run(values), noise="per_output"), log_likelihood)


def spring_density(p, values, times, start, white, drift=0.0, dose=None):
    """Of x'' = -k x - 0.3 x' + w, measured as (x, v) with a drift on x, by the dense Gaussian formula."""
    system, stacked = np.array([[0, 1], [-p[0], -0.3]]), np.zeros((len(times), 2, len(times), 2))
    means = np.array([expm(system * t) @ start for t in times])
    if dose is not None:
        means += [expm(system * (t - dose)) @ [0, p[0]] * (t > dose) for t in times]
    for i, t in enumerate(times):
        blocks = expm(np.block([[-system, np.diag([0, p[1] ** 2])], [np.zeros((2, 2)), system.T]]) * t)
        for j in range(i, len(times)):
            stacked[j, :, i] = expm(system * (times[j] - t)) @ blocks[2:, 2:].T @ blocks[:2, 2:]
            stacked[i, :, j] = stacked[j, :, i].T
    stacked[:, 0, :, 0] += drift**2 * np.exp(-abs(times[:, None] - times) / 2)
    covariance, seen = (
        stacked.reshape(values.size, -1) + np.kron(np.eye(len(times)), white),
        np.isfinite(values).ravel(),
    )
    return stats.multivariate_normal.logpdf(values.ravel()[seen], means.ravel()[seen], covariance[np.ix_(seen, seen)])


SPRING_TIMES = np.array([0, 0.4, 1, 1, 1.5, 2.2, 3, 3.5])
SPRING_VALUES = np.c_[np.cos(2 * SPRING_TIMES), -np.sin(2 * SPRING_TIMES)]
SPRING_VALUES[[2, 5, 5], [1, 0, 1]] = np.nan


def spring(**noise):
    return cf.Model(
        states=[x, v], parameters=[k, size], dynamics=[v, -k * x - 0.3 * v], process_noise={"v": size}, **noise
    )


def test_the_filter_is_the_dense_formula_with_drift_a_dose_and_gaps():
    model = spring(noise=[cf.Noise(0.1, drift=0.2, drift_time=2), 0.3])
    experiment = cf.Experiment(initial_state=[1, 0], duration=4, sample_times=SPRING_TIMES, doses=[cf.Dose(1, "v", k)])
    measured = cf.Recording(experiment, SPRING_VALUES)

    def log_likelihood(p):
        return spring_density(p, SPRING_VALUES, SPRING_TIMES, [1, 0], np.diag([0.01, 0.09]), drift=0.2, dose=1)

    assert cf.validate(model, [4, 0.5], measured).log_likelihood == pytest.approx(log_likelihood([4, 0.5]), abs=1e-6)
    assert_likeliest(cf.estimate(model, [3, 1], measured), log_likelihood)


def test_the_filter_with_correlated_sensors_and_a_fitted_start():
    white = np.array([[0.01, 0.012], [0.012, 0.04]])
    fit = cf.estimate(
        spring(noise_covariance=white), [3, 1], recording(SPRING_TIMES, SPRING_VALUES, [1, 0]), None, True
    )
    assert_likeliest(fit, lambda p: spring_density(p, SPRING_VALUES, SPRING_TIMES, p[2:], white), fit.initial_states[0])


def test_the_filters_gradient_is_exact_across_a_switch():
    rate, noise = ca.if_else(x < 1, a, k * x), cf.Noise(0.05, proportional=0.05)
    model = cf.Model(states=[x], parameters=[a, k, size], dynamics=[rate], noise=noise, process_noise=size)
    measured = recording(np.array([0.3, 0.6, 1.5, 2]), [0.35, 0.55, 1.2, 1.3], [0])
    shooting, at = Shooting(checked_problem(model, [1, 0.3, 0.1], measured)), np.array([1, 0.3, 0.1])
    rises = [np.subtract(*(shooting.evaluate(at + s * d, 1e-12).objective for s in (1, -1))) for d in 1e-4 * np.eye(3)]
    assert_allclose(shooting.evaluate(at, 1e-12).gradient, np.array(rises) / 4e-4, rtol=1e-4)


def test_a_detection_limit_under_a_filter_is_refused():
    experiment = cf.Experiment(initial_state=[1, 0], duration=4, sample_times=SPRING_TIMES)
    with pytest.raises(cf.FimError, match="cannot be combined with drift, process noise"):
        cf.estimate(spring(noise=0.1), [3, 1], cf.Recording(experiment, SPRING_VALUES, detection_limit=0))


def test_a_noise_that_vanishes_at_a_sample_is_named():
    model = cf.Model(states=[x], parameters=[a], dynamics=[a], noise=cf.Noise(proportional=0.1))
    with pytest.raises(cf.FimError, match="noise of x is zero or not finite at t = 0"):
        cf.validate(model, [1], recording(np.arange(3.0), [0, 1, 2], [0]))
    assert cf.estimate(model, [1], recording(np.arange(3.0), [np.nan, 1, 2], [0])).converged


@pytest.mark.parametrize("guess", [0.5, 1.0, 1.5, 2.5])
def test_of_two_outputs_that_disagree_the_likelier_is_believed(guess):
    model = cf.Model(states=[x], parameters=[k], dynamics=[k], outputs=[x, x])
    values = np.c_[TIMES + 0.01 * ERRORS, 1.1 * TIMES + 0.02 * ERRORS[::-1]] * 2
    grid = np.linspace(1.9, 2.3, 40_001)
    deviance = np.log(((values - grid[:, None, None] * TIMES[:, None]) ** 2).sum(axis=1)).sum(axis=1)
    fit = cf.estimate(model, [guess], recording(TIMES, values, [0]), noise="per_output", method="single_shooting")
    assert fit["k"] == pytest.approx(grid[deviance.argmin()], abs=1e-5)
