import os
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from sidecar._retraining.process import JobFailed, JobProcess
from sidecar._runtime.executor import ExecutorError, executor
from tests.support import tasks
from tests.support.servers import free_port, wait_for
from tests.support.state import dask_cluster


def test_one_worker_runs_inline():
    with executor() as run:
        assert [pid for pid, _ in run(tasks.where, [0])] == [os.getpid()]


def test_local_processes_keep_the_order_pass_errors_on_and_name_a_death(tmp_path):
    with pytest.raises(ExecutorError, match="a worker process died"), executor(2) as run:
        assert list(run(tasks.square, iter(range(20)))) == [number**2 for number in range(20)]
        assert os.getpid() not in {pid for pid, _ in run(tasks.where, range(4))}
        with pytest.raises(ValueError, match="negative"):
            list(run(tasks.square, [1, -1]))
        list(run(tasks.die_once, [(5, tmp_path / "died")]))


def test_dask_gives_the_same_results_and_a_killed_worker_loses_none(tmp_path):
    with dask_cluster(tmp_path, 2) as cluster, executor(dask_scheduler=cluster.scheduler_address) as run:
        items = [(number, tmp_path / "died") for number in range(12)]
        assert list(run(tasks.die_once, items)) == [number**2 for number in range(12)]
        assert (tmp_path / "died").exists()
        arrays = list(np.random.default_rng(0).random((3, 1000)))
        assert_array_equal(list(run(np.sort, arrays)), list(map(np.sort, arrays)))
        with pytest.raises(ValueError, match="negative"):
            list(run(tasks.square, [-1]))


def test_a_scheduler_with_no_worker_or_one_that_goes_away_is_not_waited_for(tmp_path, monkeypatch):
    with dask_cluster(tmp_path, 0) as cluster:
        with monkeypatch.context() as patch, executor(1, cluster.scheduler_address) as run:
            patch.setattr("sidecar._runtime.executor._NO_WORKER_SECONDS", 0)
            with pytest.raises(ExecutorError, match="has had no worker"):
                list(run(tasks.square, [1]))

        def items():
            yield 1
            cluster.close()

        with pytest.raises(ExecutorError, match="went away"), executor(1, cluster.scheduler_address) as run:
            list(run(tasks.square, items()))


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr("sidecar._runtime.executor._CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(ExecutorError, match=f"no Dask scheduler answers at {address}"), executor(1, address):
        pass


def test_without_the_extra_the_cure_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with (
        pytest.raises(ExecutorError, match=r"install kpi-sidecar with \[dask\]"),
        executor(1, "tcp://127.0.0.1:1"),
    ):
        pass


def test_the_training_process_is_niced_and_comes_back_after_any_fault(tmp_path):
    worker = JobProcess(timeout=600)
    pid, niceness = worker.submit(tasks.where, 0).result()
    assert pid != os.getpid() and niceness == min(19, os.nice(0) + 10)
    with pytest.raises(JobFailed, match="ValueError: negative"):
        worker.submit(tasks.square, -1).result()
    with pytest.raises(JobFailed, match=r"its process died \(exit code -9\)"):
        worker.submit(tasks.die_once, (5, tmp_path / "died")).result()
    assert worker.submit(tasks.square, 3).result() == 9
    worker.stop()


def test_a_job_that_hangs_is_stopped(tmp_path):
    worker = JobProcess(timeout=0.2)
    future, process = worker.submit(tasks.hang, tmp_path / "pid"), psutil.Process(worker.pid)
    with pytest.raises(JobFailed, match=r"stopped after 0\.2 s"):
        future.result()
    assert not process.is_running()


def test_an_abandoned_job_that_notices_late_leaves_the_next_process_alone(request):
    replaced = threading.Event()

    class SentLate:
        def __reduce__(self):
            replaced.wait()
            return int, ()

    worker = JobProcess(timeout=600)
    request.addfinalizer(worker.stop)
    abandoned = worker.submit(abs, SentLate())
    worker.stop()
    following, pid = worker.submit(abs, -3), worker.pid
    replaced.set()
    with pytest.raises(JobFailed):
        abandoned.result()
    assert worker.pid == pid and following.result() == 3


def test_the_training_process_dies_with_a_killed_parent(tmp_path, request):
    marker = tmp_path / "pid"
    script = (
        "import sys; from sidecar._retraining.process import JobProcess;"
        "from tests.support.tasks import hang;"
        "JobProcess(600).submit(hang, sys.argv[1]).result()"
    )
    with subprocess.Popen([sys.executable, "-c", script, marker], cwd=request.config.rootpath) as parent:
        try:
            child = psutil.Process(int(wait_for(lambda: marker.exists() and marker.read_text(), "the job")))
        finally:
            parent.kill()

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_for(ended, "the child to end")
