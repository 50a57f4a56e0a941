"""Priors, parameters that differ between recordings, whole experiments, names, and `validate`."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import least_squares as scipy_least_squares

import casadi_fim as cf
from tests.estimation.linear import drop, falling, least_squares, regressors
from tests.estimation.published import recording, symbols

TIMES = np.linspace(0.2, 3, 12)
ROWS = regressors(TIMES).reshape(-1, 4)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_prior_is_one_more_measurement(method):
    run = drop(TIMES)
    rows, values = np.vstack([ROWS[:, :2] / 0.1, [0, 1 / 0.02]]), np.r_[run.measurements.ravel() / 0.1, 2.1 / 0.02]
    solution, _, inverse = least_squares(rows, values)
    for prior in ({"jerk": (2.1, 0.02)}, [(symbols("jerk")[0] - 2.1) / 0.02]):
        fit = cf.estimate(falling(0.01), [1, 1], run, prior=prior, method=method)
        assert_allclose(fit.parameters, solution, rtol=1e-7)
        assert_allclose(fit.covariance, inverse, rtol=1e-6)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(fit.residuals[0], 0, 0.1).sum())
    assert_allclose(fit.robust_standard_errors, fit.standard_errors, rtol=0.3)
    assert_allclose(fit.profile("jerk")["jerk"].interval, fit.confidence_intervals()[1], rtol=1e-4)


def test_fits_chained_as_priors_equal_one_fit_of_all():
    model, runs, fit = falling(0.01), [drop(TIMES, seed) for seed in range(3)], None
    for run in runs:
        fit = cf.estimate(model, [1, 1], run, prior=fit)
    whole = cf.estimate(model, [1, 1], runs)
    assert_allclose(fit.parameters, whole.parameters, rtol=1e-7)
    assert_allclose(fit.covariance, whole.covariance, rtol=1e-6)


def test_a_prior_is_weighed_against_the_estimated_noise():
    run = drop(TIMES)
    fit = cf.estimate(falling(), [1, 1], run, prior={"jerk": (2.2, 0.02)})
    size = np.sqrt(np.mean(fit.residuals[0] ** 2))
    rows, values = np.vstack([ROWS[:, :2] / size, [0, 50]]), np.r_[run.measurements.ravel() / size, 110]
    assert_allclose(fit.parameters, least_squares(rows, values)[0], rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton"])
def test_separate_parameters_and_initial_states_have_their_errors(method):
    runs = [drop(TIMES, seed, start=(0, seed), truth=(-9.8, 2 + seed)) for seed in range(3)]
    fit = cf.estimate(falling(), [1, 1], runs, fit_initial_state=["speed"], separate="jerk", method=method)
    rows = np.hstack([np.vstack([ROWS[:, :1]] * 3), *(block_diag(*[ROWS[:, [k]]] * 3) for k in (1, 3))])
    solution, squares, inverse = least_squares(rows, np.concatenate([run.measurements.ravel() for run in runs]))
    errors = np.sqrt(np.diag(inverse) * squares / np.subtract(*rows.shape))
    assert fit.parameter_names == ("pull", "jerk[0]", "jerk[1]", "jerk[2]")
    assert_allclose(np.r_[fit["pull"], fit["jerk"], fit.initial_states["speed"]], solution, atol=1e-6)
    assert_allclose(np.r_[fit.standard_errors, fit.initial_state_errors["speed"]], errors, rtol=1e-5)
    assert not fit.initial_state_errors["height"].any()
    assert fit.parameters_of(2).tolist() == [fit["pull"], fit["jerk[2]"]]


def test_a_prior_on_a_separate_parameter_holds_for_each_recording():
    runs, prior = [drop(TIMES, seed) for seed in range(2)], {"jerk": (2.1, 0.01)}
    both = cf.estimate(falling(0.01), [-9.8, 1], runs, fixed="pull", separate="jerk", prior=prior)
    apart = [cf.estimate(falling(0.01), [-9.8, 1], run, fixed="pull", prior=prior)["jerk"] for run in runs]
    assert_allclose(both["jerk"], apart, rtol=1e-7)


def test_a_state_that_a_parameter_can_replace_has_no_error_bar():
    x, rate, gain = symbols("x rate gain")
    model = cf.Model(states=[x], parameters=[rate, gain], dynamics=[-rate * x], outputs=[gain * x])
    fit = cf.estimate(model, [1, 1], recording(TIMES, 3 * np.exp(-TIMES) + 0.01 * np.cos(9 * TIMES), [1]), None, True)
    assert np.isinf(fit.initial_state_errors).all()


def dosed_runs():
    """x' = heat * u - k x from its steady state under u = 1, with doses of f * heat, one of them on a sample."""
    x, u, k, f, heat = symbols("x u k f heat")
    model = cf.Model(
        states=[x], inputs=[u], parameters=[k, f], settings=[heat], dynamics=[heat * u - k * x], noise=0.02
    )
    times, groups = np.arange(25) / 4, [(1.0, [0, 1.5]), (2.0, [0.75, 3.1, 6])]
    experiments = [
        cf.Experiment(
            initial_state=cf.Steady([0], input=1),
            duration=6,
            settings={"heat": level},
            doses=[cf.Dose(at, "x", f * heat) for at in moments],
            sample_times=times,
        )
        for level, moments in groups
    ]

    def exact(p):
        doses = [sum(np.exp(-p[0] * (times - at)) * (times > at) for at in moments) for _, moments in groups]
        return np.array(
            [level * (np.exp(-p[0] * times) / p[0] + p[1] * d) for (level, _), d in zip(groups, doses, strict=True)]
        )

    return model, experiments, exact


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton", "gradient"])
def test_recordings_differ_in_settings_doses_and_a_steady_start(method):
    model, experiments, exact = dosed_runs()
    values = exact([0.8, 0.6]) + np.random.default_rng(0).normal(0, 0.02, (2, 25))
    fit = cf.estimate(model, [1.2, 1], list(map(cf.Recording, experiments, values)), method=method)
    expected = scipy_least_squares(lambda p: (exact(p) - values).ravel() / 0.02, [1, 1], "3-point", xtol=1e-14)
    assert_allclose(fit.parameters, expected.x, rtol=1e-6)
    assert_allclose(fit.covariance, np.linalg.inv(expected.jac.T @ expected.jac), rtol=1e-5)


