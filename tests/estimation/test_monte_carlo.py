import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from tests.estimation.linear import falling, regressors
from tests.estimation.published import symbols

TIMES = np.linspace(0.2, 2, 10)
DROP = cf.Experiment(initial_state=[0, 0], duration=2, sample_times=TIMES)


def assert_meets_bound(result, bound):
    """Whitened by the bound, the mean is zero and the covariance is the identity, within four sampling errors."""
    white = np.linalg.solve(np.linalg.cholesky(bound), (result.estimates - result.parameters).T)
    assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(result.trials))
    assert_allclose(np.cov(white), np.eye(len(bound)), atol=4 * np.sqrt(2 / result.trials))
    assert_allclose(result.covariance, np.cov(result.estimates.T))
    assert_allclose(result.cramer_rao, bound, rtol=1e-6)


def test_correlated_noise_scatters_as_the_closed_form_says():
    noise, rows = np.array([[0.01, -0.018], [-0.018, 0.04]]), regressors(TIMES)[:, :, :2]
    result = cf.monte_carlo(falling(noise), [-9.8, 2], DROP, trials=300, seed=1)
    assert result.failed == 0
    assert_meets_bound(result, np.linalg.inv(np.einsum("sip,ij,sjq->pq", rows, np.linalg.inv(noise), rows)))


def test_the_swinging_cart_meets_its_cramer_rao_bound():
    cart = CartPendulum()
    experiment = cart.experiment.with_input(lambda t: 0.45 * np.sin(4.9 * t)).with_sample_times(cart.sample_times)
    result = cf.monte_carlo(cart.model, cart.parameters, experiment, trials=150, seed=0)
    assert result.failed == 0 and "150 trials, of which 0 failed" in str(result)
    assert_meets_bound(result, cf.information(cart.model, cart.parameters, experiment).covariance)


def test_a_seed_gives_the_same_result_on_any_workers():
    def run(seed, executor=None):
        return cf.monte_carlo(falling(0.01), [-9.8, 2], DROP, trials=8, seed=seed, executor=executor).estimates

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        assert np.array_equal(run(5), run(5, threads))
        assert np.array_equal(run(5), run(5, process))
    assert not np.isin(run(6), run(5)).any()


def test_fits_that_end_in_a_local_minimum_are_counted():
    t, x, frequency = symbols("t x frequency")
    rate = frequency * ca.cos(frequency * t)
    model = cf.Model(states=[x], parameters=[frequency], dynamics=[rate], time=t, noise_covariance=0.01)
    experiment = cf.Experiment(initial_state=[0], duration=3, sample_times=np.linspace(0.05, 3, 60))
    result = cf.monte_carlo(model, [5], experiment, trials=30, method="single_shooting")
    assert 10 < result.failed == 30 - len(result.estimates)
    assert_allclose(result.estimates, 5, atol=0.1)
    assert cf.monte_carlo(model, [5], experiment, trials=10).failed == 0


def test_what_cannot_be_tried_is_refused():
    with pytest.raises(cf.FimError, match="with_sample_times"):
        cf.monte_carlo(falling(), [1, 1], DROP.with_sample_times(None))
    with pytest.raises(cf.FimError, match=r"cannot identify.*pull has no effect"):
        cf.monte_carlo(falling(), [1, 1], DROP.with_sample_times([0]))
    with pytest.raises(cf.FimError, match="trials must be a whole number, 2 or more"):
        cf.monte_carlo(falling(), [1, 1], DROP, trials=1)
