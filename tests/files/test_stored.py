import json
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from casadi_fim.files.stored.field import Field
from casadi_fim.files.stored.strict_json import to_json
from casadi_fim.files.stored.trajectories import read_trajectory, write_trajectory
from tests.files.likeness import assert_alike, saved_and_loaded

RNG = np.random.default_rng(0)
TIMES, VALUES = np.cumsum(RNG.random(6)), RNG.normal(size=(6, 2)) * [1e-300, 1e100]
PLAIN = cf.Experiment(initial_state=[1, 0], duration=2, input=cf.Signal([0, 1], [3, 4]), sample_times=[0.5, 1])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "saved.json"


@pytest.mark.parametrize(
    "input",
    [None, 0.1, [], math.sin, lambda t: t > 1, *(cf.Signal(TIMES, VALUES, how) for how in ["hold", "linear", "cubic"])],
)
def test_an_experiment_comes_back_to_the_last_bit(path, input):
    experiment = cf.Experiment(initial_state=[math.pi, 5e-324], duration=math.e, input=input)
    assert_alike(saved_and_loaded(experiment, path), experiment)


def test_every_part_of_an_experiment_comes_back(path):
    k, dose = ca.SX.sym("k"), ca.SX.sym("dose")
    settled = cf.Steady(cf.Steady({"b": k, "a": 0}), {"u": 1}, {"dose": 0}, reset={"b": cf.Free(1, 0), "a": k})
    experiments = [
        cf.Experiment(
            initial_state=start,
            duration=cf.Free(4, 1, 9),
            input={"u": input, "w": 2},
            sample_times=cf.Free([1, 1, 3], [0, 0, 2], [2, 2, None], spacing=0.25),
            settings={"dose": cf.Free(2, high=5), "heat": 300},
            doses=[cf.Dose(2, "a", dose / k), cf.Dose(0, 1, cf.Free(1, 0, 3))],
        )
        for start, input in [(settled, 1), ({"b": cf.Free(1, 0, 2), "a": 0}, math.sin), ([k, cf.Free(1)], 0)]
    ]
    assert_alike(saved_and_loaded(experiments, path), experiments)


def test_a_trajectory_keeps_its_settings_and_doses():
    x, size = ca.SX.sym("x"), ca.SX.sym("size")
    model = cf.Model(states=x, settings=size, dynamics=0, outputs=size * x)
    run = cf.Experiment(initial_state=[1], duration=2, settings={"size": 3}, doses=[cf.Dose(t, x, 1) for t in (0, 1)])
    written = to_json(write_trajectory(cf.simulate(model, [], run)))
    loaded = read_trajectory(Field(json.loads(written), version=2), model)
    assert_allclose(loaded.output([0, 1, 2]).ravel(), [3, 6, 9])


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.json").open("w") as file:
        file.write("{")
        file.truncate(200_000_000)
    with pytest.raises(cf.FimError, match="200,000,000 bytes, but the limit is"):
        cf.load(tmp_path / "huge.json")


def test_a_recording_keeps_its_gaps(path):
    recording = cf.Recording(PLAIN.with_sample_times([0, 1 / 3, 1 / 3]), [[np.nan, 0.1], [2, np.nan], [np.nan] * 2])
    assert_alike(saved_and_loaded(recording, path), recording)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_formula_for_the_initial_state_keeps_its_value_and_derivative(path, kind):
    x, a, b = kind.sym("x", 3), kind.sym('α "1"'), kind.sym("b")  # noqa: RUF001
    model = cf.Model(states=x, parameters=[a, b], dynamics=0 * x)
    original = cf.Experiment(initial_state=[b / ca.sqrt(a), 0, a], duration=1)
    cf.save(original, path)
    loaded = cf.load(path)
    assert_allclose(cf.simulate(model, [4, 6], loaded).state(1), [3, 0, 4])
    slopes = np.array([[-3 / 8, 1 / 2], [1, 0]])
    assert_allclose(cf.information(model, [4, 6], loaded).matrix, slopes.T @ slopes)


