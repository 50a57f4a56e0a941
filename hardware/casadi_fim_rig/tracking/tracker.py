"""The paper's tracker (Section IV-A), from a depth frame to a measurement."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, DepthFrame
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.tracking.chain import BadFrame, find_links
from casadi_fim_rig.tracking.cloud import Cropper, Voxels
from casadi_fim_rig.tracking.clusters import find_clusters
from casadi_fim_rig.tracking.lines import Line
from casadi_fim_rig.tracking.turns import TurnCounter


@dataclass(frozen=True)
class Measurement:
    """The cart's position and each link's angle from hanging; or NaN for all three, and the reason why."""

    cart: float = math.nan
    angle1: float = math.nan
    angle2: float = math.nan
    reason: str = ""

    def __str__(self) -> str:
        if self.reason:
            return f"no angles: {self.reason}"
        return f"cart {self.cart:.3f} m, angle1 {self.angle1:.3f} rad, angle2 {self.angle2:.3f} rad"


class Sighting(NamedTuple):
    """The steps that led to a measurement, for pictures."""

    measurement: Measurement
    voxels: Voxels
    clusters: list[Voxels]
    links: tuple[Line, ...]


class Tracker:
    """Give it one run's frames in order: it remembers the last good one, to count whole turns."""

    def __init__(self, config: Config | None = None) -> None:
        self._config = config or Config()
        self._cropper: Cropper | None = None
        self._turns = TurnCounter()

    def track(self, frame: DepthFrame) -> Measurement:
        return self.sight(frame).measurement

    def sight(self, frame: DepthFrame) -> Sighting:
        """Track the frame, and keep what each step found."""
        if frame.depth.shape != (HEIGHT, WIDTH):
            raise RigError(f"a depth frame must have shape {(HEIGHT, WIDTH)}, not {frame.depth.shape}")
        if self._cropper is None or self._cropper.intrinsics != frame.intrinsics:
            self._cropper = Cropper(self._config, frame.intrinsics)
        voxels = self._cropper.voxels(frame.depth)
        clusters = find_clusters(voxels, self._config.tracking)
        try:
            links = find_links(clusters, self._config.tracking)
            angle1, angle2 = self._turns.unwrap(frame.time, np.array([link.angle for link in links]))
        except BadFrame as bad:
            return Sighting(Measurement(reason=str(bad)), voxels, clusters, ())
        measurement = Measurement(self._cart(clusters[0]), float(angle1), float(angle2))
        return Sighting(measurement, voxels, clusters, links)

    def _cart(self, robot: Voxels) -> float:
        """The centroid of the robot's front: that of the whole would lean toward the side that the camera can see."""
        z = robot.centroids[:, 2]
        return float(robot.select(z >= np.median(z) - self._config.tracking.voxel_size).centre()[0])
