"""Builds the review queue out of the model's questions and the alerts that have no verdict."""

import logging
import threading
from collections.abc import Iterable, Iterator

from sidecar._domain.track import Span
from sidecar._labels.periods import Timeline
from sidecar._learning.suggest import Suggestion
from sidecar._service.service import Service
from sidecar._service.status import KpiStatus
from sidecar._web.describe import Json, group_key, identity

_ALERTS_READ = 2000  # the newest of each KPI
_SUGGESTIONS = 10
_WAIT = 0.1  # seconds for which a request waits for new questions

log = logging.getLogger(__name__)


class Suggester:
    """Chooses the model's questions in the background, so that the next verdict does not wait for them."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._lock = threading.Lock()
        self._threads: dict[str | None, threading.Thread] = {}
        self._latest: dict[str | None, list[Suggestion]] = {}

    def latest(self, kpi: str | None) -> tuple[list[Suggestion], bool]:
        """The latest questions about one KPI or about all, and whether newer ones are being chosen."""
        with self._lock:
            thread = self._threads.get(kpi)
            if thread is None or not thread.is_alive():
                thread = threading.Thread(target=self._refresh, args=[kpi], name="suggestions", daemon=True)
                self._threads[kpi] = thread
                thread.start()
        thread.join(_WAIT)
        working = thread.is_alive()
        return self._latest.get(kpi, []), working

    def _refresh(self, kpi: str | None) -> None:
        try:
            self._latest[kpi] = self._service.suggestions(_SUGGESTIONS, kpi)
        except Exception:
            log.exception("the model's questions could not be chosen, so the review queue lists only alerts")


def review_queue(service: Service, suggested: list[Suggestion], name: str | None, limit: int) -> Json:
    """First the questions, best first, then the other alerts, newest first, then the spans to review."""
    statuses = service.kpis() if name is None else [service.kpi(name)]
    items: list[Json] = []
    for status in statuses:
        items += _unjudged(
            service, status, _merged(fired_alerts(service, status), _questions(suggested, status))
        )
    asked = [item for item in items if "rank" in item]
    alerts = sorted((item for item in items if "rank" not in item), key=lambda item: -item["start"])
    asked.sort(key=lambda item: item.pop("rank"))
    return {"total": len(items), "items": sorted(asked + alerts[:limit], key=lambda i: i["type"] == "review")}


def _item(kind: str, kpi: str, about: Json, start: int, end: int) -> Json:
    """An item of the queue. A fleet anomaly has a `group`, and every other item has a `series`."""
    subject = {"group" if kind == "fleet" else "series": about}
    span = {"start": start, "end": end, "time": start, "reason": None}
    return {"type": kind, "kpi": kpi, "series": None, "group": None} | subject | span


def _subject(item: Json) -> Json:
    return item["series"] or item["group"]


def _within(item: Json, other: Json) -> bool:
    """Whether `other` is about the item's series, or about a group that holds it."""
    return _subject(other)["labels"].items() <= _subject(item)["labels"].items()


def _questions(suggested: list[Suggestion], status: KpiStatus) -> Iterator[Json]:
    for rank, each in enumerate(suggested):
        if each.kpi == status.name:
            kind = "review" if each.kind == "review" else "doubt"
            item = _item(kind, status.name, identity(status.config, each.key), each.start, each.end)
            yield item | {"reason": each.reason, "rank": rank}


def fired_alerts(
    service: Service, status: KpiStatus, since: float = 0, until: float | None = None
) -> list[Json]:
    """A KPI's alerts. As in paging, a fleet anomaly replaces the series' alerts that begin during it."""
    found, items = service.alerts(status.name, since, _ALERTS_READ, until=until), []
    if len(found) == _ALERTS_READ:  # the alerts of a large event's series may have crowded the event out
        for fleet in status.fleets:
            found += service.alerts(
                status.name, since, key=group_key(status.config, fleet.labels), until=until
            )
    about = {key: identity(status.config, key) for key in {alert.key for alert in found}}
    for alert in dict.fromkeys(found):
        item = _item(
            "fleet" if alert.fleet else "alert", status.name, about[alert.key], alert.start, alert.end
        )
        items.append(item if alert.fleet else item | {"time": alert.peak_time})
    events = [item for item in items if item["type"] == "fleet"]
    slack = 2 * status.config.step

    def in_event(item: Json) -> bool:
        return any(
            event["start"] - slack <= item["start"] <= event["end"] + slack and _within(item, event)
            for event in events
        )

    return [item for item in items if item["type"] == "fleet" or not in_event(item)]


def _merged(alerts: list[Json], questions: Iterable[Json]) -> list[Json]:
    """Merges each question about a span that raised an alert into that alert's item."""
    items = list(alerts)
    for question in questions:
        fired = next((alert for alert in alerts if _repeats(question, alert)), None)
        if fired is None:
            items.append(question)
        elif "rank" not in fired:
            fired |= {"rank": question["rank"], "reason": question["reason"]}
    return items


def _repeats(question: Json, alert: Json) -> bool:
    overlap = alert["start"] <= question["end"] and alert["end"] >= question["start"]
    return question["type"] == "doubt" and overlap and _within(question, alert)


def _unjudged(service: Service, status: KpiStatus, items: list[Json]) -> Iterator[Json]:
    """The items with no verdict. It reads the stored labels, so a verdict removes its item at once."""
    if not items:
        return
    tracked = set(status.series.keys)
    items = [item for item in items if item["series"] is None or item["series"]["id"] in tracked]
    spans = Timeline(service.labels.spans(status.name, {_subject(item)["id"] for item in items}))
    for item in items:
        key, near = _subject(item)["id"], spans.overlapping(item["start"], item["end"])
        if not _judged(item, (span for span in near if span.covers(key))):
            yield item


def _judged(item: Json, spans: Iterable[Span]) -> bool:
    """Whether any of the spans, which all overlap the item, answers it."""
    start, end = item["start"], item["end"]
    for span in spans:
        if span.kind == "reviewed" or item["type"] == "review":
            # Marking the anomalies in a span is a step in reviewing it, not the end.
            if span.kind != "anomaly" and span.start <= start and span.end >= end:
                return True
        else:
            return True
    return False
