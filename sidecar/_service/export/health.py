"""The `kpi_sidecar_*` metrics."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import get_args

from prometheus_client import PROCESS_COLLECTOR, generate_latest

from sidecar import __version__
from sidecar._domain.track import Kind
from sidecar._labels.book import GrafanaStatus
from sidecar._retraining.feed import LabelCounts
from sidecar._service.export.exposition import heading
from sidecar._service.sharding import Shard
from sidecar._service.status import KpiStatus
from sidecar._sources.naming import merged, written

PREFIX = "kpi_sidecar_"
HELP = {
    "build_info": "The version, as a label.",
    "shard_info": "This process's shard and the number of shards, as labels.",
    "shards": "The number of shards.",
    "page_info": "The review page's external address, as a label.",
    "start_timestamp_seconds": "When the process started.",
    "config_last_reload_successful": "0 while the configuration on disk is refused.",
    "last_cycle_timestamp_seconds": "When any KPI last ended a cycle, well or not.",
    "state_writable": "0 while the state folder cannot be written.",
    "state_damaged_files": "Damaged state files that were set aside.",
    "clock_skewed": "1 while the clock differs from Prometheus's, or is behind scored points.",
    "grafana_up": "Whether the last attempt to read Grafana's annotations worked.",
    "grafana_last_sync_timestamp_seconds": "When Grafana's annotations were last read.",
    "grafana_annotations_lost": "Annotations that vanished from Grafana at once, and are still in use.",
    "kpi_info": "The KPI's unit, as a label.",
    "step_seconds": "The KPI's step.",
    "delay_seconds": "How far behind now the KPI is read.",
    "series": "Series that are tracked.",
    "series_reporting": "Series with a point at the newest step.",
    "series_dropped": "Series beyond max_series, which are not scored.",
    "last_scored_timestamp_seconds": "The time of the newest scored point.",
    "last_query_success_timestamp_seconds": "When a query last worked.",
    "query_errors_total": "Queries that failed.",
    "not_scoring": "1 while the KPI is not scored, with the reason as a label.",
    "cycle_duration_seconds": "How long the last cycle took, from its query to its flags.",
    "backfill_progress_ratio": "How much of the history has been read.",
    "history_seconds": "How much history the scores rest on.",
    "series_churning": "1 while series are replaced before they can be scored.",
    "late_points_total": "Stored points that were mended, as their samples arrived after they were scored.",
    "alerts_per_week": "Alerts a week in the recent history, under the KPI's budget.",
    "budget_alerts_per_week": "Alerts a week that each other budget would have given.",
    "labels": "Labels in use.",
    "labels_unusable": "Annotations that cannot be used.",
    "estimated_precision": "The estimated share of alerts that are right, from the KPI's labels.",
    "estimated_recall": "The estimated share of labelled faults that are caught.",
    "preference": "1 for the state of the accuracy preference: met, unmet or unknown.",
    "model_trained_timestamp_seconds": "When the model in use was trained. Absent for the starter model.",
    "training_failures_total": "Trainings that failed.",
    "training_last_successful": "0 if the last training failed.",
}
_HEADINGS = {
    name: heading(PREFIX + name, text, "counter" if name.endswith("_total") else "gauge")
    for name, text in HELP.items()
}
_KINDS = get_args(Kind)

_Pairs = tuple[tuple[str, str], ...]
_Sample = tuple[str, Mapping[str, str], float | None]  # a value of None is not exported


@dataclass(frozen=True)
class Health:
    """The health of the process at one moment."""

    shard: Shard
    page: str | None
    started_at: float
    reloaded: bool
    last_cycle: float
    writable: bool
    damaged_files: int
    clock_skewed: bool
    grafana: GrafanaStatus
    labels: LabelCounts
    kpis: Sequence[KpiStatus]

    def render(self) -> bytes:
        """Render the metrics by hand, because prometheus-client is too slow for a few hundred KPIs."""
        lines: defaultdict[str, list[bytes]] = defaultdict(list)
        for ours, samples in self._by_kpi():
            for name, labels, value in samples:
                if value is not None:
                    lines[name].append(b"%b%r\n" % (_series(name, ours, *labels.items()), float(value)))
        families = (_HEADINGS[name] + b"".join(own) for name, own in lines.items())
        return b"".join([*families, generate_latest(PROCESS_COLLECTOR)])

    def _by_kpi(self) -> Iterator[tuple[_Pairs, Iterable[_Sample]]]:
        unusable: defaultdict[str, list[_Sample]] = defaultdict(list)
        for (name, reason), count in self.labels.unusable.items():
            unusable[name].append(("labels_unusable", {"reason": reason}, count))
        yield (), chain(self._process(), unusable[""])
        for status in self.kpis:
            ours = ("kpi", status.name), *status.config.labels.items()
            yield ours, chain(_scoring(status), self._learning(status), unusable[status.name])

    def _process(self) -> Iterator[_Sample]:
        yield "build_info", {"version": __version__}, 1
        yield "shard_info", {"shard": str(self.shard.index), "shards": str(self.shard.count)}, 1
        yield "shards", {}, self.shard.count
        yield "page_info", {"url": self.page or ""}, 1 if self.page else None
        yield "start_timestamp_seconds", {}, self.started_at
        yield "config_last_reload_successful", {}, self.reloaded
        yield "last_cycle_timestamp_seconds", {}, self.last_cycle
        yield "state_writable", {}, self.writable
        yield "state_damaged_files", {}, self.damaged_files
        yield "clock_skewed", {}, self.clock_skewed
        yield "grafana_up", {}, self.grafana.up
        yield "grafana_last_sync_timestamp_seconds", {}, self.grafana.last_sync
        yield "grafana_annotations_lost", {}, None if self.grafana.up is None else self.grafana.lost

    def _learning(self, status: KpiStatus) -> Iterator[_Sample]:
        training, in_use = status.training, self.labels.in_use.get(status.name)
        for kind in _KINDS:
            yield "labels", {"kind": kind}, None if in_use is None else in_use[kind]
        yield "estimated_precision", {}, training.estimate.precision
        yield "estimated_recall", {}, training.estimate.recall
        for state in ("met", "unmet", "unknown"):
            yield "preference", {"state": state}, state == training.estimate.preference
        yield "model_trained_timestamp_seconds", {}, training.trained_at
        yield "training_failures_total", {}, training.failures
        yield "training_last_successful", {}, not training.failed
        if rates := training.rates:
            yield "alerts_per_week", {}, rates.per_week
            for option in rates.options:
                yield "budget_alerts_per_week", {"budget": f"{option.budget:g}"}, option.per_week


@lru_cache(maxsize=2**17)
def _series(name: str, ours: _Pairs, *labels: tuple[str, str]) -> bytes:
    return (PREFIX + name).encode() + written(merged(dict(labels), dict(ours)))


def _scoring(status: KpiStatus) -> Iterator[_Sample]:
    yield "kpi_info", {"unit": status.config.unit}, 1
    yield "step_seconds", {}, status.config.step
    yield "delay_seconds", {}, status.config.delay
    yield "series", {}, len(status.series)
    yield "series_reporting", {}, status.reporting if status.fresh else None
    yield "series_dropped", {}, status.dropped
    yield "last_scored_timestamp_seconds", {}, status.last_scored
    yield "last_query_success_timestamp_seconds", {}, status.last_query_success
    for reason, count in status.query_errors.items():
        yield "query_errors_total", {"reason": reason}, count
    yield "not_scoring", {"reason": _exported_reason(status)}, 1 if status.reason else None
    yield "cycle_duration_seconds", {}, status.cycle_duration
    yield "backfill_progress_ratio", {}, status.progress
    yield "history_seconds", {}, status.history_seconds
    yield "series_churning", {}, status.churning
    yield "late_points_total", {}, status.late_points


def _exported_reason(status: KpiStatus) -> str:
    """The `reason` to export.

    Every release's rules page for `no_data`, and only warn for an unknown reason.
    """
    return "no_data_in_shadow" if status.config.shadow and status.reason == "no_data" else status.reason or ""
