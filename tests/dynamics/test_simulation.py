import os
import pickle
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from casadi_fim import Dose, Experiment, FimError, FimWarning, Model, Signal, information, simulate
from casadi_fim.numerics.notices import notify_once
from tests.dynamics.models import FORCED_PARAMETERS, forced_oscillator, forcing, robertson, scalar_model
from tests.replay import replay

FROM_ONE = Experiment(initial_state=[1], duration=3)


def test_a_trajectory_agrees_with_scipy_between_steps(engine):
    model, experiment = forced_oscillator()
    times = np.random.default_rng(0).uniform(0, 4, 50)
    expected = replay(model, FORCED_PARAMETERS, experiment, input=forcing)
    trajectory = pickle.loads(pickle.dumps(simulate(model, FORCED_PARAMETERS, experiment)))
    assert_allclose(trajectory.state(times), expected.state(times), atol=1e-7)
    assert_allclose(trajectory.output(times), expected.output(times), atol=1e-7)
    assert_allclose(trajectory.input(times), np.transpose(forcing(times)), atol=1e-9)


def test_shapes_with_no_inputs_and_no_parameters(engine):
    t, x = ca.SX.sym("t"), ca.SX.sym("x")
    trajectory = simulate(Model(states=x, dynamics=-t * x, time=t, outputs=[x, 2 * x]), None, FROM_ONE)
    methods = (trajectory.state, trajectory.input, trajectory.output)
    assert [method(1.0).shape for method in methods] == [(1,), (0,), (2,)]
    assert [method([0, 1, 3]).shape for method in methods] == [(3, 1), (3, 0), (3, 2)]
    assert_allclose(trajectory.output(2), np.exp(-2) * np.array([1, 2]), rtol=1e-7)
    with pytest.raises(FimError, match="runs from t = 0 to 3, so has no value at 4"):
        trajectory.state([1, 4])


@pytest.mark.parametrize(("given", "expected"), [(None, [0, 0]), (2, [6, 6]), ([1, -1], [3, -3])])
def test_constant_inputs(given, expected):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    experiment = Experiment(initial_state=[0, 0], duration=3, input=given)
    assert_allclose(simulate(Model(states=x, inputs=u, dynamics=u), [], experiment).state(3), expected)


def test_threads_that_share_a_model_get_the_serial_answers(engine):
    model, experiment = forced_oscillator(sample_times=[1, 2, 4])

    def matrix(factor):
        return information(model, factor * FORCED_PARAMETERS, experiment).matrix.tolist()

    factors = np.linspace(0.5, 1, 16)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(matrix, factors)) == list(map(matrix, factors))


def test_a_model_that_calls_python_runs_interpreted():
    class Negative(ca.Callback):
        def eval(self, arguments):
            return [-arguments[0]]

    (negative := Negative()).construct("negative", {"enable_fd": True})
    x = ca.MX.sym("x")
    notify_once.cache_clear()  # Another test in this process may have had the notice.
    with pytest.warns(FimWarning, match="Running interpreted"):
        assert_allclose(simulate(Model(states=x, dynamics=negative(x)), [], FROM_ONE).state(3), np.exp(-3), rtol=1e-7)


def test_robertson_over_eleven_decades(engine):
    model, k = robertson()
    experiment, times = Experiment(initial_state=[1, 0, 0], duration=4e7), np.geomspace(4e-4, 4e7, 12)
    expected = replay(model, k, experiment, method="LSODA", atol=1e-18).state(times)
    assert_allclose(simulate(model, k, experiment).state(times), expected, rtol=1e-4)


def test_a_relaxation_oscillation_with_sharp_layers_late_in_the_run(engine):
    x, v = ca.SX.sym("x"), ca.SX.sym("v")
    model = Model(states=[x, v], dynamics=[v, 1000 * (1 - x**2) * v - x])
    experiment, times = Experiment(initial_state=[2, 0], duration=2000), [500, 1000, 2000]
    expected = replay(model, [], experiment, method="LSODA").state(times)
    assert_allclose(simulate(model, [], experiment).state(times), expected, rtol=1e-4)


def test_growth_from_a_tiny_start(engine):
    trajectory = simulate(scalar_model(lambda x, k: k * x * (1 - x)), [10], Experiment(initial_state=1e-12, duration=4))
    assert trajectory.state(2.7).item() == pytest.approx(1 / (1 + (1e12 - 1) * np.exp(-27)), rel=1e-6)


