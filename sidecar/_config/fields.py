"""The types of the configuration's keys: how each is parsed, limited and described to editors."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from sidecar._config import values
from sidecar._formatting.text import quoted
from sidecar._formatting.units import format_duration

MAX_HEADERS = 32
HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,100}")
_OUR_HEADERS = {"accept-encoding", "connection", "content-length", "content-type", "transfer-encoding"}
_TEXT_OR_NUMBER = {"type": ["string", "number"]}
TEXT_MAP_SCHEMA = WithJsonSchema(
    {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean", "null"]}}
)


class KeyFault(ValueError):
    """Raised by the validator of a mapping, to point at one of its keys."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(BaseModel):
    """A mapping with fixed keys. A key with no value takes its default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", hide_input_in_errors=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, raw: Any) -> Any:
        if not isinstance(raw, dict):
            return raw
        return {key: value for key, value in raw.items() if value is not None or key not in cls.model_fields}


class Parsed:
    """For `Annotated`: the key's value is text or a number, and `parse` turns it into the field's type."""

    def __init__(self, parse: Callable[[object], Any], schema: dict[str, Any] = _TEXT_OR_NUMBER) -> None:
        self._parse = parse
        self._schema = schema

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return BeforeValidator(self._parse).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        return dict(self._schema)


def duration(least: float, most: float, whole: bool = False) -> Parsed:
    def parse(value: object) -> float:
        seconds = values.parse_duration(value)
        if not least <= seconds <= most:
            limits = f"{format_duration(least)} to {format_duration(most)}"
            raise ValueError(f"{quoted(value)} is out of range; use a duration from {limits}")
        if whole and seconds % 1:
            raise ValueError(f"{quoted(value)} has a fraction of a second; use whole seconds")
        return seconds

    return Parsed(parse, {**_TEXT_OR_NUMBER, "pattern": r"^([0-9.]+ ?[A-Za-z]* ?)+$", "examples": ["5m"]})


def count(least: int, most: int) -> Parsed:
    def parse(value: object) -> int:
        number = values.parse_count(value)
        if not least <= number <= most:
            raise ValueError(f"{quoted(value)} is out of range; use a number from {least} to {most}")
        return number

    return Parsed(parse, {"type": "integer", "minimum": least, "maximum": most})


def _word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def as_list(value: object) -> object:
    """A single item may stand for a list of one."""
    return [value] if isinstance(value, str | int | dict) else value


def file_path(value: object, info: ValidationInfo) -> Path:
    text = str(value).strip() if isinstance(value, str | Path) else ""
    if not text or len(text) > 1000 or not text.isprintable():
        raise ValueError("this is not a path; give a file's name, relative to this file or absolute")
    try:
        return (info.context or {}).get("folder", Path()) / Path(text).expanduser()
    except RuntimeError:
        raise ValueError("the home folder that ~ stands for is not known; give the whole path") from None


def _headers(raw: object) -> object:
    if not isinstance(raw, dict):
        return raw
    if len(raw) > MAX_HEADERS:
        raise ValueError(f"there are more than {MAX_HEADERS} headers; remove some")
    headers: dict[str, str] = {}
    for name, value in raw.items():
        if not HEADER_NAME.fullmatch(name):
            raise KeyFault(name, "this is not a header's name; write `Name: value`, with a space")
        if name.lower() in _OUR_HEADERS:
            raise KeyFault(name, "the sidecar sets this header itself; remove it")
        if name.lower() in map(str.lower, headers):
            raise KeyFault(name, "this header is given twice; remove one")
        if value is not None:
            headers[name] = _header_value(name, value)
    return headers


def _header_value(name: str, value: object) -> str:
    text = value.get_secret_value() if isinstance(value, SecretStr) else value
    if not isinstance(text, str) or not re.fullmatch(r"[ -~]{1,8192}", text.strip()):
        raise KeyFault(name, "this is not a header's value; use one line of 1 to 8192 ASCII characters")
    return text.strip()


Word = BeforeValidator(_word)
listed = BeforeValidator(as_list)
LabelName = Annotated[str, Field(min_length=1, max_length=200)]
Timezone = Annotated[str, Parsed(values.parse_timezone, {"type": "string"})]
Number = Annotated[float, Parsed(values.parse_number)]
Share = Annotated[float, Parsed(values.parse_share)]
Url = Annotated[str, Parsed(values.parse_url, {"type": "string", "pattern": "^https?://"})]
FilePath = Annotated[Path, BeforeValidator(file_path), WithJsonSchema({"type": "string"})]
Headers = Annotated[dict[str, SecretStr], BeforeValidator(_headers), TEXT_MAP_SCHEMA]
