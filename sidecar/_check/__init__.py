"""Tries a configuration against its servers, and changes nothing."""

import time
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from datetime import datetime
from difflib import get_close_matches
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._check.churn import churn
from sidecar._check.counters import doubts
from sidecar._check.groups import Labels, grouping_warnings, unknown_services
from sidecar._check.missing import missing_labels
from sidecar._config import Config, KpiConfig, PrometheusConfig
from sidecar._config.secrets import SecretError, read_secret, secret_files, shown_path
from sidecar._domain.settings import DAY
from sidecar._domain.siblings import CURE
from sidecar._engine.scheduled import scheduled_spans
from sidecar._formatting.text import counted, printable, quoted
from sidecar._formatting.units import UNITS, format_duration
from sidecar._labels.grafana import GrafanaClient
from sidecar._labels.label import Label, LabelError, Problem
from sidecar._labels.mirror import read_annotations
from sidecar._labels.resolve import LabelIndex
from sidecar._labels.store import LabelStore
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_labels
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder, is_stamped

Level = Literal["ok", "warning", "error"]

_TRIED_POINTS = 10
_YEAR = 366 * DAY
_MOST_SCHEDULED = 0.8  # a share of the time; nights and weekends together are three quarters
_TOLERATED_SKEW = 10  # seconds; the default delay has this much to spare


class Finding(NamedTuple):
    level: Level
    message: str


def findings(config: Config, offline: bool) -> Iterator[Finding]:
    if not config.kpis:
        yield Finding(
            "warning", "there are no KPIs; add some under `kpis`, or check the `kpi_files` patterns"
        )
    yield from _secrets(config, "warning" if offline else "error")
    if config.incidents.dependencies and not config.incidents.group_by:
        yield Finding(
            "warning", "incidents.dependencies has no effect without groups; add incidents.group_by"
        )
    for kpi in config.kpis:
        if offline:
            yield _about(kpi, _treatment(kpi), "ok")
        yield from _unit(kpi)
        yield from (_about(kpi, doubt) for doubt in doubts(kpi.query) if offline)
    for kpi in {(kpi.holidays, kpi.maintenance, kpi.timezone): kpi for kpi in config.kpis}.values():
        yield from _calendar(kpi)  # once, however many KPIs share it
    if not offline:
        keys_of: dict[str, list[str]] = {}
        with closing(PrometheusSource(config.prometheus)) as source:
            yield from _queries(config, source, keys_of)
            yield from _incidents(config, source, keys_of)
        yield from _labels(config, keys_of)


def _about(kpi: KpiConfig, message: str, level: Level = "warning") -> Finding:
    return Finding(level, f"KPI {kpi.name}: {message}")


def _treatment(kpi: KpiConfig) -> str:
    return f"role {kpi.role}" + ", in shadow, so it pages nobody" * kpi.shadow


def _unit(kpi: KpiConfig) -> Iterator[Finding]:
    if kpi.unit not in UNITS and (near := get_close_matches(kpi.unit, UNITS, 1, 0.85)):
        cure = f"did you mean {near[0]}?"
        yield _about(kpi, f"unit: {quoted(kpi.unit)} is no id, and is written as it is; {cure}")


def _calendar(kpi: KpiConfig) -> Iterator[Finding]:
    """When the KPI's holidays and maintenance windows fall in the next year."""
    now = int(time.time())
    spans = scheduled_spans(kpi.settings(), now, now + _YEAR)
    for kind, key in (("holiday", "holidays"), ("maintenance", "maintenance")):
        coming = [span for span in spans if span.kind == kind]
        share = min(1, sum(span.end - max(span.start, now) for span in coming) / _YEAR)
        if share > _MOST_SCHEDULED:
            yield _about(kpi, f"{key}: {share:.0%} of the next year is covered; check the dates")
        elif coming:
            start = datetime.fromtimestamp(coming[0].start, ZoneInfo(kpi.timezone))
            lasting = format_duration(coming[0].end + 1 - coming[0].start)
            yield _about(kpi, f"{key}: next on {start:%a %Y-%m-%d %H:%M} {kpi.timezone}, for {lasting}", "ok")
        elif getattr(kpi, key):
            yield _about(kpi, f"{key}: none falls in the next year; bring the dates up to date")


