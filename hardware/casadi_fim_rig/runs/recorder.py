"""Writes a run as it happens."""

import math
from collections import Counter, deque
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from casadi_fim.files.paths import FilePath
from casadi_fim_rig.camera.frames import FRAME_RATE, DepthFrame
from casadi_fim_rig.config import Config
from casadi_fim_rig.config_file import config_text
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.playback import Playback
from casadi_fim_rig.robot.profile import PERIOD
from casadi_fim_rig.runs import layout
from casadi_fim_rig.runs.acceleration import SentAcceleration, cell_at, cell_start
from casadi_fim_rig.runs.frame_files import save_frame
from casadi_fim_rig.runs.log import Log
from casadi_fim_rig.tracking.tracker import Measurement

_DROPPED = Measurement(reason="dropped by the camera or the computer")


@dataclass
class Run:
    """What was recorded. `missing` counts the frames that gave no angles, by reason."""

    path: Path  # of the table that `read_recording` reads
    tracked: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    playback: Playback = field(default_factory=Playback)

    def __str__(self) -> str:
        lines = [
            f"{self.path}: {self.tracked} of {self.tracked + self.missing.total()} frames tracked; {self.playback}"
        ]
        return "\n".join(lines + [f"  {count} missing: {reason}" for reason, count in self.missing.most_common()])


class Recorder:
    """Takes commands and frames with times since the first command.

    The table has a row for each frame and for each change of acceleration, in order of time. A frame's row waits for
    the commands that settle its acceleration, which takes at most three periods.
    """

    def __init__(self, folder: FilePath, config: Config, camera: str, keep_frames: bool = False) -> None:
        folder = layout.unused_folder(folder)
        self.run = Run(folder / layout.TABLE)
        self._frames_folder = folder / layout.FRAMES if keep_frames else None
        with layout.writing(folder):
            (self._frames_folder or folder).mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            self._table, self._commands, settings = (
                files.enter_context(closing(Log(folder / name)))
                for name in (layout.TABLE, layout.COMMANDS, layout.CONFIG)
            )
            settings.write(config_text(config).rstrip())
            self._table.write(layout.title(camera), "time,acceleration,cart,angle1,angle2,reason")
            self._commands.write(layout.title(camera), "time,speed")
            self._files = files.pop_all()
        self._acceleration = SentAcceleration()
        self._waiting: deque[tuple[float, Measurement]] = deque()
        self._previous: DepthFrame | None = None
        self._next_cell = self._frames_seen = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # A full disk fails again here, and the first error is the one to tell.
        with suppress(*([RigError] if error else [])), self._files:
            # Later than this, the robot was stopping or out of reach, and its acceleration is not known.
            while self._waiting and self._waiting[0][0] <= self._acceleration.last_time + PERIOD:
                self._write_oldest()

    def add_command(self, time: float, speed: float) -> None:
        time, speed = round(time, 6), round(speed, 6)  # as in the file, so that tracking again gives the same rows
        self._commands.write(f"{time:.6f},{speed:.6f}")
        self._acceleration.add(time, speed)
        self.run.playback.add(time)
        self._write_settled()

    def add_frame(self, frame: DepthFrame, measurement: Measurement) -> None:
        if previous := self._previous:
            span = frame.time - previous.time
            steps = min(frame.sequence - previous.sequence, round(span * FRAME_RATE))
            self._waiting.extend((previous.time + span * step / steps, _DROPPED) for step in range(1, steps))
        self._previous = frame
        self._waiting.append((frame.time, measurement))
        self._write_settled()
        self._frames_seen += 1
        if self._frames_folder:
            save_frame(self._frames_folder, self._frames_seen, frame)

    def _write_settled(self) -> None:
        while self._waiting and self._acceleration.is_settled(self._waiting[0][0]):
            self._write_oldest()

    def _write_oldest(self) -> None:
        time, measurement = self._waiting[0]
        cell = cell_at(time)
        changes = [_row(cell_start(k), self._acceleration[k], Measurement()) for k in range(self._next_cell, cell + 1)]
        self._table.write(*changes, _row(time, self._acceleration[cell], measurement))
        self._waiting.popleft()
        self._next_cell = cell + 1
        if measurement.reason:
            self.run.missing[measurement.reason] += 1
        else:
            self.run.tracked += 1


def _row(time: float, acceleration: float, seen: Measurement) -> str:
    numbers = (time, acceleration, seen.cart, seen.angle1, seen.angle2)
    return ",".join([*("" if math.isnan(number) else f"{number:.6f}" for number in numbers), seen.reason])
