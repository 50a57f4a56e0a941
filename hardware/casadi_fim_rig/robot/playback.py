"""The 50 Hz loop that sends a profile to the robot."""

import math
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.link import Robot
from casadi_fim_rig.robot.profile import PERIOD, Profile

_LATE = 2 * PERIOD
_WATCHDOG = 0.4  # s of silence after which a moving robot has certainly rebooted
_TEXT = re.compile(rb"[ -~]{8,}")


class Command(NamedTuple):
    """A speed that was sent `elapsed` s into the profile, which began at `began` on `time.monotonic`."""

    began: float
    elapsed: float
    speed: float
    heard: bytes  # from the robot, since the command before


def send_profile(robot: Robot, profile: Profile, check_abort: Callable[[], None]) -> Iterator[Command]:
    """Arm the robot and yield each command once it is sent. Stopping is left to the robot's `with` block."""
    check_abort()
    robot.start()
    robot.read_waiting()  # text from a boot before the run is no news
    began = time.monotonic()
    elapsed = 0.0
    while elapsed < profile.duration:
        check_abort()
        speed = float(profile.speed(elapsed))
        robot.drive(speed)
        yield Command(began, elapsed, speed, robot.read_waiting())

        # After a delay, skip the slots that were missed: catching up would send packets back to back.
        slot = math.ceil((time.monotonic() - began) / PERIOD + 0.25) * PERIOD
        time.sleep(max(0.0, began + min(slot, profile.duration) - time.monotonic()))
        previous, elapsed = elapsed, time.monotonic() - began
        if elapsed - previous > _WATCHDOG:
            raise RigError(
                f"this computer stalled for {elapsed - previous:.1f} s, longer than the robot's watchdog waits. "
                "Close other programs, and press the robot's button before the next run"
            )


@dataclass
class Playback:
    """How the sending went."""

    packets: int = 0
    longest_gap: float = 0.0
    _elapsed: float = field(default=0.0, repr=False)
    _heard: bytearray = field(default_factory=bytearray, repr=False)

    def add(self, elapsed: float, heard: bytes) -> None:
        self.packets += 1
        self.longest_gap = max(self.longest_gap, elapsed - self._elapsed)
        self._elapsed = elapsed
        self._heard += heard

    def notices(self) -> list[str]:
        found = []
        if self.longest_gap > _LATE:
            found.append(f"two commands were {1e3 * self.longest_gap:.0f} ms apart, not 20. Close other programs")
        if text := _TEXT.search(self._heard):
            found.append(
                f"the robot printed {text.group()[:60].decode()!r}, so it has probably rebooted and ignored the "
                "rest of the input. Look for radio interference, and press its button"
            )
        return found

    def __str__(self) -> str:
        return f"{self.packets} commands, at most {1e3 * self.longest_gap:.0f} ms apart"
