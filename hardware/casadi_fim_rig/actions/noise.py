"""The paper's measurement of the tracker's noise."""

from dataclasses import dataclass

import numpy as np

from casadi_fim_rig.actions.watch import stillness_notices, watch
from casadi_fim_rig.camera.kinect import Kinect
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError, notify
from casadi_fim_rig.tracking.tracker import Tracker


@dataclass(frozen=True, eq=False)
class Noise:
    """Of (angle1, angle2), in radians. `covariance` can be a model's `noise_covariance`."""

    covariance: np.ndarray
    mean: np.ndarray
    frames: int

    def __str__(self) -> str:
        rows = [
            f"{name}  {mean:>10.4f}  {row[0]:>10.3e} {row[1]:>10.3e}"
            for name, mean, row in zip(("angle1", "angle2"), self.mean, self.covariance, strict=True)
        ]
        return "\n".join([f"{self.frames} frames", "        mean (rad)   covariance (rad^2)", *rows])


def noise(duration: float = 30.0, *, config: Config | None = None) -> Noise:
    """Watch the pendulum hang still for `duration` seconds."""
    if not 0 < duration <= 3600:
        raise RigError(f"the duration must be above 0 and at most 3600 s, not {duration!r}")
    with Kinect(config) as camera:
        angles = watch(camera, Tracker(config), duration)
    notify(camera.rate_notices() + stillness_notices(angles))
    return Noise(np.cov(angles.T), angles.mean(axis=0), len(angles))
