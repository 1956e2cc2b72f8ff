"""Finds the series that a review link or a typed search means."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from sidecar._domain.errors import SidecarError
from sidecar._engine.features.fleet import Fleet
from sidecar._service.service import Service
from sidecar._service.status import KpiStatus
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_labels
from sidecar._web import describe
from sidecar._web.query import SeriesQuery

_MOST_RANKED = 20_000  # series whose history one request may read
_EVENT_POINTS = 5
_SHOWN_A_KPI = 3


def find_series(
    service: Service, name: str, pairs: Sequence[str], search: str, time: float | None, limit: int
) -> describe.Json:
    """The most urgent series first or, given a time, those that moved most in their fleet then."""
    status = service.kpi(name)
    table = status.series
    rows = matching(status, describe.by_urgency(table).tolist(), pairs)
    rows = _searched(status, rows, search)
    surprise = {} if time is None else surprises(service, status, rows, time)
    rows.sort(key=lambda row: -surprise.get(row, 0))
    shown = [describe.series(status, row) | {"surprise": surprise.get(row)} for row in rows[:limit]]
    return {"total": len(rows), "series": shown}


def search_kpis(service: Service, text: str) -> list[describe.Json]:
    """The KPIs that have series which fit `text`, each with the first few of them."""
    found = []
    for status in service.kpis():
        if rows := _searched(status, describe.by_urgency(status.series).tolist(), text):
            shown = [describe.series(status, row) for row in rows[:_SHOWN_A_KPI]]
            found.append({"name": status.name, "total": len(rows), "series": shown})
    return found


def wanted_labels(pairs: Sequence[str]) -> dict[str, set[str]]:
    wanted: dict[str, set[str]] = defaultdict(set)
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise SidecarError(f"match: {pair!r} is not of the form LABEL=VALUE")
        wanted[name].add(value)
    return wanted


def matching(status: KpiStatus, rows: Iterable[int], pairs: Sequence[str]) -> list[int]:
    """The rows that have an alert's labels. Labels that no series has were added by Prometheus."""
    if not pairs:
        return list(rows)
    wanted = wanted_labels(pairs)
    labels = {row: exported_labels(status.config, status.series.keys[row]) for row in rows}
    known = wanted.keys() & set().union(*labels.values())
    found = [row for row in labels if all(labels[row].get(name, "") in wanted[name] for name in known)]
    # If a series has exactly these labels, it is the one meant, and those with further labels are not.
    if exact := [row for row in found if labels[row].keys() - {"kpi", *status.config.labels} <= known]:
        return exact
    # The review page leaves the labels that all series share out of their names, and so may a link.
    shared = set.intersection(*(set(labels[row].items()) for row in found)) if found else set()
    return sorted(found, key=lambda row: not labels[row].items() <= shared)


def _searched(status: KpiStatus, rows: list[int], text: str) -> list[int]:
    """The rows that fit typed text, the closest first. A label may have its name from an alert."""
    query, keys = SeriesQuery(text, status.name), status.series.keys
    if not query:
        return rows
    as_on_alerts = any(
        word in text for word in ("exported_", "kpi=", *map("{}=".format, status.config.labels))
    )
    closeness = {}
    for row in rows:
        labels = series_labels(keys[row])
        if as_on_alerts:
            labels = exported_labels(status.config, keys[row]) | labels
        if query.accepts(labels):
            closeness[row] = query.whole_words(labels)
    return sorted(closeness, key=lambda row: -closeness[row])


def surprises(service: Service, status: KpiStatus, rows: list[int], time: float) -> dict[int, float]:
    """How far each series left its recent trend around `time`, if there are enough for a fleet."""
    settings, rows = status.config.settings(), rows[:_MOST_RANKED]
    if not settings.fleet.enabled or len(rows) < settings.fleet.min_series:
        return {}
    step, count = settings.step, 3 * settings.fleet.window + 2 * _EVENT_POINTS
    end = (int(time) // step + _EVENT_POINTS) * step
    start = end - (count - 1) * step
    values = service.values(status.name, [status.series.keys[row] for row in rows], start, end)
    fleet = Fleet(settings)
    fleet.add([""] * len(rows))
    surprise = fleet.advance(start, values).series_surprise[:, -2 * _EVENT_POINTS :]
    peaks = describe.numbers(np.nan_to_num(surprise).max(axis=1))
    return {row: peak for row, peak in zip(rows, peaks, strict=True) if peak > 0}
