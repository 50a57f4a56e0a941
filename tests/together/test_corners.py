"""Small things that one feature asks of another."""

import pickle

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from casadi_fim import Dose, Experiment, Free, Model, Steady
from tests.together.problems import boom, decay, symbols


@pytest.mark.parametrize("times", [None, [1]])
def test_rounding_is_no_information_on_a_parameter_that_is_zero(times, tmp_path):
    arm = boom(tmp_path)
    assert arm.parameters["my3"] == 0
    for lift in np.linspace(0.1, 1, 10):  # At rest, gravity's torques about the vertical cancel but for rounding.
        rest = Experiment(initial_state=[0, lift, 0.15, 0, 0, 0], duration=2, sample_times=times)
        found = cf.information(arm.model, arm.parameters, rest)
        assert found.standard_errors["my3"] == np.inf and found.rank == 2


def test_a_faint_effect_of_a_parameter_that_is_zero_is_kept():
    x, k, offset = symbols("x k offset")
    model = Model(states=[x], parameters=[k, offset], dynamics=[-k * x], outputs=[x + 1e-15 * offset])
    found = cf.information(model, [1, 0], Experiment(initial_state=[1], duration=1, sample_times=[0, 1]))
    assert found.standard_errors["offset"] == pytest.approx(1e15)


def test_a_pickled_robot_keeps_its_limits_in_its_models_symbols(tmp_path):
    def sides(arm):
        point = [arm.model.states, arm.model.inputs, arm.model.parameters]
        both = ca.vertcat(*(ca.horzcat(limit.dep(0), limit.dep(1)) for limit in arm.constraints))
        return ca.Function("sides", point, [both])(np.linspace(0.1, 0.6, 6), [1, 2, 3], arm.parameters).full()

    arm = boom(tmp_path)
    assert_allclose(sides(pickle.loads(pickle.dumps(arm))), sides(arm))


def test_a_dose_goes_to_an_entry_of_an_mx_vector():
    x = ca.MX.sym("x", 3)
    model = Model(states=x, dynamics=0 * x)
    start = Experiment(initial_state=[0, 0, 0], duration=1, doses=[Dose(0, x[1], 2), Dose(0, ca.vertsplit(x)[2], 3)])
    assert_allclose(cf.simulate(model, None, start).state(1), [0, 2, 3])
    with pytest.raises(cf.FimError, match="one state's name"):
        Dose(0, (2 * x)[1], 1)


@pytest.mark.parametrize(
    "describe",
    [
        lambda mark: Experiment(initial_state=[0], duration=1, input=mark),
        lambda mark: Experiment(initial_state=[0], duration=1, input={"u": mark}),
        lambda mark: Steady([0], input=mark),
        lambda mark: Steady([0], settings={"s": mark}),
    ],
)
def test_a_free_in_the_wrong_place_is_told_the_right_ones(describe):
    with pytest.raises(cf.FimError, match="Free may mark only"):
        describe(Free(1, 0, 2))


def test_a_motion_with_neither_states_nor_inputs_is_written_as_its_outputs(tmp_path):
    t, a = symbols("t a")
    model = Model(states=[], dynamics=[], time=t, parameters=[a], outputs={"y": a * t})
    cf.write_csv(tmp_path / "y.csv", cf.simulate(model, [3], Experiment(initial_state=[], duration=2)), rate=1)
    assert (tmp_path / "y.csv").read_text().split() == ["time,y", "0.0,0.0", "1.0,3.0", "2.0,6.0"]


def test_more_experiments_than_colours_share_one_entry_in_the_legend():
    start = Experiment(initial_state=[Free(1, 0, 2)], duration=1, sample_times=[1])
    figure = cf.plots.trajectories(cf.design(decay(), [1], [start] * 9))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["start", "optimised", "sample"]
    plt.close(figure)
