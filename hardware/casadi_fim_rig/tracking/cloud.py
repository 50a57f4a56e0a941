"""Depth to points, the box crop and the voxel grid."""

from typing import NamedTuple

import numpy as np

from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, Intrinsics, depths_inside, pixel_rays
from casadi_fim_rig.config import Config

_NEAREST, _FARTHEST = 0.5, 4.5  # m that the Kinect can measure
_BORDER = 3  # pixels


class Voxels(NamedTuple):
    centroids: np.ndarray  # (n, 3) in the rig's axes
    pixels: np.ndarray  # (n,) how many fell in each
    at_edge: np.ndarray  # (n,) next to the border of the image, or to any face of the box but its top
    at_top: np.ndarray  # (n,) next to the top of the box, which may cut through the robot

    def select(self, which: np.ndarray) -> "Voxels":
        return Voxels(*(values[which] for values in self))

    def centre(self) -> np.ndarray:
        return np.average(self.centroids, axis=0, weights=self.pixels)


class Cropper:
    """Knows for each pixel the depths that lie inside the box, so that only those pixels ever become points."""

    def __init__(self, config: Config, intrinsics: Intrinsics) -> None:
        self.intrinsics = intrinsics
        self._voxel_size = config.tracking.voxel_size
        self._origin = np.array(config.camera.position)
        self._low, self._high = np.array([config.box.x, config.box.y, config.box.z]).T
        rows, columns = np.indices((HEIGHT, WIDTH)).reshape(2, -1)
        self._rays = pixel_rays(config.camera, intrinsics, rows, columns)
        enter, leave = depths_inside(self._origin, self._rays, self._low, self._high)
        self._near = (1000 * np.maximum(enter, _NEAREST)).astype(np.float32)
        self._far = (1000 * np.minimum(leave, _FARTHEST)).astype(np.float32)
        self._on_border = np.minimum.reduce([rows, columns, HEIGHT - 1 - rows, WIDTH - 1 - columns]) < _BORDER

    def voxels(self, depth: np.ndarray) -> Voxels:
        depth = depth.ravel()
        inside = np.flatnonzero((depth >= self._near) & (depth <= self._far))  # false for every invalid value
        points = self._origin + self._rays[inside] * (depth[inside, None] / 1000)
        near_low, near_high = points < self._low + self._voxel_size, points > self._high - self._voxel_size
        at_edge = self._on_border[inside] | near_low.any(axis=1) | near_high[:, 0] | near_high[:, 2]

        cells = np.floor((points - self._origin) / self._voxel_size).astype(np.int64)
        keys = (cells[:, 0] << 40) + (cells[:, 1] << 20) + cells[:, 2]  # the range is far below 2^19 voxels
        _, voxel_of, pixels = np.unique(keys, return_inverse=True, return_counts=True)
        sums = np.stack([np.bincount(voxel_of, values) for values in (*points.T, at_edge, near_high[:, 1])], axis=-1)
        return Voxels(sums[:, :3] / pixels[:, None], pixels, sums[:, 3] > 0, sums[:, 4] > 0)
