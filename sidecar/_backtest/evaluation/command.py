"""An evaluation from start to end, with its progress and its result on the terminal."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from sidecar._backtest import output, terminal
from sidecar._backtest.command import workers_for
from sidecar._backtest.evaluation import report, summary
from sidecar._backtest.evaluation.comparison import Comparison, Contender, Limits
from sidecar._backtest.evaluation.configuration import Replayer
from sidecar._backtest.evaluation.history import History
from sidecar._backtest.evaluation.rules import recorded_alerts, replay_rules
from sidecar._backtest.figures import moment
from sidecar._backtest.history import label_snapshot
from sidecar._backtest.incident_list import ListedIncident
from sidecar._config import Config
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import HOUR, WEEK, Period
from sidecar._formatting.text import listed, printable
from sidecar._rulefiles import Rule
from sidecar._runtime.executor import executor
from sidecar._sources.prometheus import PrometheusSource

RESULT = "evaluation.json"

_TITLES = {"config": "The sidecar", "rules": "The rules", "against": "The older configuration"}
_INCIDENTS_SHOWN = 20


@dataclass(frozen=True)
class Request:
    config: Config
    against: Config | None
    rules: Sequence[Rule] | None  # empty to read the series ALERTS instead
    sources: dict[str, str]  # the file of each contender that was given, by its key in the JSON
    incidents: Sequence[ListedIncident]
    period: Period
    zone: str
    limits: Limits
    out: Path
    notes: Sequence[str] = ()


def evaluate(request: Request) -> Comparison:
    """Also writes the report and the JSON."""
    output.make_folder(request.out)
    with terminal.progress_bars() as progress, closing(PrometheusSource(request.config.prometheus)) as source:
        comparison = _compare(request, source, progress)
    output.write(request.out / output.REPORT, [report.render(comparison).encode()])
    output.write(request.out / RESULT, [summary.as_json(comparison)])
    return comparison


def _compare(request: Request, source: PrometheusSource, progress: Progress) -> Comparison:
    task = partial(terminal.start_task, progress)
    configs = {"config": request.config} | ({"against": request.against} if request.against else {})
    history, notes = History(source, request.config, request.period), list(request.notes)
    history.read([kpi for config in configs.values() for kpi in config.kpis], task("Reading the KPIs"))
    period = _period(request, history, notes)
    replays = {}
    if request.rules:
        replays["rules"] = replay_rules(source, request.rules, period, task("Replaying the rules"))
    elif request.rules is not None:
        replays["rules"] = recorded_alerts(source, period)
    with label_snapshot(request.config, notes) as book:
        labels = book.labels()
    with executor(workers_for(history.sizes)) as run:
        replayer = Replayer(history, labels, period, run)
        for key, config in configs.items():
            replays[key] = replayer.replay(config, task(f"Replaying {_TITLES[key].lower()}"))
    incidents = [each for each in request.incidents if period[0] <= each.start <= period[1]]
    if outside := len(request.incidents) - len(incidents):
        notes.append(f"Listed faults outside the period, which are left out: {outside:,}.")
    if unwatched := [each.service for each in incidents if not each.concerns(replays["config"].values)]:
        notes.append(
            "No series has these services as a label value, so their faults are missed: "
            f"{listed(unwatched)}. Add a KPI, or write the service as its series' labels do."
        )
    contenders = [
        Contender(key, title, request.sources[key], replays[key], period, incidents)
        for key, title in _TITLES.items()
        if key in replays
    ]
    return Comparison(contenders, period, request.zone, notes, request.limits)


def _period(request: Request, history: History, notes: list[str]) -> Period:
    """The part of the wanted period for which Prometheus has points."""
    (start, end), (first, last) = request.period, history.extent()
    if last <= max(start, first):
        raise SidecarError(
            f"the KPIs have no history in that period, and their last point is from "
            f"{moment(last, request.zone)}; give a longer --since, or try the queries with `check`"
        )
    if first > start - WEEK:
        notes.append(
            f"The KPIs' history begins at {moment(first, request.zone)}. Until it has a week of history, "
            "the sidecar does not know the weekly patterns, and pages more than it will later."
        )
    if last < end - HOUR:
        notes.append(f"The period ends at {moment(last, request.zone)}, because no KPI has a later point.")
    if history.gaps:
        notes.append(f"Gaps in Prometheus's scraping, in which nothing is scored: {len(history.gaps):,}.")
    return max(start, first), last


def show(comparison: Comparison, out: Path) -> None:
    console = Console()
    totals = terminal.table_of(summary.totals(comparison))
    for column in totals.columns[1:]:
        column.justify = "right"
    console.print(totals)
    incidents = summary.by_interest(comparison)
    if rows := summary.incident_table(comparison, incidents[:_INCIDENTS_SHOWN]):
        console.print("", terminal.table_of(rows))
    lines = [
        *[f"The report has the other {len(incidents) - _INCIDENTS_SHOWN:,} faults."]
        * (len(incidents) > _INCIDENTS_SHOWN),
        summary.period(comparison),
        *summary.findings(comparison),
        *summary.notes(comparison),
        f"Wrote {out / RESULT} and {out / output.REPORT}",
    ]
    console.print(Text("\n".join(["", *(printable(line, 1000) for line in lines)])), soft_wrap=True)
