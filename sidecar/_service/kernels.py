"""Compiles the kernels before a cycle needs them. The image's build runs `python -m` on this module.

Numba compiles one function at a time in each process, so the kernels that are not cached yet are divided
among several child processes. That also frees the compiler's memory, because the children exit afterwards.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import get_args

import numpy as np

from sidecar._domain.detections import CONTEXT_WIDTH
from sidecar._domain.settings import WEEK, Method, Settings
from sidecar._engine.engine import Engine
from sidecar._engine.features.fleet import fleet_features
from sidecar._kernels.compiled import KERNELS, Kernel, Signature, dry_run
from sidecar._starter import load_starter

log = logging.getLogger(__name__)

_MOST_PROCESSES = 4
_PROGRESS_EVERY = 5  # seconds
_STEPS = 90
_COMPILER = """\
import gc, importlib, os, pickle, sys
os.nice(5)
gc.set_threshold(100_000)
while True:
    module, name, signatures = pickle.load(sys.stdin.buffer)
    for signature in signatures:
        getattr(importlib.import_module(module), name).entry.compile(signature)
    print(flush=True)
"""


def score_samples(methods: Iterable[Method]) -> None:
    """Calls every kernel that the service needs. The fleet kernels come last, as few KPIs need them."""
    settings = Settings()
    values = np.random.default_rng(0).random((settings.fleet.min_series, _STEPS), np.float32)
    for method, count in [*((method, 1) for method in methods), ("auto", len(values))]:
        engine = Engine(Settings(method=method), load_starter())
        engine.add([str(number) for number in range(count)])
        engine.advance(WEEK, values[:count])
    fleet_features(settings, values[0], np.full((_STEPS, CONTEXT_WIDTH), np.nan, np.float32))


class Compilation:
    """Compiles kernels in child processes. If a child fails, the kernel's first caller compiles it."""

    def __init__(self) -> None:
        self._jobs: deque[tuple[Kernel, list[Signature]]] = deque()
        self._missing: list[Kernel] = []
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self, work: Callable[[], None]) -> threading.Thread:
        """Loads or compiles the kernels that `work` calls. A kernel's callers wait until it is ready."""
        for each in KERNELS:
            each.available.clear()
        thread = threading.Thread(target=self._provide, args=[work], name="kernels", daemon=True)
        thread.start()
        return thread

    def stop(self) -> None:
        self._jobs.clear()
        for process in self._processes:
            process.kill()

    def describe(self) -> str:
        """A line of progress, or an empty string if nothing is being compiled."""
        done, total = sum(each.available.is_set() for each in self._missing), len(self._missing)
        return (
            f"Compiling, which only the first start does: {done} of {total} kernels." if done < total else ""
        )

    def _provide(self, work: Callable[[], None]) -> None:
        try:
            self._plan(work)
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            count = min(cores, _MOST_PROCESSES, len(self._jobs))
            threads = [threading.Thread(target=self._compile, daemon=True) for _ in range(count)]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join(_PROGRESS_EVERY)
                while thread.is_alive():
                    if progress := self.describe():
                        log.info("%s", progress)
                    thread.join(_PROGRESS_EVERY)
        finally:
            for each in KERNELS:
                each.available.set()

    def _plan(self, work: Callable[[], None]) -> None:
        with dry_run() as calls, suppress(Exception):  # skipped kernels return garbage, which may raise
            work()
        missing: dict[Kernel, list[Signature]] = {}
        for each, signature in calls:
            if not each.load(signature):
                missing.setdefault(each, []).append(signature)
        if missing and not all(each.cache.is_writable() for each in missing):
            log.warning("no writable folder for compiled kernels, so each start is slow; set NUMBA_CACHE_DIR")
            missing = {}
        self._missing, self._jobs = list(missing), deque(missing.items())
        for each in KERNELS:
            if each not in missing:
                each.available.set()

    def _compile(self) -> None:
        command, pipe = [sys.executable, "-c", _COMPILER], subprocess.PIPE
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
        with (
            suppress(IndexError, OSError),  # no job is left, or the process has died
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
            ) as process,
        ):
            assert process.stdin and process.stdout
            self._processes.append(process)
            while True:
                each, signatures = self._jobs.popleft()
                pickle.dump((each.function.__module__, each.function.__name__, signatures), process.stdin)
                process.stdin.flush()
                process.stdout.readline()
                each.available.set()


def compile_all() -> None:
    Compilation().start(lambda: score_samples(get_args(Method))).join()
    score_samples(get_args(Method))


if __name__ == "__main__":
    compile_all()
