"""The robot at the other end of a serial port."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from types import TracebackType
from typing import Self

import serial
from serial.tools.list_ports import comports

from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot import protocol

BUTTON = "the robot's swProgram button"  # its other one, swUser, switches the watchdog off

_REPEATS = 3  # the radio does not acknowledge
_SPACING = 0.02  # s between repeats: the firmware has one command buffer
_WRITE_TIMEOUT = 0.2
_REPLY_TIMEOUT = 0.4


class Robot:
    """A serial connection to one robot. Leaving its `with` block, in any way, tells the robot to stop."""

    def __init__(self, port: str, robot: int = 1, config: Config | None = None) -> None:
        check_address(robot)
        self._port, self._address = str(port), int(robot)
        self._config = config or Config()
        try:
            # Two stop bits, because Series 1 XBee radios drop bytes at 115200 baud with one.
            self._serial = serial.Serial(
                self._port,
                self._config.radio.baud_rate,
                stopbits=serial.STOPBITS_TWO,
                timeout=0,
                write_timeout=_WRITE_TIMEOUT,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            raise RigError(f"cannot open the port {self._port}: {_why_not_open(error)}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            self.stop()
        except RigError:
            if not isinstance(error, RigError):  # otherwise the first error already tells of the port
                raise
        finally:
            with suppress(OSError):
                self._serial.close()

    def start(self) -> None:
        """Arm the robot."""
        for _ in range(_REPEATS):
            self._send(protocol.start(self._address))
            time.sleep(_SPACING)

    def drive(self, speed: float) -> None:
        """Set the forward speed in m/s. A moving robot reboots unless it hears again within 0.2 s."""
        limit = self._config.limits.speed
        if not abs(speed) <= limit * (1 + 1e-6):
            raise RigError(f"{speed:g} m/s is past the speed limit of {limit:g} m/s")
        self._send(protocol.drive(self._address, speed))

    def stop(self) -> None:
        """Halt the wheels and disarm. Every repeat is tried, even after one has failed."""
        packets = [protocol.zero_wheels(self._address)] * _REPEATS + [protocol.stop(self._address)] * _REPEATS
        failures = []
        time.sleep(_SPACING / 2)
        for packet in packets:
            try:
                self._send(packet)
            except RigError as error:
                failures.append(error)
            time.sleep(_SPACING)
        if len(failures) == len(packets):
            raise failures[0]

    def pose(self) -> protocol.Pose:
        """Ask the armed robot for its odometry. An answer shows that the radio works, but not where the robot is."""
        self.read_waiting()  # a late reply to an earlier request would be out of date
        received = b""
        for _ in range(_REPEATS):
            self._send(protocol.pose_request(self._address))
            deadline = time.perf_counter() + _REPLY_TIMEOUT
            while time.perf_counter() < deadline:
                time.sleep(_SPACING / 2)
                received += self.read_waiting()
                if (pose := protocol.find_pose(received)) is not None:
                    return pose
        raise RigError(
            f"robot {self._address} does not answer on {self._port}. Call start() first; check the robot's number, "
            f"that {BUTTON} was pressed, and that both radios are set to {self._config.radio.baud_rate} baud"
        )

    def read_waiting(self) -> bytes:
        """Whatever the robot has sent since the last call."""
        with self._port_errors():
            return self._serial.read(4096)

    def _send(self, packet: bytes) -> None:
        with self._port_errors():
            self._serial.write(packet)

    @contextmanager
    def _port_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RigError(
                f"lost the port {self._port} ({error}). The robot's watchdog stops it within 0.4 s. "
                f"Check the radio's cable, and press {BUTTON} before the next run"
            ) from error


def check_address(robot: int) -> None:
    if not isinstance(robot, Integral) or not protocol.HOST < robot <= protocol.BROADCAST:
        raise RigError(f"the robot's number must be 1 to 8, or 9 for every robot in range, not {robot!r}")


def _why_not_open(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.EACCES:
        return "permission denied. On Linux, join the group that owns it, usually dialout"
    if code in (errno.EAGAIN, errno.EBUSY):
        return "another program is using it. Close that one first"
    ports = ", ".join(sorted(port.device for port in comports())) or "none"
    return f"{os.strerror(code) if code else error}. Is the radio plugged in? Serial ports found: {ports}"
