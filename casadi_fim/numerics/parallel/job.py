"""The bookkeeping of one `map_tasks` call: what is left, how long it takes, what came back."""

import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from casadi_fim.numerics.notices import InterpretedWarning, notify_once
from casadi_fim.numerics.parallel.worker import Outcome, pack, process_id, run_packed_batch
from casadi_fim.numerics.progress import Progress

BATCH_SECONDS = 0.2  # Long beside the cost of sending a batch, short beside a user's patience.
POLL_SECONDS = 0.05


class Job:
    """Any thread may take and submit batches; only the caller's thread records them."""

    def __init__(self, function: Callable[[Any], Any], tasks: Sequence[Any], display: Progress) -> None:
        self.function = function
        self.display = display
        self.id = uuid.uuid4().hex  # Also keeps Dask from answering with an earlier job's batch.
        self.results: list[Any] = [None] * len(tasks)
        self.finished = 0
        self.seconds_per_task = 0.0  # Zero until it is known.
        self._tasks = tasks
        self._taken = 0
        self._lock = threading.Lock()
        self._notices: set[tuple[str, type[Warning]]] = set()

    @property
    def waiting(self) -> int:
        return len(self._tasks) - self._taken

    @property
    def done(self) -> bool:
        return self.finished == len(self._tasks)

    def take(self, count: int) -> range:
        with self._lock:
            batch = range(self._taken, min(self._taken + count, len(self._tasks)))
            self._taken = batch.stop
        return batch

    def take_share(self, workers: int) -> range:
        """Take a batch worth sending. Batches shrink toward the end, so that the workers finish together."""
        worthwhile = int(BATCH_SECONDS / self.seconds_per_task) if self.seconds_per_task else 1
        return self.take(max(1, min(worthwhile, self.waiting // workers)))

    def tasks(self, batch: range) -> Sequence[Any]:
        return self._tasks[batch.start : batch.stop]

    def submit(self, executor: Executor, packed_function: bytes, batch: range) -> Future[bytes]:
        return executor.submit(run_packed_batch, process_id(), packed_function, pack(self.tasks(batch)), self.id)

    def record(self, batch: range, outcome: Outcome) -> None:
        """Store a batch's results, issue its new warnings and raise its error."""
        for notice in outcome.notices:
            self.notify(*notice)
        if outcome.error is not None:
            raise outcome.error
        self.results[batch.start : batch.stop] = outcome.results
        if self.finished:  # The first task also pays for compiling and loading.
            latest = outcome.seconds / len(batch)
            self.seconds_per_task = (latest + (self.seconds_per_task or latest)) / 2
        self.finished += len(batch)
        self.display.advance(len(batch))

    def notify(self, message: str, category: type[Warning]) -> None:
        if category is InterpretedWarning:
            notify_once(message)
        elif (message, category) not in self._notices:
            self._notices.add((message, category))
            warnings.warn(message, category, stacklevel=2)
