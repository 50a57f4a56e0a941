"""Every option of `estimate`, on a problem that linear algebra solves exactly."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

import casadi_fim as cf
from tests.estimation.linear import drop, falling, least_squares, regressors
from tests.estimation.published import recording, symbols

TIMES = np.array([0.3, 0.3, 0.35, 0.8, 1.0, 1.0, 1.0, 1.7, 2.0, 2.6, 2.61, 3.0])  # Late, uneven and repeated.
ROWS = regressors(TIMES).reshape(-1, 4)


@pytest.mark.parametrize("method", ["auto", "single_shooting", "multiple_shooting", "newton", "gradient"])
@pytest.mark.parametrize("guess", [[1, 1], [0, 0]])
def test_every_method_gives_the_regression(method, guess):
    run, steps = drop(TIMES), []
    fit = cf.estimate(falling(), guess, run, method=method, callback=steps.append, tolerance=1e-4)
    solution, squares, inverse = least_squares(ROWS[:, :2], run.measurements.ravel())
    assert fit.converged and not fit.warnings
    assert_allclose(fit.parameters, solution, rtol=1e-5)
    assert fit.residual_sum_of_squares == pytest.approx(squares)
    assert_allclose(fit.covariance, inverse * squares / 22, rtol=1e-5)
    assert_allclose(fit.information.covariance, fit.covariance)
    assert_allclose(np.diff(fit.confidence_intervals(0.9)).ravel(), 2 * stats.t.ppf(0.95, 22) * fit.standard_errors)
    assert fit.correlations[0, 1] == pytest.approx(inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]))
    assert_allclose(fit.residuals[0].ravel(), run.measurements.ravel() - ROWS[:, :2] @ solution, atol=1e-4)
    assert [step.cost for step in steps] == [step.cost for step in fit.history]
    assert fit.history[-1].cost == pytest.approx(fit.cost)


def test_correlated_noise_with_missing_values():
    noise, values = np.array([[0.01, 0.016], [0.016, 0.04]]), drop(TIMES).measurements.copy()
    values[[1, 4], 0] = values[[4, 7, 8], 1] = np.nan
    fit = cf.estimate(falling(noise), [1, 1], recording(TIMES, values, [0, 0]))
    seen = np.isfinite(values).ravel()
    root = np.linalg.cholesky(np.kron(np.eye(len(TIMES)), noise)[np.ix_(seen, seen)])
    solution, squares, inverse = least_squares(*(np.linalg.solve(root, a[seen]) for a in (ROWS[:, :2], values.ravel())))
    assert_allclose(fit.parameters, solution, rtol=1e-7)
    assert_allclose(fit.covariance, inverse, rtol=1e-6)
    assert (fit.residual_sum_of_squares, fit.degrees_of_freedom) == (pytest.approx(squares), 17)
    assert np.array_equal(np.isnan(fit.residuals[0]), np.isnan(values))


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton"])
@pytest.mark.parametrize(("states", "columns"), [(True, [2, 3]), (["speed"], [3])])
def test_each_recording_gets_its_own_initial_state(states, columns, method):
    grids = [TIMES, TIMES[2:9], np.linspace(0, 2, 9)]
    runs = [drop(times, seed=k, start=(0, k - 1)) for k, times in enumerate(grids)]
    fit = cf.estimate(falling(), [1, 1], runs, fit_initial_state=states, method=method)
    parts = [regressors(times).reshape(-1, 4) for times in grids]
    rows = np.hstack([np.vstack(parts)[:, :2], block_diag(*(part[:, columns] for part in parts))])
    solution, squares, inverse = least_squares(rows, np.concatenate([run.measurements.ravel() for run in runs]))
    assert_allclose(fit.parameters, solution[:2], rtol=1e-6)
    assert_allclose(fit.initial_states[:, np.subtract(columns, 2)].ravel(), solution[2:], atol=1e-6)
    assert_allclose(fit.covariance, inverse[:2, :2] * squares / np.subtract(*rows.shape), rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_agree_with_bounded_least_squares(seed):
    run, generator = drop(TIMES, seed), np.random.default_rng(seed)
    low, high = np.sort(generator.normal([-9.8, 2], 1.5, (2, 2)), axis=0)
    method = "newton" if seed % 3 == 0 else "auto"
    fit = cf.estimate(falling(), generator.uniform(low, high), run, bounds=(low, high), method=method)
    expected = lsq_linear(ROWS[:, :2], run.measurements.ravel(), (low, high), "bvls")
    assert fit.converged
    assert_allclose(fit.parameters, expected.x, rtol=1e-6)
    assert fit.on_bound == tuple(np.array(["pull", "jerk"])[expected.active_mask != 0])
    assert all((low <= step.parameters).all() and (step.parameters <= high).all() for step in fit.history)


def test_a_fixed_parameter_keeps_its_guess_and_its_information():
    run = drop(TIMES)
    fit = cf.estimate(falling(0.01), {"jerk": 2, "pull": 1}, run, fixed="jerk")
    solution, _, inverse = least_squares(ROWS[:, :1], run.measurements.ravel() - 2 * ROWS[:, 1])
    assert_allclose(fit.parameters, [*solution, 2])
    assert_allclose(fit.covariance, [[0.01 * inverse.item(), 0], [0, 0]], rtol=1e-6)
    assert fit.rank == 1
    assert isinstance(fit.information, cf.Information)
    assert_allclose(fit.information.matrix, ROWS[:, :2].T @ ROWS[:, :2] / 0.01, rtol=1e-6)


def test_the_initial_state_alone_can_be_fitted():
    run = drop(TIMES, start=(3, 1))
    fit = cf.estimate(falling(), [-9.8, 2], run, fixed=["pull", "jerk"], fit_initial_state=True)
    solution, _, _ = least_squares(ROWS[:, 2:], run.measurements.ravel() - ROWS[:, :2] @ [-9.8, 2])
    assert_allclose(fit.initial_states, [solution], rtol=1e-6)
    assert "rank 0 of 0" in str(fit)


def test_an_initial_state_that_holds_a_parameter():
    x, start, slope = symbols("x start slope")
    model, values = cf.Model(states=[x], parameters=[start, slope], dynamics=[slope]), 2 + np.cos(TIMES)
    for method in ("auto", "multiple_shooting", "newton"):
        fit = cf.estimate(model, [1, 1], recording(TIMES, values, [2 * start]), method=method)
        assert_allclose(fit.parameters * [2, 1], np.polyfit(TIMES, values, 1)[::-1], rtol=1e-6)


def test_a_variance_for_each_output():
    times = np.linspace(0.01, 3, 300)
    run = drop(times, noise=[0.002, 1.0])
    assert any('noise="per_output"' in warning for warning in cf.estimate(falling(), [1, 1], run).warnings)
    fit = cf.estimate(falling(), [1, 1], run, noise="per_output", starts=2)
    sizes = np.sqrt(np.diag(fit.noise_covariance))
    assert fit.converged and not fit.warnings
    assert_allclose(sizes, [0.002, 1], rtol=0.1)
    rows = (regressors(times)[:, :, :2] / sizes[:, None]).reshape(-1, 2)
    solution, _, inverse = least_squares(rows, (run.measurements / sizes).ravel())
    assert_allclose(fit.parameters, solution, rtol=1e-7)
    assert_allclose(fit.covariance, inverse, rtol=1e-5)


def test_data_without_noise():
    fit = cf.estimate(falling(), [1, 1], drop(TIMES, noise=0, truth=(-9.8, 0)))
    assert fit.converged and not fit.warnings and fit.rank == 2
    assert_allclose(fit.parameters, [-9.8, 0], atol=1e-7)
    assert (fit.standard_errors < 1e-6).all()
    assert np.isfinite(fit.information.matrix).all()


def test_as_many_values_as_unknowns_give_no_error_bars():
    fit = cf.estimate(falling(), [1, 1], drop(np.array([2.0]), noise=0))
    assert_allclose(fit.parameters, [-9.8, 2], rtol=1e-6)
    assert np.isinf([fit.standard_errors, fit.robust_standard_errors]).all()
    assert "left over" in str(fit) and "nan" not in str(fit)


def test_a_recording_with_nothing_in_it_changes_nothing():
    run, blank = drop(TIMES), recording(TIMES, np.full((len(TIMES), 2), np.nan), [0, 0])
    alone, both = (cf.estimate(falling(), [1, 1], runs, fit_initial_state=True) for runs in (run, [blank, run]))
    assert_allclose(both.parameters, alone.parameters, rtol=1e-6)
    assert_allclose(both.covariance, alone.covariance, rtol=1e-5)
    assert_allclose(both.robust_covariance, alone.robust_covariance, rtol=1e-5)


def test_a_fit_without_its_model_is_plain_data():
    fit = cf.estimate(falling(), [1, 1], drop(TIMES))
    bare = pickle.loads(pickle.dumps(replace(fit, model=None)))
    assert str(bare) == str(fit)
    with pytest.raises(cf.FimError, match="does not hold its model"):
        bare.profile()
    assert_allclose(
        replace(bare, model=falling()).profile("pull")["pull"].interval, fit.confidence_intervals()[0], rtol=1e-5
    )
