"""Daemon threads that are used again, so that hundreds of small KPIs do not start two each at every step.

The standard library's pool would keep the process alive while a server or a disk hangs.
"""

import logging
import queue
import threading
from collections.abc import Callable

log = logging.getLogger(__name__)

_IDLE_FOR = 90.0  # An idle thread ends after this many seconds, which is longer than the usual step.

_Inbox = queue.SimpleQueue[Callable[[], object]]
_idle: list[_Inbox] = []
_lock = threading.Lock()


def run_in_background(task: Callable[[], object]) -> None:
    """The task starts at once, on a new thread if none is idle. Raises RuntimeError if none can start."""
    with _lock:
        inbox = _idle.pop() if _idle else None
    if inbox is None:
        threading.Thread(target=_work, args=(inbox := _Inbox(),), name="worker", daemon=True).start()
    inbox.put(task)


def _work(inbox: _Inbox) -> None:
    while True:
        try:
            task = inbox.get(timeout=_IDLE_FOR)
        except queue.Empty:
            with _lock:
                if inbox in _idle:
                    _idle.remove(inbox)
                    return
            continue  # a task has just been handed to this thread
        try:
            task()
        except Exception:
            log.exception("a background task failed")
        del task  # the task may hold a reference to a large engine
        with _lock:
            _idle.append(inbox)
