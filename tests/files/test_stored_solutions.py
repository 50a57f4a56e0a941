import dataclasses
import pickle

import casadi as ca
import pytest
from numpy.testing import assert_array_equal

import casadi_fim as cf
from casadi_fim.control.lqr import Gain
from casadi_fim.errors import IntegrationError
from tests.files.likeness import assert_alike, saved_and_loaded
from tests.files.results import MODEL, smooth_solution, stepwise_design

TIMES = [0, 0.5, 1.234, 2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


@pytest.mark.parametrize("solve", [smooth_solution, stepwise_design])
def test_a_result_comes_back_whole(path, solve):
    result = solve()
    loaded = saved_and_loaded(result, path, MODEL)
    assert_alike(loaded, result)
    assert_array_equal(loaded.trajectory.output(TIMES), result.trajectory.output(TIMES))


def test_only_the_equations_need_the_model(path):
    design = stepwise_design()
    assert {constraint.kind for constraint in design.constraints} == {"all along", "at the end", "integral"}
    loaded = pickle.loads(pickle.dumps(saved_and_loaded(design, path)))  # As it would go to a worker.
    assert str(loaded) == str(design)
    assert_array_equal(loaded.gain(TIMES), design.gain(TIMES))
    assert_array_equal(loaded.trajectory.state(TIMES), design.trajectory.state(TIMES))
    cf.write_csv(path, loaded.trajectory.input, rate=2)
    assert path.read_text().startswith("time,u_0,u_1\n")
    with pytest.raises(cf.FimError, match=r"load\(path, model\)"):
        loaded.trajectory.output(1)
    with pytest.raises(cf.FimError, match=r"load\(path, model\)"):
        cf.simulate(loaded.trajectory.model, [1, 1], loaded.experiment)


def test_another_model_is_refused(path):
    cf.save(smooth_solution(), path)
    other = cf.Model(states=MODEL.states, inputs=MODEL.inputs[::-1], dynamics=ca.SX.zeros(3))
    with pytest.raises(cf.FimError, match=r"inputs are \['u_0', 'u_1'\], but this model's are \['u_1', 'u_0'\]"):
        cf.load(path, other)


def test_a_gain_that_cannot_be_computed_does_not_lose_the_result(path):
    def fail():
        raise IntegrationError("Nothing stabilises it.")

    with pytest.warns(cf.FimWarning, match="without a feedback gain. Nothing stabilises it"):
        cf.save(dataclasses.replace(smooth_solution(), gains=(Gain(fail, 3),)), path)
    loaded = cf.load(path)
    assert_alike(loaded.experiment, smooth_solution().experiment)
    with pytest.raises(cf.FimError, match="No feedback gain"):
        loaded.gain(0)
