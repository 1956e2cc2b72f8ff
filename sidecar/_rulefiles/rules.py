"""The alerting and recording rules in a rule file or a `PrometheusRule` resource."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sidecar._config.values import parse_duration
from sidecar._rulefiles.documents import Document, FileError, files_under, read_documents, shown


@dataclass(frozen=True)
class Rule:
    """Durations are in seconds. Only `place` is safe to print: other text comes straight from the file."""

    name: str
    expr: str
    is_alert: bool = True  # otherwise it is a recording rule
    duration: float = 0.0  # its `for`
    keep_firing_for: float = 0.0
    interval: float | None = None  # the group's evaluation interval, if the file gives one
    labels: dict[str, str] = field(default_factory=dict)  # the group's labels and the rule's own
    annotations: dict[str, str] = field(default_factory=dict)
    group: str = ""
    place: str = ""  # FILE:LINE


def read_rules(path: Path) -> list[Rule]:
    """The rules of a file, or of the files under a folder. It is an error if there are none."""
    documents = (document for file in files_under(path) for document in read_documents(file))
    rules = [rule for document in documents if has_rules(document) for rule in rules_of(document)]
    if not rules:
        cure = "give a Prometheus rule file, which starts with `groups:`, or a PrometheusRule resource"
        raise FileError(f"{shown(path)}: it has no Prometheus rules; {cure}")
    return rules


def has_rules(document: Document) -> bool:
    """Whether this is a Prometheus rule file. Grafana's alert rules have `groups` and an `apiVersion`."""
    body = _body(document.data)
    return "groups" in body and "apiVersion" not in body


def rules_of(document: Document) -> Iterator[Rule]:
    for group in _mappings(document, _body(document.data), "groups", "name"):
        at = document.place(group)
        shared, interval = _texts(group, "labels", at), _seconds(group, "interval", at) or None
        for number, rule in enumerate(_mappings(document, group, "rules", "alert"), 1):
            place = document.place(rule)
            at = f"{place}: rule {number} of its group"
            name, expr = _text(rule.get("alert") or rule.get("record")), _text(rule.get("expr")).strip()
            if not name:
                raise FileError(f"{at} has no name; give it `alert:` or `record:`")
            if not expr:
                raise FileError(f"{at} has no query; give it `expr:`, in quotes if it starts with {{")
            yield Rule(
                name=name,
                expr=expr,
                is_alert=bool(rule.get("alert")),
                duration=_seconds(rule, "for", at),
                keep_firing_for=_seconds(rule, "keep_firing_for", at),
                interval=interval,
                labels=shared | _texts(rule, "labels", at),
                annotations=_texts(rule, "annotations", at),
                group=_text(group.get("name")),
                place=place,
            )


def _body(data: Any) -> dict[str, Any]:
    if isinstance(data, dict) and data.get("kind") in ("PrometheusRule", "VMRule"):
        data = data.get("spec")
    return data if isinstance(data, dict) else {}


def _mappings(document: Document, parent: dict[str, Any], key: str, first_key: str) -> list[dict[str, Any]]:
    items = parent.get(key) or []
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        cure = f"start each item with `- {first_key}:`"
        raise FileError(f"{document.place(parent)}: `{key}` must be a list of mappings; {cure}")
    return items


def _text(value: object) -> str:
    """A resource that was saved as JSON may have a number or a boolean where YAML gives text."""
    if isinstance(value, bool | float):
        return str(value).lower().removesuffix(".0")
    return value if isinstance(value, str) else ""


def _texts(parent: dict[str, Any], key: str, at: str) -> dict[str, str]:
    found = parent.get(key) or {}
    if not isinstance(found, dict) or any(isinstance(value, dict | list) for value in found.values()):
        raise FileError(f"{at}: `{key}` must map names to text; write `name: value` lines under it")
    return {name: _text(value) for name, value in found.items()}


def _seconds(parent: dict[str, Any], key: str, at: str) -> float:
    try:
        return parse_duration(parent.get(key) or 0)
    except ValueError as error:
        raise FileError(f"{at}: {key}: {error}") from None