def test_trials_of_a_list_of_experiments():
    model, experiments, _ = dosed_runs()
    trials = cf.monte_carlo(model, {"k": 0.8, "f": 0.6}, experiments, trials=20, method="single_shooting")
    assert trials.failed == 0 and len(trials["k"]) == 20
    assert_allclose(trials.cramer_rao, cf.information(model, [0.8, 0.6], experiments).covariance)
    assert_allclose(trials.standard_errors, np.sqrt(np.diag(trials.cramer_rao)), rtol=0.5)


def test_measurements_are_matched_by_name_and_masks_are_gaps():
    run = drop(TIMES)
    height, speed = run.measurements.T
    expected = cf.estimate(falling(), [1, 1], run).parameters
    swapped = cf.Recording(run.experiment, {"speed": speed, "height": height})
    assert_allclose(cf.estimate(falling(), [1, 1], swapped).parameters, expected)
    assert swapped.output_names == ("speed", "height") and np.array_equal(swapped.measurements["height"], height)
    alone = cf.estimate(falling(), [1, 1], cf.Recording(run.experiment, {"speed": speed}, deviations={"speed": 0.1}))
    masked = cf.Recording(run.experiment, np.ma.masked_array(run.measurements, [[True, False]] * len(TIMES)))
    assert_allclose(alone.covariance, cf.estimate(falling(0.01), [1, 1], masked).covariance)
    with pytest.raises(cf.FimError, match="sped is unknown"):
        cf.estimate(falling(), [1, 1], cf.Recording(run.experiment, {"sped": speed}))


def test_a_missing_sample_cannot_abort_a_fit():
    x, k = symbols("x k")
    model, times = cf.Model(states=[x], parameters=[k], dynamics=[k], outputs=[ca.log(x)]), np.arange(9.0)
    for method in ("auto", "multiple_shooting", "newton"):
        fit = cf.estimate(model, [1], recording(times, np.r_[np.nan, np.log(2 * times[1:])], [0]), method=method)
        assert fit["k"] == pytest.approx(2) and np.isnan(fit.predictions[0][0, 0])


def test_validate_fits_no_parameter():
    run = drop(TIMES, start=(1, 0))
    errors = run.measurements.ravel() - ROWS[:, :2] @ [-9.8, 2]
    result = cf.validate(falling(0.01), {"pull": -9.8, "jerk": 2}, run)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(errors, 0, 0.1).sum())
    assert (result.parameters.tolist(), result.degrees_of_freedom) == ([-9.8, 2], 24)
    assert "times the model's noise" in str(result) and "mean residual" in str(result)
    started = cf.validate(falling(), [-9.8, 2], run, fit_initial_state=True)
    assert_allclose(started.initial_states[0], least_squares(ROWS[:, 2:], errors)[0], atol=1e-6)
    assert not started.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"mass": (1, 1)}}, "mass is unknown"),
        ({"prior": {"pull": (1, 0)}}, "deviation > 0"),
        ({"prior": 3}, "prior must be"),
        ({"prior": symbols("mass")}, "prior is about mass"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"separate": ["mass"]}, "separate holds 'mass'"),
        ({"starts": 10**9}, "the limit is"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cf.FimError, match=message):
        cf.estimate(falling(), [1, 1], drop(TIMES), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deviations": 0}, "deviations must be positive"),
        ({"deviations": [1, 2, 3]}, "one for each output or each sample"),
        ({"deviations": {"speed": 1}}, "give measurements by name too"),
        ({"detection_limit": np.inf}, "detection_limit is infinite"),
    ],
)
def test_bad_recordings(options, message):
    with pytest.raises(cf.FimError, match=message):
        cf.Recording(drop(TIMES).experiment, np.ones((12, 2)), **options)


def test_a_linear_regression_is_not_searched_further():
    t, level, slope = symbols("t level slope")
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[level, slope], outputs=[level + slope * t])
    fit = cf.estimate(model, [1, 1], recording(TIMES, np.cos(5 * TIMES), []))
    assert_allclose(fit.parameters, np.polyfit(TIMES, np.cos(5 * TIMES), 1)[::-1], rtol=1e-6)
    assert {step.stage for step in fit.history} <= {"single shooting", "refinement"}


def test_rounding_does_not_pass_for_the_effect_of_a_parameter_at_zero():
    t, slope, idle = symbols("t slope idle")
    nothing = ca.sin(t) ** 2 + ca.cos(t) ** 2 - 1
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[slope, idle], outputs=[slope * t + idle * nothing])
    fit = cf.estimate(model, [1, 0], recording(TIMES, 2 * TIMES + 0.1 * np.cos(9 * TIMES), []))
    assert np.isinf(fit.standard_errors).tolist() == [False, True] and abs(fit["idle"]) < 1e3
