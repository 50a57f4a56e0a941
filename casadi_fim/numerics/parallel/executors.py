"""Running a job on the user's executor."""

import pickle
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from casadi_fim.errors import FimError
from casadi_fim.numerics.parallel.job import POLL_SECONDS, Job
from casadi_fim.numerics.parallel.worker import Outcome, pack, run_batch


def run_on_executor(job: Job, executor: Executor) -> None:
    with _executor_faults():
        packed = None if isinstance(executor, ThreadPoolExecutor) else pack(job.function)
    started = time.monotonic()
    pending: dict[Future[Any], range] = {}
    try:
        while not job.done:
            window = _window(time.monotonic() - started)
            while job.waiting and len(pending) < window:
                batch = job.take_share(min(window, 32))
                pending[_submit(job, executor, packed, batch)] = batch
            for future in wait(pending, POLL_SECONDS, FIRST_COMPLETED).done:
                job.record(pending.pop(future), _outcome(future))
            job.display.advance(0)
    finally:
        for future in pending:
            future.cancel()


def _window(seconds: float) -> int:
    """How many batches to keep submitted.

    An executor does not tell its size. Starting low lets the first timings size the batches; doubling twice a
    second soon fills any cluster.
    """
    return int(8 * 2 ** min(2 * seconds, 9))


def _submit(job: Job, executor: Executor, packed: bytes | None, batch: range) -> Future[Any]:
    with _executor_faults():
        if packed is None:
            return executor.submit(run_batch, job.function, job.tasks(batch))
        return job.submit(executor, packed, batch)


def _outcome(future: Future[Any]) -> Outcome:
    with _executor_faults():
        answer = future.result()
        return answer if isinstance(answer, Outcome) else pickle.loads(answer)


@contextmanager
def _executor_faults() -> Iterator[None]:
    """A task's own error travels inside its outcome, so whatever is raised here is the executor's."""
    try:
        yield
    except Exception as error:
        raise FimError(
            f"The executor could not run the tasks ({type(error).__name__}: {error}). Check that it is still open, "
            "that its workers have casadi-fim and enough memory, and that the work can be pickled; or pass "
            "executor=None to use this machine's cores."
        ) from error
