"""Runs the cycles that are due together stage by stage, without letting a slow one hold up the others."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from sidecar._runtime.threads import run_in_background

log = logging.getLogger(__name__)

Stages = Iterator[None]  # a cycle, which yields between its stages and holds no lock when it does


class Rotation:
    """One thread fetches for `width` KPIs, then scores them, and so on, before it begins the next KPIs.

    A small KPI's cycle runs much code on little data. Running the same stage many times in a row keeps that
    code in the processor's caches, and takes about half the CPU of a thread for each cycle.

    A cycle whose stage takes longer than `patience` seconds keeps the thread until it ends, and another
    thread goes on with the rest. So large KPIs and slow queries still run side by side.
    """

    def __init__(self, width: int, patience: float) -> None:
        self._width, self._patience = width, patience
        self._lock = threading.Lock()
        self._cycles: deque[Stages] = deque()
        self._worker: object | None = None  # identifies the thread that may take the next stage
        self._deadline = 0.0  # of that thread's present stage, by the monotonic clock
        self._watching = False

    def submit(self, cycle: Stages) -> None:
        """Raises RuntimeError if no thread can start."""
        with self._lock:
            if not self._watching:
                run_in_background(self._watch)
                self._watching = True
            self._cycles.append(cycle)

    def _watch(self) -> None:
        while True:
            with self._lock:
                if self._worker is None or time.monotonic() >= self._deadline:
                    self._worker, self._deadline = None, time.monotonic() + self._patience
                    if not self._cycles:
                        self._watching = False
                        return
                    with suppress(RuntimeError):  # no thread can start just now
                        run_in_background(partial(self._work, worker := object()))
                        self._worker = worker
                seconds = self._deadline - time.monotonic()
            time.sleep(max(0, seconds))

    def _work(self, worker: object) -> None:
        unfinished: Stages | None = None
        while True:
            with self._lock:
                if self._worker is not worker:
                    break
                if unfinished:
                    self._cycles.insert(self._width - 1, unfinished)
                if not self._cycles:
                    self._worker = None
                    return
                cycle, self._deadline = self._cycles.popleft(), time.monotonic() + self._patience
            unfinished = cycle if _run_stage(cycle) else None
        while unfinished and _run_stage(unfinished):
            pass


def _run_stage(cycle: Stages) -> bool:
    """Returns whether the cycle has another stage."""
    try:
        next(cycle)
    except StopIteration:
        return False
    except Exception:
        log.exception("a cycle failed")
        return False
    return True
