"""Playing an input while recording the pendulum."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from casadi_fim.files.paths import FilePath
from casadi_fim_rig.actions.watch import stillness_notices, watch
from casadi_fim_rig.camera.kinect import Kinect
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError, notify
from casadi_fim_rig.interrupts import deferred_interrupts
from casadi_fim_rig.robot.profile import Input, checked_profile
from casadi_fim_rig.robot.sender import Sender
from casadi_fim_rig.runs.cart import check_cart
from casadi_fim_rig.runs.layout import unused_folder
from casadi_fim_rig.runs.recorder import Recorder, Run
from casadi_fim_rig.tracking.tracker import Tracker

_FIRST_LOOK = 0.3  # s


def run(
    input: Input, out: FilePath, *, port: str, robot: int = 1, config: Config | None = None, keep_frames: bool = False
) -> Run:
    """Play `input`, without asking, and record it in the new folder `out`, with the depth frames if `keep_frames`.

    The robot moves only once the input, the folder, the port and the view of the pendulum have all been checked.
    """
    config = config or Config()
    profile, folder, tracker = checked_profile(input, config.limits), unused_folder(out), Tracker(config)
    with Sender(port, robot, config, profile) as sender, Kinect(config) as camera:
        notify(stillness_notices(watch(camera, tracker, _FIRST_LOOK)) + camera.rate_notices())
        recorder = Recorder(folder, config, camera.serial, keep_frames)
        try:
            with deferred_interrupts() as check_interrupt, recorder:
                _Session(sender, recorder, check_interrupt).record(camera, tracker, profile.duration)
        except BaseException as error:
            error.add_note(f"The {recorder.run.tracked} frames tracked until then are in {recorder.run.path}")
            raise
    notify(camera.rate_notices() + recorder.run.playback.notices())
    notify(check_cart(recorder.run.path).notices if recorder.run.tracked else [])
    return recorder.run


class _Session:
    """Passes the sender's commands and the camera's frames to the recorder, on the clock of the first command."""

    def __init__(self, sender: Sender, recorder: Recorder, check_interrupt: Callable[[], None]) -> None:
        self._sender, self._recorder, self._check_interrupt = sender, recorder, check_interrupt
        self._began = math.inf

    def record(self, camera: Kinect, tracker: Tracker, duration: float) -> None:
        try:
            with self._sender.playing():
                while (frame := camera.read(while_waiting=self._poll)).time - self._began <= duration:
                    measurement = tracker.track(frame)
                    if frame.time >= self._began:
                        self._recorder.add_frame(replace(frame, time=frame.time - self._began), measurement)
        except BaseException:
            with suppress(RigError):
                self._take_commands()
            raise
        self._poll()

    def _poll(self) -> None:
        self._check_interrupt()
        self._take_commands()
        self._sender.check()

    def _take_commands(self) -> None:
        for command in self._sender.commands():
            self._began = command.began
            self._recorder.add_command(command.elapsed, command.speed)
