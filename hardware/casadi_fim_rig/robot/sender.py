"""Playback in a process of its own, so that nothing the camera or the disk does can delay a packet.

A thread would not do: pylibfreenect2, NumPy and the garbage collector all hold the interpreter's lock for a while.
The two processes also guard each other. The child stops the robot when its standard input closes, which happens
however the parent ends; the parent stops the robot if the child dies.
"""

import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Self, cast

from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.link import Robot, check_address
from casadi_fim_rig.robot.playback import Command
from casadi_fim_rig.robot.profile import Profile

READY, FINISHED = "ready", "finished"
_START_TIMEOUT = 60.0
_STOP_TIMEOUT = 5.0
# The child takes the parent's search path, so that it finds this very package however that was installed.
_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from casadi_fim_rig.robot.sender_child import serve; serve()"


class Sender:
    """Holds the port open during its `with` block, and moves the robot only during that of `playing()`."""

    def __init__(self, port: str, robot: int, config: Config, profile: Profile) -> None:
        check_address(robot)
        self.finished = False
        self._connection, self._profile = (port, robot, config), profile
        self._begun = self._accounted_for = False
        self._failure: RigError | None = None
        self._messages: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _CHILD, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # so that what kills the terminal's processes leaves one to stop the robot
        )
        self._orders = cast(IO[bytes], self._process.stdin)
        self._reader = threading.Thread(target=self._read, args=(self._process.stdout,), daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        try:
            self._connect()
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    @contextmanager
    def playing(self) -> Iterator[None]:
        try:
            self._begun = True
            self._tell(b"!")
            yield
        finally:
            self._stop()

    def commands(self) -> list[Command]:
        """The commands sent since the last call."""
        commands = []
        while not self._messages.empty():
            message = self._messages.get()
            if isinstance(message, Command):
                commands.append(message)
            elif isinstance(message, RigError):
                self._failure = message
            else:
                self.finished = True
        return commands

    def check(self) -> None:
        """Raise the failure, if any, that followed the commands handed out so far."""
        if self._failure:
            raise self._failure

    def _connect(self) -> None:
        """Wait until the port is open."""
        self._tell(pickle.dumps((self._connection, self._profile)))
        try:
            message = self._messages.get(timeout=_START_TIMEOUT)
        except queue.Empty:
            raise RigError(f"the port {self._connection[0]} did not open within {_START_TIMEOUT:g} s") from None
        if isinstance(message, RigError):
            raise message

    def _stop(self) -> None:
        """Return once the robot has been told to stop and the child has ended."""
        with suppress(OSError):
            self._orders.close()
        try:
            self._process.wait(_STOP_TIMEOUT if self._begun else 0.5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._reader.join()
        if self._begun and not self._accounted_for:
            self._accounted_for = True
            with suppress(RigError), Robot(*self._connection):
                pass  # leaving the block sends the stop

    def _tell(self, data: bytes) -> None:
        with suppress(OSError):  # the reader reports a dead child
            self._orders.write(data)
            self._orders.flush()

    def _read(self, stream: IO[bytes]) -> None:
        with stream, suppress(EOFError, pickle.UnpicklingError):
            while not self._accounted_for:
                message = pickle.load(stream)
                self._accounted_for = isinstance(message, RigError) or message == FINISHED
                self._messages.put(message)
        if not self._accounted_for:
            self._messages.put(RigError(f"the process that drives the robot died with status {self._process.wait()}"))
