"""Watching the pendulum while the robot stands still."""

from collections import Counter

import numpy as np

from casadi_fim_rig.camera.kinect import Kinect
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.tracking.tracker import Tracker

_FEWEST_FRAMES = 5
_STILL = 0.06  # rad RMS: nearly three times the noise of the paper's worse angle


def watch(camera: Kinect, tracker: Tracker, duration: float) -> np.ndarray:
    """Both angles, as (frames, 2), from the good frames. It is an error if those are not the majority."""
    frame = camera.read()
    end = frame.time + duration
    seen = [tracker.track(frame)]
    while frame.time < end or len(seen) < _FEWEST_FRAMES:
        frame = camera.read()
        seen.append(tracker.track(frame))
    reasons = Counter(measurement.reason for measurement in seen if measurement.reason)
    if 2 * reasons.total() >= len(seen):
        raise RigError(
            f"the tracker cannot see the pendulum in {reasons.total()} of {len(seen)} frames: "
            f"{reasons.most_common(1)[0][0]}. Nothing has moved. `casadi-fim-rig preview` shows what it sees"
        )
    return np.array([(good.angle1, good.angle2) for good in seen if not good.reason])


def stillness_notices(angles: np.ndarray) -> list[str]:
    if (size := np.sqrt(np.mean(angles**2, axis=0)).max()) <= _STILL:
        return []
    return [
        f"the pendulum is not hanging still: an angle is {size:.2f} rad RMS. "
        "Let it settle, or correct [camera] roll_degrees in the configuration file"
    ]
