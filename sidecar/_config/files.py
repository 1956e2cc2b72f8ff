"""Which files make up a configuration, and whether they have changed."""

import glob
import hashlib
import itertools
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from sidecar._config.document import ConfigError, Document, parse, read_file
from sidecar._config.fields import as_list

MAX_FILES = 1000
MAX_PATTERNS = 100


def kpi_files(main: Document) -> list[Path]:
    """The files that `kpi_files` names, each once. A pattern may match nothing."""
    found = {os.path.realpath(main.path): main.path}
    for index, pattern in enumerate(patterns(main)):
        for path in matches(main.path.parent, pattern):
            found.setdefault(os.path.realpath(path), path)
        if len(found) > MAX_FILES + 1:
            place = main.place(("kpi_files", index))
            raise ConfigError(f"{place}: kpi_files: more than {MAX_FILES} files match; narrow the pattern")
    return list(found.values())[1:]


def patterns(main: Document) -> list[str]:
    given = as_list(main.data.get("kpi_files") or [])
    if not (
        isinstance(given, list)
        and len(given) <= MAX_PATTERNS
        and all(isinstance(each, str) and 0 < len(each) <= 1000 and each.count("*") <= 8 for each in given)
    ):
        place = main.place(("kpi_files",))
        raise ConfigError(f"{place}: kpi_files: give up to {MAX_PATTERNS} paths, like [teams/*.yml]")
    return given


def matches(folder: Path, pattern: str) -> list[Path]:
    if not glob.has_magic(pattern):
        return [folder / pattern]
    # Unlike Path.glob, this skips hidden names: editors' lock files and a ConfigMap's ..data folder.
    names = itertools.islice(glob.iglob(pattern, root_dir=folder), MAX_FILES + 2)  # noqa: PTH207
    return sorted(folder / name for name in names if not (folder / name).is_dir())


@lru_cache(maxsize=1)
def _parsed(data: bytes, path: Path) -> Document | None:
    try:
        return parse(data, path)
    except ConfigError:
        return None


def config_files(path: Path | str) -> list[Path]:
    """The main file and its `kpi_files`, as far as they can be told. It never raises."""
    path = Path(path)
    with suppress(ConfigError):
        if main := _parsed(read_file(path), path):
            return [path, *kpi_files(main)]
    return [path]


def fingerprint(path: Path | str) -> str:
    """Changes with the files' names and contents, whatever their times say. It never raises."""
    digest = hashlib.sha256()
    for file in config_files(path):
        digest.update(os.fsencode(file) + b"\0")
        with suppress(ConfigError):
            digest.update(hashlib.sha256(read_file(file)).digest())
    return digest.hexdigest()
