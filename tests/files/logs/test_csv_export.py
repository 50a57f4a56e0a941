import csv
import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from casadi_fim.numerics.curves.curve import Curve

RAMP = cf.Signal([0, 1], [0, 2], interpolation="linear")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "signal.csv"


def test_rows_come_at_the_rate_and_reach_the_end(path):
    cf.write_csv(path, RAMP, rate=2.5, names="speed")
    assert path.read_bytes() == b"time,speed\n0.0,0.0\n0.4,0.8\n0.8,1.6\n1.0,2.0\n"


def test_rounding_adds_no_row_and_delays_no_step(path):
    cf.write_csv(path, cf.Signal(np.arange(8) * 0.1, np.arange(8), interpolation="hold"), rate=10)
    assert_array_equal(cf.read_signal(path, "value").values.ravel(), np.arange(8))


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_a_signals_own_samples_come_back_to_the_last_bit(path, interpolation):
    rng = np.random.default_rng(0)
    times = np.append(0, np.cumsum(rng.random(50)))
    signal = cf.Signal(times, rng.normal(size=(51, 2)) * [1e-200, 1e20], interpolation=interpolation)
    cf.write_csv(path, signal)
    back = cf.read_signal(path, ["value1", "value2"], interpolation=interpolation)
    assert_array_equal(back.times, signal.times)
    assert_array_equal(back.values, signal.values)


def test_a_trajectory_brings_its_duration_and_names(path):
    x, v = ca.SX.sym("x"), ca.SX.sym("v")
    model = cf.Model(states=[x, v], dynamics=[v, -x])
    cf.write_csv(path, cf.simulate(model, [], cf.Experiment(initial_state=[1, 0], duration=3)).state, rate=10)
    run = cf.read_recording(path, model, initial_state=[1, 0])
    times = np.arange(31) / 10
    assert_array_equal(run.experiment.sample_times, times)
    assert_allclose(run.measurements.T, [np.cos(times), -np.sin(times)], atol=1e-6)


def test_a_function_that_takes_no_arrays(path):
    cf.write_csv(path, lambda t: [math.sin(t), t], rate=1, duration=1, names=["a", "b"])
    assert_array_equal(cf.read_signal(path, ["a", "b"]).values, [[0, 0], [math.sin(1), 1]])


def test_names_stay_text_and_are_read_back(path):
    names = ["=1+1", " +x", "-x", "\t@x", 'a "b", c', "a;b", "two\nlines", "θ (°)", "#1", "7", "Time"]
    cf.write_csv(path, cf.Signal([0, 1], [range(len(names))] * 2), names=names)
    header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
    assert header == ["time", "'=1+1", "'+x", "'-x", "'@x", 'a "b", c', "a;b", "two lines", "θ (°)", "#1", "7", "Time"]
    assert_array_equal(cf.read_signal(path, names).values[0], range(len(names)))


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        ([1, 2], {"rate": 1}, "must be a Signal or a function"),
        (RAMP, {"rate": 0}, "rate must be"),
        (RAMP, {"rate": 1e15}, "Lower the rate"),
        (RAMP, {"names": ["a", "b"]}, "one name for each"),
        (RAMP, {"names": "time"}, "must differ"),
        (RAMP, {"names": [3]}, "names must be"),
        (math.sin, {"rate": 1}, "Pass duration="),
        (math.sin, {"duration": 1}, "Pass rate="),
        (lambda t: math.nan if t else 0, {"rate": 1, "duration": 2}, "not finite at t = 1"),
    ],
)
def test_a_refusal_keeps_the_old_file(path, signal, options, message):
    path.write_text("old")
    with pytest.raises(cf.FimError, match=message):
        cf.write_csv(path, signal, **options)
    assert path.read_text() == "old"


STEPS = cf.Signal([0, 1, 2.05, 3], [0.3, -0.3, 0, 0.5], "hold")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [None, 0.4, 10])
@pytest.mark.parametrize("signal", [STEPS, Curve(STEPS.breaks, STEPS.coefficients, STEPS.corners)])
def test_steps_come_back_as_steps(path, signal, rate):
    cf.write_csv(path, signal, rate=rate or (None if signal is STEPS else 1), duration=3)
    probes = np.r_[np.linspace(0, 3, 301), np.nextafter(STEPS.times[1:], 0), STEPS.times]
    back = cf.read_signal(path, "value")
    assert back.interpolation == "hold"
    assert_array_equal(back(probes), STEPS(probes))
    times, values = np.loadtxt(path, delimiter=",", skiprows=1).T  # As any other program would play it.
    assert (np.diff(times) > 0).all()
    assert_array_equal(np.interp(probes, times, values), STEPS(probes).ravel())


@pytest.mark.filterwarnings("error")
def test_a_trajectory_is_its_states_and_inputs(path):
    q, qd, qdd = (ca.SX.sym(name) for name in ["q", "qd", "qdd"])
    model = cf.Model(states=[q, qd], inputs=[qdd], dynamics=[qd, qdd])
    push = cf.Signal([0, 1], [2, -2], "hold")
    cf.write_csv(path, cf.simulate(model, [], cf.Experiment(initial_state=[0, 0], duration=2, input=push)), rate=2)
    assert path.read_text().startswith("time,q,qd,qdd\n")
    expected = [[0, 0, 0, 2], [0.5, 0.25, 1, 2], [1, 1, 2, 2], [1, 1, 2, -2], [1.5, 1.75, 1, -2], [2, 2, 0, -2]]
    assert_allclose(np.loadtxt(path, delimiter=",", skiprows=1), expected, atol=1e-7)
    assert_allclose(cf.read_signal(path, ["qd", "qdd"])([0.75, 1.25]), [[1.5, 2], [1.5, -2]], atol=1e-5)


def test_a_file_that_would_be_too_large_is_refused_before_it_is_sampled(path):
    calls = []
    with pytest.raises(cf.FimError, match="Lower the rate"):
        cf.write_csv(path, lambda t: calls.append(t) or [math.pi] * 50, rate=1e6, duration=1)
    assert len(calls) < 1000


@pytest.mark.filterwarnings("error")
def test_a_dose_is_a_jump_just_after_its_row(path):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model = cf.Model(states=[x], inputs=[u], dynamics=[u])
    doses = [cf.Dose(0, "x", 5), cf.Dose(1, "x", 10)]
    run = cf.Experiment(initial_state=[0], duration=2, input=cf.Signal([0, 1], [1, 0], "hold"), doses=doses)
    cf.write_csv(path, cf.simulate(model, [], run), rate=1)
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    assert_allclose(rows[np.isin(rows[:, 0], [0, 1, 2])], [[0, 0, 1], [1, 6, 0], [2, 16, 0]], atol=1e-7)
    assert_allclose(cf.read_signal(path, ["x", "u"])([0.5, 1.5]), [[5.5, 1], [16, 0]], atol=1e-5)