def _secrets(config: Config, level: Level) -> Iterator[Finding]:
    """Offline, an unreadable secret is only a warning: it may be mounted only where the service runs."""
    for key, path in secret_files(config):
        try:
            if ".tls." in key:
                path.stat()
            else:
                read_secret(path)
        except SecretError as error:
            yield Finding(level, f"{key}: {error}")
        except OSError as error:
            yield Finding(
                level, f"{key}: {shown_path(path)} cannot be read ({error.strerror}); check the path"
            )


def _queries(config: Config, source: Source, keys_of: dict[str, list[str]]) -> Iterator[Finding]:
    """Fills `keys_of` with the series of each KPI that answers."""
    probe = KpiConfig(name="any", query="vector(1)")
    for number, kpi in enumerate(config.kpis or [probe], 1):
        try:
            batch = _latest(source, kpi)
        except SourceError as error:
            yield Finding("error", str(error))
            if error.reason in ("unreachable", "tls") and number < len(config.kpis):
                yield Finding("warning", f"the other {len(config.kpis) - number} queries were not tried")
                break
            continue
        if kpi is not probe:
            keys_of[kpi.name] = batch.keys
            yield from _result(kpi, batch)
            warnings = query_warnings(config.prometheus, kpi, config.keep_labels)
            yield from (_about(kpi, warning) for warning in warnings)
            yield from _churn(kpi, source)
    if abs(offset := source.clock_offset() or 0) > _TOLERATED_SKEW:
        side = "ahead of" if offset > 0 else "behind"
        amount = format_duration(round(abs(offset)))
        yield Finding("warning", f"Prometheus's clock is {amount} {side} this one; synchronise them")


def _latest(source: Source, kpi: KpiConfig) -> Batch:
    """The query's newest points.

    It also asks for the present, as a new metric has no point on the grid yet.
    """
    now = int(time.time())
    end = int(now - kpi.delay) // kpi.step * kpi.step
    batch = source.fetch(kpi, end - (_TRIED_POINTS - 1) * kpi.step, end)
    return batch if batch.keys else source.fetch(kpi.model_copy(update={"step": 1}), now, now)


def _result(kpi: KpiConfig, batch: Batch) -> Iterator[Finding]:
    count, span = len(batch.keys), format_duration(_TRIED_POINTS * kpi.step)
    warnings = list(batch.notes)
    if not count:
        warnings.append(f"the query gave no series in the last {span}; check its metric and labels")
    elif not np.isfinite(batch.values).any():
        warnings.append(f"every value in the last {span} is NaN or infinite, as from 0/0, and is not scored")
    if count > kpi.max_series:
        warnings.append(f"{count} series are more than max_series ({kpi.max_series}); raise it, or aggregate")
    for name in kpi.fleet.group_by:
        if count and not any(name in series_labels(key) for key in batch.keys):
            warnings.append(f"no series has the label {quoted(name)}; correct fleet.group_by")
    if count and (outside := _outside_bounds(kpi, batch)):
        warnings.append(
            f"{outside} series now outside `bounds` will flag; mend the fault, or move the bounds"
        )
    yield _about(kpi, f"{count} series, " * bool(count) + _treatment(kpi), "ok")
    yield from (_about(kpi, warning) for warning in warnings)


def _outside_bounds(kpi: KpiConfig, batch: Batch) -> int:
    low = -np.inf if kpi.bounds.min is None else kpi.bounds.min
    high = np.inf if kpi.bounds.max is None else kpi.bounds.max
    latest = batch.values[:, -1]
    return int((np.isfinite(latest) & ((latest < np.float32(low)) | (latest > np.float32(high)))).sum())


def query_warnings(server: PrometheusConfig, kpi: KpiConfig, keep_labels: Collection[str] = ()) -> list[str]:
    """Probable mistakes in the query, judged by its metrics' types and labels. It never raises."""
    warnings = []
    headers = {name.lower(): value for name, value in (*server.headers.items(), *kpi.headers.items())}
    with (
        suppress(SourceError),
        closing(PrometheusSource(server.model_copy(update={"headers": headers}))) as source,
    ):
        warnings += doubts(kpi.query, source)
        warnings += missing_labels(kpi.query, source, keep_labels)
    return warnings


