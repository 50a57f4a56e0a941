"""From logged positions and torques to a recording, and on to a fitted file."""

import numpy as np
import pytest

import casadi_fim as cf
from tests.files.urdf_arms import least_inertia, motion, read, torques

TIMES, NOISE, RESOLUTION = np.arange(1500) / 250, 0.05, 1e-4
PAYLOAD = """<link name="load"><inertial><origin xyz="0.03 0.12 0.05"/><mass value="3"/>
  <inertia ixx="0.006" iyy="0.009" izz="0.012" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="grip" type="fixed"><parent link="wrist_3_link"/><child link="load"/></joint></robot>"""

pytestmark = pytest.mark.filterwarnings("error::casadi_fim.FimWarning")


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    return read(tmp_path_factory.mktemp("arm"))


def logged(robot, times=TIMES, parameters=None, **options):
    along = motion(times, **options)
    measured = np.random.default_rng(0).normal(torques(robot, along, parameters), NOISE)
    return times, RESOLUTION * np.round(along[0] / RESOLUTION), measured


def motion_in(recording, robot):
    states = cf.simulate(robot.model, robot.parameters, recording.experiment).state(recording.times)
    return np.array([*np.hsplit(states, 2), recording.experiment.input(recording.times)])


STAMPS = {
    "even": TIMES,
    "uneven": np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 6, 1500))],
    "repeated": np.repeat(TIMES, 2),
    "a pause": np.r_[TIMES[:700], TIMES[700:] + 60],
    "an island": np.r_[TIMES[:500], TIMES[700:705], TIMES[900:]],
}


@pytest.mark.parametrize("stamps", STAMPS)
def test_the_recording_follows_the_true_motion_and_the_fit_covers_the_truth(stamps, arm):
    truth = 1.3 * arm.parameters
    times, positions, measured = logged(arm, STAMPS[stamps], truth)
    recording = arm.recording(times + 1.7e9, positions, measured)
    errors = np.abs(motion_in(recording, arm) - motion(recording.times)).max(axis=(1, 2))
    assert (errors < [RESOLUTION, 2e-3, 0.1]).all()  # A lag of one sample would make the first 100 times as large.
    assert recording.times[0] < 0.25 and recording.times[-1] > times[-1] - 0.25
    assert np.abs(recording.times[:, None] - times).min(axis=1).max() < 0.02
    fit = cf.estimate(arm.model, arm.parameters, recording)
    scores = (fit.parameters - truth) / fit.standard_errors
    assert np.abs(scores).max() < 4 and scores.std() > 0.3


@pytest.mark.parametrize(("hertz", "gain"), [(2.5, 256 / 257), (5, 0.5), (7.5, 1 / (1 + 1.5**8))])
def test_a_given_cutoff_is_that_of_a_butterworth_filter_run_both_ways(hertz, gain, arm):
    def wave(times):
        return np.outer(np.sin(2 * np.pi * hertz * times), [0.01] * 3)

    recording = arm.recording(TIMES, wave(TIMES), np.zeros((1500, 3)), cutoff=5)
    assert recording.cutoff == 5
    np.testing.assert_allclose(motion_in(recording, arm)[0, 60:-60], gain * wave(recording.times[60:-60]), atol=1e-4)


def test_a_constant_jerk_is_followed_to_the_very_ends(arm):
    recording = arm.recording(TIMES, np.outer((TIMES - 2) ** 3, [1e-3] * 3), np.zeros((1500, 3)), cutoff=2)
    np.testing.assert_allclose(recording.experiment.initial_state, [-0.008] * 3 + [0.012] * 3, atol=1e-9)
    np.testing.assert_allclose(recording.experiment.input(TIMES)[:, 0], 6e-3 * (TIMES - 2), atol=1e-8)


def test_a_vibration_is_kept_and_an_encoders_ripple_is_not(arm):
    along = motion(TIMES)
    ripple = np.array([3e-4 * (50 * np.pi) ** k * np.sin(50 * np.pi * TIMES + k * np.pi / 2) for k in range(3)])
    shaken, noise = along + ripple[:, :, None], np.random.default_rng(0).normal(0, NOISE, (1500, 3))
    assert arm.recording(TIMES, shaken[0], torques(arm, shaken) + noise).cutoff > 35
    assert 4 < arm.recording(TIMES, shaken[0], torques(arm, along) + noise).cutoff < 15


