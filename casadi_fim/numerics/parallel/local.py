"""Running a job on this machine's cores.

The calling thread works through the tasks from the start. A supervisor adds worker processes while the work left
is worth their start-up, and a worker gets tasks only once it is ready, so a wrong guess costs almost nothing.
"""

import multiprocessing
import pickle
import queue
import threading
import time

from casadi_fim.errors import FimWarning
from casadi_fim.numerics.parallel.job import POLL_SECONDS, Job
from casadi_fim.numerics.parallel.process import Stopped, WorkerProcess
from casadi_fim.numerics.parallel.worker import pack, run_batch, unpack_function

SECONDS_PER_WORKER = 0.75  # Work left that justifies one more process, which takes about 0.5 s to start.
LONG_TASK_SECONDS = 0.25  # A task that has run this long is evidence before it ends.


def run_locally(job: Job) -> None:
    crew = _Crew(job)
    try:
        crew.start()
        while not job.done:
            if batch := job.take(1):
                crew.task_started = time.monotonic()
                job.record(batch, run_batch(job.function, job.tasks(batch)))
            crew.collect(block=not job.waiting and not job.done)
    finally:
        crew.stop()


def spare_cores() -> int:
    """Cores beside the caller's, within its affinity and cgroup quota. A worker of any pool has none."""
    if multiprocessing.parent_process() is not None:
        return 0
    import loky

    return loky.cpu_count() - 1


class _Crew:
    """The worker processes of one job, each fed by a thread of its own."""

    def __init__(self, job: Job) -> None:
        self.task_started = time.monotonic()
        self._job = job
        self._packed: bytes | Exception = b""
        self._answers: queue.SimpleQueue[tuple[range, bytes | Exception]] = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._feeders: list[threading.Thread] = []
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)

    def start(self) -> None:
        try:
            self._packed = pack(self._job.function)  # Now, because a running task may change it.
        except Exception as error:
            self._packed = error
        self.task_started = time.monotonic()
        self._supervisor.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._supervisor.is_alive():
            self._supervisor.join()

    def collect(self, block: bool) -> None:
        """Record the workers' answers. The caller's thread does the batch of a worker that failed."""
        job = self._job
        while block or not self._answers.empty():
            block = False
            try:
                batch, answer = self._answers.get(timeout=POLL_SECONDS)
            except queue.Empty:
                job.display.advance(0)
                return
            if isinstance(answer, bytes):
                job.record(batch, pickle.loads(answer))
                continue
            cause = f"{type(answer).__name__}: {answer}".splitlines()[0]
            job.notify(f"A worker process failed ({cause}). Its tasks run in the main process instead.", FimWarning)
            if batch:
                job.record(batch, run_batch(job.function, job.tasks(batch)))

    def _supervise(self) -> None:
        limit = None
        while not self._stopping.wait(POLL_SECONDS):
            wanted = self._workers_wanted()
            if wanted and limit is None:
                limit = spare_cores()
            while len(self._feeders) < min(wanted, limit or 0):
                self._feeders.append(threading.Thread(target=self._feed, daemon=True))
                self._feeders[-1].start()
        for feeder in self._feeders:
            feeder.join()

    def _workers_wanted(self) -> int:
        running = time.monotonic() - self.task_started
        seconds_per_task = max(self._job.seconds_per_task, running if running > LONG_TASK_SECONDS else 0.0)
        waiting = self._job.waiting
        return min(waiting, int(waiting * seconds_per_task / SECONDS_PER_WORKER))

    def _feed(self) -> None:
        job, batch = self._job, range(0)
        if isinstance(self._packed, Exception):
            self._answers.put((batch, self._packed))
            return
        try:
            with WorkerProcess(self._stopping) as worker:
                worker.result(worker.executor.submit(_load, self._packed, job.id))
                while not self._stopping.is_set() and (batch := job.take_share(2 * (len(self._feeders) + 1))):
                    self._answers.put((batch, worker.result(job.submit(worker.executor, self._packed, batch))))
                    batch = range(0)
        except Stopped:
            pass
        except BaseException as error:  # Even a task's SystemExit: the caller is waiting for this batch.
            self._answers.put((batch, error if isinstance(error, Exception) else RuntimeError(repr(error))))


def _load(function: bytes, job_id: str) -> None:
    unpack_function(function, job_id)
