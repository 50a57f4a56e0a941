"""A stand-in for the part of pylibfreenect2 0.1.4 that serves depth, with its traps.

Where the real driver would crash the process or hang for ever, this one raises `DriverCrash`.
"""

import enum
import functools
import time
import weakref
from types import ModuleType
from typing import Any

import numpy as np

from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, Intrinsics
from casadi_fim_rig.simulated.scene import INTRINSICS
from casadi_fim_rig.simulated.sensor import Sensor

_SERIAL = b"SIMULATED"


class DriverCrash(BaseException):
    """Not an Exception, since no handler could catch the real thing."""


def stand_in(sensor: Sensor) -> ModuleType:
    module = ModuleType("pylibfreenect2", __doc__)
    shared = (CpuPacketPipeline, Frame, FrameType, Registration, SyncMultiFrameListener)
    vars(module).update({kind.__name__: kind for kind in shared})
    vars(module).update({kind.__name__: functools.partial(kind, sensor) for kind in (Freenect2, OpenGLPacketPipeline)})
    return module


class FrameType(enum.IntEnum):
    Color = 1
    Ir = 2
    Depth = 4


class PacketPipeline:
    used = False
    stride = 1


class CpuPacketPipeline(PacketPipeline):
    stride = 4  # it takes about 125 ms a frame


class OpenGLPacketPipeline(PacketPipeline):
    def __init__(self, sensor: Sensor) -> None:
        if not sensor.has_display:
            raise DriverCrash("exit(-1): no window could be opened")


class Frame:
    timestamp = sequence = 0

    def __init__(self, width: int, height: int, bytes_per_pixel: int) -> None:
        self._memory = np.zeros((height, width * bytes_per_pixel), np.uint8)

    def asarray(self, dtype: Any = np.float32) -> np.ndarray:
        return self._memory.view(dtype)  # never a copy


class SyncMultiFrameListener:
    def __init__(self, frame_types: int = 7) -> None:
        self._never_complete = bool(frame_types & FrameType.Color)  # it waits for every kind, and colour is off
        self._device: Device | None = None
        self._offered = self._taken = 0
        self._released = True

    def hasNewFrame(self) -> bool:
        if self._device is None or self._never_complete or not self._released:
            return False
        self._offered = max(self._offered, self._device._live_sensor().newest())
        return self._offered > self._taken

    def waitForNewFrame(self, frame_map: None = None, milliseconds: int = -1) -> dict[str, Frame]:
        if self._device is None or self._never_complete or not self._released:
            raise DriverCrash("waitForNewFrame hangs: no frame can come")
        sensor = self._device._live_sensor()
        while not self.hasNewFrame():
            if sensor.stalled():
                raise DriverCrash(f"waitForNewFrame hangs: it ignores its timeout of {milliseconds} ms")
            time.sleep(0.001)
        self._taken, self._released = self._offered, False
        depth = Frame(WIDTH, HEIGHT, 4)
        depth.asarray()[:] = sensor.image(self._taken)
        depth.timestamp, depth.sequence = sensor.timestamp(self._taken), self._taken
        return {"depth": depth, "ir": Frame(WIDTH, HEIGHT, 4)}

    def release(self, frame_map: dict[str, Frame]) -> None:
        frame_map["depth"].asarray()[:] = -1  # freed memory
        self._released = True


class Freenect2:
    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor

    def enumerateDevices(self) -> int:
        return int(self._sensor.plugged_in)

    def getDeviceSerialNumber(self, index: int) -> bytes:
        return _SERIAL if index < self.enumerateDevices() else b""

    def openDevice(self, serial: bytes, pipeline: PacketPipeline | None = None) -> "Device":
        if not isinstance(serial, bytes):
            raise ValueError("the serial number must be bytes")
        pipeline = pipeline or OpenGLPacketPipeline(self._sensor)
        if pipeline.used:
            raise DriverCrash("segmentation fault: the pipeline was freed with its first device")
        pipeline.used = True
        return Device(self, pipeline, is_open=self._sensor.plugged_in and not self._sensor.in_use and serial == _SERIAL)


class Device:
    """Keeps neither its context nor its listener alive."""

    def __init__(self, context: Freenect2, pipeline: PacketPipeline, is_open: bool) -> None:
        self._sensor, self._pipeline, self._is_open = context._sensor, pipeline, is_open
        self._sensor.in_use |= is_open
        self._needs: list[weakref.ref[Any]] = [weakref.ref(context)]
        self._lens = Intrinsics(0, 0, 0, 0)

    def setIrAndDepthFrameListener(self, listener: SyncMultiFrameListener) -> None:
        self._live_sensor()
        listener._device = self
        self._needs.append(weakref.ref(listener))

    def startStreams(self, rgb: bool, depth: bool) -> None:
        """Reports nothing, whether or not frames will come."""
        if depth:
            self._live_sensor().start(self._pipeline.stride)
            self._lens = INTRINSICS

    def getIrCameraParams(self) -> Intrinsics:
        self._live_sensor()
        return self._lens

    def getColorCameraParams(self) -> Intrinsics:
        return self.getIrCameraParams()

    def stop(self) -> None:
        self._live_sensor().stop()

    def close(self) -> None:
        self.stop()
        self._is_open = self._sensor.in_use = False

    def _live_sensor(self) -> Sensor:
        if not self._is_open:
            raise DriverCrash("segmentation fault: the device is not open")
        if any(need() is None for need in self._needs):
            raise DriverCrash("segmentation fault: the context or the listener has been freed")
        return self._sensor


class Registration:
    def __init__(self, ir_params: Intrinsics, color_params: Intrinsics) -> None:
        self._calibrated = ir_params.fx > 0

    def undistortDepth(self, depth: Frame, undistorted: Frame) -> None:
        """The simulated lens has no distortion. Parameters read before the streams started give a blank image."""
        undistorted.asarray()[:] = depth.asarray() if self._calibrated else 0
