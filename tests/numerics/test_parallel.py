"""Tasks are closures, which cloudpickle sends by value, as it does a notebook's functions."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import Mock, call

import casadi as ca
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

from casadi_fim import Experiment, FimError, FimWarning, Model, information, monte_carlo
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.notices import notify_once
from casadi_fim.numerics.parallel import local, map_tasks, process
from tests.together.problems import drug_in_scenarios

posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def shared_with_a_worker(function, folder):
    """Holds the caller's tasks back until a worker has one, however slowly that starts."""
    caller, mark = os.getpid(), folder / "a worker began"

    def task(value):
        if os.getpid() != caller:
            mark.touch()
        deadline = time.monotonic() + 60
        while not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return function(value)

    return task


def workers():
    return [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]


@pytest.fixture
def spare_core(monkeypatch):
    monkeypatch.setattr(local, "spare_cores", lambda: 1)


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["local", "threads", "processes", "dask"])
def run(request, tmp_path):
    """`map_tasks` on each kind of executor."""
    if request.param == "local":
        request.getfixturevalue("spare_core")
        yield lambda function, tasks: map_tasks(shared_with_a_worker(function, tmp_path), tasks)
        assert not workers()
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield lambda function, tasks: map_tasks(function, tasks, pool)
    elif request.param == "processes":
        yield lambda function, tasks: map_tasks(function, tasks, request.getfixturevalue("process_pool"))
    else:
        yield lambda function, tasks: map_tasks(function, tasks, request.getfixturevalue("dask_client").get_executor())


def test_results_come_in_order_with_notices_and_without_nested_pools(run):
    x = ca.SX.sym("x")
    square = ca.Function("square", [x], [x**2])

    def task(k):
        if k == 1:
            warnings.warn("task 1 has a notice", FimWarning, stacklevel=1)
        nested = map_tasks(lambda _: (os.getpid(), threading.get_ident()), range(3))
        blas = {library["num_threads"] for library in threadpool_info()} if k < 3 else set()
        return float(square(k)), set(nested) == {(os.getpid(), threading.get_ident())}, blas <= {1}

    with pytest.warns(FimWarning, match="task 1 has a notice"):
        assert run(task, range(200)) == [(k**2, True, True) for k in range(200)]


def test_an_error_keeps_its_type_and_message(run):
    def task(k):
        if k == 1:
            raise IntegrationError("it blew up")

    with pytest.raises(IntegrationError, match=r"^it blew up$"):
        run(task, range(20))


def test_a_bug_in_a_task_shows_the_workers_traceback(process_pool):
    with pytest.raises(ZeroDivisionError) as caught:
        map_tasks(lambda k: 1 / k, range(3), process_pool)
    assert "in <lambda>" in caught.value.__notes__[0]


def test_an_error_that_cannot_be_pickled_keeps_its_message(process_pool):
    def task(k):
        error = FimError("the cause")
        error.lock = threading.Lock()
        raise error

    with pytest.raises(FimError, match=r"^the cause$"):
        map_tasks(task, range(3), process_pool)


def test_a_notice_from_many_workers_is_given_once(process_pool):
    with pytest.warns(FimWarning) as notices:
        map_tasks(lambda k: warnings.warn("again", FimWarning, stacklevel=1), range(30), process_pool)
    assert len(notices) == 1


def test_workers_do_not_repeat_the_callers_notice_about_a_missing_compiler(process_pool, tmp_path):
    message = f"No compiler in {tmp_path}."
    with pytest.warns(FimWarning) as notices:
        notify_once(message)
        map_tasks(lambda k: notify_once(message), range(4), process_pool)
    assert len(notices) == 1


def test_little_work_stays_in_the_calling_thread(monkeypatch):
    monkeypatch.setattr(local, "SECONDS_PER_WORKER", 1e6)
    assert set(map_tasks(lambda _: time.sleep(0.01) or os.getpid(), range(20))) == {os.getpid()}
    assert map_tasks(abs, []) == []
    assert map_tasks(abs, iter([-1])) == [1]


def test_small_tasks_are_batched():
    class Counting(ThreadPoolExecutor):
        batches = 0

        def submit(self, *arguments):
            self.batches += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        assert map_tasks(abs, range(100_000), pool) == list(range(100_000))
    assert pool.batches < 10_000


def test_the_callers_blas_threads_are_restored():
    before = threadpool_info()
    map_tasks(np.sqrt, range(3))
    assert threadpool_info() == before


def test_work_that_cannot_be_pickled(spare_core, process_pool, monkeypatch):
    lock = threading.Lock()
    tried = threading.Event()
    feed = local._Crew._feed
    monkeypatch.setattr(local._Crew, "_feed", lambda crew: (feed(crew), tried.set()))
    with pytest.warns(FimWarning, match="pickle"):
        assert map_tasks(lambda k: tried.wait(60) and k, range(9)) == list(range(9))
    with pytest.raises(FimError, match="pickle"):
        map_tasks(lambda k: lock.locked(), range(9), process_pool)


def test_a_wrong_or_closed_executor_is_named():
    with pytest.raises(FimError, match="get_executor"):
        map_tasks(abs, range(3), 4)
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(FimError, match="still open"):
        map_tasks(abs, range(3), pool)


def test_the_tasks_of_a_dead_local_worker_are_done_by_the_caller(spare_core, tmp_path):
    caller = os.getpid()
    task = shared_with_a_worker(lambda k: k if os.getpid() == caller else os._exit(1), tmp_path)
    with pytest.warns(FimWarning, match="worker process failed"):
        assert map_tasks(task, range(20)) == list(range(20))
    assert not workers()


