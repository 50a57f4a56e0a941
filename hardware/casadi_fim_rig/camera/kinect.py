"""The Kinect v2, through pylibfreenect2."""

import time
from collections.abc import Callable
from typing import Self

import numpy as np

from casadi_fim_rig.camera.clock import FrameClock
from casadi_fim_rig.camera.driver import STREAMING, Stream, import_driver
from casadi_fim_rig.camera.frames import FRAME_RATE, HEIGHT, WIDTH, DepthFrame, Intrinsics
from casadi_fim_rig.camera.trial import Trial, working_pipeline
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError

FIRST_FRAME_TIMEOUT = 5.0
_SLOW = 2 / 3  # of the camera's own rate
_INSTALL = """To install it, build libfreenect2 with -DENABLE_CXX11=ON into a folder PREFIX, add its udev rules, and run
    pip install "numpy<2.5" wheel "cython<3" "setuptools<81"
    LIBFREENECT2_INSTALL_PREFIX=PREFIX pip install --no-build-isolation pylibfreenect2
    export LD_LIBRARY_PATH=PREFIX/lib
Python 3.13 needs Cython 3 and the driver's git master: see docs/rig.md. Or rehearse with --simulate"""


class Kinect:
    """The first Kinect v2 on USB, streaming depth until its `with` block ends. Times are on `time.perf_counter`."""

    def __init__(self, config: Config | None = None) -> None:
        self._settings = (config or Config()).camera
        self._clock = FrameClock()
        self._times: list[float] = []
        self._called_slow = False
        try:
            driver = import_driver()
        except ImportError as error:
            raise RigError(
                f"the Kinect needs pylibfreenect2, which cannot be imported ({error}).\n{_INSTALL}"
            ) from error
        self._pipeline = working_pipeline(driver, self._settings.pipeline, FIRST_FRAME_TIMEOUT)
        self._stream = stream = Stream(driver)
        try:
            stages: list[str] = []
            stream.open(self._pipeline, FIRST_FRAME_TIMEOUT, stages.append)
            if stages[-1] != STREAMING:
                raise RigError(str(Trial(self._pipeline, FIRST_FRAME_TIMEOUT, stages[-1])))
            lens = stream.device.getIrCameraParams()  # all zero until the streams have started
            self._intrinsics = Intrinsics(lens.fx, lens.fy, lens.cx, lens.cy)
            self._registration = driver.Registration(lens, stream.device.getColorCameraParams())
            self._undistorted = driver.Frame(WIDTH, HEIGHT, 4)
        except BaseException:
            stream.close()
            raise
        self.serial = stream.serial.decode("ascii", errors="replace")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()

    def read(self, while_waiting: Callable[[], None] | None = None) -> DepthFrame:
        """The newest frame not yet read. `while_waiting` is called at least once, and may raise to give up."""
        if self._stream.device is None:
            raise RigError("this Kinect is closed; read it inside its `with` block")
        if not self._stream.wait(self._settings.timeout, while_waiting):
            raise RigError(
                f"lost the camera: no frame from the Kinect for {self._settings.timeout:g} s. "
                "Check its power and its USB 3 cable"
            )
        arrival = time.perf_counter()
        frames = self._stream.listener.waitForNewFrame()
        try:
            raw = frames["depth"]
            timestamp, sequence = int(raw.timestamp), int(raw.sequence)
            self._registration.undistortDepth(raw, self._undistorted)
            depth = self._undistorted.asarray(np.float32).copy()  # a view of memory that the next frame overwrites
        finally:
            self._stream.listener.release(frames)
        self._times.append(self._clock.time_of(timestamp, arrival) - self._settings.latency)
        return DepthFrame(depth, self._times[-1], sequence, self._intrinsics)

    def rate_notices(self) -> list[str]:
        """Says once that frames are too far apart. The median passes over a pause and the odd dropped frame."""
        if self._called_slow or len(self._times) < 2:
            return []
        if (gap := float(np.median(np.diff(self._times)))) * FRAME_RATE * _SLOW <= 1:
            return []
        self._called_slow = True
        remedy = (
            "Set [camera] pipeline to one on the graphics card" if self._pipeline == "cpu" else "Close other programs"
        )
        return [
            f"frames come too slowly through the {self._pipeline} depth pipeline: at {1 / gap:.0f} Hz, not "
            f"{FRAME_RATE}, so fast swings may be lost. {remedy}"
        ]
