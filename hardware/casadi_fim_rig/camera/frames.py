"""A depth frame, and the geometry that turns its pixels into rays in the rig's axes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from casadi_fim_rig.config import Camera

HEIGHT, WIDTH = 424, 512
FRAME_RATE = 30


class Intrinsics(NamedTuple):
    """The depth camera's focal lengths and centre, in pixels."""

    fx: float
    fy: float
    cx: float
    cy: float


@dataclass(frozen=True, eq=False)
class DepthFrame:
    """One undistorted image, mirrored as the Kinect delivers it."""

    depth: np.ndarray  # (424, 512) millimetres; values that are not positive and finite are invalid
    time: float  # s, at the exposure
    sequence: int
    intrinsics: Intrinsics


def pixel_rays(camera: Camera, intrinsics: Intrinsics, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Directions such that a pixel at depth d metres shows the point `camera.position + d * ray`."""
    # The camera's own axes are the rig's when it is level and square on: right, up, and back out of the scene.
    right = -(columns + 0.5 - intrinsics.cx) / intrinsics.fx  # the image is mirrored
    up = -(rows + 0.5 - intrinsics.cy) / intrinsics.fy
    return np.stack([right, up, -np.ones_like(right)], axis=-1) @ orientation(camera).T


def orientation(camera: Camera) -> np.ndarray:
    """The matrix that takes a vector from the camera's axes to the rig's."""
    angles = [camera.yaw_degrees, camera.pitch_degrees, camera.roll_degrees]
    return Rotation.from_euler("YXZ", angles, degrees=True).as_matrix()


def depths_inside(
    origin: np.ndarray, rays: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The depths at which each ray enters and leaves a box. A ray that misses it leaves before it enters."""
    rays = np.where(rays == 0, 1e-12, rays)
    to_low, to_high = (low - origin) / rays, (high - origin) / rays
    return np.minimum(to_low, to_high).max(axis=-1), np.maximum(to_low, to_high).min(axis=-1)
