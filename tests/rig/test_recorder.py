import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim_rig.config import Config
from casadi_fim_rig.runs.cart import check_cart
from casadi_fim_rig.runs.reading import read_run
from casadi_fim_rig.runs.recorder import Recorder
from casadi_fim_rig.tracking.tracker import Measurement
from tests.rig.support import MODEL, frame_of, read

SENT = np.arange(150) / 50 + np.random.default_rng(0).uniform(0, 0.015, 150)  # each command late by its own amount
SPEEDS = 0.2 * np.sin(5 * SENT) + 0.05 * SENT
FRAMES = np.arange(1, 88) / 30


def travel(times):
    """Of a robot that takes up each speed at once."""
    return np.maximum(times[:, None] - SENT, 0) @ np.diff(SPEEDS, prepend=0)


def record(folder, carts):
    """Each frame's angles are its own time, and minus that."""
    with Recorder(folder, Config(), "serial") as recorder:
        for time, speed in zip(SENT, SPEEDS, strict=True):
            recorder.add_command(time, speed)
        for sequence, (time, cart) in enumerate(zip(FRAMES, carts, strict=True)):
            recorder.add_frame(frame_of(None, time, sequence), Measurement(cart, time, -time))
    return recorder.run.path


def test_the_recorded_acceleration_moves_the_model_as_the_commands_moved_the_robot(tmp_path):
    path = record(tmp_path, travel(FRAMES))
    experiment = cf.read_recording(path, MODEL, initial_state=np.zeros(6), interpolation="hold").experiment
    np.testing.assert_allclose(
        cf.simulate(MODEL, [0.1, 0.2], experiment).state(FRAMES)[:, 0], travel(FRAMES), atol=2e-4
    )
    times, angles = read(path)
    np.testing.assert_allclose([times, *angles.T], [FRAMES, FRAMES, -FRAMES], atol=1e-6)


def test_rows_are_on_disk_before_the_recorder_closes_and_lost_frames_get_a_row(tmp_path):
    with Recorder(tmp_path, Config(), "serial") as recorder:
        for sequence in (1, 4):
            recorder.add_frame(frame_of(None, sequence / 30, sequence), Measurement(0, 0.1, 0.2))
        for time in SENT[:10]:
            recorder.add_command(time, 0.1)
        assert read(recorder.run.path)[0] == pytest.approx([1 / 30, 4 / 30], abs=1e-6)
        dropped = [float(row.split(",")[0]) for row in recorder.run.path.read_text().splitlines() if "dropped" in row]
        assert dropped == pytest.approx([2 / 30, 3 / 30], abs=1e-6)


def test_a_run_is_never_overwritten(tmp_path):
    path = record(tmp_path, travel(FRAMES))
    before = path.read_bytes()
    for taken in (tmp_path, path):
        with pytest.raises(cf.FimError, match="never overwritten"):
            Recorder(taken, Config(), "serial")
    assert path.read_bytes() == before


@pytest.mark.parametrize("delay", [-0.03, 0, 0.007, 0.09, 0.4])
def test_the_cart_shows_the_delay_despite_an_offset_a_scale_and_outliers(tmp_path, delay):
    carts = 0.3 + 1.02 * travel(FRAMES - delay) + np.random.default_rng(1).normal(0, 4e-4, len(FRAMES))
    carts[[20, 21, 60]] += 0.02
    recording, *_ = read_run(record(tmp_path, carts), MODEL)
    np.testing.assert_allclose(recording.experiment.sample_times, recording.measurements[:, 0] - delay, atol=1.5e-3)


@pytest.mark.parametrize(
    ("carts", "cause"),
    [(-travel(FRAMES), "opposite way"), (0 * FRAMES, "did not move"), (travel(np.minimum(FRAMES, 1.5)), "rebooted")],
)
def test_a_robot_that_did_not_follow_its_commands_is_noticed(tmp_path, carts, cause):
    delay, (notice,), _ = check_cart(record(tmp_path, carts))
    assert delay is None and cause in notice


def test_with_no_cart_positions_the_times_stay_and_a_warning_says_so(tmp_path):
    with pytest.warns(cf.FimWarning, match="camera's delay"):
        recording, *_ = read_run(record(tmp_path, np.nan * FRAMES), MODEL)
    np.testing.assert_allclose(recording.experiment.sample_times, FRAMES, atol=1e-6)


def test_a_cart_at_rest_shows_no_delay_and_a_frame_may_fall_on_a_change_of_acceleration(tmp_path):
    with Recorder(tmp_path, Config(), "serial") as recorder:
        for k in range(30):
            recorder.add_command(k / 50, 0)
            recorder.add_frame(frame_of(None, k / 50 + 0.01, k), Measurement(0.001 * (k % 2), 0, 0))
    assert check_cart(recorder.run.path) == (None, [], 0)
    assert len(read(recorder.run.path)[0]) == 30


def test_a_later_format_is_refused(tmp_path):
    path = record(tmp_path, travel(FRAMES))
    path.write_text(path.read_text().replace("format 1", "format 2"))
    with pytest.raises(cf.FimError, match="upgrade"):
        read_run(tmp_path, MODEL)
