"""Work that scoring must not wait for."""

import ctypes
import logging
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import TypeVar

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")


class TaskQueue:
    """Runs tasks in order on one daemon thread. A task that is already waiting is not added again.

    A thread pool is not used, because its threads would keep the process alive while a disk hangs.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._tasks: dict[Callable[[], object], float] = {}  # each task's earliest start
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, task: Callable[[], object], after: float = 0) -> None:
        with self._lock:
            self._tasks.setdefault(task, time.monotonic() + after)
            if self._thread is None:
                thread = threading.Thread(target=self._work, name=self._name, daemon=True)
                thread.start()
                self._thread = thread

    def wait(self) -> None:
        while thread := self._thread:
            thread.join()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._tasks:
                    self._thread = None
                    return
                task, when = next(iter(self._tasks.items()))
            time.sleep(max(0, when - time.monotonic()))
            with self._lock:
                del self._tasks[task]
            try:
                task()
            except Exception:
                log.exception("a task failed on the %s thread; scoring goes on", self._name)


def read_ahead(items: Iterator[_Item], most: int) -> Generator[_Item, None, None]:
    """Yield `items`, while another thread fetches up to `most` of them ahead. Errors are passed on."""
    ready: queue.SimpleQueue[tuple[_Item] | Exception | None] = queue.SimpleQueue()
    room, closed = threading.Semaphore(most), threading.Event()

    def fetch() -> None:
        try:
            while room.acquire() and not closed.is_set():
                ready.put((next(items),))
        except StopIteration:
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=fetch, name="read ahead", daemon=True).start()
    try:
        while (found := ready.get()) is not None:
            if isinstance(found, Exception):
                raise found
            room.release()
            yield found[0]
    finally:
        closed.set()
        room.release()


def release_memory() -> None:
    """Ask glibc to return freed memory to the system. Otherwise it keeps what a backfill has used."""
    with suppress(AttributeError, OSError, TypeError):  # the C library is not glibc
        ctypes.CDLL(None).malloc_trim(0)
