import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim_rig.config import Limits
from casadi_fim_rig.robot.profile import Profile, checked_profile


def test_the_papers_initial_input_integrates_to_its_path():
    profile = checked_profile(CartPendulum().experiment, Limits())
    t = np.linspace(0, 5, 77)
    np.testing.assert_allclose(profile.speed(t), 0.4 / np.pi * np.sin(2 * t / np.pi), atol=1e-7)
    np.testing.assert_allclose(profile.travel(t), 0.2 * (1 - np.cos(2 * t / np.pi)), atol=1e-7)


def test_a_time_given_twice_is_a_jump():
    profile = Profile([0, 1, 1, 2], [0.5, 0.5, -0.5, -0.5])
    np.testing.assert_allclose(profile.speed([1, 2]), [0.5, 0], atol=1e-15)
    assert profile.travel(2) == pytest.approx(0.5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("times", "accelerations", "breach"),
    [
        ([0, 0.1, 0.2], [0, 3.1, 0], r"acceleration reaches -?3.1 m/s\^2 at 0.10 s"),
        ([0, 1.5], [2.8, -2.8], "speed reaches -?1.05 m/s at 0.75 s"),  # zero at both samples
        ([0, 6], [0.3, -0.6], "travel reaches -?0.8 m at 4.00 s"),  # likewise
    ],
)
def test_each_limit_holds_between_the_samples_too(times, accelerations, breach, sign):
    with pytest.raises(cf.FimError, match=breach):
        Profile(times, sign * np.array(accelerations)).check(Limits(travel=0.79))


def test_an_input_may_touch_the_default_limits():
    profile = checked_profile(Profile([0, 1 / 3, 1 / 3, 1, 1, 4 / 3], [3, 3, 0, 0, -3, -3]), Limits())
    assert [abs(peak.value) for peak in profile.peaks().values()] == pytest.approx([3, 1, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,acceleration\n0,0\n", "at least two rows"),
        ("time,force\n0,0\n1,0\n", "force"),
        ("time,acceleration\n0,0\n1,\n2,0\n", "line 3"),
        ("time,acceleration\n0,0\n1,nan\n2,0\n", "line 3"),
        ("time,acceleration\n1,0\n2,0\n", "start at 0"),
        ("time,acceleration\n0,0\n2,0\n1,0\n", "goes back"),
        ("time,acceleration\n0,0\n5000,0\n", "in seconds"),
        ("time (ms),acceleration\n0,0\n500,0\n", "must be in s"),
        ("time,acceleration (g)\n0,0\n1,0.1\n", "must be in m/s"),
        ("time,acceleration\n0,1e308\n1,-1e308\n", "past the rig's limits"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "input.csv").write_text(text)
    with pytest.raises(cf.FimError, match=cause):
        checked_profile(tmp_path / "input.csv", Limits())


def test_a_european_spreadsheets_file_gives_the_same_motion(tmp_path):
    (tmp_path / "input.csv").write_text("Time [s];Acceleration [m/s²]\r\n0;0,5\r\n1,5;0,5\r\n", encoding="utf-16")
    assert checked_profile(tmp_path / "input.csv", Limits()).speed(1.5) == pytest.approx(0.75)


def test_an_experiment_with_two_inputs_is_refused():
    with pytest.raises(cf.FimError, match="one input"):
        checked_profile(cf.Experiment(initial_state=[0], duration=1, input=[0.1, 0.2]), Limits())


def test_what_the_rig_cannot_do_with_an_experiment_is_named():
    def experiment(**more):
        return cf.Experiment(**{"initial_state": np.zeros(6), "duration": 1, "input": {"acceleration": 0.2}} | more)

    with pytest.raises(cf.FimError, match="one experiment at a time"):
        checked_profile([experiment(), experiment()], Limits())
    with pytest.raises(cf.FimError, match="doses"):
        checked_profile(experiment(doses=[cf.Dose(0.5, "phi1_rate", 1)]), Limits())
    with pytest.warns(cf.FimWarning, match="settings yourself: load = 0.3"):
        checked_profile(experiment(settings={"load": 0.3}), Limits())
    with pytest.warns(cf.FimWarning, match="initial_state"):
        checked_profile(experiment(initial_state=[0, 0.4, 0, 0, 0, 0]), Limits())
    assert checked_profile(experiment(duration=cf.Free(2, 1, 3)), Limits()).speed(2) == pytest.approx(0.4)


@pytest.mark.parametrize("way", ["experiment", "file", "file at a rate"])
def test_steps_are_played_as_steps(tmp_path, way):
    width, path = 0.7003, tmp_path / "steps.csv"
    steps = cf.Signal(width * np.arange(4), [0.3, -0.3, 0, 0], "hold")
    cf.write_csv(path, steps, names="acceleration", rate=7 if way == "file at a rate" else None)
    experiment = cf.Experiment(initial_state=np.zeros(6), duration=3 * width, input=steps)
    profile = checked_profile(experiment if way == "experiment" else path, Limits())
    assert [abs(peak.value) for peak in profile.peaks().values()] == pytest.approx([0.3, 0.3 * width, 0.3 * width**2])
    assert profile.speed(profile.duration) == pytest.approx(0, abs=1e-12)
