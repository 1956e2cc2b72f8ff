"""Which files make up a configuration, and whether they have changed."""

import glob
import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sidecar._config.document import ConfigError, Document, parse, read_file
from sidecar._config.fields import as_list
from sidecar._config.holidays import names_a_file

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


def _calendars(document: Document) -> Iterator[str]:
    """The calendar files that its KPIs and defaults name."""
    kpis = document.data.get("kpis")
    for entry in (document.data.get("defaults"), *(kpis if isinstance(kpis, list) else ())):
        items = as_list(entry.get("holidays")) if isinstance(entry, dict) else None
        if isinstance(items, list):
            yield from (item.strip() for item in items if isinstance(item, str) and names_a_file(item))


class _Outline(NamedTuple):
    """The part of a YAML file that names other files."""

    digest: bytes
    document: Document | None = None  # with only its `kpi_files`
    calendars: tuple[str, ...] = ()


_outlines: dict[Path, _Outline] = {}  # the files are looked at every few seconds, and parsing is slow


def _digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(read_file(path)).digest()
    except ConfigError:
        return b""


def _outline(path: Path) -> _Outline:
    digest, known = _digest(path), _outlines.get(path)
    if known is None or known.digest != digest:
        known = _Outline(digest)
        with suppress(ConfigError):
            whole = parse(read_file(path), path)
            patterns_only = Document(path, {"kpi_files": whole.data.get("kpi_files")}, {})
            known = _Outline(digest, patterns_only, tuple(dict.fromkeys(_calendars(whole))))
        if len(_outlines) > 2 * MAX_FILES:
            _outlines.clear()
        _outlines[path] = known
    return known


def fingerprint(path: Path | str) -> str:
    """A hash of the main file, its `kpi_files` and their calendars. This never raises.

    It depends on the files' names and contents, and not on their modification times.
    """
    path = Path(path)
    outlines = {path: (main := _outline(path))}
    with suppress(ConfigError):
        outlines |= {file: _outline(file) for file in (kpi_files(main.document) if main.document else ())}
    names = {name for each in outlines.values() for name in each.calendars}
    calendars = [path.parent / os.path.expanduser(name) for name in sorted(names)[:MAX_FILES]]  # noqa: PTH111
    digests = {file: each.digest for file, each in outlines.items()} | {
        file: _digest(file) for file in calendars
    }
    return hashlib.sha256(repr(digests).encode()).hexdigest()
