"""Finds the series that a review link or a typed search means."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sidecar._compiled import F32
from sidecar._engine.fleet import Fleet
from sidecar._errors import SidecarError
from sidecar._service.service import Service
from sidecar._service.status import KpiStatus
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_labels
from sidecar._web import describe

_MOST_RANKED = 20_000  # series whose history one request may read
_EVENT_POINTS = 5


def find_series(
    service: Service, name: str, pairs: Sequence[str], search: str, time: float | None, limit: int
) -> describe.Json:
    """The most urgent first or, given a time, those of a fleet that were most surprised then."""
    status = service.kpi(name)
    table = status.series
    rows = describe.by_urgency(table).tolist()
    if pairs:
        rows = _matching(status, rows, pairs)
    if words := search.lower().split():
        rows = [row for row in rows if _mentions(table.keys[row], words)]
    surprises: dict[int, float] = {}
    if time is not None and status.config.fleet.enabled and len(rows) >= status.config.fleet.min_series:
        ranked = rows[:_MOST_RANKED]
        found = _surprises(service, status, [table.keys[row] for row in ranked], time)
        surprises = {row: size for row, size in zip(ranked, describe.numbers(found), strict=True) if size > 0}
        rows.sort(key=lambda row: -surprises.get(row, 0))
    shown = [describe.series(status, row) | {"surprise": surprises.get(row)} for row in rows[:limit]]
    return {"total": len(rows), "series": shown}


def _matching(status: KpiStatus, rows: list[int], pairs: Sequence[str]) -> list[int]:
    """An alert's labels have their exported names, and some that Prometheus added, which are ignored."""
    wanted: dict[str, set[str]] = defaultdict(set)
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise SidecarError(f"match: {pair!r} is not of the form LABEL=VALUE")
        wanted[name].add(value)
    labels = {row: exported_labels(status.config, status.series.keys[row]) for row in rows}
    known = wanted.keys() & set().union(*labels.values())
    found = [row for row in rows if all(labels[row].get(name, "") in wanted[name] for name in known)]
    # A series that has just these labels is meant, even if others have them and more.
    return [row for row in found if labels[row].keys() - {"kpi", *status.config.labels} <= known] or found


def _mentions(key: str, words: list[str]) -> bool:
    text = " ".join(f"{name}={value}" for name, value in series_labels(key).items()).lower()
    return all(word in text for word in words)


def _surprises(service: Service, status: KpiStatus, keys: list[str], time: float) -> F32:
    """Atlas's surprise of each series around `time`, from the few hours that it depends on."""
    settings = status.config.settings()
    step, count = settings.step, 3 * settings.fleet.window + 2 * _EVENT_POINTS
    end = (int(time) // step + _EVENT_POINTS) * step
    start = end - (count - 1) * step
    values = service.values(status.name, keys, start, end)
    fleet = Fleet(settings)
    fleet.add([""] * len(keys))
    surprise = fleet.advance(start, values).series_surprise[:, -2 * _EVENT_POINTS :]
    return np.nan_to_num(surprise).max(axis=1)
