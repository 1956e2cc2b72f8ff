"""Options and output that several commands share."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sidecar._config import Config, KpiConfig

DEFAULT_CONFIG = Path("kpi-sidecar.yml")
KPI_PANEL = "The KPI's settings"


def config_or_default(given: Path | None) -> Path:
    if given is None and not DEFAULT_CONFIG.exists():
        cure = "name the file, or write one with `kpi-sidecar init --prometheus URL`"
        raise typer.BadParameter(f"there is no {DEFAULT_CONFIG} here; {cure}", param_hint="--config")
    return given or DEFAULT_CONFIG


ConfigFile = Annotated[
    Path,
    typer.Option(
        metavar="FILE",
        help="The configuration.",
        default_factory=lambda: config_or_default(None),
        show_default=str(DEFAULT_CONFIG),
    ),
]
StateDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The state folder, in place of `state_dir`.")
]


def load_config(path: Path, state_dir: Path | None) -> "Config":
    from sidecar._config import load

    config = load(path)
    return config.model_copy(update={"state_dir": state_dir.absolute()}) if state_dir else config


def kpi_flag(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel=KPI_PANEL)


def with_flags(kpi: "KpiConfig | None", **flags: str | None) -> "KpiConfig":
    """Apply command-line options to a KPI, or to a KPI with default settings if `kpi` is None.

    Each option is parsed like the YAML key of the same name.
    """
    from pydantic import ValidationError

    from sidecar._config.kpi import Accuracy, KpiConfig
    from sidecar._config.messages import findings

    given = {name: text for name, text in flags.items() if text is not None}
    accuracy = {name: given.pop(name) for name in Accuracy.model_fields if name in given}
    try:
        parsed = KpiConfig.model_validate({"name": "any", "query": "any", "accuracy": accuracy, **given})
    except ValidationError as error:
        location, fault = next(findings(error, KpiConfig))
        flag = "QUERY" if location == ("query",) else f"--{location[-1]}".replace("_", "-")
        raise typer.BadParameter(fault, param_hint=flag) from None
    if kpi is None:
        return parsed
    wanted = kpi.accuracy.model_copy(update={name: getattr(parsed.accuracy, name) for name in accuracy})
    return kpi.model_copy(update={"accuracy": wanted, **{name: getattr(parsed, name) for name in given}})


def shown_time(time: float | None) -> str:
    return "-" if time is None else datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Cells are shown as they are, never as Rich's markup."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(*(Column(heading, overflow="fold") for heading in headings), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)
