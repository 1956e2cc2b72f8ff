"""Turns alerts into pages, as Alertmanager does with its default timings. It does no I/O."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sidecar._incidents.evidence import SeriesId

GROUP_WAIT, GROUP_INTERVAL = 30, 300  # seconds


@dataclass(frozen=True)
class Alert:
    """One unbroken time for which Prometheus fires an alert. The end is exclusive."""

    group: str  # Alertmanager sends the alerts of one group together; people see this name
    identity: str  # stands for the alert's labels
    start: int
    end: int
    values: frozenset[str]  # the label values that tell which service it is about
    series: tuple[SeriesId, ...] = ()  # the KPIs' series behind it, the first to move first
    incident: str = ""  # the route sends each incident of a group apart from the others


@dataclass(frozen=True)
class Page:
    time: int
    group: str
    alerts: tuple[Alert, ...]  # those that the group's previous notification did not have


def pages_of(alerts: Iterable[Alert]) -> list[Page]:
    """The notifications that tell of a new alert, in order of time. Reminders and all-clears do not count."""
    groups = defaultdict(list)
    for alert in alerts:
        groups[alert.group, alert.incident].append(alert)
    pages = (page for (name, _), own in groups.items() for page in _notify(name, own))
    return sorted(pages, key=lambda page: (page.time, page.group))


def _notify(group: str, alerts: list[Alert]) -> Iterator[Page]:
    """Alertmanager looks at a group `GROUP_WAIT` after its first alert, and then every `GROUP_INTERVAL`.

    It sees only what fires at those moments, and it drops the group when nothing does.
    """
    waiting = sorted(alerts, key=lambda alert: (alert.start, alert.identity), reverse=True)
    firing: list[Alert] = []
    time = 0
    while waiting:
        time = time + GROUP_INTERVAL if firing else waiting[-1].start + GROUP_WAIT
        known = {alert.identity for alert in firing}
        while waiting and waiting[-1].start <= time:
            firing.append(waiting.pop())
        firing = [alert for alert in firing if alert.end > time]
        if new := tuple(alert for alert in firing if alert.identity not in known):
            yield Page(time, group, new)
