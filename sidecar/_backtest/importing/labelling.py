"""Turns past incidents into labels, and finds the points that imported labels need."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, partial

from sidecar._backtest.importing.points import Event, Found, PastPoints
from sidecar._backtest.importing.standing_out import stood_out
from sidecar._backtest.incident_list import ListedIncident, series_values, service_hint
from sidecar._backtest.series import OnShare
from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY
from sidecar._domain.track import Span
from sidecar._engine.replay import replay
from sidecar._formatting.text import counted, quoted
from sidecar._labels.label import Label, new_label
from sidecar._labels.periods import on_grid
from sidecar._labels.resolve import LabelIndex, SeriesIndex
from sidecar._learning.truth import teaches
from sidecar._retraining.archiving import excerpts_of
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_labels
from sidecar._starter import load_starter

MOST_LOOKED_UP = 500  # old labels of one KPI in one import

_LONGEST_INCIDENT = DAY  # a longer row is usually a ticket that was left open
_AROUND_A_POINT = 900  # seconds, for an incident whose end is not listed
_MOST_SUGGESTED = 2000


@dataclass
class Findings:
    labels: list[Label] = field(default_factory=list)
    untaught: list[tuple[ListedIncident, str]] = field(default_factory=list)  # each with the reason
    faults: list[SidecarError] = field(default_factory=list)


@dataclass
class _Seen:
    """What all the KPIs had at the time of one incident."""

    values: set[str] = field(default_factory=set)  # some label values of the series that reported
    series: int = 0  # how many of the service's series were examined
    labelled: bool = False


def label_incidents(
    config: Config, incidents: Sequence[ListedIncident], author: str, on_share: OnShare
) -> Findings:
    """A label for each series that stood out in an incident of its service. Its points are archived."""
    findings, now = Findings(), int(time.time())
    seen: dict[ListedIncident, _Seen] = defaultdict(_Seen)
    with closing(PrometheusSource(config.prometheus)) as source:
        for number, kpi in enumerate(config.kpis):
            points = PastPoints(config, kpi, source, findings.faults, now)
            for incident, key in _standing_out(points, incidents, seen):
                match, span = series_labels(key), _times(incident)
                findings.labels.append(
                    new_label([kpi.name], "anomaly", *span, match, incident.text, author, exact=True)
                )
            on_share((number + 1) / len(config.kpis))
    for incident in sorted(incidents, key=lambda each: each.line):
        if not seen[incident].labelled:
            findings.untaught.append(
                (incident, _reason(incident, seen[incident], bool(findings.faults), now))
            )
    return findings


def _times(incident: ListedIncident) -> tuple[int, int]:
    return incident.start, min(incident.end or incident.start, incident.start + _LONGEST_INCIDENT)


def _standing_out(
    points: PastPoints, incidents: Sequence[ListedIncident], seen: dict[ListedIncident, _Seen]
) -> Iterator[tuple[ListedIncident, str]]:
    kpi, values = points.kpi, cache(partial(series_values, points.kpi))

    def choose(incident: ListedIncident, keys: list[str]) -> list[str]:
        return [key for key in keys if incident.concerns(values(key))]

    events = {
        Event(Span("anomaly", *on_grid(*_times(each), kpi.step)), partial(choose, each)): each
        for each in incidents
    }
    for batch in points.find(list(events)):
        by_key: dict[str, list[Found]] = defaultdict(list)
        tracks = {track.key: track for found in batch for track in found.tracks}
        for found in batch:
            own = seen[events[found.event]]
            own.series += len(found.tracks)
            if len(own.values) < _MOST_SUGGESTED:
                own.values.update(*map(values, found.reporting[:_MOST_SUGGESTED]))
            for track in found.tracks:
                by_key[track.key].append(found)
        kept = []
        for key, track in tracks.items():
            scored = replay(track, kpi.settings(), load_starter())
            for found in by_key[key]:
                span, incident = found.event.span, events[found.event]
                reach = max(_AROUND_A_POINT, kpi.step) * (span.start == span.end)
                if stood_out(track, scored, (span.start - reach, span.end + reach)):
                    seen[incident].labelled = True
                    kept.append((span, track))
                    yield incident, key
        points.keep(kept)


def _reason(incident: ListedIncident, seen: _Seen, has_faults: bool, now: int) -> str:
    if incident.start > now:
        return "it lies in the future; check its date and time zone"
    if seen.series:
        cure = "check the time zone, or add a KPI that shows it"
        return f"nothing stood out in its {counted(seen.series, 'series')}; {cure}"
    if has_faults:
        return "its points could not be read from Prometheus"
    if not seen.values:
        return "neither Prometheus nor the sidecar still has points from that time"
    usual = "add a KPI for it, or write it as the series' labels do"
    cure = service_hint(incident.service, seen.values, usual)
    return f"no series had {quoted(incident.service)} as a label value at that time; {cure}"


@dataclass
class LookUp:
    without_points: list[Label] = field(default_factory=list)
    skipped: int = 0  # labels beyond `MOST_LOOKED_UP`
    faults: list[SidecarError] = field(default_factory=list)


def keep_points(config: Config, labels: Sequence[Label]) -> LookUp:
    """Fetch and archive the points of the labels that are older than the sidecar's own history."""
    result, now = LookUp(), int(time.time())
    with closing(PrometheusSource(config.prometheus)) as source:
        for name, own in LabelIndex(config.kpis, labels).by_kpi.items():
            points = PastPoints(config, config.kpi(name), source, result.faults, now)
            lacking = _lacking(points, own, now)
            result.skipped += max(0, len(lacking) - MOST_LOOKED_UP)
            events = dict(lacking[-MOST_LOOKED_UP:])
            for batch in points.find(list(events)):
                points.keep([(found.event.span, track) for found in batch for track in found.tracks])
                if not result.faults:
                    result.without_points += [events[each.event] for each in batch if not each.reporting]
    return result


def _lacking(points: PastPoints, labels: Sequence[Label], now: int) -> list[tuple[Event, Label]]:
    """The labels that teach, and whose points are in neither the history nor the archive."""
    kpi, oldest, excerpts = points.kpi, points.state.history.start or now, points.state.archive.excerpts()
    archived, lacking = SeriesIndex(kpi, {each.key for each in excerpts}), []
    for label in labels:
        span = Span(label.kind, *on_grid(label.start, label.end, kpi.step))
        if teaches(span) and span.end < oldest:
            keys = archived.select(label.match, label.exact)
            if not excerpts_of(replace(span, keys=keys), excerpts)[1]:
                lacking.append((Event(span, partial(_covered, kpi, label)), label))
    return lacking


def _covered(kpi: KpiConfig, label: Label, keys: list[str]) -> list[str]:
    return sorted(SeriesIndex(kpi, keys).select(label.match, label.exact))
