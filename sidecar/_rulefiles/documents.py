"""Reads JSON and YAML files that were written for other programs, within limits on size and depth.

Unlike the configuration, these files may use YAML's anchors and hold several documents. Every YAML scalar
stays text, as it does when Prometheus reads a label's value.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from sidecar._config.document import ConfigError, read_file
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import TextError, decode, printable

MAX_BYTES = 16 * 2**20
MAX_VALUES = 300_000  # in one file, with YAML's aliases expanded
MAX_DEPTH = 64
MAX_FILES = 2000
MAX_FOLDERS = 20_000

_SUFFIXES = (".json", ".yml", ".yaml", ".rules")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")


class FileError(SidecarError):
    """An error in a file. The message names the file, the place and the cure."""


class Document(NamedTuple):
    name: str  # the file's name, safe to print
    data: Any

    def place(self, part: object) -> str:
        """FILE:LINE of a mapping in the document. For JSON it is only FILE, as the parser gives no lines."""
        return f"{self.name}:{part.line}" if isinstance(part, _Mapping) else self.name


class _Mapping(dict[str, Any]):
    line = 1


def files_under(path: Path) -> list[Path]:
    """The file itself, or a folder's JSON and YAML files at any depth. Hidden files are left out."""
    if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
        return [path]
    found: list[Path] = []
    for visited, (folder, folders, names) in enumerate(os.walk(path)):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        wanted = (name for name in names if name.lower().endswith(_SUFFIXES) and not name.startswith("."))
        found += (Path(folder, name) for name in sorted(wanted))
        if len(found) > MAX_FILES or visited > MAX_FOLDERS:
            limits = f"{MAX_FILES:,} JSON and YAML files or {MAX_FOLDERS:,} folders"
            raise FileError(f"{shown(path)}: it holds more than {limits}; name a smaller folder")
    if not found:
        raise FileError(f"{shown(path)}: it holds no .json, .yml or .yaml file; check the path")
    return found


def shown(path: Path) -> str:
    return printable(str(path), 1000)


def read_documents(path: Path) -> list[Document]:
    """The file's documents. A Kubernetes List or ConfigMap is replaced by the documents inside it."""
    name = shown(path)
    try:
        data = read_file(path, "a JSON or YAML file", "split it into smaller files", MAX_BYTES)
        text = decode(data, name).text
    except (ConfigError, TextError) as error:
        raise FileError(str(error)) from None
    return [inner for outer in _parse(text, name) for inner in _unpacked(outer)]


def _unpacked(document: Document) -> Iterator[Document]:
    name, data = document
    is_list = isinstance(data, dict) and str(data.get("kind")).endswith("List")
    items = data.get("items") if is_list else data
    for item in items if isinstance(items, list) else [data]:
        if isinstance(item, dict) and item.get("kind") == "ConfigMap" and isinstance(item.get("data"), dict):
            for key, text in item["data"].items():
                if key.lower().endswith(_SUFFIXES) and isinstance(text, str):
                    yield from _parse(text, f"{name}/{printable(key)}")
        else:
            yield Document(name, item)


def _parse(text: str, name: str) -> list[Document]:
    named_json = name.lower().endswith(".json")
    if named_json or text.lstrip().startswith(("{", "[")):
        if text.count("{") + text.count(",") > MAX_VALUES:
            raise FileError(f"{name}: it has more than {MAX_VALUES:,} values; split it into smaller files")
        try:
            return [Document(name, json.loads(text, strict=False, parse_int=float))]
        except RecursionError:
            raise FileError(f"{name}:1: it is nested too deeply to be read; export it again") from None
        except json.JSONDecodeError as error:
            if named_json:
                fault = f"this is not JSON ({error.msg.removesuffix(' at')} at column {error.colno})"
                raise FileError(f"{name}:{error.lineno}: {fault}; mend it, or export it again") from None
    return [Document(name, data) for data in _YamlReader(name, text).documents() if data is not None]


class _YamlReader:
    """Builds values from the parser's stream of events, so that it can stop as soon as a limit is hit."""

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._text = text
        self._events: Iterator[Any] = iter(())
        self._anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many values it holds
        self._values = 0

    def documents(self) -> list[Any]:
        try:
            self._events = yaml.parse(self._text, _LOADER)
            return [self._node(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent)]
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            mark = getattr(error, "problem_mark", None)
            problem = printable(getattr(error, "problem", None) or "it has a character that YAML forbids")
            cure = self._cure("check the indentation and the quotes, here and just above")
            line = mark.line + 1 if mark else self._text.count("\n", 0, getattr(error, "position", 0)) + 1
            raise FileError(f"{self._name}:{line}: this is not YAML ({problem}); {cure}") from None

    def _node(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._fault(event, f"this is nested more than {MAX_DEPTH} deep; no rule needs that")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(
                    event, "this alias has no finished anchor above it; define the anchor first"
                )
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(event, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _mapping(self, start: Any, depth: int) -> _Mapping:
        mapping = _Mapping()
        mapping.line = start.start_mark.line + 1
        for event in self._children():
            key, value = self._node(event, depth), self._node(next(self._events), depth)
            if isinstance(key, dict | list):
                cure = self._cure("quote a value that starts with { or [")
                raise self._fault(event, f"a key must be a word; {cure}")
            if key != "<<":
                mapping[key or ""] = value
                continue
            for merged in value if isinstance(value, list) else [value]:
                if isinstance(merged, dict):
                    mapping.update({name: each for name, each in merged.items() if name not in mapping})
        return mapping

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            fault = f"the file has more than {MAX_VALUES:,} values, counting those of its aliases"
            raise self._fault(event, f"{fault}; split it into smaller files")

    def _cure(self, usual: str) -> str:
        if any(
            sign in self._text for sign in ("{{-", ".Values.", ".Release.", "{{ include ", "{{ template ")
        ):
            return "if it is a Helm template, render it first with `helm template`"
        return usual

    def _fault(self, event: Any, message: str) -> FileError:
        return FileError(f"{self._name}:{event.start_mark.line + 1}: {message}")
