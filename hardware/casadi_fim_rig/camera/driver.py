"""The steps that open a Kinect through pylibfreenect2, any of which can end the process.

A device that is in use, or on too slow a port, opens as a null pointer that the binding cannot show. The OpenGL
pipeline calls exit() where there is no display. So `trial.py` runs this file as a program first, and to start quickly
it imports nothing of the package.
"""

import importlib
import sys
import time
from collections.abc import Callable
from typing import Any

PIPELINES = {
    "opengl": "OpenGLPacketPipeline",
    "opencl": "OpenCLPacketPipeline",
    "cuda": "CudaPacketPipeline",
    "cpu": "CpuPacketPipeline",
}
LISTED, BUILT, OPENED, STREAMING = STAGES = ("device listed", "pipeline built", "device opened", "frame received")
ABSENT = "no device"

_POLL = 0.001


def import_driver() -> Any:
    driver = importlib.import_module("pylibfreenect2")
    if hasattr(driver, "createConsoleLogger"):  # by default the driver prints its timings every few seconds
        driver.setGlobalLogger(driver.createConsoleLogger(driver.LoggerLevel.Warning))
    return driver


class Stream:
    """Keeps the context and the listener alive, since the device does not, and crashes without them."""

    def __init__(self, driver: Any) -> None:
        self._driver, self._context = driver, driver.Freenect2()
        self.listener = driver.SyncMultiFrameListener(driver.FrameType.Ir | driver.FrameType.Depth)
        self.device: Any = None
        self.serial = b""

    def open(self, pipeline: str, timeout: float, reached: Callable[[str], object]) -> None:
        """Tell each stage that is `reached`, as far as the first frame."""
        if self._context.enumerateDevices() < 1:
            reached(ABSENT)
            return
        reached(LISTED)
        decoder = getattr(self._driver, PIPELINES[pipeline])()
        reached(BUILT)
        self.serial = self._context.getDeviceSerialNumber(0)
        self.device = self._context.openDevice(self.serial, pipeline=decoder)
        self.device.setIrAndDepthFrameListener(self.listener)
        reached(OPENED)
        self.device.startStreams(rgb=False, depth=True)
        if self.wait(timeout):  # startStreams does not report failure
            reached(STREAMING)

    def wait(self, timeout: float, while_waiting: Callable[[], None] | None = None) -> bool:
        """Poll, because on a default build `waitForNewFrame` ignores its timeout and never returns."""
        deadline = time.perf_counter() + timeout
        while True:
            if while_waiting:
                while_waiting()
            overdue = time.perf_counter() > deadline  # read first, so that our own pause is not the camera's fault
            if self.listener.hasNewFrame():
                return True
            if overdue:
                return False
            time.sleep(_POLL)

    def close(self) -> None:
        device, self.device = self.device, None
        if device is not None:
            try:
                device.stop()
            finally:
                device.close()


def open_and_close(driver: Any, pipeline: str, timeout: float, reached: Callable[[str], object]) -> None:
    stream = Stream(driver)
    stream.open(pipeline, timeout, reached)
    stream.close()


if __name__ == "__main__":
    sys.path[:] = sys.argv[3:]
    open_and_close(import_driver(), sys.argv[1], float(sys.argv[2]), lambda stage: print(f"\n{stage}", flush=True))
