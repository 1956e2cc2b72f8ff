"""`kpi-sidecar backtest`: what the sidecar would have flagged in recorded series."""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from sidecar._settings import DAY, Settings

_Value = TypeVar("_Value")
_KPI, _WORK = "Instead of the KPI's settings", "Where it runs"


class MethodName(StrEnum):
    auto = "auto"
    opprentice = "opprentice"
    ads = "ads"
    muninn = "muninn"


def _setting(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel=_KPI)


def backtest(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="CSV files, or folders of them: the series of one KPI."),
    ] = None,
    train_fraction: Annotated[
        str,
        typer.Option(metavar="SHARE", help="The first share of each series, whose labels it learns from."),
    ] = "0.5",
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets NAME.csv and report.html.")] = Path(
        "backtest"
    ),
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The configuration, for --kpi.")] = None,
    kpi: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Use this KPI's settings; with no PATH, its history and labels too."
        ),
    ] = None,
    timezone: Annotated[
        str | None, _setting("ZONE", "Of daily patterns, and of times that name none.")
    ] = None,
    method: Annotated[MethodName | None, typer.Option(help="How to score.", rich_help_panel=_KPI)] = None,
    precision: Annotated[str | None, _setting("SHARE", "The least precision wanted, such as 0.9.")] = None,
    recall: Annotated[str | None, _setting("SHARE", "The least recall wanted.")] = None,
    min_duration: Annotated[str | None, _setting("DURATION", "The duration filter, such as 5m.")] = None,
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
    if (config is None) != (kpi is None):
        raise typer.BadParameter("give --config and --kpi together")
    if not paths and kpi is None:
        raise typer.BadParameter("give CSV files or folders, or --config and --kpi")
    if workers and scheduler:
        raise typer.BadParameter("give either --workers or --scheduler")
    fraction = _parsed("--train-fraction", train_fraction, _fraction, 0.5)
    chosen, settings = None, Settings()
    if config is not None and kpi is not None:
        from sidecar._config import load

        loaded = load(config)
        chosen, settings = (loaded, loaded.kpi(kpi)), loaded.kpi(kpi).settings()
    preference = replace(
        settings.preference,
        precision=_parsed("--precision", precision, _share, settings.preference.precision),
        recall=_parsed("--recall", recall, _share, settings.preference.recall),
    )
    settings = replace(
        settings,
        method=method.value if method else settings.method,
        preference=preference,
        timezone=_parsed("--timezone", timezone, _zone, settings.timezone),
        min_duration=_parsed("--min-duration", min_duration, _duration, settings.min_duration),
    )
    from sidecar._backtest import command

    command.backtest(
        command.BacktestOptions(paths or [], chosen, settings, fraction, out, workers, scheduler)
    )


def _parsed(flag: str, text: str | None, parse: Callable[[str], _Value], default: _Value) -> _Value:
    try:
        return default if text is None else parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from error


def _fraction(text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        share = -1
    if not 0 <= share < 1:
        raise ValueError("give a share from 0 to below 1, such as 0.5, so that something is left to replay")
    return share


def _share(text: str) -> float:
    from sidecar._config.values import parse_share

    return parse_share(text)


def _zone(text: str) -> str:
    from sidecar._config.values import parse_timezone

    return parse_timezone(text)


def _duration(text: str) -> float:
    from sidecar._config.values import parse_duration

    seconds = parse_duration(text)
    if not 0 <= seconds <= DAY:
        raise ValueError("give a duration from 0s to 1d")
    return seconds
