"""Running a batch of tasks, in this process or in another."""

import functools
import os
import pickle
import threading
import time
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.numerics.progress import claim_line

_IMPORT_ID = uuid.uuid4().hex
_thread = threading.local()
_unpacking = threading.Lock()


@dataclass
class Outcome:
    """What a batch gave. After an error, `results` stops short."""

    results: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    error: Exception | None = None
    notices: list[tuple[str, type[Warning]]] = field(default_factory=list)


def process_id() -> str:
    """Tells this process from its forks and from those of other machines."""
    return f"{_IMPORT_ID}-{os.getpid()}"


def inside_task() -> bool:
    return getattr(_thread, "inside_task", False)


def pack(value: object) -> bytes:
    """Pickle by value, so that functions from a notebook or a script reach any kind of worker."""
    import cloudpickle

    return cloudpickle.dumps(value)


def run_batch(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Outcome:
    outcome = Outcome()
    started = time.perf_counter()
    _thread.inside_task = True
    try:
        for task in tasks:
            outcome.results.append(function(task))
    except Exception as error:
        outcome.error = error
    finally:
        _thread.inside_task = False
    outcome.seconds = time.perf_counter() - started
    return outcome


def run_packed_batch(caller: str, function: bytes, tasks: bytes, job_id: str) -> bytes:
    """Run a batch for the process `caller` and return the packed `Outcome`."""
    notices = _thread.notices = []
    try:
        with nullcontext() if caller == process_id() else _worker_settings():
            work = unpack_function(function, job_id), pickle.loads(tasks)
            with single_threaded_blas():  # After unpacking, which may be what loads BLAS.
                outcome = run_batch(*work)
    finally:
        _thread.notices = None
    outcome.notices = list(dict.fromkeys(notices))
    if outcome.error is not None:
        outcome.error = _portable(outcome.error)
    return pack(outcome)


def unpack_function(function: bytes, job_id: str) -> Callable[[Any], Any]:
    """One copy serves all batches of a job, and so keeps whatever it compiles or loads."""
    with _unpacking:
        return _unpack_once(function, job_id)


@functools.lru_cache(maxsize=2)
def _unpack_once(function: bytes, job_id: str) -> Callable[[Any], Any]:
    return pickle.loads(function)


def _portable(error: Exception) -> Exception:
    """A copy that survives pickling. Unexpected errors keep the worker's traceback as a note."""
    try:
        copy = pickle.loads(pack(error))
    except Exception:
        copy = FimError(str(error)) if isinstance(error, FimError) else RuntimeError(repr(error))
    if not isinstance(error, FimError):
        copy.add_note("In a worker:\n" + "".join(traceback.format_exception(error)))
    return copy


class _Shared:
    """A process-wide setting that the first thread to enter makes and the last to leave undoes."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._undo.close()


@_Shared
def single_threaded_blas() -> AbstractContextManager[object]:
    """Tasks have a core each. One BLAS thread also makes their rounding the same wherever they run."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@_Shared
@contextmanager
def _worker_settings() -> Iterator[None]:
    with claim_line(), warnings.catch_warnings():
        warnings.simplefilter("always", FimWarning)
        warnings.showwarning = functools.partial(_keep_notice, warnings.showwarning)
        yield


def _keep_notice(show: Callable[..., None], message: Warning | str, category: type[Warning], *where: Any) -> None:
    notices = getattr(_thread, "notices", None)
    if notices is None:  # Somebody else's thread in a shared worker.
        show(message, category, *where)
    else:
        notices.append((str(message), category))
