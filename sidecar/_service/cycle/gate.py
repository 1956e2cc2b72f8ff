"""Bounds the load on Prometheus without letting a query that hangs hold up the others."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Gate:
    """Admits `width` threads at a time, in order. A thread stops counting after `patience` seconds inside."""

    def __init__(self, width: int, patience: float) -> None:
        self._width, self._patience = width, patience
        self._lock = threading.Lock()
        self._waiting: deque[threading.Condition] = deque()
        self._inside: dict[threading.Condition, float] = {}  # when each admitted thread stops counting

    @contextmanager
    def turn(self) -> Iterator[Callable[[], None]]:
        """Wait for a turn. Yields a function that renews it, for long work that is still making progress."""
        ticket = threading.Condition(self._lock)

        def renew() -> None:
            with self._lock:
                self._inside[ticket] = time.monotonic() + self._patience

        with self._lock:
            self._waiting.append(ticket)
            while self._waiting[0] is not ticket:
                ticket.wait()
            while (seconds := self._until_free()) > 0:
                ticket.wait(seconds)
            self._inside[self._waiting.popleft()] = time.monotonic() + self._patience
            self._wake_next()
        try:
            yield renew
        finally:
            with self._lock:
                del self._inside[ticket]
                self._wake_next()

    def _until_free(self) -> float:
        ends = sorted(self._inside.values())
        return ends[-self._width] - time.monotonic() if len(ends) >= self._width else 0

    def _wake_next(self) -> None:
        if self._waiting:
            self._waiting[0].notify()
