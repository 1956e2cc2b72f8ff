"""Finds the series that a review link or a typed search means."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from sidecar._engine.features.fleet import Fleet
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
    rows = matching(status, describe.by_urgency(table).tolist(), pairs)
    if words := search.lower().split():
        rows = [row for row in rows if _mentions(table.keys[row], words)]
    surprise = {} if time is None else surprises(service, status, rows, time)
    rows.sort(key=lambda row: -surprise.get(row, 0))
    shown = [describe.series(status, row) | {"surprise": surprise.get(row)} for row in rows[:limit]]
    return {"total": len(rows), "series": shown}


def wanted_labels(pairs: Sequence[str]) -> dict[str, set[str]]:
    wanted: dict[str, set[str]] = defaultdict(set)
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise SidecarError(f"match: {pair!r} is not of the form LABEL=VALUE")
        wanted[name].add(value)
    return wanted


def matching(status: KpiStatus, rows: Iterable[int], pairs: Sequence[str]) -> list[int]:
    """An alert's labels have their exported names, and some that Prometheus added, which are ignored."""
    if not pairs:
        return list(rows)
    wanted = wanted_labels(pairs)
    labels = {row: exported_labels(status.config, status.series.keys[row]) for row in rows}
    known = wanted.keys() & set().union(*labels.values())
    found = [row for row in labels if all(labels[row].get(name, "") in wanted[name] for name in known)]
    # A series that has just these labels is meant, even if others have them and more.
    return [row for row in found if labels[row].keys() - {"kpi", *status.config.labels} <= known] or found


def _mentions(key: str, words: list[str]) -> bool:
    text = " ".join(f"{name}={value}" for name, value in series_labels(key).items()).lower()
    return all(word in text for word in words)


def surprises(service: Service, status: KpiStatus, rows: list[int], time: float) -> dict[int, float]:
    """Atlas's surprise of each row around `time`, if they are enough for a fleet. It reads a few hours."""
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
