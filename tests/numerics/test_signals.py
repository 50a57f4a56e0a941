import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from casadi_fim import FimError, Signal
from casadi_fim.numerics.curves.time_function import as_curve

INTERPOLATIONS = ["hold", "linear", "cubic"]


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("samples", [1, 2, 3, 12])
def test_a_signal_meets_its_samples_and_keeps_its_ends(interpolation, samples):
    generator = np.random.default_rng(samples)
    times, values = np.sort(generator.uniform(-2, 3, samples)), generator.normal(size=(samples, 2))
    signal = pickle.loads(pickle.dumps(Signal(times, values, interpolation=interpolation)))
    assert_allclose(signal(times), values, atol=1e-10)
    assert_allclose(signal([-1e6, 1e6]), values[[0, -1]], atol=1e-10)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_shapes(interpolation):
    signal = Signal([0, 1, 2], [3, 4, 6], interpolation)
    assert [signal(t).shape for t in (0.5, [0.5], np.zeros(4), [])] == [(1,), (1, 1), (4, 1), (0, 1)]


def test_a_held_row_applies_from_its_own_time():
    signal = Signal([0, 1, 2, 3], [5, 7, 7, 9], "hold")
    assert_array_equal(signal([0, np.nextafter(1, 0), 1, 2.9, 3])[:, 0], [5, 5, 7, 7, 9])
    assert_array_equal(signal.corners, [1, 3])


def test_a_line_has_corners_only_where_it_bends():
    signal = Signal([0, 1, 2, 3], [0, 1, 2, 0], "linear")
    assert_allclose(signal([0.25, 2.5])[:, 0], [0.25, 1])
    assert_array_equal(signal.corners, [0, 2, 3])


@pytest.mark.parametrize("count", [2, 3, 4, 5, 40])
def test_a_spline_is_scipys_not_a_knot_one(count):
    generator = np.random.default_rng(count)
    times, values = np.cumsum(10 ** generator.uniform(-2, 0, count)), generator.normal(size=(count, 2))
    dense = np.linspace(times[0], times[-1], 200)
    assert_allclose(Signal(times, values, "cubic")(dense), CubicSpline(times, values)(dense), rtol=1e-9, atol=1e-9)


def test_a_spline_reproduces_a_cubic():
    cubic, times = np.polynomial.Polynomial([1, -2, 0.5, 3]), np.array([0, 0.2, 1, 1.3, 2])
    dense = np.linspace(0, 2, 50)
    assert_allclose(Signal(times, cubic(times), "cubic")(dense)[:, 0], cubic(dense), atol=1e-12)


def test_a_signal_does_not_follow_later_changes_to_its_arrays():
    times, values = np.array([0.0, 1]), np.array([2.0, 4])
    signal = Signal(times, values)
    times[1] = values[1] = 10
    assert signal(0.5) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0, 1], "spline"), "hold.*linear.*cubic"),
        (([], []), "empty"),
        (([0, 1, 1], [0, 1, 2]), "increase strictly.*index 2"),
        (([0, np.nan], [0, 1]), "times holds NaN"),
        (([0, 1], [0, np.inf]), "values holds NaN or infinity at index 1"),
        (([0, 1, 2], np.zeros((2, 3))), r"\(3, channels\), not \(2, 3\)"),
        (([0, 1], [[0, 1], [2]]), "regular array"),
        (([0, 1], [1j, 0]), "real numbers"),
        (([0, 1], [ca.SX.sym("x"), 0]), "real numbers|NaN"),
        ((np.zeros((2, 2)), [0, 1]), "flat list"),
    ],
)
def test_a_bad_signal_is_named(arguments, message):
    with pytest.raises(FimError, match=message):
        Signal(*arguments)


def test_a_signal_refuses_a_time_that_is_nan():
    with pytest.raises(FimError, match="NaN"):
        Signal([0, 1], [0, 1])(np.nan)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1e-9 * np.sin(40 * t**2),
        math.cos,
        lambda t: ca.cos(ca.DM(t)),
        lambda t: 2.5,
        lambda t: [np.sin(t), 1e6 * np.cos(t)],
        lambda t: (t, 1.0),
        lambda t: abs(t - 1.2345),
        lambda t: 1.0 if 0.7 < t < 1.9 else -1.0,
        lambda t: np.sign(np.sin(11 * t)),
        np.sqrt,
        lambda t: np.max([t, t**2]),
        lambda t: np.sum(np.sin(np.array([1, 2, 3]) * t)),
    ],
)
def test_a_function_is_stored_to_nine_digits(function):
    times = np.random.default_rng(0).uniform(0, 3, 500)
    exact = np.array([np.array(function(t)).ravel() for t in times.tolist()], dtype=float)
    assert (np.abs(as_curve(function, 3.0, "input")(times) - exact) <= 1e-9 * np.abs(exact).max(axis=0)).all()


def test_the_jumps_of_a_function_become_corners():
    assert_allclose(as_curve(lambda t: np.floor(t * np.e), 1.0, "input").corners, [1 / np.e, 2 / np.e], rtol=1e-11)


def test_a_jump_on_the_first_mesh_is_a_corner_too():
    assert_allclose(as_curve(lambda t: float(t >= 1), 4.0, "input").corners, [1.0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, x: 0.0, "function of time alone"),
        (lambda t: np.where(t > 2, np.nan, 0), "NaN or infinite at t = 2"),
        (lambda t: None, "NaN|real numbers"),
        (lambda t: "high", "real numbers"),
        (lambda t: [0] * (1 + (t > 1)), "regular array"),
        (lambda t: np.sin(1e12 * t), "too rough"),
        (ca.SX.sym("t"), "CasADi expression"),
        (np.zeros((5, 2)), "flat list"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(FimError, match=message):
        as_curve(function, 3.0, "input")


def test_a_stored_function_is_not_stretched_past_its_end():
    with pytest.raises(FimError, match="only known from t = 0 to 1"):
        as_curve(as_curve(np.sin, 1.0, "input"), 2.0, "input")