def test_every_scalar_operation_of_casadi_can_be_saved(path):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    unary = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh floor ceil fabs sign erf erfinv log1p"
    binary = "plus minus times rdivide power constpow fmod remainder copysign fmin fmax atan2 hypot lt le eq ne"
    state = [getattr(ca, name)(a) for name in f"{unary} expm1 logic_not".split()]
    state += [getattr(ca, name)(a, b) for name in f"{binary} logic_and logic_or".split()]
    state += [-a, a**2, 2 * a, 1 / a, a**2.5, ca.acosh(1 + a), ca.if_else(a > b, a, 3), ca.fmin(a, ca.inf)]
    experiment = cf.Experiment(initial_state=state, duration=1)
    assert_alike(saved_and_loaded(experiment, path), experiment)


def test_what_cannot_be_saved_keeps_the_old_file(path):
    cf.save(PLAIN, path)
    table = ca.interpolant("table", "linear", [[0, 1]], [0, 2])
    with pytest.raises(cf.FimError, match="no plain form"):
        cf.save(cf.Experiment(initial_state=[table(ca.SX.sym("p"))], duration=1), path)
    with pytest.raises(cf.FimError, match="thing is of type dict"):
        cf.save([PLAIN, {}], path)
    with pytest.raises(cf.FimError, match=r"save\(thing, path\)"):
        cf.save(path, PLAIN)
    assert_alike(cf.load(path), PLAIN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_that_an_editor_saved_again(path, encoding):
    cf.save(PLAIN, path)
    path.write_bytes(
        ("\n" + path.read_text().replace("\n", "\r\n").replace(".0", "").replace(": 2,", ": 2.0,")).encode(encoding)
    )
    assert_alike(cf.load(path), PLAIN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 4', "format version 4, but this release reads up to 3. Upgrade"),
        ('"version": 3', '"version": 0', "version must be 1 or more"),
        ('"version": 3', '"version": "1"', "version must be a whole number"),
        ('"casadi-fim"', '"other"', "not written by casadi_fim.save"),
        ('"experiment"', '"plan"', "kind must be one of"),
        ('"duration": 2.0', '"length": 2.0', "damaged: duration is missing"),
        ('"doses"', '"shots"', "damaged: doses is missing"),
        ('"duration": 2.0', '"duration": 2.0, "duration": 3.0', "'duration' stands twice"),
        ('"duration": 2.0', '"duration": true', "duration must be a finite number"),
        ('"duration": 2.0', '"duration": NaN', "duration must be a finite number"),
        ('"duration": 2.0', '"duration": 0.7', "sample_times must lie between"),
        ("[[3.0], [4.0]]", '[[3.0], ["4"]]', "input.values must be finite numbers in lists of shape .2, any."),
        ("[[3.0], [4.0]]", "[[3.0], [4.0, 5.0]]", "input.values must be finite numbers"),
        ("[[3.0], [4.0]]", "[[3.0], [1" + "0" * 400 + "]]", "input.values must be finite numbers"),
        ("[[3.0], [4.0]]", "[" * 100 + "]" * 100, "input.values must be finite numbers"),
        ("[[3.0], [4.0]]", "[" * 100_000, "nested too deeply"),
        ("[0.0, 1.0]", "[1.0, 0.0]", "input.times must increase"),
        ("[1.0, 0.0]", '{"parameters": [], "steps": [["eval", "1"]], "results": [0]}', r"steps\[0\]\[0\] must be one"),
        ("[1.0, 0.0]", '{"parameters": [], "steps": [["sin", 0]], "results": [0]}', r"steps\[0\]\[1\] must be 0 or"),
        ("\n}", "", "cut short.*line 21"),
    ],
    ids=lambda text: text[:30],
)
def test_damage_is_named(path, old, new, message):
    cf.save(PLAIN, path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(cf.FimError, match=rf"saved\.json .*{message}"):
        cf.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"\0" * 100, "it is empty"),
        (b"time,y\n0,1\n", "use read_recording"),
        (b"{}", "not written by"),
        (pickle.dumps([1]), "not written by"),
        (b'{"\xff": 1}', "not valid JSON"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(cf.FimError, match=message):
        cf.load(tmp_path / "file")


def test_wrong_arguments(tmp_path):
    for place in (tmp_path, tmp_path / "absent.json"):
        with pytest.raises(cf.FimError, match="Cannot read"):
            cf.load(place)
    with pytest.raises(cf.FimError, match="model must be"):
        cf.load(tmp_path / "absent.json", "model")
