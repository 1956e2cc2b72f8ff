"""One process that runs one job at a time. It is started when needed, and ends with its parent."""

import atexit
import multiprocessing
import os
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from sidecar._domain.errors import SidecarError
from sidecar._runtime.executor import follow_parent

_NICENESS = 10


class JobFailed(SidecarError):
    """`trace` is the child's traceback if the error was unexpected, and otherwise empty."""

    def __init__(self, message: str, trace: str = "") -> None:
        super().__init__(message)
        self.trace = trace


class JobProcess:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._lock = threading.Lock()
        self._child: tuple[BaseProcess, Connection] | None = None

    @property
    def pid(self) -> int | None:
        return self._child[0].pid if self._child else None

    def submit(self, function: Callable[[Any], Any], job: Any) -> "Future[Any]":
        """Call it only when the last job has ended. The future fails with JobFailed."""
        future: Future[Any] = Future()
        try:
            child = self._start()
        except OSError as error:
            future.set_exception(JobFailed(f"no process could be started: {error.strerror}"))
        else:
            threading.Thread(target=self._call, args=(child, function, job, future), daemon=True).start()
        return future

    def stop(self) -> None:
        """Give the process's memory back. A job that is running fails."""
        if child := self._child:
            self._end(child[0])

    def _end(self, process: BaseProcess) -> None:
        """End this process only. An abandoned job may get here after the next job's process has started."""
        with self._lock:
            if self._child and self._child[0] is process:
                self._child = None
                atexit.unregister(self.stop)
                process.kill()
                process.join()

    def _start(self) -> tuple[BaseProcess, Connection]:
        if self._child and not self._child[0].is_alive():
            self.stop()
        with self._lock:
            if self._child is None:
                ours, theirs = multiprocessing.Pipe()
                with theirs:
                    # It is not a daemon, because a daemon process may not start workers.
                    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,))
                    process.start()
                self._child = process, ours
                atexit.register(self.stop)  # otherwise multiprocessing waits for it at exit
            return self._child

    def _call(
        self,
        child: tuple[BaseProcess, Connection],
        function: Callable[[Any], Any],
        job: Any,
        future: "Future[Any]",
    ) -> None:
        try:
            future.set_result(self._exchange(*child, function, job))
        except Exception as error:
            future.set_exception(error if isinstance(error, JobFailed) else JobFailed(repr(error)))

    def _exchange(
        self, process: BaseProcess, pipe: Connection, function: Callable[[Any], Any], job: Any
    ) -> Any:
        try:
            pipe.send((function, job))
            if not pipe.poll(self._timeout):
                self._end(process)
                raise JobFailed(
                    f"it was stopped after {self._timeout:g} s; raise training.workers, or split the KPI"
                )
            result, message, trace = pipe.recv()
        except (EOFError, OSError):
            self._end(process)
            raise JobFailed(
                f"its process died (exit code {process.exitcode}), perhaps for lack of memory"
            ) from None
        if message:
            raise JobFailed(message, trace)
        return result


def _serve(pipe: Connection) -> None:
    follow_parent()
    with suppress(OSError):
        os.nice(_NICENESS)
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, job = pipe.recv()
            pipe.send(_attempt(function, job))


def _attempt(function: Callable[[Any], Any], job: Any) -> tuple[Any, str, str]:
    try:
        return function(job), "", ""
    except SidecarError as error:
        return None, str(error), ""
    except Exception as error:
        return None, f"{type(error).__name__}: {error}", traceback.format_exc()
