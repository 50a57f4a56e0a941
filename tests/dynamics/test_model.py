"""Building models and experiments, and what is said about bad ones."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from casadi_fim import Experiment, FimError, Model, Signal, information, simulate
from tests.dynamics.models import FORCED_PARAMETERS, forced_oscillator

t, x, v, u, k, stranger = (ca.SX.sym(name) for name in ("t", "x", "v", "u", "k", "stranger"))
SPRING = {"states": [x, v], "inputs": [u], "parameters": [k], "dynamics": [v, u - k * x]}
RELEASE = {"initial_state": [1, 0], "duration": 2}


@pytest.mark.parametrize(
    ("outputs", "names"),
    [
        (None, ("x", "v")),
        ([v, x + v], ("v", "y_1")),
        (2 * x, ("y",)),
        ({"place": x, "pair": [x, v]}, ("place", "pair_0", "pair_1")),
        ([x, x], ("x_0", "x_1")),
    ],
)
def test_output_names(outputs, names):
    assert Model(**SPRING, outputs=outputs).output_names == names


@pytest.mark.parametrize("given", [3, [3, 3], [[3, 0], [0, 3]], ca.DM([3, 3]), 3 * ca.DM.eye(2)])
def test_ways_to_give_the_noise(given):
    assert_allclose(Model(**SPRING, noise_covariance=given).noise_covariance, 3 * np.eye(2))


def test_numpy_arrays_of_symbols_serve_as_lists():
    state = np.array([x, v], dtype=object)
    model = Model(states=state, dynamics=np.array([[0, 1], [-4, 0]]) @ state)
    assert_allclose(model.dynamics(0, [1, 2], [], []).full().ravel(), [2, -4])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_model_and_an_experiment_survive_pickling(kind):
    model, experiment = forced_oscillator(kind)
    before = information(model, FORCED_PARAMETERS, experiment).matrix
    model, experiment = pickle.loads(pickle.dumps((model, experiment)))
    assert_allclose(information(model, FORCED_PARAMETERS, experiment).matrix, before, rtol=1e-12)


def test_names_that_are_not_c_identifiers():
    state, rate = ca.SX.sym("θ */ 1"), ca.SX.sym("double")
    model = Model(states=state, parameters=rate, dynamics=-rate * state)
    assert_allclose(simulate(model, [1], Experiment(initial_state=[1], duration=1)).state(1), np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": []}, "at least one state"),
        ({"states": [x, 2 * v]}, "states must be plain symbols"),
        ({"states": ["x", "v"]}, "states must hold CasADi expressions"),
        ({"states": ca.SX.sym("m", 2, 2)}, r"matrix of shape \(2, 2\)"),
        ({"parameters": [9.81]}, "parameters must be plain symbols"),
        ({"parameters": {"k": k}}, "parameters must hold CasADi expressions"),
        ({"parameters": [k, x]}, "stands twice"),
        ({"parameters": [ca.MX.sym("k")]}, "one kind of symbol"),
        ({"time": [t, stranger]}, "time must be one symbol"),
        ({"dynamics": [v]}, r"each of the 2 states \(x, v\), but gives 1"),
        ({"dynamics": [v, stranger * t]}, "free symbols (stranger, t|t, stranger)"),
        ({"dynamics": [v, math.sin(x)]}, "math.sin"),
        ({"dynamics": [v, k * math.exp(x) + u]}, "math.sin"),
        ({"dynamics": [v, None]}, "dynamics must hold"),
        ({"dynamics": lambda x: -x}, "dynamics must hold CasADi expressions"),
        ({"outputs": {"y": float(x)}}, r"outputs holds a NaN.*float\(\)"),
        ({"outputs": [stranger]}, "outputs uses the free symbols stranger"),
        ({"outputs": []}, "outputs is empty"),
        ({"outputs": ["x"]}, "outputs must hold CasADi expressions"),
        ({"noise_covariance": np.eye(3)}, r"shape \(2, 2\).*not \(3, 3\)"),
        ({"noise_covariance": [[1, 2], [2, 1]]}, "positive definite.*-1"),
        ({"noise_covariance": [1, 0]}, "positive definite"),
        ({"noise_covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"noise_covariance": [1, np.nan]}, "NaN"),
    ],
)
def test_a_bad_model_is_named_quietly(change, message, capfd):
    with pytest.raises(FimError, match=message):
        Model(**SPRING | change)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"duration": 0}, "duration must be one positive number"),
        ({"duration": [0, 2]}, "duration must be one positive number"),
        ({"duration": np.inf}, "duration holds NaN or infinity"),
        ({"initial_state": [0, np.nan]}, "initial_state holds NaN or infinity at index 1"),
        ({"initial_state": None}, "initial_state must be real numbers"),
        ({"initial_state": [1, 0, 0]}, r"2 values \(x, v\), but has 3"),
        ({"initial_state": np.eye(2)}, "flat list"),
        ({"initial_state": [stranger, 0]}, "free symbols stranger"),
        ({"initial_state": [x, 0]}, "only use the model's parameters"),
        ({"initial_state": [ca.log(-k), 0]}, "initial state or its derivative is not finite"),
        ({"initial_state": [k, ca.SX.sym("k")]}, "different symbols called k"),
        ({"input": [1, 2]}, r"1 inputs \(u\), but the experiment's input has 2 channels"),
        ({"input": Signal([0, 1], np.eye(2))}, "2 channels"),
        ({"input": np.nan}, "input holds NaN"),
        ({"input": ca.sin(t)}, "CasADi expression"),
        ({"sample_times": []}, "sample_times is empty"),
        ({"sample_times": [1, 0.5]}, "must not decrease"),
        ({"sample_times": [1, 2.1]}, "between 0 and the duration"),
    ],
)
def test_a_bad_experiment_is_named_quietly(change, message, capfd):
    with pytest.raises(FimError, match=message):
        simulate(Model(**SPRING), [1], Experiment(**RELEASE | change))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("verb", [simulate, information])
def test_bad_arguments_to_a_verb_are_named(verb):
    model, experiment = Model(**SPRING), Experiment(**RELEASE)
    for arguments, message in [
        ((model, [1, 2], experiment), r"1 values \(k\), but has 2"),
        ((model, [np.nan], experiment), "parameters holds NaN"),
        ((model, {"c": 1}, experiment), r"keys \['k'\]"),
        ((model, [k], experiment), "parameters"),
        ((model, experiment, [1]), "third argument must be a casadi_fim.Experiment"),
        ((SPRING, [1], experiment), "first argument must be a casadi_fim.Model"),
    ]:
        with pytest.raises(FimError, match=message):
            verb(*arguments)


def test_sample_times_may_miss_the_ends_by_rounding():
    assert Experiment(initial_state=[0], duration=0.3, sample_times=[0.1 + 0.2]).sample_times.tolist() == [0.3]


def test_changed_copies_leave_the_experiment_alone():
    experiment = Experiment(**RELEASE)
    changed = experiment.with_input(np.sin).with_sample_times([1])
    assert (experiment.input, experiment.sample_times) == (None, None)
    assert_allclose(changed.input(changed.sample_times), [[np.sin(1)]])
