"""An engine's state at one moment, which is written to disk while the engine goes on."""

import threading
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from sidecar._state.files import Arrays

_MOST_COPIED = 1 << 30  # bytes


class Overtaken(Exception):
    """The disk is so slow that keeping the rest of the snapshot would take too much memory."""


class Snapshot(Mapping[str, NDArray[Any]]):
    """Starts as views of the live arrays, each of which can be read once. `detach` copies the unread ones."""

    def __init__(self, views: Arrays) -> None:
        self._names, self._left = list(views), dict(views)
        self._live = True
        self._lock = threading.Lock()

    def detach(self) -> None:
        """Call this before the arrays change."""
        with self._lock:
            if self._live:
                small = sum(array.nbytes for array in self._left.values()) <= _MOST_COPIED
                self._left = {name: array.copy() for name, array in self._left.items() if small}
                self._live = False

    def __getitem__(self, name: str) -> NDArray[Any]:
        with self._lock:
            if name not in self._left:
                raise Overtaken
            return self._left.pop(name).copy() if self._live else self._left.pop(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
