"""Independent tasks on the local cores or on any `concurrent.futures` executor."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar

from casadi_fim.errors import FimError
from casadi_fim.numerics.parallel.executors import run_on_executor
from casadi_fim.numerics.parallel.job import Job
from casadi_fim.numerics.parallel.local import run_locally
from casadi_fim.numerics.parallel.worker import inside_task, single_threaded_blas
from casadi_fim.numerics.progress import progress

__all__ = ["map_tasks"]

Task = TypeVar("Task")
Result = TypeVar("Result")


def map_tasks(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Executor | None = None, description: str = ""
) -> list[Result]:
    """Return `[function(task) for task in tasks]`, computed in parallel.

    With no executor the calling thread starts on the tasks, and worker processes join it if enough work is left.
    A task's exception stops the rest and is raised here; its warnings are issued here. A call from inside a task
    runs serially. A given executor is left open.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise FimError(
            f"executor must be a concurrent.futures.Executor or None, not {type(executor).__name__}. "
            "Pass, say, ProcessPoolExecutor(4), or client.get_executor() for a Dask client."
        )
    tasks = list(tasks)
    if not tasks or inside_task() or (executor is None and len(tasks) == 1):
        return [function(task) for task in tasks]
    with progress(description, len(tasks)) as display, single_threaded_blas():
        job = Job(function, tasks, display)
        if executor is None:
            run_locally(job)
        else:
            run_on_executor(job, executor)
    return job.results
