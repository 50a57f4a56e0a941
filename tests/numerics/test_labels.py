"""Values by name, from pandas, masked or as time deltas."""

import copy
import datetime
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from casadi_fim.numerics.values.arrays import as_array, bound_pair, named_vector, symmetric_matrix
from casadi_fim.numerics.values.labels import named

pytestmark = pytest.mark.filterwarnings("error")
x, y, u, w = map(ca.SX.sym, "xyuw")
MODEL = cf.Model(states=[x, y], inputs=[u, w], dynamics={"y": w, "x": u})
NAMES = ("a", "b")


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


def final_state(initial_state, input):
    return cf.simulate(MODEL, [], cf.Experiment(initial_state=initial_state, duration=2, input=input)).state(2)


@pytest.mark.parametrize(
    ("input", "added"),
    [
        ({"w": 1, u: 3}, [6, 2]),
        ({"w": np.cos, "u": cf.Signal([0, 1], [1, 3], "hold")}, [4, np.sin(2)]),
        ({"w": cf.Signal([0.5, 1], [1, 3]), "u": 2}, [4, 4.5]),
        ({"w": cf.Signal([0.5, 1], [1, 3]), "u": cf.Signal([0, 1.5, 5], [0, 2, 9], "hold")}, [1, 4.5]),
        (cf.Signal([0, 2], {"w": [0, 2], "u": [5, 5]}), [10, 2]),
    ],
)
def test_states_and_inputs_by_name(input, added):
    assert_allclose(final_state({"y": 10, "x": 20}, input), np.add([20, 10], added), rtol=1e-8)


def test_pandas_is_matched_by_label(pd):
    frame = pd.DataFrame({"w": [0.0, 2], "u": [5.0, 5]})
    signal = cf.Signal(pd.to_timedelta([0, 2000], unit="ms"), frame)
    assert_allclose(final_state(pd.Series({"y": 10, "x": 20}), signal), [30, 12])
    assert_allclose(final_state(pd.Series([1, 2]), pd.Series({"w": 1, "u": 0})), [1, 4])
    assert_array_equal(named_vector(pd.DataFrame({"value": {"b": 1, "a": 2}}), "guess", NAMES), [2, 1])
    matrix = pd.DataFrame([[1, 9], [4, 1]], index=["b", "a"], columns=["a", "b"])
    assert_array_equal(symmetric_matrix(matrix, "prior", NAMES, definite=True), [[4, 1], [1, 9]])
    table = pd.DataFrame({"low": {"b": 0, "a": 1}, "high": {"b": 2, "a": 3}})
    for bounds in table, table.T, (table["low"], table["high"]):
        assert_array_equal(bound_pair(bounds, "bounds", NAMES), [[1, 0], [3, 2]])


def test_foreign_labels_are_taken_in_order_but_a_partial_match_is_not(pd):
    with pytest.warns(cf.FimWarning, match="taken in order"):
        assert_array_equal(named_vector(pd.Series({"q": 1, "p": 2}), "guess", NAMES), [1, 2])
    with pytest.raises(cf.FimError, match="q is unknown, b is missing"):
        named_vector(pd.Series({"q": 1, "a": 2}), "guess", NAMES)
    assert_array_equal(as_array(pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Int64"), "a"), [[1, 2], [np.nan, 3]])
    with pytest.raises(cf.FimError, match="dates"):
        as_array(pd.to_datetime(["2020-01-01"], utc=True), "times")


def test_masks_and_time_deltas():
    row = np.ma.array([1, 2], mask=[False, True])
    assert_array_equal(as_array([row, row], "rows"), [[1, np.nan]] * 2)
    assert_array_equal(as_array(np.array([90, "NaT"], "m8[m]"), "times"), [5400, np.nan])
    experiment = cf.Experiment(initial_state=[0], duration=datetime.timedelta(minutes=1))
    assert experiment.duration == 60
    with pytest.raises(cf.FimError, match="dates"):
        experiment.with_sample_times(np.array(["2020-01-01"], "M8[D]"))


def test_bounds_by_name_and_the_notice_for_pairs():
    assert_array_equal(bound_pair({"b": (None, 2)}, "bounds", NAMES), [[-np.inf, -np.inf], [np.inf, 2]])
    assert_array_equal(bound_pair(([0, 1], [20, 80]), "bounds", NAMES), [[0, 1], [20, 80]])
    with pytest.warns(cf.FimWarning, match="a from 0 to 20"):
        assert_array_equal(bound_pair([(0, 1), (20, 80)], "bounds", NAMES), [[0, 1], [20, 80]])
    with pytest.raises(cf.FimError, match="c is unknown"):
        bound_pair({"c": (0, 1)}, "bounds", NAMES)


def test_a_result_answers_by_name_and_is_otherwise_plain():
    matrix = copy.deepcopy(pickle.loads(pickle.dumps(named(np.array([[1.0, 2], [3, 4]]), NAMES)))).copy()
    assert (matrix["b", "a"], list(matrix["b"]), matrix[0, "b"]) == (3, [2, 4], 2)
    assert type(matrix + 1) is type(matrix[0]) is np.ndarray and type(matrix.sum()) is np.float64
    assert repr(matrix) == repr(np.asarray(matrix))
    with pytest.raises(cf.FimError, match="no 'c'"):
        matrix["c"]