def _churn(kpi: KpiConfig, source: Source) -> Iterator[Finding]:
    try:
        found = churn(kpi, source)
    except SourceError:  # the query itself has been tried, on a shorter span
        return
    if found:
        labels = printable(", ".join(found.labels)) or "LABEL"
        fact = f"its series last only about {format_duration(found.lifetime)}, as {labels} changes"
        cure = CURE.replace("LABEL", labels)
        if found.has_siblings:
            yield _about(kpi, f"{fact}. New ones start from their siblings; for a long history, {cure}", "ok")
        else:
            yield _about(kpi, f"{fact}, and are replaced before they can be scored; {cure}")


def _incidents(config: Config, source: Source, keys_of: dict[str, list[str]]) -> Iterator[Finding]:
    series_of: dict[str, list[Labels]] = {
        kpi.name: [series_labels(key) | kpi.labels for key in keys_of.get(kpi.name, ())]
        for kpi in config.kpis
    }
    warnings = list(grouping_warnings(config, series_of))
    if dependencies := config.incidents.dependencies:
        names = [name for caller, callees in dependencies.calls.items() for name in (caller, *callees)]
        warnings += unknown_services(config, series_of, "calls", names)
        if dependencies.query:
            finding, names = _call_graph(source, dependencies.query)
            yield finding
            warnings += unknown_services(config, series_of, "query", names)
    yield from (Finding("warning", warning) for warning in warnings)


def _call_graph(source: Source, query: str) -> tuple[Finding, list[str]]:
    """How the dependencies' query fares, and the services that it names."""
    key = "incidents.dependencies.query"
    try:
        series = [series_labels(each) for each in _latest(source, KpiConfig(name=key, query=query)).keys]
    except SourceError as error:
        return Finding("error", str(error).removeprefix("KPI ")), []
    calls = {(each["client"], each["server"]) for each in series if each.keys() >= {"client", "server"}}
    if calls:
        return Finding("ok", f"{key}: {counted(len(calls), 'call')}"), [
            name for call in calls for name in call
        ]
    if series:
        fault = "no series has both the labels client and server; make them with label_replace()"
    else:
        fault = "the query gave no series; check its metric and labels"
    return Finding("warning", f"{key}: {fault}"), []


def _labels(config: Config, keys_of: dict[str, list[str]]) -> Iterator[Finding]:
    """A label that cannot be used is a warning: somebody's slip in Grafana must not stop a deployment."""
    labels: list[Label] = []
    unreadable: list[Problem] = []
    try:
        is_stamped(config.state_dir)
        labels = list(LabelStore(config.state_dir).all().values())
    except (LabelError, StateError) as error:
        yield Finding("error", str(error))
    if config.grafana:
        try:
            with GrafanaClient(config.grafana) as grafana:
                found, unreadable = read_annotations(grafana.meant_as_labels(kpi.name for kpi in config.kpis))
            labels = [*found, *(label for label in labels if label.origin != "grafana")]
            yield Finding("ok", f"Grafana: {len(found) + len(unreadable)} annotations")
        except LabelError as error:
            yield Finding("error", str(error))
    if lost := sum(label.origin == "lost" for label in labels):
        cure = "run `labels add --lost` to write them back, or `labels remove --lost`"
        yield Finding("warning", f"{lost} annotations vanished from Grafana and are still used; {cure}")
    catalogue = LabelIndex(config.kpis, labels)
    known = {
        name: [*keys, *_remembered_keys(config, name)]
        for name, keys in keys_of.items()
        if name in catalogue.by_kpi
    }
    for problem in catalogue.problems(unreadable, known):
        yield Finding("warning", f"not used: {problem.message}")


def _remembered_keys(config: Config, name: str) -> list[str]:
    """The series in the stored state, because a label may refer to a series that has ended."""
    with suppress(StateError):
        return StateFolder.attach(config.state_dir).kpi(config.kpi(name), config.prometheus).known_keys()
    return []
