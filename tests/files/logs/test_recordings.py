import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from tests.files.logs.run import integrators

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(text, model=None, **options):
        model = model or integrators()
        (tmp_path / "run.csv").write_text(text)
        return cf.read_recording(tmp_path / "run.csv", model, initial_state=[0] * len(model.state_names), **options)

    return read


def rows(times):
    return "time,u,y\n" + "".join(f"{time},{k},{10 + k}\n" for k, time in enumerate(times))


def test_columns_default_to_the_models_names(read):
    run = read("y,time,u\n5,0,1\n,0.5,3\n7,2,0\n")
    assert_array_equal(run.experiment.sample_times, [0, 0.5, 2])
    assert_array_equal(run.measurements, [[5], [np.nan], [7]])
    assert run.experiment.duration == 2
    assert_array_equal(run.experiment.input([0.25, 0.5, 1.9]).ravel(), [1, 3, 3])


@pytest.mark.parametrize("outputs", [{"a": "A1", "b": None}, ["A1", None, "c"]])
def test_columns_can_be_chosen(read, outputs):
    run = read("T,c,A1,tau\n0,1,2,3\n1,4,5,6\n", integrators("abc"), time="T", inputs="tau", outputs=outputs)
    assert_array_equal(run.measurements, [[2, np.nan, 1], [5, np.nan, 4]])


@pytest.mark.parametrize(("interpolation", "integral"), [("hold", 5), ("linear", 6)])
def test_a_repeated_time_is_a_jump_in_the_input(read, interpolation, integral):
    with pytest.warns(cf.FimWarning, match="line 4: column 'u' is both 2 and 5 at t = 1"):
        run = read("time,u,y\n0,0,1\n1,2,2\n1,5,3\n2,5,4\n", interpolation=interpolation)
    assert_array_equal(run.experiment.sample_times, [0, 1, 1, 2])
    assert run.experiment.input(1.0) == [5]
    assert_allclose(cf.simulate(integrators(), [], run.experiment).state(2.0), integral, rtol=1e-6)


@pytest.mark.parametrize(("interpolation", "filled"), [("hold", 2), ("linear", 3)])
def test_an_empty_input_cell_is_filled_with_a_notice(read, interpolation, filled):
    with pytest.warns(cf.FimWarning, match="line 3: column 'u' has no value"):
        run = read("time,u,v,y\n0,2,7,1\n1,,8,1\n4,6,9,1\n", integrators(inputs="uv"), interpolation=interpolation)
    assert_allclose(run.experiment.input(1.0), [filled, 8])


@pytest.mark.parametrize("ready", [2.0, lambda t: 2.0, cf.Signal([0, 1], [2, 2])])
def test_a_ready_input_needs_no_column(read, ready):
    assert_allclose(read("time,y\n0,1\n1,2\n", input=ready).experiment.input(0.3), [2])


@pytest.mark.parametrize(
    "clock",
    [
        ["1700000000.1", "1700000000.2", "1700000001.4"],
        ["-7.1", "-7", "-5.8"],
        ["13:59:59.9", "14:00:00", "14:00:01.2"],
        ["2024-02-29 23:59:59.9", "2024-03-01 00:00:00", "2024-03-01 00:00:01.2"],
        ["2024-03-31T01:59:59.9+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:01.2Z"],
    ],
)
def test_a_clock_that_does_not_start_at_zero(read, clock):
    assert_array_equal(read(rows(clock), time_zero="first").experiment.sample_times, [0, 0.1, 1.3])
    with pytest.raises(cf.FimError, match=r"line 2: .*time_zero='first'"):
        read(rows(clock))


def test_rows_before_time_zero_only_give_the_first_input(read):
    with pytest.warns(cf.FimWarning, match="line 2: 2 of the 4 samples are before time_zero") as notices:
        run = read(rows([100, 101, 102, 103]), time_zero=101.5, interpolation="linear")
    assert notices[0].filename == __file__
    assert_array_equal(run.experiment.sample_times, [0.5, 1.5])
    assert_array_equal(run.measurements, [[12], [13]])
    assert_allclose(run.experiment.input(0.0), [1.5])


def test_a_late_first_sample_keeps_its_time(read):
    assert read(rows([1, 2, 3])).experiment.sample_times[0] == 1
    with pytest.warns(cf.FimWarning, match="input is not recorded before t = 4"):
        read(rows([4, 5, 6]))
    with pytest.warns(cf.FimWarning, match="clock starts at 20"):
        assert read(rows(range(20, 30)), input=0).experiment.sample_times[0] == 20
    assert read(rows([1000, 1001]), input=0, time_zero=0).experiment.sample_times[0] == 1000


