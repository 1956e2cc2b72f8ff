"""`kpi-sidecar evaluate`: the pages that a configuration would have sent, beside those of a team's rules."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli.incident_list import EndColumn, ListZone, ServiceColumn, StartColumn, read_bytes, zone_of
from sidecar._cli.options import ConfigFile, StateDir, load_config
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import WEEK
from sidecar._formatting.text import printable, quoted

if TYPE_CHECKING:
    from sidecar._rulefiles import Rule

_RECORDED = Path("ALERTS")
_LONGEST = 53 * WEEK
_GATE = "Limits: exit with 1 if the configuration misses one"


def evaluate(
    config: ConfigFile,
    since: Annotated[str, typer.Option(metavar="DURATION", help="How far back the period begins.")] = "14d",
    incidents: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Past faults: CSV with start, end and service.")
    ] = None,
    rules: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Your alerting rules, or a folder of them. Repeatable. ALERTS reads what really fired.",
        ),
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="OLD.yml", help="Another configuration to compare with.")
    ] = None,
    min_recall: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="The least share of faults to catch.", rich_help_panel=_GATE),
    ] = None,
    max_pages_per_week: Annotated[
        str | None, typer.Option(metavar="N", help="The most pages a week.", rich_help_panel=_GATE)
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report and the JSON.")] = Path(
        "evaluation"
    ),
    state_dir: StateDir = None,
    start_column: StartColumn = None,
    end_column: EndColumn = None,
    service_column: ServiceColumn = None,
    timezone: ListZone = None,
) -> None:
    """Replay the whole configuration over Prometheus's history, and count its pages and what they caught."""
    from sidecar._backtest.incident_list import MAX_BYTES, ColumnNames, read_incidents
    from sidecar._config import load, values

    seconds = _parsed(since, "--since", values.parse_duration, 60, _LONGEST, "from 1m to a year, such as 14d")
    recall = _parsed(
        min_recall,
        "--min-recall",
        lambda text: values.parse_amount(text)[0],
        0,
        1,
        "from 0 to 1, such as 0.9 or 90%",
    )
    pages = _parsed(max_pages_per_week, "--max-pages-per-week", values.parse_number, 0, 1e12, "0 or more")
    columns = ColumnNames(start_column, end_column, service_column)
    if incidents is None and (recall is not None or any(columns)):
        needing = "--min-recall" if recall is not None else "naming a column"
        raise typer.BadParameter(f"{needing} needs a list of faults", param_hint="--incidents")
    loaded = load_config(config, state_dir)
    if not loaded.kpis:
        raise SidecarError(
            f"{config} has no KPI to evaluate; add one under `kpis`, or use `kpi-sidecar init`"
        )
    zone, older = zone_of(loaded, timezone), load(against) if against else None
    listed, notes = (
        read_incidents(read_bytes(incidents, MAX_BYTES), printable(str(incidents), 1000), columns, zone)
        if incidents
        else ([], [])
    )
    read = _read_rules(rules) if rules else None

    from sidecar._backtest.evaluation import command, summary
    from sidecar._backtest.evaluation.comparison import Limits

    files = {"config": [config], "rules": rules or [], "against": [against] if against else []}
    sources = {key: printable(", ".join(map(str, paths)), 1000) for key, paths in files.items()}
    now = int(time.time())
    period, limits = (now - int(seconds or 0), now), Limits(recall, pages)
    comparison = command.evaluate(
        command.Request(loaded, older, read, sources, listed, period, zone, limits, out, notes)
    )
    if as_json:
        typer.echo(summary.as_json(comparison), nl=False)
    else:
        command.show(comparison, out)
    for failure in summary.failures(comparison):
        typer.echo(f"warning: {printable(failure, 1000)}", err=True)
    if missed := comparison.missed_limits():
        typer.echo("\n".join(missed), err=True)
        raise typer.Exit(1)


def _parsed(
    text: str | None, option: str, parse: Callable[[str], float], least: float, most: float, cure: str
) -> float | None:
    try:
        number = None if text is None else parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None
    if number is not None and not least <= number <= most:
        raise typer.BadParameter(f"{quoted(text)} is out of range; it must be {cure}", param_hint=option)
    return number


def _read_rules(paths: list[Path]) -> list["Rule"]:
    """The rules in these files. `--rules ALERTS` gives none, because what fired is read from Prometheus."""
    from sidecar._rulefiles import read_rules

    if paths == [_RECORDED] and not _RECORDED.exists():
        return []
    rules = [rule for path in dict.fromkeys(paths) for rule in read_rules(path)]
    if not any(rule.is_alert for rule in rules):
        raise SidecarError(
            f"{printable(str(paths[0]), 1000)} has no alerting rule; give a file with `alert:` rules"
        )
    return rules
