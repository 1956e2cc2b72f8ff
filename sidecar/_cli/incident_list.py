"""The options with which `evaluate` and `labels import` read a list of past faults."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable

if TYPE_CHECKING:
    from sidecar._config import Config


def _option(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel="Reading a list of faults")


StartColumn = Annotated[str | None, _option("NAME", "The column of start times, such as created_on.")]
EndColumn = Annotated[str | None, _option("NAME", "The column of end times or of durations.")]
ServiceColumn = Annotated[str | None, _option("NAME", "The column that names the service, such as Teams.")]
ListZone = Annotated[
    str | None, _option("ZONE", "The zone of times with no offset; by default the KPIs' own.")
]


def zone_of(config: "Config", given: str | None) -> str:
    """The time zone from `--timezone`, or else the one that most KPIs have."""
    from sidecar._config.values import parse_timezone

    if given is None:
        return Counter([kpi.timezone for kpi in config.kpis] or ["UTC"]).most_common(1)[0][0]
    try:
        return parse_timezone(given)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--timezone") from None


def read_bytes(file: Path, limit: int) -> bytes:
    """Reads one byte past `limit`, so that the caller can tell that the file is too large."""
    if str(file) == "-":
        return sys.stdin.buffer.read(limit + 1)
    try:
        with file.open("rb") as source:
            return source.read(limit + 1)
    except OSError as error:
        name = printable(str(file), 1000)
        raise SidecarError(f"cannot read {name} ({error.strerror}); check the path") from error