def test_a_switch_in_time_inside_the_model(engine):
    t, x = ca.SX.sym("t"), ca.SX.sym("x")
    model = Model(states=x, time=t, dynamics=ca.if_else(ca.logic_and(t > 1.1, t < 2.3), 2, 0) - x)
    expected = np.exp(-3) + 2 * (np.exp(-0.7) - np.exp(-1.9))
    assert simulate(model, [], FROM_ONE).state(3).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x, k: k * x**2, r"near t = (0\.9\d+|1)\b.*blow|blows up near t = (0\.9\d+|1)\b"),
        (lambda x, k: k * ca.exp(x), "blow"),
        (lambda x, k: ca.log(x - 2 * k), "NaN or infinity near t = 0"),
        (lambda x, k: ca.sqrt(x) - 3 * k, r"NaN or infinity near t = 0\.4"),
        (lambda x, k: -k / x, r"near t = 0\.[45]"),
        (lambda x, k: -k * ca.sign(x), "smooth that with tanh|discontinuous"),
    ],
)
def test_a_failed_integration_names_its_cause_quietly(engine, capfd, rate, message):
    with pytest.raises(FimError, match=message):
        simulate(scalar_model(rate), [1], FROM_ONE)
    assert capfd.readouterr() == ("", "")


def test_outputs_that_are_nan_are_an_error():
    model = scalar_model(lambda x, k: -k, output=lambda x, k: ca.log(x))
    with pytest.raises(FimError, match="NaN or infinite at t = 2"):
        simulate(model, [1], FROM_ONE).output([0.5, 2])
    with pytest.raises(FimError, match="NaN or infinite at t = 2"):
        information(model, [1], FROM_ONE.with_sample_times([0.5, 2]))


ENDLESS = """
import casadi as ca, casadi_fim as cf

x = ca.SX.sym("x", 2)
model = cf.Model(states=x, dynamics=[x[1], -x[0]])
cf.simulate(model, [], cf.Experiment(initial_state=[1, 0], duration=1))
try:
    print("running", flush=True)
    while True:  # As a line search does.
        try:
            cf.simulate(model, [], cf.Experiment(initial_state=[1, 0], duration=1e5))
        except cf.FimError:
            pass
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_ctrl_c_is_not_taken_for_a_failed_integration(engine, tmp_path):
    without_compiler = {"CC": str(tmp_path / "absent"), "CASADI_FIM_CACHE": str(tmp_path)}
    environment = os.environ | (without_compiler if engine == "interpreted" else {})
    with subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", ENDLESS],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job inherits "ignore".
    ) as script:
        try:
            assert script.stdout.readline() == "running\n"
            time.sleep(0.2)
            script.send_signal(signal.SIGINT)
            output, errors = script.communicate(timeout=60)
            assert output == "interrupted\n"
            assert re.fullmatch(r"(\w+ failed: KeyboardInterrupt\n)?", errors)  # CasADi's own line.
        finally:
            script.kill()


def test_a_motion_too_long_to_keep_is_integrated_where_it_is_read(monkeypatch):
    monkeypatch.setattr("casadi_fim.dynamics.simulation._MOST_KEPT", 200)
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    times, values = np.arange(501) / 50, np.random.default_rng(0).normal(size=501)
    run = Experiment(initial_state=[0], duration=10, input=Signal(times, values, "hold"), doses=[Dose(2, "x", 1)])
    motion, wanted = simulate(Model(states=x, inputs=u, dynamics=u), [], run), [400, 3, 100, 101, 500, 0]
    expected = np.r_[0, values.cumsum()][:-1] / 50 + (times > 2)
    assert_allclose(motion.state(times[wanted])[:, 0], expected[wanted], atol=1e-9)
    with pytest.raises(FimError, match="too long to be kept"):
        pickle.dumps(motion)


def test_a_long_measured_input_earns_its_steps(monkeypatch):
    monkeypatch.setattr("casadi_fim.numerics.integrator._MOST_STEPS", 3000)
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    times, values = np.arange(2000) / 500, np.random.default_rng(0).normal(size=2000)
    run = Experiment(initial_state=[0], duration=times[-1], input=Signal(times, values, "cubic"))
    reached = simulate(Model(states=x, inputs=u, dynamics=u), [], run).state(times[-1])[0]
    assert reached == pytest.approx(CubicSpline(times, values).integrate(0, times[-1]), abs=1e-3)
