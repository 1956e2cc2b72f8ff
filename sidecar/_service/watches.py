"""Periodic checks of the configuration files and the disk."""

import logging
import time
from collections.abc import Iterable
from pathlib import Path

from sidecar._config import Config, fingerprint, load
from sidecar._state.folder import StateFolder

log = logging.getLogger(__name__)

_WALKING_SHARE = 0.0002  # Searching the KPIs' folders for damaged files may use this share of the time.


class ConfigFile:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()  # not resolved: Kubernetes swaps a ConfigMap by changing a symlink
        self._loaded = self._seen = ""

    def load(self) -> Config:
        self._loaded = self._seen = fingerprint(self._path)
        return load(self._path)

    def has_changed(self) -> bool:
        """Whether the files changed and then stayed the same for one check.

        A half-written file may be valid.
        """
        earlier, self._seen = self._seen, fingerprint(self._path)
        return self._seen == earlier != self._loaded


class DiskWatch:
    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder
        self.error = ""
        self.damaged: list[Path] = []
        self._walk_at = 0.0

    def look_for_damage(self) -> None:
        began = time.thread_time()
        self.damaged = self._folder.damaged()
        self._walk_at = time.monotonic() + min(60, (time.thread_time() - began) / _WALKING_SHARE)

    def check(self, write_errors: Iterable[str]) -> None:
        """Check that the disk can be written.

        `write_errors` count too, as a small probe may fit on a full disk.
        """
        error = next(filter(None, write_errors), "")
        if not error and not self._folder.writable():
            error = f"cannot write in {self._folder.path}; check its free space and permissions"
        if error and not self.error:
            log.error("%s. Scoring goes on from memory", error)
        elif self.error and not error:
            log.info("the state folder can be written again")
        self.error = error
        if time.monotonic() >= self._walk_at:
            self.look_for_damage()
