"""Locks between processes. The kernel frees a lock when its holder dies, so no lock is ever stale."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sidecar._state.files import StateError, names_in, writing

LOCKS = "locks"
_GATE = "gate"


@contextmanager
def holding(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock. Without `wait`, raise BlockingIOError if another process has it."""
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            if not path.exists():
                raise
            descriptor = os.open(path, os.O_RDONLY)  # enough for a lock on a read-only disk
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


def claim(folder: Path, shard: int, shards: int) -> ExitStack:
    """Lock a state folder for one shard, until the result is closed.

    Processes that agree on the number of shards own different KPIs, so they may share the folder.
    """
    locks, own = folder / LOCKS, f"{shard}-of-{shards}"
    with ExitStack() as stack, holding(locks / _GATE):
        rivals = [name for name in names_in(locks) if "-of-" in name and not name.endswith(f"-of-{shards}")]
        for name in rivals:
            if not _is_free(locks / name):
                raise StateError(_in_use(folder, name))
        try:
            stack.enter_context(holding(locks / own, wait=False))
        except BlockingIOError:
            raise StateError(_in_use(folder, own)) from None
        return stack.pop_all()


def _is_free(path: Path) -> bool:
    with suppress(BlockingIOError), holding(path, wait=False):
        return True
    return False


def _in_use(folder: Path, place: str) -> str:
    shard = "" if place == "0-of-1" else f" (shard {place.replace('-', ' ')})"
    return f"{folder} is in use by another kpi-sidecar{shard}; stop that one first, or use another state_dir"
