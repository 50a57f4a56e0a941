"""Timing each method until a replay through SciPy finds its input within 0.1% of the best cost."""

import functools
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import casadi_fim as cf
from benchmarking import collocation, runs, shooting
from benchmarking.problems import PROBLEMS, Problem
from benchmarking.runs import NotApplicableError, Run
from tests.replay import replay

LIBRARY = "casadi-fim"
METHODS: dict[str, Callable[[Problem, int, float], Run]] = {
    LIBRARY: runs.library,
    "interpreted": shooting.interpreted,
    "compiled": shooting.compiled,
    "collocation": collocation.collocation,
}
NEAR = 1.001
_MOST_ITERATIONS = 3000


class Contender:
    """One method on one problem. It starts with a whole solve in a fresh process, which fills its empty cache."""

    def __init__(self, problem: str, method: str, folder: Path, limit: float) -> None:
        self._build, self._method, self._folder = PROBLEMS[problem], method, folder
        self.cold = _solve_in_fresh_process(problem, method, folder, limit)
        self.replayed_cost = functools.cache(self._replayed_cost)
        self.last = len(self.cold.costs) - 1

    def solve(self, iterations: int, problem: Problem | None = None) -> Run:
        os.environ["CASADI_FIM_CACHE"] = str(self._folder)
        return METHODS[self._method](problem or self._build(), iterations, np.inf)

    def first_iterate_near(self, best: float) -> int | None:
        """The method's own costs only say where to look."""
        if self.replayed_cost(self.last) > NEAR * best:
            return None
        far = np.abs(np.array(self.cold.costs) / self.cold.costs[-1] - 1) > NEAR - 1
        k = int(np.flatnonzero(far).max(initial=-1)) + 1
        while self.replayed_cost(k) > NEAR * best:
            k += 1
        while k > 1 and self.replayed_cost(k - 1) <= NEAR * best:
            k -= 1
        return k

    def _replayed_cost(self, k: int) -> float:
        problem, given = self._build(), self.cold.inputs[k]
        return replayed_cost(problem, self.solve(k).inputs[-1] if given is None else given)


def replayed_cost(problem: Problem, given: Any) -> float:
    """Under a function of time, or under evenly spaced values joined by lines. Bounds are enforced by clipping."""
    if not callable(given):
        given = cf.Signal(np.linspace(0, problem.experiment.duration, len(given)), given)
    run = replay(
        problem.model,
        problem.parameters,
        problem.experiment,
        input=lambda t: given(t).clip(*problem.input_bounds),
        restarts=given.corners,
        running_cost=problem.running_cost,
        rtol=1e-9,
    )
    variances = 1 / run.eigenvalues
    return (
        problem.information_weight * {"E": variances.max(), "A": variances.sum()}[problem.criterion] + run.running_cost
    )


def _solve_in_fresh_process(problem: str, method: str, folder: Path, limit: float) -> Run:
    """Raises NotApplicableError, with the reason, if there is no answer within twice `limit` seconds."""
    folder.mkdir()
    environment = os.environ | {"CASADI_FIM_CACHE": str(folder), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", __name__, problem, method, str(limit)]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            if process.wait(2 * limit):
                raise NotApplicableError("it crashed")
        except subprocess.TimeoutExpired:
            raise NotApplicableError(f"no answer in {2 * limit:g} s") from None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # With its compiler.
    answer = pickle.loads((folder / "run.pickle").read_bytes())
    if isinstance(answer, str):
        raise NotApplicableError(answer)
    return answer


def _solve_and_save(problem: str, method: str, limit: str) -> None:
    answer: Run | str
    try:
        answer = run = METHODS[method](PROBLEMS[problem](), _MOST_ITERATIONS, float(limit))
        run.whole_seconds, run.peak_megabytes = time.perf_counter() - run.began, _peak_megabytes()
    except (NotApplicableError, cf.FimError) as error:
        answer = str(error)
    Path(os.environ["CASADI_FIM_CACHE"], "run.pickle").write_bytes(pickle.dumps(answer))


def _peak_megabytes() -> float:
    """Of this process or of its compiler, whichever took more."""
    unit = 1e6 if sys.platform == "darwin" else 1e3
    own, compiler = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    if (status := Path("/proc/self/status")).exists():  # On Linux, ru_maxrss starts from the parent's.
        own = int(status.read_text().split("VmHWM:")[1].split()[0])
    return max(own, compiler) / unit


if __name__ == "__main__":
    with threadpool_limits(1):  # Spare BLAS threads only slow such small matrices.
        _solve_and_save(*sys.argv[1:])
