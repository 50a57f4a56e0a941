"""The Kinect v2, through pylibfreenect2."""

import importlib
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from casadi_fim_rig.camera.clock import FrameClock
from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, DepthFrame, Intrinsics
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError

FIRST_FRAME_TIMEOUT = 5.0
_POLL = 0.001
# Only the last always exists, and it may fall short of 30 Hz.
_PIPELINES = ("OpenGLPacketPipeline", "OpenCLPacketPipeline", "CudaPacketPipeline", "CpuPacketPipeline")
_INSTALL = """To install it, build libfreenect2 with -DENABLE_CXX11=ON into a folder PREFIX, add its udev rules, and run
    pip install numpy wheel "cython<3" "setuptools<81"
    LIBFREENECT2_INSTALL_PREFIX=PREFIX pip install --no-build-isolation pylibfreenect2
    export LD_LIBRARY_PATH=PREFIX/lib
It is the "kinect" extra, casadi-fim[kinect], which a plain pip install cannot build. Or rehearse with --simulate"""


class Kinect:
    """The first Kinect v2 on USB, streaming depth until its `with` block ends. Times are on `time.monotonic`."""

    def __init__(self, config: Config | None = None) -> None:
        self._settings = (config or Config()).camera
        self._clock = FrameClock()
        driver = _import_driver()
        # The device does not keep the context or the listener alive, and crashes without them.
        self._context = driver.Freenect2()
        if self._context.enumerateDevices() < 1:  # opening regardless gives an object that crashes on use
            raise RigError("no Kinect found. It needs its power supply, a USB 3 port and libfreenect2's udev rules")
        pipeline = next(getattr(driver, name) for name in _PIPELINES if hasattr(driver, name))()
        self._listener = driver.SyncMultiFrameListener(driver.FrameType.Ir | driver.FrameType.Depth)
        serial = self._context.getDeviceSerialNumber(0)
        self.serial: str = serial.decode("ascii", errors="replace")
        self._device = self._context.openDevice(serial, pipeline=pipeline)
        try:
            self._start(driver)
        except BaseException:
            self._close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def read(self, while_waiting: Callable[[], None] | None = None) -> DepthFrame:
        """The newest frame not yet read. `while_waiting` is called at least once, and may raise to give up."""
        if self._device is None:
            raise RigError("this Kinect is closed; read it inside its `with` block")
        if not self._wait(self._settings.timeout, while_waiting):
            raise RigError(
                f"lost the camera: no frame from the Kinect for {self._settings.timeout:g} s. "
                "Check its power and its USB 3 cable"
            )
        arrival = time.monotonic()
        frames = self._listener.waitForNewFrame()
        try:
            raw = frames["depth"]
            timestamp, sequence = int(raw.timestamp), int(raw.sequence)
            self._registration.undistortDepth(raw, self._undistorted)
            depth = self._undistorted.asarray(np.float32).copy()  # a view of memory that the next frame overwrites
        finally:
            self._listener.release(frames)
        exposure = self._clock.time_of(timestamp, arrival) - self._settings.latency
        return DepthFrame(depth, exposure, sequence, self._intrinsics)

    def _start(self, driver: Any) -> None:
        self._device.setIrAndDepthFrameListener(self._listener)
        self._device.startStreams(rgb=False, depth=True)
        if not self._wait(FIRST_FRAME_TIMEOUT, None):  # startStreams does not report failure
            raise RigError(
                f"the Kinect opened but sent no frame in {FIRST_FRAME_TIMEOUT:g} s. It needs its power supply "
                "and a USB 3 port of its own, with no hub"
            )
        lens = self._device.getIrCameraParams()  # all zero until the streams have started
        self._intrinsics = Intrinsics(lens.fx, lens.fy, lens.cx, lens.cy)
        self._registration = driver.Registration(lens, self._device.getColorCameraParams())
        self._undistorted = driver.Frame(WIDTH, HEIGHT, 4)

    def _wait(self, timeout: float, while_waiting: Callable[[], None] | None) -> bool:
        """Poll, because on a default build `waitForNewFrame` ignores its timeout and never returns."""
        deadline = time.monotonic() + timeout
        while True:
            if while_waiting:
                while_waiting()
            overdue = time.monotonic() > deadline  # read first, so that a pause of our own is not the camera's fault
            if self._listener.hasNewFrame():
                return True
            if overdue:
                return False
            time.sleep(_POLL)

    def _close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            try:
                device.stop()
            finally:
                device.close()


def _import_driver() -> Any:
    try:
        driver = importlib.import_module("pylibfreenect2")
    except ImportError as error:
        raise RigError(f"the Kinect needs pylibfreenect2, which cannot be imported ({error}).\n{_INSTALL}") from error
    if hasattr(driver, "createConsoleLogger"):  # by default the driver prints its timings every few seconds
        driver.setGlobalLogger(driver.createConsoleLogger(driver.LoggerLevel.Warning))
    return driver
