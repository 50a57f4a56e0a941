import numpy as np
import pytest
from numpy.testing import assert_allclose

from casadi_fim import Experiment, FimError, Signal, information, simulate
from casadi_fim.examples import CartPendulum
from tests.numerics.conftest import engine
from tests.replay import replay

__all__ = ["engine"]

CART = CartPendulum()


@pytest.fixture
def authors_experiment(shared_data):
    samples = np.loadtxt(shared_data / "paper" / "published_input.csv", delimiter=",", skiprows=1)
    return CART.experiment.with_input(Signal(*samples.T, "linear"))


def test_the_initial_eigenvalues(engine):
    eigenvalues = information(CART.model, CART.parameters, CART.experiment).eigenvalues
    assert_allclose(eigenvalues, [0.03138165, 121.9581], rtol=5e-7)
    assert_allclose(eigenvalues, [0.0315, 123.3], rtol=0.012)  # As printed in the paper's Table II.


def test_the_initial_cost():
    run = replay(CART.model, CART.parameters, CART.experiment, running_cost=CART.running_cost)
    assert CART.information_weight / run.eigenvalues[0] + run.running_cost == pytest.approx(15.93296, abs=1e-5)


def test_the_eigenvalues_under_the_authors_input(engine, authors_experiment):
    assert_allclose(information(CART.model, CART.parameters, authors_experiment).eigenvalues, [32.430, 1.41594e5], 2e-5)


def test_the_misfit_to_the_authors_measured_run(authors_experiment, shared_data):
    run = np.loadtxt(shared_data / "paper" / "measured_run.csv", delimiter=",", skiprows=1)
    errors = simulate(CART.model, [0.10635, 0.21215], authors_experiment).output(run[:, 0]) - run[:, 1:]
    assert_allclose(run[:, 0], CART.sample_times, atol=1e-6)
    assert np.sum(errors**2 / np.diag(CART.model.noise_covariance)) == pytest.approx(2930, abs=1)


def test_an_undamped_swing_keeps_its_energy():
    cart = CartPendulum(constants={"c": 0})
    k, release = cart.constants, Experiment(initial_state=[0, 2.0, -1.0, 0, 0, 0], duration=3)
    _, a, relative, _, a_rate, relative_rate = simulate(cart.model, cart.parameters, release).state(np.arange(4)).T
    b, b_rate = a + relative, a_rate + relative_rate
    first = k["m1"] * (k["centre1"] ** 2 + (k["length1"] ** 2 + k["width1"] ** 2) / 12) + k["m2"] * k["spacing"] ** 2
    second = k["m2"] * (k["centre2"] ** 2 + (k["length2"] ** 2 + k["width2"] ** 2) / 12)
    coupling = k["m2"] * k["spacing"] * k["centre2"] * np.cos(relative)
    kinetic = first * a_rate**2 / 2 + second * b_rate**2 / 2 + coupling * a_rate * b_rate
    moment = (k["m1"] * k["centre1"] + k["m2"] * k["spacing"]) * np.cos(a) + k["m2"] * k["centre2"] * np.cos(b)
    assert np.ptp(kinetic - k["g"] * moment) < 1e-6 * kinetic.max()


def test_other_unknowns_share_their_entries():
    cart = CartPendulum(unknowns=["c", "g", "m1"])
    assert cart.model.parameter_names == ("c", "g", "m1")
    matrix = information(cart.model, cart.parameters, cart.experiment).matrix
    standard = information(CART.model, CART.parameters, CART.experiment).matrix
    assert_allclose(matrix[np.ix_([2, 0], [2, 0])], standard, rtol=1e-5)


@pytest.mark.parametrize(("unknowns", "constants"), [(["m1", "m2", "c"], {}), (["m1", "m2"], {"c": 0})])
def test_scaling_the_masses_and_the_damping_together_cannot_be_seen(unknowns, constants):
    cart = CartPendulum(unknowns, constants)
    result = information(cart.model, cart.parameters, cart.experiment)
    assert result.rank == len(unknowns) - 1
    assert result.unidentifiable[0].count("+1%") == len(unknowns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknowns": ["mass"]}, "no constant 'mass'"),
        ({"constants": {"mass": 1}}, "no constant 'mass'"),
        ({"unknowns": ["c", "c"]}, "twice"),
        ({"constants": {"m2": "heavy"}}, "m2 must be a finite number"),
        ({"constants": {"m2": np.nan}}, "m2 must be a finite number"),
    ],
)
def test_bad_constants_are_named(options, message):
    with pytest.raises(FimError, match=message):
        CartPendulum(**options)
