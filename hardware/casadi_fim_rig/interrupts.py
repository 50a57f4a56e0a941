"""Ctrl-C and its relatives, held back until the robot has been stopped."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Ctrl-Z is among them: it would suspend the recorder and leave the robot moving.
_ENDING_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP") if hasattr(signal, name)
]


class Interrupted(KeyboardInterrupt):
    """A signal asked the process to end."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(signal_number).name}")
        self.signal_number = signal_number


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises `Interrupted` once a signal has come.

    A handler that raised by itself could do so in the middle of a packet, or of the stop that an earlier Ctrl-C
    began. Python gives signals to the main thread alone, so on any other this does nothing.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise Interrupted(received[0])

    numbers = _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else []
    previous = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield check
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    check()
