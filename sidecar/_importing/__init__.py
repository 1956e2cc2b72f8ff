"""Makes KPIs from what a team already has: Grafana dashboards and Prometheus rules.

`panels` and `alerts` turn each query into a `Candidate`. `choosing` tries the candidates on Prometheus and
decides which to enable, and `planning` assembles the file that `init` writes.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sidecar._discovery.offer import Section, Skipped
from sidecar._discovery.server import Server
from sidecar._importing.alerts import from_rules
from sidecar._importing.choosing import Chooser
from sidecar._importing.dashboards import Dashboard, read_dashboard
from sidecar._importing.panels import PanelOptions, from_dashboard
from sidecar._promql.tree import Selector
from sidecar._rulefiles.documents import Document, FileError, files_under, read_documents, shown
from sidecar._rulefiles.rules import Rule, has_rules, rules_of

MAX_QUERIES = 5000
MAX_QUERY_TEXT = 1_000_000  # characters in all the queries together

_SHORTEST_WINDOW = 180  # seconds; long enough for a rate() of metrics that are scraped once a minute
_EXPECTED = "give a Grafana dashboard's JSON, a Prometheus rule file or a PrometheusRule resource"


class Inputs(NamedTuple):
    """Dashboards and rules, each with its file's name."""

    dashboards: list[tuple[str, Dashboard]]
    rules: list[tuple[str, list[Rule]]]
    unread: list[Skipped]  # the files in folders that could not be used

    def queries(self) -> list[str]:
        panels = (panel for _, dashboard in self.dashboards for panel in dashboard.panels)
        of_panels = [target.expr for panel in panels for target in panel.targets]
        return of_panels + [rule.expr for _, rules in self.rules for rule in rules]


def read_inputs(paths: Sequence[Path]) -> Inputs:
    """Read the files and folders of `--from`.

    A file that was named directly and cannot be used is an error. A bad file in a folder is skipped, unless
    every file in that folder is bad.
    """
    inputs = Inputs([], [], [])
    for path in paths:
        files, faults = files_under(path), []
        for file in files:
            try:
                _read(file, inputs)
            except FileError as error:
                faults.append(str(error))
            _refuse_if_too_much(inputs.queries(), file)
        if len(faults) == len(files):
            raise FileError("\n".join(faults[:10]))
        inputs.unread.extend(Skipped(*fault.split(": ", 1)) for fault in faults)
    return inputs


def imported(
    inputs: Inputs, server: Server | None, step: int, keep_labels: Sequence[str], grafana_url: str
) -> Iterator[Section]:
    """Yield a section of the configuration for each rule file and each dashboard."""

    @cache
    def has_label(metric: str, label: str) -> bool:
        return not server or metric not in server.metrics or server.has_label([metric], label)

    @cache
    def jobs_of(metric: str) -> set[str]:
        return set(server.values("job", Selector(metric))) if server and metric in server.metrics else set()

    options = PanelOptions(max(_SHORTEST_WINDOW, step + 60), grafana_url, keep_labels, has_label, jobs_of)
    chooser = Chooser(server, options.labels_to_keep)
    for name, rules in inputs.rules:
        yield chooser.section(f"the rules in {name}", from_rules(rules), is_dashboard=False)
    for name, dashboard in inputs.dashboards:
        title = (
            f"the dashboard {dashboard.title} in {name}" if dashboard.title else f"the dashboard in {name}"
        )
        yield chooser.section(title, from_dashboard(dashboard, options), is_dashboard=True)
    if inputs.unread:
        yield Section("other files", [], inputs.unread)


def _refuse_if_too_much(queries: list[str], file: Path) -> None:
    for amount, limit, noun in (
        (len(queries), MAX_QUERIES, "queries"),
        (sum(map(len, queries)), MAX_QUERY_TEXT, "characters of queries"),
    ):
        if amount > limit:
            cure = "import fewer or smaller files at a time"
            raise FileError(f"{shown(file)}: with it there are more than {limit:,} {noun}; {cure}")


def _read(file: Path, inputs: Inputs) -> None:
    documents = read_documents(file)
    rules = [rule for each in documents if has_rules(each) for rule in rules_of(each)]
    dashboards = [(each.name, found) for each in documents if (found := read_dashboard(each.data))]
    if not rules and not any(dashboard.panels for _, dashboard in dashboards):
        raise FileError(f"{shown(file)}: {_what_it_is(documents)}; {_EXPECTED}")
    inputs.dashboards.extend(dashboards)
    if rules:
        inputs.rules.append((shown(file), rules))


def _what_it_is(documents: list[Document]) -> str:
    if any(isinstance(data, dict) and data.keys() >= {"apiVersion", "groups"} for _, data in documents):
        return "these are Grafana's own alert rules, which cannot be imported"
    return "it has no panels with queries and no rules"
