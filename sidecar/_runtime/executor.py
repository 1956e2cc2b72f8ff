"""An ordered map that runs inline, on local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sidecar._domain.errors import SidecarError
from sidecar._domain.parallel import Run

_CONNECT_SECONDS = 20
_NO_WORKER_SECONDS = 300.0  # long enough for an autoscaler to bring up a node
_POLL_SECONDS = 1.0
_TASKS_PER_WORKER = 2  # enough to keep a worker busy, and few enough to limit memory


class ExecutorError(SidecarError):
    """The workers cannot be reached, or died."""


@contextmanager
def executor(workers: int = 1, dask_scheduler: str | None = None) -> Iterator[Run]:
    """Gives `run(function, items)`, which yields results in order and raises what `function` raises.

    `function` must be defined at the top level of a module, and the items must be picklable.
    """
    if dask_scheduler:
        with _dask(dask_scheduler) as run:
            yield run
    elif workers > 1:
        with _processes(workers) as run:
            yield run
    else:
        yield map


def follow_parent() -> None:
    """Makes this child process exit when its parent does, even by SIGKILL. Only the parent handles Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def watch() -> None:
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _ordered(
    submit: Callable[..., Any], width: Callable[[], int], function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    """`submit` starts a call, and gives a function that waits for its result."""
    waiting: deque[Callable[[], Any]] = deque()
    most = _TASKS_PER_WORKER * width()
    for item in items:
        waiting.append(submit(function, item))
        if len(waiting) >= most:
            yield waiting.popleft()()
    while waiting:
        yield waiting.popleft()()


@contextmanager
def _processes(workers: int) -> Iterator[Run]:
    # The workers are spawned, because a fork would copy locks that other threads hold.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), follow_parent)
    try:
        yield partial(_ordered, lambda *call: pool.submit(*call).result, lambda: workers)
    except BrokenProcessPool as error:
        raise ExecutorError("a worker process died, perhaps for lack of memory; use fewer workers") from error
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _dask(address: str) -> Iterator[Run]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ExecutorError(
            "a Dask scheduler needs the `dask` extra: install kpi-sidecar with [dask]"
        ) from error
    shown = address.rpartition("@")[2]
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ExecutorError(f"no Dask scheduler answers at {shown}; give one like tcp://HOST:8786") from error

    def submit(function: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
        # The item travels inside its task, so the scheduler can run it again if a worker dies.
        # Wrapping it in `_Call` also stops Dask from taking tuples and dataclasses apart.
        return partial(_awaited, client.submit(_Call(function, item), pure=False), shown)

    with client:
        try:
            yield partial(_ordered, submit, lambda: max(1, sum(client.nthreads().values())))
        except KilledWorker as error:
            raise ExecutorError("one task killed several Dask workers; give them more memory") from error
        except Exception as error:  # its type depends on which call found the connection closed
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise ExecutorError(
                f"the Dask scheduler at {shown} went away; check it, and try again"
            ) from error


def _awaited(future: Any, scheduler: str) -> Any:
    """Waits for a task's result, but gives up if the cluster has no worker. Dask would wait for ever."""
    worker_seen_at = time.monotonic()
    while True:
        with suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
        if future.done():
            return future.result()
        if future.client.nthreads():
            worker_seen_at = time.monotonic()
        elif time.monotonic() - worker_seen_at > _NO_WORKER_SECONDS:
            raise ExecutorError(
                f"the Dask scheduler at {scheduler} has had no worker for {_NO_WORKER_SECONDS:g} s; "
                "start one with `dask worker`"
            )


class _Call:
    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self._function, self._item = function, item

    def __call__(self) -> Any:
        return self._function(self._item)
