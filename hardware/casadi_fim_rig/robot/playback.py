"""The 50 Hz loop that sends a profile to the robot."""

import math
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.link import BUTTON, Robot
from casadi_fim_rig.robot.profile import PERIOD, Profile

_LATE = 2 * PERIOD
_WATCHDOG = 0.4  # s of silence after which a moving robot has certainly rebooted
_SHORTEST_TEXT = 8  # printable bytes in a row, which noise seldom makes
_TEXT = re.compile(rb"[ -~]{%d,}" % _SHORTEST_TEXT)


class Command(NamedTuple):
    """A speed that was sent `elapsed` s into the profile, which began at `began` on `time.perf_counter`."""

    began: float
    elapsed: float
    speed: float


def send_profile(robot: Robot, profile: Profile, check_abort: Callable[[], None]) -> Iterator[Command]:
    """Arm the robot and yield each command once it is sent. Stopping is left to the robot's `with` block."""
    check_abort()
    robot.start()
    robot.read_waiting()  # text from a boot before the run is no news
    began = time.perf_counter()
    elapsed, heard = 0.0, b""
    while elapsed < profile.duration:
        check_abort()
        speed = float(profile.speed(elapsed))
        robot.drive(speed)
        yield Command(began, elapsed, speed)
        heard = heard[-_SHORTEST_TEXT:] + robot.read_waiting()
        _check_silent(heard)

        # After a delay, skip the slots that were missed: catching up would send packets back to back.
        slot = math.ceil((time.perf_counter() - began) / PERIOD + 0.25) * PERIOD
        time.sleep(max(0.0, began + min(slot, profile.duration) - time.perf_counter()))
        previous, elapsed = elapsed, time.perf_counter() - began
        if elapsed - previous > _WATCHDOG:
            raise RigError(
                f"this computer stalled for {elapsed - previous:.1f} s, longer than the robot's watchdog waits. "
                f"Close other programs, and press {BUTTON} before the next run"
            )


def _check_silent(heard: bytes) -> None:
    """The robot prints text only when it boots. It obeys nothing after that, so any more record would be false."""
    if text := _TEXT.search(heard):
        raise RigError(
            f"the robot has rebooted: it printed {text.group()[:60].decode()!r}. It does that after bad or late "
            f"packets. Look for radio interference, and press {BUTTON} before the next run"
        )


@dataclass
class Playback:
    """How the sending went."""

    packets: int = 0
    longest_gap: float = 0.0
    _elapsed: float = field(default=0.0, repr=False)

    def add(self, elapsed: float) -> None:
        self.packets += 1
        self.longest_gap = max(self.longest_gap, elapsed - self._elapsed)
        self._elapsed = elapsed

    def notices(self) -> list[str]:
        if self.longest_gap <= _LATE:
            return []
        return [f"two commands were {1e3 * self.longest_gap:.0f} ms apart, not 20. Close other programs"]

    def __str__(self) -> str:
        return f"{self.packets} commands, at most {1e3 * self.longest_gap:.0f} ms apart"