def test_a_whole_experiment_is_designed_and_tried_on_dask_as_it_is_here(dask_client):
    problem, found = drug_in_scenarios(), []
    with ThreadPoolExecutor(1) as here:
        for executor in (here, dask_client.get_executor()):
            best = problem.design(starts=2, executor=executor)
            trials = monte_carlo(problem.model, problem.parameters, [best.experiment] * 3, 2, executor=executor)
            found.append(np.concatenate([best.start_costs, trials.estimates], axis=None))
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_dask_workers_that_share_no_cache_each_compile_the_model(dask_client, tmp_path):
    x, k = ca.MX.sym("x"), ca.MX.sym("k")
    model = Model(states=x, parameters=k, dynamics=-k * x)
    experiment = Experiment(initial_state=[k], duration=1, sample_times=[1])

    def use_own_cache():
        os.environ["CASADI_FIM_CACHE"] = str(tmp_path / f"cache of {os.getpid()}")

    def task(rate):
        matrix = information(model, [rate], experiment).matrix
        deadline = time.monotonic() + 60
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:  # So that both workers take part.
            time.sleep(0.01)
        return matrix.item()

    dask_client.restart()  # A worker that has loaded the driver would not compile it.
    dask_client.wait_for_workers(2)
    dask_client.run(use_own_cache)
    rates = np.linspace(2, 3, 16)
    results = map_tasks(task, rates, dask_client.get_executor())
    assert results == pytest.approx(((1 - rates) * np.exp(-rates)) ** 2, rel=1e-6)
    assert results == [task(rate) for rate in rates]
    assert [len(list(cache.rglob("*.so"))) for cache in tmp_path.iterdir()] == [2, 2]  # The driver and the model.


def test_dask_survives_a_worker_killed_mid_run(dask_client, tmp_path):
    mark = tmp_path / "killed"

    def task(seed):
        if seed == 25 and not mark.exists():
            mark.touch()
            psutil.Process().kill()
        time.sleep(0.005)
        return np.random.default_rng(seed).normal()

    results = map_tasks(task, range(60), dask_client.get_executor())
    assert mark.exists()
    assert results == [np.random.default_rng(seed).normal() for seed in range(60)]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_affinity_limits_the_workers():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert local.spare_cores() == 0
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_worker_of_the_users_own_pool_starts_no_more(process_pool):
    assert process_pool.submit(local.spare_cores).result() == 0


UNGUARDED_SCRIPT = """
import os, pathlib, sys, time
from casadi_fim.numerics.parallel import local, map_tasks

local.spare_cores = lambda: 1
print("top level", flush=True)
caller, mark, forever = os.getpid(), pathlib.Path("began"), "forever" in sys.argv

def task(k):
    if os.getpid() != caller:
        mark.touch()
    while not mark.exists() or forever:
        time.sleep(0.01)
    return k

try:
    print(sum(map_tasks(task, range(10))))
except KeyboardInterrupt:
    print("interrupted")
"""


def heed_ctrl_c():
    """A test run in the background hands it on ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start_script(folder, *arguments, from_file=True):
    (folder / "script.py").write_text(UNGUARDED_SCRIPT)
    command = [sys.executable, *(["script.py"] if from_file else ["-c", UNGUARDED_SCRIPT]), *arguments]
    return psutil.Popen(
        command,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=heed_ctrl_c if os.name == "posix" else None,
    )


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("from_file", [True, False], ids=["script", "main module with no file, as in a notebook"])
def test_no_main_guard_is_needed(tmp_path, from_file):
    assert start_script(tmp_path, from_file=from_file).communicate(timeout=60) == ("top level\n45\n", "")


@posix_only
@pytest.mark.parametrize("moment", ["starting", "working"])
def test_ctrl_c_stops_endless_tasks_quietly(tmp_path, moment):
    script = start_script(tmp_path, "forever")
    eventually((tmp_path / "began").exists if moment == "working" else lambda: len(script.children()) >= 3)
    children = script.children()
    os.killpg(script.pid, signal.SIGINT)
    assert script.communicate(timeout=60) == ("top level\ninterrupted\n", "")
    eventually(lambda: all(map(is_gone, children)))


@posix_only
def test_workers_do_not_outlive_a_killed_caller(tmp_path):
    script = start_script(tmp_path, "forever")
    eventually((tmp_path / "began").exists)
    children = script.children()
    assert children
    script.kill()
    script.communicate(timeout=60)
    eventually(lambda: all(map(is_gone, children)))


@pytest.mark.parametrize("parent_is_gone", [False, True])
def test_on_windows_a_worker_waits_on_its_parent_and_then_exits(parent_is_gone, monkeypatch):
    calls = Mock(SYNCHRONIZE=0x100000, INFINITE=0xFFFFFFFF)
    calls.OpenProcess.side_effect = OSError if parent_is_gone else [17]
    monkeypatch.setitem(sys.modules, "_winapi", calls)
    monkeypatch.setattr(process, "sys", Mock(platform="win32"))
    monkeypatch.setattr(process, "os", calls)
    process._exit_with_parent(1234)
    waited = [] if parent_is_gone else [call.WaitForSingleObject(17, 0xFFFFFFFF)]
    assert calls.mock_calls == [call.OpenProcess(0x100000, False, 1234), *waited, call._exit(1)]
