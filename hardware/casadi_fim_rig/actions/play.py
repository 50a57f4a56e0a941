"""Motion alone."""

import time

from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import notify
from casadi_fim_rig.interrupts import deferred_interrupts
from casadi_fim_rig.robot.playback import Playback
from casadi_fim_rig.robot.profile import PERIOD, Input, checked_profile
from casadi_fim_rig.robot.sender import Sender


def play(input: Input, *, port: str, robot: int = 1, config: Config | None = None) -> Playback:
    """Move the robot, without asking. `input` is a `time,acceleration` file, or an Experiment whose input that is."""
    config = config or Config()
    playback = Playback()
    profile = checked_profile(input, config.limits)
    with Sender(port, robot, config, profile) as sender, deferred_interrupts() as check_interrupt, sender.playing():
        while not sender.finished:
            time.sleep(PERIOD / 2)
            check_interrupt()
            for command in sender.commands():
                playback.add(command.elapsed)
            sender.check()
    notify(playback.notices())
    return playback
