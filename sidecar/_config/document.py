"""One YAML file as plain data, with the line of every key.

Every scalar stays text, and the key's type decides what it means. So `no` is a label's value, `010`
is ten and `1e-3` is a number, none of which holds under YAML's own guesses.
"""

import itertools
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import TextError, decode, printable

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 16
MAX_VALUES = 250_000

Location = tuple[str | int, ...]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PROMQL_KEYS = ("query", "selector")
_NULLS = ("", "~", "null", "Null", "NULL")
_TOO_DEEP = f"this is nested more than {MAX_DEPTH} deep; no key needs that"
_BREAK = re.compile("[\n\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_PASTED_INDENT = re.compile(r"^[ \xa0]+|(?<=[:-])\xa0", re.MULTILINE)


class ConfigError(SidecarError):
    """Faults in the configuration, one a line."""


@dataclass(frozen=True)
class Document:
    path: Path
    data: dict[str, Any]
    lines: dict[Location, int]

    def place(self, location: Location) -> str:
        """FILE:LINE of a key, or of the nearest enclosing key if it is absent."""
        while location and location not in self.lines:
            location = location[:-1]
        return f"{printable(str(self.path), 1000)}:{self.lines.get(location, 1)}"


def read_file(
    path: Path, kind: str = "a YAML file", if_large: str = "split it with kpi_files", limit: int = MAX_BYTES
) -> bytes:
    name = printable(str(path), 1000)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise ConfigError(f"{name}: this is not a plain file; give the path of {kind}")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not a path"
        raise ConfigError(f"{name}: cannot be read ({cause}); check the path and its permissions") from None
    if len(data) > limit:
        raise ConfigError(f"{name}: it is larger than {limit >> 20} MiB; {if_large}")
    return data


def parse(data: bytes, path: Path) -> Document:
    name = printable(str(path), 1000)
    try:
        text, guessed = decode(data, name)
    except TextError as error:
        raise ConfigError(str(error)) from None
    builder = _Builder(name, _PASTED_INDENT.sub(lambda spaces: " " * len(spaces[0]), text))
    root = builder.build(ascii_only=guessed)
    return Document(path, root, builder.lines)


class _Builder:
    """Works on the parser's events, so that a limit stops it before the rest is read."""

    def __init__(self, name: str, text: str) -> None:
        self.lines: dict[Location, int] = {}
        self._name = name
        self._text = text
        self._rows = _BREAK.split(text)
        self._events: Iterator[Any] = iter(())
        self._ascii_only = False

    def build(self, ascii_only: bool) -> dict[str, Any]:
        self._ascii_only = ascii_only
        if control := _CONTROL.search(self._text):
            line = self._text.count("\n", 0, control.start()) + 1
            raise self._fault(line, f"there is a control character ({control[0]!a}); remove it")
        self._events = yaml.parse(self._text, _LOADER)
        try:
            starts: Iterator[Any] = (event for event in self._events if isinstance(event, yaml.NodeEvent))
            documents = ((event.start_mark.line + 1, self._node(event, ())) for event in starts)
            roots = list(itertools.islice((each for each in documents if each[1] is not None), 2))
        except yaml.YAMLError as error:
            raise self._syntax_fault(error) from None
        except (ValueError, OverflowError):
            raise self._fault(1, "an escape is not a character; use single quotes") from None
        if not roots:
            raise self._fault(1, "the file is empty; a file of no KPIs says `kpis: []`")
        if len(roots) > 1:
            raise self._fault(roots[1][0], "a second document starts here; remove the --- above it")
        if not isinstance(roots[0][1], dict):
            raise self._fault(roots[0][0], "the file must be a mapping; put a list of KPIs under `kpis:`")
        return roots[0][1]

    def _node(self, event: Any, location: Location) -> Any:
        self._admit(event, location)
        if isinstance(event, yaml.ScalarEvent):
            return None if event.implicit[0] and event.value in _NULLS else self._scalar(event, event.value)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._node(item, (*location, index)) for index, item in enumerate(self._children())]
        if event.flow_style and location and location[-1] in _PROMQL_KEYS:
            return self._scalar(event, self._source_of(event))
        return self._mapping(location)

    def _admit(self, event: Any, location: Location) -> None:
        line = event.start_mark.line + 1
        self.lines.setdefault(location, line)
        if isinstance(event, yaml.AliasEvent):
            raise self._fault(line, "aliases are not read; use `defaults`, or quote text that starts with *")
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._fault(line, "tags are not read; quote text that starts with !")
        if len(location) > MAX_DEPTH:
            raise self._fault(line, _TOO_DEEP)
        if len(self.lines) > MAX_VALUES:
            raise self._fault(line, f"the file has more than {MAX_VALUES} values; split it with kpi_files")

    def _scalar(self, event: Any, text: str) -> str:
        line = event.start_mark.line + 1
        if self._ascii_only and not text.isascii():
            raise self._fault(line, "this text is in an unknown code page; save the file as UTF-8")
        if re.search("[\0\ud800-\udfff]", text):
            raise self._fault(line, "an escape is not a character; use single quotes")
        return text

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, location: Location) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._children():
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise self._fault(line, "a key must be a word; quote a value that starts with { or [")
            key = self._scalar(event, event.value).strip()
            if key in mapping:
                first = self.lines[*location, key]
                raise self._fault(line, f"{shown_key(key)} is also on line {first}; remove one of them")
            self.lines[*location, key] = line
            mapping[key] = self._node(next(self._events), (*location, key))
        return mapping

    def _source_of(self, start: Any) -> str:
        """The text as typed, because YAML parses an unquoted selector such as {job="a"} as a mapping."""
        for event in self._events:
            if isinstance(event, yaml.MappingEndEvent):
                break
            if isinstance(event, yaml.CollectionStartEvent):
                raise self._fault(start.start_mark.line + 1, "put this PromQL in single quotes")
        rows = self._rows[start.start_mark.line : event.end_mark.line + 1]
        rows[-1] = rows[-1][: event.end_mark.column]
        return "\n".join(rows)[start.start_mark.column :]

    def _syntax_fault(self, error: yaml.YAMLError) -> ConfigError:
        """A syntax error without PyYAML's own message, which quotes the line and so may reveal a secret."""
        mark = getattr(error, "problem_mark", None)
        line = min(mark.line + 1 if mark else 1, len(self._rows))
        problem = printable(getattr(error, "problem", None) or "it cannot be read")
        if "nesting depth" in problem:  # libyaml reads ahead, and may reach its own limit first
            return self._fault(line, _TOO_DEEP)
        row = self._rows[line - 1]
        if re.match(r" *\t", row):
            cure = "indent with spaces, not tabs"
        elif re.search(r"\b(query|selector): ", row):
            cure = "put the PromQL in single quotes, or on its own lines after `|`"
        elif "escape" in problem or "hexdecimal" in problem:
            cure = "use single quotes around text with a backslash"
        else:
            cure = "check the indentation, quotes and the space after each colon, here and just above"
        return self._fault(line, f"this is not YAML ({problem}); {cure}")

    def _fault(self, line: int, message: str) -> ConfigError:
        return ConfigError(f"{self._name}:{line}: {message}")


def shown_key(key: str) -> str:
    """A key for a message. In `{password:abc}` the value is a part of the key, so that is cut off."""
    word = re.match(r"[\w.-]{0,40}", key)
    return key if word and word[0] == key else f"{word[0] if word else ''}..."
