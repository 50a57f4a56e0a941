"""Recordings with more than times and values: through `write_csv` and back, and from other people's tables."""

import io
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from tests.files.logs.run import FREE

pytestmark = pytest.mark.filterwarnings("error")

a, b, u, v, k, heat = (ca.SX.sym(name) for name in ["a", "b", "u", "v", "k", "heat"])
MODEL = cf.Model(states=[a, b], inputs=[u, v], parameters=[k], settings=[heat], dynamics=[u - k * a, heat * v - b])
TIMES = [0.25, 1, 1.5, 2]
VALUES = [[1, 2], [np.nan, 0.1], [np.nan, np.nan], [1 / 3, -4e-30]]
ROWS = np.array([[1, 2], [3, 5], [0, 1], [2, 2]])
INPUTS = {
    "none": None,
    "constant": 2.0,
    "function": lambda t: [np.sin(t), t > 1.2],
    "by name": {"v": np.cos, "u": 1.0},
    "steps between samples": cf.Signal([0, 0.1, 0.7, 3], ROWS, "hold"),
    "on the samples": cf.Signal(TIMES, ROWS, "cubic"),
    "on the samples, by name": cf.Signal(TIMES, {"v": ROWS[:, 0], "u": ROWS[:, 1]}, "linear"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def experiment(**changes):
    given = {"initial_state": [1, 2], "duration": 3, "sample_times": TIMES, "settings": {"heat": 2}}
    return cf.Experiment(**given | changes)


def check_round_trip(path, recording, **options):
    cf.write_csv(path, recording, **options)
    back = cf.read_recording(path, MODEL)
    assert_array_equal(back.times, recording.times)
    times = np.linspace(0, 3, 31)
    motions = [cf.simulate(MODEL, [0.5], run.experiment) for run in (back, recording)]
    assert_allclose(motions[0].state(times), motions[1].state(times), rtol=1e-12)
    return back


@pytest.mark.parametrize("input", INPUTS)
@pytest.mark.parametrize("has_names", [False, True])
def test_every_kind_of_input_comes_back(path, input, has_names):
    names = ["u", "v", "a", "b"] if has_names and input == "on the samples" else None
    measurements = dict(zip("ba", np.transpose(VALUES)[::-1], strict=True)) if has_names and not names else VALUES
    back = check_round_trip(path, cf.Recording(experiment(input=INPUTS[input]), measurements), names=names)
    assert_array_equal(back.measurements, VALUES)
    check_round_trip(path, back)


@pytest.mark.parametrize("start", [{"b": k, "a": 3}, cf.Steady([0, 0], input=[1, 2])])
def test_starts_doses_and_settings_come_back(path, start):
    run = experiment(initial_state=start, doses=[cf.Dose(1, "a", 2 * heat)], sample_times=[0, 1, 1, 2])
    check_round_trip(path, cf.Recording(run, VALUES))
    changed = cf.read_recording(path, MODEL, initial_state={"b": 7, "a": 0}, settings={"heat": 5}, doses=[], input=0)
    assert_allclose(cf.simulate(MODEL, [1], changed.experiment).state(2.0), [0, 7 * np.exp(-2)], atol=1e-7)


def test_deviations_and_limits_come_back(path):
    recording = cf.Recording(experiment(), VALUES, deviations=ROWS + 0.5, detection_limit=[np.nan, 0.1])
    back = check_round_trip(path, recording)
    assert_array_equal([back.deviations, back.detection_limit], [recording.deviations, recording.detection_limit])


def test_the_rows_are_a_plain_table_that_may_be_edited(path):
    cf.write_csv(path, cf.Recording(experiment(input=[1, 2]), VALUES), names=["u", "v", "a", "b"])
    lines = path.read_text().splitlines(keepends=True)
    assert lines[1:3] == ["time,u,v,a,b\n", "0.25,1.0,2.0,1.0,2.0\n"]
    assert_array_equal(cf.read_recording(io.StringIO("".join(lines[:-1])), MODEL).measurements, VALUES[:-1])
    edited = "".join(lines).replace("0.25,1.0", "0.25,9.0")
    with pytest.raises(cf.FimError, match="line 3: column 'u' differs"):
        cf.read_recording(io.StringIO(edited), MODEL)
    assert_array_equal(
        cf.read_recording(io.StringIO(edited), MODEL, interpolation="hold").experiment.input(0.5), [9, 2]
    )


def test_no_name_begins_a_cell_as_a_formula(path):
    cf.write_csv(path, cf.Recording(experiment(settings={"x,=1;=2": 1}), VALUES), names=["y,=3", "=4"])
    for delimiter in ",;":
        assert not any(cell.startswith("=") for cell in path.read_text().partition("\n")[0].split(delimiter))


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ('"version": ', '"version": 99', {}, "Upgrade casadi-fim"),
        ('"duration"', '""duration', {}, "line 1: the description of the experiment is damaged"),
        ("", "", {"time_zero": 1}, "takes no time_zero"),
        ("# casadi-fim", "# removed", {}, "Pass initial_state="),
    ],
)
def test_refusals(path, old, new, options, message):
    cf.write_csv(path, cf.Recording(experiment(), VALUES))
    with pytest.raises(cf.FimError, match=message):
        cf.read_recording(io.StringIO(path.read_text().replace(old, new)), MODEL, **options)


def test_a_file_in_format_2_opens_whole():
    run = cf.read_recording(Path(__file__).parent / "recording_version2.csv", MODEL)
    assert (run.experiment.duration, run.experiment.settings, run.experiment.doses[0].time) == (3, {"heat": 2}, 1)
    assert_array_equal(run.measurements, VALUES)
    assert_array_equal(run.deviations, ROWS + 0.5)
    assert_array_equal(run.experiment.input(0.5), [3, 5])


ASSAY = "time,angle,sd,lloq\n1,4.5,0.5,0.1\n2,<0.2,,0.1\n3,BLQ,,0.3\n"


@pytest.mark.parametrize(("limit", "limits"), [("lloq", [0.1, 0.2, 0.3]), ({"angle": 1}, [1, 0.2, 1])])
def test_an_assays_deviations_and_limits(limit, limits):
    run = cf.read_recording(io.StringIO(ASSAY), FREE, initial_state=[0], deviations="sd", detection_limit=limit)
    assert_array_equal(run.measurements.ravel(), [4.5, *limits[1:]])
    assert_array_equal(run.detection_limit.ravel(), limits)
    assert_array_equal(run.deviations.ravel(), [0.5, np.nan, np.nan])


def test_a_limit_that_is_not_stated_is_asked_for():
    with pytest.raises(cf.FimError, match=r"line 4: .*Pass detection_limit="):
        cf.read_recording(io.StringIO(ASSAY), FREE, initial_state=[0])
