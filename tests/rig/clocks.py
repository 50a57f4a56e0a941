"""Two ways to keep the rig's tests from depending on how busy the machine is.

On a virtual clock, time passes only when the code sleeps, and there is no thread or process. Where a test needs the
real processes and port, the rig is made patient instead: nothing counts as late.
"""

import importlib
import math
import random
from contextlib import ExitStack, contextmanager

from casadi_fim_rig.camera import driver
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot import link, playback, sender
from casadi_fim_rig.simulated import firmware
from casadi_fim_rig.simulated.radio import Radio
from tests.rig.support import wait_until


class Clock:
    """Stands for the module `time`."""

    def __init__(self):
        self.now = 1000.0

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def use_virtual_clock(monkeypatch):
    """The sender has a clock of its own, as it would run beside the recorder."""
    recorders, senders = Clock(), Clock()
    radios = []

    class Wire(Radio):
        """Both the radio and the serial port."""

        def __init__(self, firmware, faults, baud_rate, seed):
            self._firmware, self._faults, self._random = firmware, faults, random.Random(seed)
            self.port, self._replies = "wire", b""
            radios.append(self)

        def write(self, data):
            packets = self._firmware.packets
            if packets and senders.now - packets[0].time >= self._faults.port_loss:
                raise OSError("unplugged")
            self._replies += self._firmware.step(senders.now, self._over_the_air(data))

        def read(self, size):
            replies, self._replies = self._replies, b""
            return replies

        def close(self):
            pass

        def _line_settings_match(self):
            return True

    class Sender:
        """Sends as far as the recorder's clock has come, whenever it is asked."""

        def __init__(self, port, robot, config, profile):
            self._robot, self._profile = link.Robot(port, robot, config), profile
            self.finished, self._failure, self._sending, self._cleanup = False, None, None, ExitStack()

        def __enter__(self):
            self._cleanup.enter_context(self._robot)
            return self

        def __exit__(self, *ending):
            self._cleanup.__exit__(*ending)

        @contextmanager
        def playing(self):
            senders.now = recorders.now
            self._sending = playback.send_profile(self._robot, self._profile, lambda: None)
            try:
                with self._cleanup:
                    yield
            finally:
                self.finished = True

        def commands(self):
            commands = []
            try:
                while not self.finished and senders.now <= recorders.now:
                    commands.append(next(self._sending))
            except StopIteration:
                self.finished = True
            except RigError as error:
                self.finished, self._failure = True, error
            return commands

        def check(self):
            if self._failure:
                raise self._failure

    def patch(name, value, *modules):
        for module in modules:
            monkeypatch.setattr(importlib.import_module(f"casadi_fim_rig.{module}"), name, value)

    patch("time", recorders, "camera.driver", "camera.kinect", "simulated.sensor", "simulated.freenect", "actions.play")
    patch("time", senders, "robot.link", "robot.playback")
    patch("Sender", Sender, "actions.run", "actions.play")
    patch("Radio", Wire, "simulated.rig")
    monkeypatch.setattr(link.serial, "Serial", lambda *_, **__: radios[-1])
    return recorders


def make_patient(set_attribute):
    """No watchdog acts, and a frame or a reply may take a minute."""
    wait = driver.Stream.wait
    set_attribute(driver.Stream, "wait", lambda stream, timeout, *more: wait(stream, 60, *more))
    set_attribute(firmware, "_WATCHDOG_PERIOD", math.inf)
    set_attribute(link, "_REPLY_TIMEOUT", 60)
    set_attribute(sender, "_STOP_TIMEOUT", 60)
    patience = "from casadi_fim_rig.robot import playback; playback._WATCHDOG = 60; serve()"
    set_attribute(sender, "_CHILD", sender._CHILD.removesuffix("serve()") + patience)


def wait_for_watchdog(rig):
    """Has it look until it finds that the packets have stopped."""
    wait_until(lambda: setattr(rig._firmware, "_next_look", 0.0) or rig._firmware.reboot_cause)
