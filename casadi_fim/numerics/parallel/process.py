"""One local worker process that never outlives its use. loky starts it without importing the user's script."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Self, TypeVar

from casadi_fim.numerics.parallel.job import POLL_SECONDS

Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


class Stopped(Exception):
    """The job ended while the worker was busy."""


class WorkerProcess:
    """A context manager, for use in a thread that does nothing else: it blocks Ctrl-C there."""

    def __init__(self, stopping: threading.Event) -> None:
        import loky

        self._stopping = stopping
        self.executor = loky.ProcessPoolExecutor(1, initializer=_prepare, initargs=(os.getpid(),), env=_ONE_THREAD)
        _shield_children_from_interrupts()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        self.executor.shutdown(wait=True, kill_workers=error_type is not None)

    def result(self, future: Future[Result]) -> Result:
        while not wait([future], POLL_SECONDS).done:
            if self._stopping.is_set():
                raise Stopped
        return future.result()


def _shield_children_from_interrupts() -> None:
    """A terminal sends Ctrl-C to workers too. They inherit this mask, so even one that is starting stays quiet."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # Starting it later would clear the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _prepare(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    """A parent that is killed, as when a notebook's kernel restarts, cannot stop its workers."""
    if sys.platform == "win32":  # There an orphan keeps its parent's id.
        import _winapi

        with suppress(OSError):  # It has gone already.
            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.25)
    os._exit(1)
