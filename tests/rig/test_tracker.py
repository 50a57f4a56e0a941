import numpy as np
import pytest

from casadi_fim_rig.config import Camera, Config
from casadi_fim_rig.simulated.scene import MARKER_2, Part, Scene
from casadi_fim_rig.tracking.chain import BadFrame
from casadi_fim_rig.tracking.cloud import Cropper, Voxels
from casadi_fim_rig.tracking.lines import fit_line
from casadi_fim_rig.tracking.tracker import Tracker
from casadi_fim_rig.tracking.turns import TurnCounter
from tests.rig.support import frame_of

ASKEW = Camera(position=(0.3, -0.5, 1.7), yaw_degrees=10, pitch_degrees=8, roll_degrees=-4)


@pytest.fixture
def scene():
    return Scene(Camera())


def errors(tracker, depth, pose, time):
    seen = tracker.track(frame_of(depth, time))
    assert bool(seen.reason) == np.isnan([seen.cart, seen.angle1, seen.angle2]).all()
    return np.array([seen.cart, seen.angle1, seen.angle2]) - pose


@pytest.mark.parametrize("camera", [Camera(), ASKEW], ids=["square on", "askew"])
def test_angles_err_by_under_001_rad_rms_over_60_degrees(camera):
    scene, tracker = Scene(camera), Tracker(Config(camera=camera))
    poses = np.random.default_rng(0).uniform(-1, 1, (100, 3)) * [0.6, np.pi / 3, np.pi / 3]
    found = np.array([errors(tracker, scene.render(*pose), pose, k) for k, pose in enumerate(poses)])
    assert (np.sqrt(np.mean(found**2, axis=0)) < [0.003, 0.01, 0.01]).all()


def test_a_pixel_becomes_the_point_that_the_drivers_formula_gives():
    frame = frame_of(np.zeros((424, 512), np.float32))
    frame.depth[250, 100] = 2000
    frame.depth[251, :4] = [np.nan, np.inf, -2000, 5000]
    x, y_down = (100.5 - 254.878) * 2 / 365.456, (250.5 - 205.395) * 2 / 365.456
    points = Cropper(Config(), frame.intrinsics).voxels(frame.depth).centroids
    np.testing.assert_allclose(points, [[-x, -0.25 - y_down, 1.8 - 2]], atol=1e-6)


def test_the_line_ignores_outliers():
    along, across = np.mgrid[0:0.2:30j, -0.02:0.02:5j].reshape(2, -1)
    strip = np.column_stack([along, across]) @ [[np.sin(0.4), -np.cos(0.4)], [np.cos(0.4), np.sin(0.4)]]
    points = np.vstack([strip, np.random.default_rng(0).normal([0.25, -0.1], 0.01, (30, 2))])
    unflagged = np.zeros(180, bool)
    line = fit_line(Voxels(np.column_stack([points, np.zeros(180)]), np.ones(180), unflagged, unflagged), 0.03)
    assert line.pointing_away_from(np.zeros(2)).angle == pytest.approx(0.4, abs=1e-9)
    assert line.inlier_share == pytest.approx(150 / 180)


@pytest.mark.parametrize(("step", "keeps_count"), [(0.7, True), (0.2, False)])
def test_a_link_that_goes_over_the_top_is_unwrapped_unless_it_is_hidden_for_long(scene, step, keeps_count):
    tracker, angles = Tracker(), np.arange(0, 7.1, step)
    found = [errors(tracker, scene.render(0, 0.9, angle), (0, 0.9, angle), k / 30) for k, angle in enumerate(angles)]
    assert np.isfinite(found[-1]).all() == keeps_count
    assert np.nanmax(np.abs(found)) < 0.04


def test_no_pose_at_all_gives_a_wrong_angle(scene):
    """Folded right back, the two markers can be read as a chain in the wrong order."""
    rng = np.random.default_rng(0)
    first = rng.uniform(-1.3, 1.3, 300)
    bends = np.concatenate([rng.uniform(-np.pi, np.pi, 100), np.pi + rng.uniform(-0.6, 0.6, 200)])
    poses = [(-0.114, -1.043, 2.491)] * 20 + list(zip(rng.uniform(-0.5, 0.5, 300), first, first + bends, strict=True))
    tracker, found = Tracker(), []
    for pose in poses:
        tracker._turns = TurnCounter()
        found.append(errors(tracker, scene.render(*pose), pose, 0))
    assert np.isfinite(found).all(axis=1).sum() > 50
    assert np.nanmax(np.abs((np.array(found) + np.pi) % (2 * np.pi) - np.pi)) < 0.05


@pytest.mark.parametrize(
    ("hide_marker", "part", "pivot", "angle", "reason"),
    [
        (True, None, None, 0, "2 clusters instead of 3"),
        (False, MARKER_2, (0.5, -0.3, 0), 0, "4 clusters instead of 3"),
        (False, Part((-0.1, -0.2, 0), (0.1, 0, 0.01)), (0, -0.38, 0.6), 0, "marker 2 is too short"),
        (False, Part((0, -0.2, 0), (0.1, 0, 0.01)), (0, -0.38, 0.6), 0, "marker 2 is uneven"),
        (True, MARKER_2, (0, -0.28, 0.3), 0.5, "not in one plane"),
        (True, MARKER_2, (0.1, -0.25, 0), 0, "link 2 does not hang from link 1"),
        (True, Part((-0.06, -0.2, 0), (0.06, 0, 0.01)), (0, -0.33, 0), 0, "marker 2 is bent or wider"),
    ],
)
def test_a_bad_frame_gives_a_reason_and_no_angle(scene, hide_marker, part, pivot, angle, reason):
    depth = scene.render(0, 0, 0, hide_marker)
    if part:
        scene.draw(depth, part, np.array(pivot), angle)
    seen = Tracker().track(frame_of(depth))
    assert reason in seen.reason
    assert np.isnan([seen.cart, seen.angle1, seen.angle2]).all()


@pytest.mark.parametrize("value", [0, np.nan, np.inf, -1, 1800])
def test_a_blank_frame_gives_a_reason(value):
    assert Tracker().track(frame_of(np.full((424, 512), value, np.float32))).reason == "0 clusters instead of 3"


def test_a_marker_cut_by_the_image_gives_a_reason(scene):
    assert "edge" in Tracker().track(frame_of(scene.render(0.85, 1.0, 1.0))).reason


def test_turns_are_counted_at_speed_and_never_guessed():
    counter = TurnCounter()
    for k in range(30):
        angles = np.array([0.1, -0.02 * k**2])
        np.testing.assert_allclose(counter.unwrap(k / 30, np.angle(np.exp(1j * angles))), angles)
    with pytest.raises(BadFrame, match="jumped"):
        counter.unwrap(1.0, np.array([2.6, -18.0]))
    with pytest.raises(BadFrame, match="lost count"):
        counter.unwrap(2.0, np.zeros(2))