@pytest.mark.parametrize("size", [0, 1])
def test_the_positions_choose_the_cutoff_where_the_torques_say_nothing(size, arm):
    times, positions, _ = logged(arm)
    recording = arm.recording(times, positions, np.random.default_rng(1).normal(0, size, positions.shape))
    assert np.abs(motion_in(recording, arm)[2] - motion(recording.times)[2]).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_what_the_model_lacks_is_not_explained_by_blurring_the_motion(seed, arm):
    times, positions, measured = logged(arm, seed=seed)
    recording = arm.recording(times, positions, measured + 2 * np.sin(3 * positions + 1) + np.sin(times)[:, None])
    assert np.abs(motion_in(recording, arm)[0] - motion(recording.times, seed=seed)[0]).max() < 0.006


def test_averaging_does_not_blur_the_reversals_of_friction(arm):
    times, sticky = np.arange(3000) / 500, np.r_[arm.parameters[:-3], 5, 5, 5]
    recording = arm.recording(times, motion(times)[0], torques(arm, motion(times), sticky), cutoff=20)
    assert len(recording.times) < 300
    np.testing.assert_allclose(recording.measurements, torques(arm, motion(recording.times), sticky), atol=0.02)


def test_the_deviations_are_the_sensors_after_averaging_or_the_scatter_if_that_is_larger(arm, tmp_path):
    for noise, expected in ((0.5, 0.5), (0.001, NOISE)):
        deviations = read(tmp_path, noise=noise).recording(*logged(arm), cutoff=7).deviations
        np.testing.assert_allclose(deviations[1:-1], expected / np.sqrt(5), rtol=0.15)


def test_missing_values_and_wrapped_angles(arm):
    times, positions, measured = logged(arm)
    positions[:, 0] = (positions[:, 0] + 3 + np.pi) % (2 * np.pi) - np.pi
    positions[::7, 1] = positions[:20] = measured[::3, 0] = measured[:, 2] = np.nan
    recording = arm.recording(times, positions, measured)
    errors = motion_in(recording, arm)[0] - motion(recording.times)[0] - [3, 0, 0]
    assert np.abs(np.sin(errors / 2)).max() < RESOLUTION and np.ptp(errors) < 7
    assert np.isnan(recording.measurements).mean(axis=0).tolist() == pytest.approx([0, 0, 1], abs=0.01)


def test_columns_are_matched_by_name_and_the_recording_can_be_kept(arm, tmp_path):
    times, positions, measured = logged(arm)
    by_joint = dict(zip(arm.joint_names[::-1], positions.T[::-1], strict=True))
    by_output = dict(zip(arm.model.output_names[::-1], measured.T[::-1], strict=True))
    expected = arm.recording(times, positions, measured, cutoff=8)
    cf.save(arm.recording(times, by_joint, by_output, cutoff=8), tmp_path / "log.json")
    cf.write_csv(tmp_path / "log.csv", expected)
    for recording in (cf.load(tmp_path / "log.json"), cf.read_recording(tmp_path / "log.csv", arm.model)):
        np.testing.assert_allclose(recording.measurements, expected.measurements, atol=1e-9)
        np.testing.assert_allclose(motion_in(recording, arm), motion_in(expected, arm), atol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t, q, y: (t, q[:, :2], y), r"positions .* a column for each of the 3 joints \(turn, lift, reach\)"),
        (lambda t, q, y: (t, q, np.c_[y, y]), "torques .* a column for each of the 3 joints"),
        (lambda t, q, y: (t, q.T, y), "Transpose"),
        (lambda t, q, y: (t, dict(zip(["turn", "tilt", "reach"], q.T, strict=True)), y), "tilt is unknown"),
        (lambda t, q, y: (t, {"turn": t, "lift": t, "reach": t[1:]}, y), "equally long"),
        (lambda t, q, y: (t, q * [1, 180 / np.pi, 1], y), "lift goes from .* look like degrees"),
        (lambda t, q, y: (t, q * [180 / np.pi, 1, 1], y), "turn goes from .* look like degrees"),
        (lambda t, q, y: (t, q * [1, 1, 1000], y), "reach goes from .* look like millimetres"),
        (lambda t, q, y: (t[:10], q[:10], y[:10]), "too short to smooth"),
        (lambda t, q, y: (t[:0], q[:0], y[:0]), "too short to smooth"),
        (lambda t, q, y: (t + np.arange(1500) // 5 * 1e3, q, y), "between the log's gaps is too short"),
        (lambda t, q, y: (1000 * t, q, y), "milliseconds"),
        (lambda t, q, y: (t % 3, q, y), "times go back, from 2.996 to 0 at index 750"),
        (lambda t, q, y: (t, q * [1, np.nan, 1], y), "no value for lift"),
        (lambda t, q, y: (t, q, y * np.nan), "NaN throughout"),
        (lambda t, q, y: (t, q, y * np.inf), "infinite in row 0"),
    ],
)
def test_a_bad_log_gets_a_message_that_names_the_cause(spoil, cause, arm):
    with pytest.raises(cf.FimError, match=cause):
        arm.recording(*spoil(*logged(arm)))


