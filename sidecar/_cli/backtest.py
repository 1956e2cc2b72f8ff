"""`kpi-sidecar backtest`: what the sidecar would have flagged in recorded series."""

from dataclasses import replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sidecar._cli.options import DEFAULT_CONFIG, KPI_PANEL, config_or_default, kpi_flag, with_flags
from sidecar._domain.settings import Settings

_WORK = "Where it runs"


class MethodName(StrEnum):
    auto = "auto"
    opprentice = "opprentice"
    ads = "ads"
    muninn = "muninn"


class RoleName(StrEnum):
    service = "service"
    resource = "resource"


RoleFlag = Annotated[
    RoleName | None,
    typer.Option(
        help="What the KPI measures: what users feel (service), or CPU, disks and the like (resource).",
        rich_help_panel=KPI_PANEL,
    ),
]


def backtest(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="CSV files, or folders of them: the series of one KPI."),
    ] = None,
    train_fraction: Annotated[
        str,
        typer.Option(metavar="SHARE", help="The share of each series to train on, from its start."),
    ] = "0.5",
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("backtest"),
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The configuration, for --kpi.", show_default=str(DEFAULT_CONFIG)),
    ] = None,
    kpi: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Use this KPI's settings; with no PATH, its history and labels too."
        ),
    ] = None,
    questions: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, help="Also write questions.json: the N spans whose labels would teach most."
        ),
    ] = None,
    incidents: Annotated[
        bool, typer.Option("--incidents", help="Each file is a group that pages once, and each column a KPI.")
    ] = False,
    timezone: Annotated[
        str | None, kpi_flag("ZONE", "The zone of daily patterns, and of times with no offset.")
    ] = None,
    method: Annotated[
        MethodName | None, typer.Option(help="How to score.", rich_help_panel=KPI_PANEL)
    ] = None,
    role: RoleFlag = None,
    precision: Annotated[str | None, kpi_flag("SHARE", "The least precision wanted, such as 0.9.")] = None,
    recall: Annotated[str | None, kpi_flag("SHARE", "The least recall wanted.")] = None,
    alerts_per_week: Annotated[str | None, kpi_flag("N", "A budget, for all the series together.")] = None,
    min_duration: Annotated[str | None, kpi_flag("DURATION", "Shorter departures never flag.")] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, max=256, help="Local processes. By default, as many as help.", rich_help_panel=_WORK
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.", rich_help_panel=_WORK)
    ] = None,
) -> None:
    """Train on the first part of recorded series, replay the rest, and report what is flagged."""
    if config is not None and kpi is None:
        raise typer.BadParameter("give --config and --kpi together")
    if not paths and kpi is None:
        raise typer.BadParameter("give CSV files or folders, or --kpi")
    if incidents and (not paths or questions is not None):
        raise typer.BadParameter(
            "it needs CSV files, and cannot go with --questions", param_hint="--incidents"
        )
    if workers and scheduler:
        raise typer.BadParameter("give either --workers or --scheduler")
    fraction = _fraction(train_fraction)
    flags = {
        "method": method and method.value,
        "timezone": timezone,
        "min_duration": min_duration,
        "precision": precision,
        "recall": recall,
        "alerts_per_week": alerts_per_week,
    }
    settings, unit, query = Settings(), "", ""
    if kpi is not None:
        from sidecar._config import load

        loaded = load(config_or_default(config))
        chosen = with_flags(loaded.kpi(kpi), **flags)
        settings, unit, query = chosen.settings(), chosen.unit, "" if paths else chosen.query
    elif any(flag is not None for flag in flags.values()):  # the configuration's classes are slow to load
        settings = with_flags(None, **flags).settings()
    if role:
        settings = replace(settings, role=role.value)

    from sidecar._backtest import command

    if paths:
        from sidecar._backtest.files import read_files

        read = partial(read_files, paths, settings, fraction, grouped=incidents)
    else:
        from sidecar._backtest.history import read_history

        read = partial(read_history, loaded, chosen, fraction)
    command.backtest(
        read,
        command.BacktestOptions(settings, fraction, out, unit, questions, workers, scheduler, query=query),
    )


def _fraction(text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        share = -1
    if not 0 <= share < 1:
        cure = "give a share from 0 to below 1, such as 0.5, so that something is left to replay"
        raise typer.BadParameter(cure, param_hint="--train-fraction")
    return share
