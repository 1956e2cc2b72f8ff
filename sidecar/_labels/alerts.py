"""The sidecar's own alerts as annotations, which a person judges by adding one tag."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass

from sidecar._labels.grafana import GrafanaClient
from sidecar._labels.label import KINDS, Match
from sidecar._labels.retries import Retries
from sidecar._labels.tags import OWN_TAG, Annotation, alert_tags, fit_in_grafana

MAX_ALERTS_A_KPI = 20  # in one poll, so that a fleet's outage does not bury the dashboard
_MOST_TRIES = 3
_INSTRUCTION = "Add the tag anomaly if this was right, or normal if it was a false alarm."


@dataclass(frozen=True)
class _Alert:
    tags: tuple[str, ...]
    start: int  # milliseconds
    end: int
    text: str

    def written_as(self, annotations: Iterable[Annotation]) -> Annotation | None:
        """The first annotation for the same series that overlaps it, whoever wrote it."""
        about = _subject(self.tags)
        twins = (each for each in annotations if each.time <= self.end and each.last >= self.start)
        return min(
            (each for each in twins if _subject(each.words) == about), key=lambda a: a.id, default=None
        )


def _subject(tags: Iterable[str]) -> set[str]:
    return {tag for tag in tags if "=" in tag or tag.startswith("kpi:")}


class AlertWriter:
    """Writes alerts to Grafana. It asks Grafana what is there, so restarts and replicas share no state."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[str, dict[tuple[Match, int], _Alert]] = {}
        self._retries = Retries[_Alert]()

    def note(self, kpi: str, match: Match, start: int, end: int, text: str) -> None:
        with self._lock:
            waiting = self._waiting.setdefault(kpi, {})
            if len(waiting) >= MAX_ALERTS_A_KPI and (match, start) not in waiting:
                return
            tags = alert_tags(kpi, match, exact=bool(match))
            if fit_in_grafana([*tags, max(KINDS, key=len)]):  # leave room for the tag of a verdict
                text = f"{text or f'{kpi} was flagged.'}\n{_INSTRUCTION}"
                waiting[match, start] = _Alert(tuple(tags), start * 1000, end * 1000, text)

    def flush(self, grafana: GrafanaClient) -> None:
        """An alert that Grafana refuses is tried again at the next call, and is dropped after three tries."""
        with self._lock:
            alerts = [alert for waiting in self._waiting.values() for alert in waiting.values()]
        if not alerts:
            return
        span = min(each.start for each in alerts), max(each.end for each in alerts)
        before, created, done = grafana.find([OWN_TAG], *span), dict[int, _Alert](), set[_Alert]()

        def send(alert: _Alert) -> None:
            twin = alert.written_as(before)
            if twin is None:
                created[grafana.create(alert.tags, alert.start, alert.end, alert.text)] = alert
            # Do not extend an annotation that has a verdict.
            elif twin.last < alert.end and not twin.is_judged:
                grafana.extend(twin, alert.end)
            done.add(alert)

        try:
            self._retries.write(alerts, send)
        finally:
            self._forget(done.union(each for each in alerts if self._retries.failures[each] >= _MOST_TRIES))
            # A replica may have written the same alert at the same moment. The later annotation is deleted.
            after = grafana.find([OWN_TAG], *span) if created else []
            for ours, alert in created.items():
                if (first := alert.written_as(after)) and first.id < ours:
                    grafana.delete(ours)

    def _forget(self, alerts: set[_Alert]) -> None:
        with self._lock:
            self._waiting = {
                kpi: left
                for kpi, waiting in self._waiting.items()
                if (left := {key: alert for key, alert in waiting.items() if alert not in alerts})
            }
