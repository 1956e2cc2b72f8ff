"""Ready-made KPIs, and the short form `{preset: NAME, selector: ...}` that a configuration may use."""

import difflib
import json
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from sidecar._domain.errors import SidecarError

# The files live in rules/presets. A wheel carries them as `files`; a checkout reads them in place.
_PACKAGED = Path(__file__).parent / "files"
_IN_CHECKOUT = Path(__file__).parents[2] / "rules" / "presets"

_METRIC = re.compile(r"(\w+)\{(\}?)")
_GROUPING = re.compile(r"\b(by|on) \(([^)]*)\)")
_STRING = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`[^`]*`"""
_MATCHER = rf"(?:[A-Za-z_]\w*|{_STRING})\s*(?:=~|!~|!=|=)\s*(?:{_STRING})"
_MATCHERS = re.compile(rf"{_MATCHER}(?:\s*,\s*{_MATCHER})*", re.ASCII)


class PresetError(SidecarError):
    """A fault in the short form. `key` is the key of the KPI's entry that is at fault."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


@cache
def _presets() -> dict[str, dict[str, Any]]:
    folder = _PACKAGED if _PACKAGED.is_dir() else _IN_CHECKOUT
    files = (yaml.safe_load(path.read_bytes()) for path in sorted(folder.glob("*.yml")))
    return {kpi["name"]: kpi for file in files for kpi in file["kpis"]}


def preset_names() -> list[str]:
    return list(_presets())


def expand_preset(entry: Mapping[str, Any], keep_labels: Sequence[str] = ()) -> dict[str, Any]:
    """A KPI's entry with its preset filled in. The entry's own keys win."""
    own = dict(entry)
    if "preset" not in own:
        if "selector" in own:
            raise PresetError("selector", "`selector` narrows a preset: add `preset`, or put it in the query")
        return own
    if "query" in own:
        raise PresetError("query", "a preset brings its own query: remove `query` or `preset`")
    preset = _look_up(own.pop("preset"))
    query = _narrow(_keeping(preset["query"], keep_labels), _matchers(own.pop("selector", "")))
    return {**preset, "query": query, **own}


def first_query(entry: Mapping[str, Any], keep_labels: Sequence[str] = ()) -> str | None:
    """The query that a valid entry had in the first release, if its preset has changed since."""
    first = _first_queries().get(entry.get("preset", ""))
    return first and _narrow(_keeping(first, keep_labels), _matchers(entry.get("selector", "")))


@cache
def _first_queries() -> dict[str, str]:
    return yaml.safe_load((Path(__file__).parent / "first_queries.yml").read_bytes())


def _look_up(name: object) -> dict[str, Any]:
    if isinstance(name, str) and name in _presets():
        return _presets()[name]
    choices = difflib.get_close_matches(str(name), _presets()) or preset_names()
    raise PresetError("preset", f"there is no preset {name!r}: try {', '.join(choices)}")


def _matchers(selector: object) -> str:
    """The selector's label matchers. Anything else is refused, so a selector cannot reshape the query."""
    if isinstance(selector, str):
        text = selector.strip()
        if text.startswith("{") and text.endswith("}"):
            text = text[1:-1].strip()
        text = text.removesuffix(",").rstrip()
        if not text or _MATCHERS.fullmatch(text):
            return text
    raise PresetError(
        "selector", """`selector` takes label matchers in quotes, such as 'job="api", env!="dev"'"""
    )


def _keeping(query: str, labels: Sequence[str]) -> str:
    """The preset's query with the labels added to each `by (...)` and `on (...)`."""
    written = [name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else json.dumps(name) for name in labels]

    def with_labels(grouping: re.Match[str]) -> str:
        return f"{grouping[1]} ({', '.join(dict.fromkeys([*grouping[2].split(', '), *written]))})"

    return _GROUPING.sub(with_labels, query)


def _narrow(query: str, matchers: str) -> str:
    def with_matchers(metric: re.Match[str]) -> str:
        name, closed = metric.groups()
        if not matchers:
            return name if closed else metric[0]
        return f"{name}{{{matchers}{closed or ', '}"

    return _METRIC.sub(with_matchers, query)
