"""The simulated Kinect itself: which frames it takes, when they arrive, and what they show."""

import math
import random
import time
from collections.abc import Callable

import numpy as np

from casadi_fim_rig.camera.frames import FRAME_RATE
from casadi_fim_rig.config import Camera
from casadi_fim_rig.simulated.faults import Faults
from casadi_fim_rig.simulated.pendulum import Pendulum
from casadi_fim_rig.simulated.scene import Scene

_TICKS_PER_SECOND = 8000
_FIRST_TIMESTAMP = 2**32 - _TICKS_PER_SECOND  # so that every run sees the counter wrap


class Sensor:
    """`run_time(now)` is the clock by which faults happen."""

    def __init__(
        self, pendulum: Pendulum, camera: Camera, faults: Faults, run_time: Callable[[float], float], seed: int
    ) -> None:
        self.plugged_in, self.in_use = not faults.no_camera, faults.busy_camera
        self.has_display = not faults.no_display
        self._pendulum, self._camera, self._faults, self._run_time = pendulum, camera, faults, run_time
        self._seed = seed
        self._scene: Scene | None = None
        self._started, self._stride = math.inf, 1

    def start(self, stride: int) -> None:
        """Only one frame in `stride` gets through the pipeline, which takes that long over it."""
        self._stride = stride
        self._scene = self._scene or Scene(self._camera, self._seed)
        self._started = time.perf_counter()

    def stop(self) -> None:
        self._started = math.inf

    def stalled(self) -> bool:
        return self._started == math.inf or self._run_time(time.perf_counter()) >= self._faults.camera_stall

    def newest(self) -> int:
        """The sequence number of the frame on offer, or 0 if there is none. Older frames are gone."""
        if self.stalled():
            return 0
        sequence = int((time.perf_counter() - self._camera.latency - self._started) * FRAME_RATE)
        if self._stride > 1:
            sequence = (sequence // self._stride - 1) * self._stride
        dropped = random.Random(f"{self._seed} {sequence}").random() < self._faults.dropped_frames
        return 0 if dropped else max(sequence, 0)

    def timestamp(self, sequence: int) -> int:
        return (_FIRST_TIMESTAMP + sequence * _TICKS_PER_SECOND // FRAME_RATE) % 2**32

    def image(self, sequence: int) -> np.ndarray:
        self._scene = self._scene or Scene(self._camera, self._seed)
        exposure = self._started + sequence / FRAME_RATE
        hidden_from, hidden_until = self._faults.hidden_marker
        hidden = hidden_from <= self._run_time(exposure) < hidden_until
        return self._scene.render(*self._pendulum.pose(exposure), hide_marker=hidden)
