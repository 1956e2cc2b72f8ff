"""Finds the presets that fit a Prometheus, and writes a first configuration from them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from sidecar._config import KpiConfig
from sidecar._errors import SidecarError
from sidecar._presets import expand_preset, preset_metrics, preset_names
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource

_MAX_SERIES: int = KpiConfig.model_fields["max_series"].default
_MAX_COUNTERS = 10
_WORK_COUNTER = re.compile(
    r"[a-zA-Z]\w{0,80}_(requests|handled|orders|transactions|messages)_total", re.ASCII
)
_MONITORING = ("alertmanager_", "grafana_", "kpi_", "node_", "prometheus_", "promhttp_", "vm_")

_OWN_KPI = """\
  # Your own KPIs need only a name and a query:
  # - name: checkouts
  #   query: sum by (region) (rate(checkouts_total[2m]))
"""
_OPTIONS = """\
# To learn from annotations made in Grafana:
# grafana:
#   url: http://localhost:3000
#   token_file: grafana-token

defaults:
  step: {step}  # the time between points; changing it starts a new history
  # timezone: Europe/Berlin  # the zone that your daily patterns follow; without it, UTC
"""


@dataclass(frozen=True)
class Finding:
    """A KPI's entry. One that is not `used` is written as a comment."""

    name: str
    entry: dict[str, str]
    remark: str
    used: bool


def discover(source: PrometheusSource) -> list[Finding]:
    """Presets whose metrics report now, then other counters that look like work done."""
    known = set(source.metric_names())
    read_by_presets = {metric for name in preset_names() for metric in preset_metrics(name)}
    # The list of names also holds metrics that stopped long ago.
    live = {metric for metric in sorted(known & read_by_presets) if _count(source, metric)}
    findings = [_try_preset(source, name) for name in preset_names() if preset_metrics(name) <= live]

    others = sorted(known - read_by_presets)
    counters = [name for name in others if _WORK_COUNTER.fullmatch(name) and not name.startswith(_MONITORING)]
    needed = not any(finding.used for finding in findings)
    findings += [_counter(name, needed) for name in counters[:_MAX_COUNTERS] if _count(source, name)]
    if not any(finding.used for finding in findings):
        raise SidecarError(
            "Prometheus answers, but has no current metrics that a preset could use. "
            "If it has just started, wait for a scrape. If it has tenants, name one with --header."
        )
    return findings


def _count(source: PrometheusSource, query: str) -> int:
    return sum(int(value) for _, value in source.instant(f"count({query})"))


def _try_preset(source: PrometheusSource, name: str) -> Finding:
    entry = {"preset": name}
    try:
        series = _count(source, expand_preset(entry)["query"])
    except SourceError as error:
        return Finding(
            name, entry, f"its query failed ({error.reason}): try it with a `selector`", used=False
        )
    if series > _MAX_SERIES:
        return Finding(
            name, entry, f"{series} series: give it a `selector`, or raise `max_series`", used=False
        )
    # A rate is empty until a new Prometheus has scraped twice.
    return Finding(name, entry, f"{series} series" if series else "no series yet", used=True)


def _counter(metric: str, used: bool) -> Finding:
    name = metric.removesuffix("_total")
    entry = {"name": name, "query": f"sum by (job) (rate({metric}[3m]))"}
    return Finding(name, entry, "a counter that may be worth watching", used)


def is_new(source: PrometheusSource, findings: list[Finding]) -> bool:
    """Whether none of the KPIs in use had a point an hour ago."""
    queries = (expand_preset(finding.entry)["query"] for finding in findings if finding.used)
    try:
        return not any(_count(source, f"last_over_time(({query})[5m:5m] offset 1h)") for query in queries)
    except SourceError:  # it decides only on a piece of advice
        return False


def configuration(connection: Mapping[str, Any], step: str, findings: list[Finding]) -> str:
    """The file's text. `connection` is its `prometheus` section."""
    head = yaml.safe_dump({"prometheus": dict(connection)}, sort_keys=False)
    kpis = "".join(map(_entry_text, findings))
    return f"{head}\n{_OPTIONS.format(step=step)}\nkpis:\n{kpis}\n{_OWN_KPI}"


def _entry_text(finding: Finding) -> str:
    lines = yaml.safe_dump([finding.entry], sort_keys=False, width=1000).splitlines()
    lines[0] += f"  # {finding.remark}"
    margin = "  " if finding.used else "  # "
    return "".join(f"{margin}{line}\n" for line in lines)