@pytest.mark.parametrize(("cutoff", "cause"), [(0.2, "too short to smooth at"), (200, "over half"), (-1, "positive")])
def test_a_bad_cutoff_is_refused(cutoff, cause, arm):
    with pytest.raises(cf.FimError, match=cause):
        arm.recording(*logged(arm), cutoff=cutoff)


def test_doubtful_logs_get_a_notice_and_the_forward_form_is_refused(arm, tmp_path):
    times, positions, measured = logged(arm)
    with pytest.warns(cf.FimWarning, match="lift goes from .* the zeros and the signs"):
        arm.recording(times, positions + np.array([0, np.pi / 2, 0]), measured, cutoff=8)
    with pytest.warns(cf.FimWarning, match="20% of the log is left out"):
        arm.recording(times + (np.arange(1500) - 1190).clip(0) // 10, positions, measured, cutoff=8)
    with pytest.raises(cf.FimError, match="form='inverse'"):
        read(tmp_path, form="forward").recording(times, positions, measured)


@pytest.mark.parametrize("physical", [False, True])
def test_a_ur5_with_a_payload_is_written_with_the_right_torques(physical, shared_data, tmp_path):
    file, sizes = shared_data / "urdf" / "ur5_robot.urdf", [1.0] * 6
    text = file.read_text().replace('damping="0.0" friction="0.0"', 'damping="1.5" friction="2"')
    true, robot = read(tmp_path, text.replace("</robot>", PAYLOAD)), cf.read_urdf(file, physical=physical)
    recording = robot.recording(*logged(true, sizes=sizes))
    fit = cf.estimate(robot.model, robot.parameters, recording, robot.bounds, prior=robot.prior)
    assert robot.write_urdf(tmp_path / "fitted.urdf", fit.parameters) == {}
    other = motion(TIMES[::5], sizes, seed=1)
    errors = torques(cf.read_urdf(tmp_path / "fitted.urdf"), other) - torques(true, other)
    assert fit.converged and np.sqrt(np.mean(errors**2, axis=0)).max() < NOISE


def test_a_real_tx40_is_fitted_as_well_as_by_least_squares_on_a_filtered_log(shared_data):
    folder, gears = shared_data / "tx40", np.diag([32.0, 32, 45, -48, 45, 32])
    gears[5, 4] = 32
    angles, loads = (
        np.loadtxt(folder / f"{name}_data.csv", delimiter=",", skiprows=1) for name in ("pos_read", "curr")
    )
    positions = angles @ np.linalg.inv(gears).T + np.pi / 2 * np.array([0, -1, 1, 0, 0, 0])
    robots = [cf.read_urdf(folder / "tx40_mdh_modified.urdf", motors=gears, physical=kind) for kind in (False, True)]
    recording = robots[1].recording(np.arange(len(angles)) / 5000, positions, loads @ gears)
    base, physical = (cf.estimate(r.model, r.parameters, recording, prior=r.prior, tolerance=0.01) for r in robots)
    for fit, allowance in ((base, 1.1), (physical, 1.15)):
        residuals = np.sqrt(np.mean(fit.residuals[0] ** 2, axis=0))
        assert fit.converged and (residuals < allowance * np.array([1.63, 2.17, 1.12, 0.60, 1.01, 0.76])).all()
    listed = [0.0988, 0.0313, 0.0468, 0.0105]  # In FIGAROH's settings for this arm.
    assert [base[f"Ia{i}"] for i in range(3, 7)] == pytest.approx(listed, rel=0.25)
    assert least_inertia(physical.model, np.random.default_rng(0).uniform(-3, 3, (200, 12)), physical.parameters) > 0
