"""The simulated robot's serial port: a pseudo-terminal, served by a thread."""

import os
import random
import select
import threading
import time
from contextlib import suppress

from casadi_fim_rig.errors import RigError
from casadi_fim_rig.simulated.faults import Faults
from casadi_fim_rig.simulated.firmware import Firmware

_POLL = 0.005


class Radio:
    def __init__(self, firmware: Firmware, faults: Faults, baud_rate: int, seed: int) -> None:
        if not hasattr(os, "openpty"):
            raise RigError("the simulated rig needs pseudo-terminals, which Windows lacks; run it under WSL")
        import tty

        self._firmware, self._faults, self._baud_rate = firmware, faults, baud_rate
        self._random = random.Random(seed)
        # Holding the host's end open as well keeps the line up between one connection and the next.
        self._robot_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._robot_end, False)
        self.port = os.ttyname(self._host_end)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _serve(self) -> None:
        while self._exchange():
            pass
        os.close(self._robot_end)
        os.close(self._host_end)
        while not self._closing.wait(_POLL):  # unplugged, but the robot is still running
            self._firmware.step(time.perf_counter(), b"")

    def _exchange(self) -> bool:
        """Pass bytes both ways, and say whether the port is still there."""
        closing = self._closing.is_set()  # read first, so that nothing sent before the close is lost
        waiting, _, _ = select.select([self._robot_end], [], [], _POLL)
        received = self._over_the_air(os.read(self._robot_end, 4096)) if waiting else b""
        now = time.perf_counter()
        if reply := self._firmware.step(now, received):
            with suppress(BlockingIOError):  # nobody is listening
                os.write(self._robot_end, reply)
        packets = self._firmware.packets
        return not closing and not (packets and now - packets[0].time >= self._faults.port_loss)

    def _over_the_air(self, data: bytes) -> bytes:
        if self._faults.lost_bytes:
            data = bytes(byte for byte in data if self._random.random() >= self._faults.lost_bytes)
        share = self._faults.line_noise if self._line_settings_match() else 1.0
        return bytes(byte ^ self._random.randrange(1, 256) if self._random.random() < share else byte for byte in data)

    def _line_settings_match(self) -> bool:
        import termios

        _, _, control, _, _, speed, _ = termios.tcgetattr(self._host_end)
        return bool(control & termios.CSTOPB) and speed == getattr(termios, f"B{self._baud_rate}", speed)