def test_an_empty_output_column_gets_a_notice(read):
    with pytest.warns(cf.FimWarning, match="column 'b' has no values"):
        read("time,u,a,b\n0,0,1,\n1,0,1,\n", integrators("ab"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows([0, 2, 1]), {}, "line 4: time goes back from 2 to 1"),
        (rows([0, "", 1]), {}, "line 3: column 'time' has no value"),
        (rows([0]), {}, "no sample comes after t = 0"),
        (rows(["01/02/2024 10:00"]), {}, "line 2: .*Write times as"),
        (rows(["12:30", "12:31"]), {}, "line 2: .*Write times as"),
        (rows([0, "12:30:00"]), {"time_zero": "first"}, "line 3: .*Use one form"),
        (rows([0, 1]), {"time_zero": 5}, "before time_zero=5"),
        (rows([0, 1]), {"time_zero": "start"}, "time_zero must be"),
        (rows([0, 1]), {"time_zero": np.nan}, "time_zero must be"),
        (rows([0, 1]), {"time": -1}, "chosen by its name"),
        (rows([0, 1]), {"interpolation": "zoh"}, "interpolation must be"),
        (rows([0, 1]), {"outputs": {"theta": "y"}}, r"model's outputs are \['y'\]"),
        (rows([0, 1]), {"outputs": ["y", "u"]}, "one column for each"),
        (rows([0, 1]), {"inputs": {"u": None}}, "Every input needs a column"),
        (rows([0, 1]), {"inputs": ["u"], "input": 1}, "either inputs="),
        (rows([0, 1]), {"input": {"u": "u"}}, "either inputs="),
        (rows([0, 1, 1, 2]), {"interpolation": "cubic"}, "line 4: .*two values at one time"),
        ("time,y\n0,1\n1,2\n", {}, "no column is named 'u'. The columns found are 'time', 'y'"),
        ("time,u,y\n0,,1\n1,2,2\n", {}, "line 2: column 'u' has no value at the start"),
        ("time,u,y\n0,1,\n1,2,\n", {}, "no output has a value"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(cf.FimError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("file", "time", "outputs", "inputs"),
    [
        ("tclab/tclab_step_test.csv", "Time", ["T1"], ["Q1"]),
        ("tclab/tclab_sine_test_5min_period.csv", "Time", ["T1", "T2"], ["Q1", "Q2"]),
        ("kinetics/pinene.csv", "t", ["y1", "y2", "y3", "y4", "y5"], []),
        ("kinetics/methanol.csv", "t", ["y1", "y2", "y3"], []),
        ("double_pendulum/free_swing_100hz.csv", "t", ["theta1", "theta2"], []),
        ("paper/measured_run.csv", "time", ["angle1", "angle2"], []),
    ],
)
def test_public_measurements_read_as_numpy_reads_them(shared_data, file, time, outputs, inputs):
    expected = np.genfromtxt((shared_data / file).read_text().split(), delimiter=",", names=True)
    model = integrators(outputs, inputs)
    run = cf.read_recording(
        shared_data / file, model, time=time, initial_state=[0] * len(outputs), interpolation="hold"
    )
    assert_array_equal(run.experiment.sample_times, expected[time])
    assert_array_equal(run.measurements.T, [expected[name] for name in outputs])
    if inputs:
        assert_array_equal(run.experiment.input(expected[time]).T, [expected[name] for name in inputs])


def test_the_papers_input_comes_from_another_file(shared_data):
    path = shared_data / "paper" / "published_input.csv"
    signal = cf.read_signal(path, "acceleration")
    assert_array_equal(np.column_stack([signal.times, signal.values]), np.loadtxt(path, delimiter=",", skiprows=1))
    model = integrators(["angle1", "angle2"])
    run = cf.read_recording(path.with_name("measured_run.csv"), model, input=signal, initial_state=[0, 0])
    assert_allclose(run.experiment.input(0.00077), [(-0.93938 - 0.89842) / 2])


def test_a_nist_file_is_read_as_published(shared_data):
    path = shared_data / "nist" / "Misra1a.dat"
    run = cf.read_recording(path, integrators(inputs=()), time="x", initial_state=[0])
    assert_array_equal(np.column_stack([run.measurements, run.times]), np.loadtxt(path, skiprows=60))
