"""Rewords Pydantic's errors for operators. No message repeats a value that may be a secret."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sidecar._config.document import Location, shown_key
from sidecar._config.fields import KeyFault
from sidecar._config.kpi import KpiConfig
from sidecar._config.model import Config
from sidecar._formatting.text import quoted, suggestion

# Keys that the loader takes out before the models see them.
_LOADER_KEYS: dict[type[BaseModel], list[str]] = {
    Config: ["defaults", "kpi_files"],
    KpiConfig: ["preset", "selector"],
}
# What the same thing is called in Prometheus's rules and scrape settings.
_ELSEWHERE = {"expr": "query", "for": "min_duration", "interval": "step", "tls_config": "tls"}
_SHAPES = {
    "model_type": "this must be a mapping; write `key: value` lines, indented under it",
    "dict_type": "this must be a mapping; write `name: value` lines, indented under it",
    "tuple_type": "this must be a list; write it like [a, b]",
    "string_type": "this must be text; put it in quotes",
    "string_too_short": "this is empty; give a value",
    "too_short": "this list is empty; give it an item",
    "bool_parsing": "this must be true or false",
    "bool_type": "this must be true or false",
}


def findings(error: ValidationError, model: type[BaseModel]) -> Iterator[tuple[Location, str]]:
    for detail in error.errors(include_url=False):
        cause = detail.get("ctx", {}).get("error")
        location = (*detail["loc"], cause.key) if isinstance(cause, KeyFault) else detail["loc"]
        yield location, str(cause) if cause else _describe(detail, model)


def dotted(location: Location) -> str:
    return ".".join(shown_key(part) for part in location if isinstance(part, str))


def unknown_key(key: str, known: list[str]) -> str:
    if f"{key}_file" in known:
        return f"secrets are read from files; put it in one and name that in {key}_file"
    if _ELSEWHERE.get(key) in known:
        return f"unknown key; did you mean {_ELSEWHERE[key]}?"
    if key.partition(":")[0] in known:
        return "unknown key; put a space after the colon"
    if key.rstrip("%").isdigit():
        return "unknown key; if a number before it has a decimal comma, write a point"
    if key in KpiConfig.model_fields and "kpis" in known:
        return "this is a KPI's key; indent it under a KPI, or under defaults"
    return f"unknown key; {suggestion(key, known)}"


def _describe(detail: ErrorDetails, model: type[BaseModel]) -> str:
    location, limits = detail["loc"], detail.get("ctx", {})
    match detail["type"]:
        case "missing":
            return "this key is required; add it"
        case "extra_forbidden":
            section = _section(model, location[:-1])
            return unknown_key(str(location[-1]), [*section.model_fields, *_LOADER_KEYS.get(section, [])])
        case "literal_error":
            return f"{quoted(detail['input'])} is not a choice; use {limits['expected']}"
        case "too_long" | "string_too_long":
            return f"this is too long; the limit is {limits['max_length']}"
    return _SHAPES.get(detail["type"], detail["msg"])


def _section(model: Any, location: Location) -> type[BaseModel]:
    for key in location:
        if isinstance(key, str):
            annotation = model.model_fields[key].annotation
            model = next(iter(get_args(annotation)), annotation)  # of `X | None`, or of a list of X
    return model
