import dataclasses

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from tests.files.likeness import assert_alike, saved_and_loaded


@pytest.fixture(scope="module")
def model():
    x, a, b, c = (ca.SX.sym(name) for name in ["höhe", "a", "b", "c"])
    return cf.Model(states=x, parameters=[a, b, c], dynamics=-(a + b) * x + c, outputs={"y": x, "twice": 2 * x})


def recording(times, start=1.0):
    values = np.outer(2 * np.exp(-np.array(times)), [1, 2]) + np.random.default_rng(0).normal(0, 0.01, (len(times), 2))
    values[0, 1] = np.nan
    return cf.Recording(cf.Experiment(initial_state=[start], duration=2, sample_times=times), values)


LONG = recording(np.linspace(0, 2, 9), start=2)


@pytest.mark.parametrize(
    ("recordings", "options", "shows_the_case"),
    [
        (LONG, {}, lambda fit: np.isinf(fit.standard_errors[0]) and fit.warnings),
        (LONG, {"fixed": "b", "bounds": (None, [0.7, 1, 1])}, lambda fit: fit.on_bound == ("a",)),
        (LONG, {"fixed": "b", "starts": 2, "noise": "per_output"}, lambda fit: len(fit.start_costs) == 2),
        (LONG, {"max_iterations": 0}, lambda fit: not fit.converged),
        ([LONG, recording([1, 1, 2])], {"fit_initial_state": True}, lambda fit: fit.fitted_states),
        (recording([1]), {}, lambda fit: np.isinf(fit.noise_covariance).any()),
    ],
)
def test_a_fit_comes_back_whole(tmp_path, model, recordings, options, shows_the_case):
    fit = cf.estimate(model, [0.5, 0.1, 0.1], recordings, **options)
    assert shows_the_case(fit)
    assert_alike(saved_and_loaded(fit, tmp_path / "fit.json", model), fit)
    alone = cf.load(tmp_path / "fit.json")
    assert_alike(alone, dataclasses.replace(fit, model=None))
    assert str(alone) == str(fit)


def test_a_profile_needs_the_model_that_was_fitted(tmp_path, model):
    path = tmp_path / "fit.json"
    fit = cf.estimate(model, [0.5, 0.1, 0], LONG, fixed=["b", "c"])
    cf.save(fit, path)
    assert_allclose(cf.load(path, model).profile()["a"].interval, fit.confidence_intervals()[0], rtol=1e-3)
    with pytest.raises(cf.FimError, match="model"):
        cf.load(path).profile()
    with pytest.raises(cf.FimError, match=r"fit\.json: The fit was made with a model whose states are \['höhe'\]"):
        cf.load(path, cf.Model(states=ca.SX.sym("z"), dynamics=0))


def test_all_that_a_fit_was_given_comes_back(tmp_path, model):
    runs = [cf.Recording(LONG.experiment, {"y": LONG.measurements[:, 0]}, deviations=0.01, detection_limit=0.3)] * 2
    options = {"fixed": "b", "separate": "c", "loss": "huber", "prior": {"a": (1, 0.5)}, "fit_initial_state": True}
    fit = cf.estimate(model, [0.5, 0.1, 0.1], runs, **options)
    assert_alike(loaded := saved_and_loaded(fit, tmp_path / "fit.json", model), fit)
    assert loaded.profile("a")["a"].interval == pytest.approx(fit.profile("a")["a"].interval)
    assert_alike(saved_and_loaded(runs[0], tmp_path / "run.json"), runs[0])


def test_trials_come_back_whole(tmp_path):
    x, k = ca.SX.sym("x"), ca.SX.sym("k")
    trials = cf.monte_carlo(cf.Model(states=x, parameters=k, dynamics=-k * x, noise=0.01), [1], LONG.experiment, 3)
    assert_alike(saved_and_loaded(trials, tmp_path / "trials.json"), trials)
