"""Sets the pages of each way of alerting against the faults that really happened. It does no I/O."""

import statistics
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sidecar._backtest.evaluation.paging import GROUP_INTERVAL, Alert, Page, pages_of
from sidecar._backtest.incident_list import ListedIncident
from sidecar._config import KpiConfig
from sidecar._domain.settings import HOUR, WEEK, Period
from sidecar._domain.track import Track
from sidecar._incidents.evidence import SeriesId

_EARLY = HOUR  # a listed start is often when somebody noticed, so an alert may begin this much before it
_SLACK = 300  # seconds by which an alert may fall short of the incident at either end
_ASSUMED_LENGTH = 1800  # seconds, for an incident whose end is not listed
_TOGETHER = 1800  # seconds within which the pages of two contenders are about the same event


@dataclass
class Replay:
    """What replaying a configuration or a set of rules gave."""

    alerts: list[Alert] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # the KPIs or rules that could not be replayed
    series: Mapping[SeriesId, tuple[KpiConfig, Track]] = field(default_factory=dict)
    values: frozenset[str] = frozenset()  # the label values of all those series


def end_of(incident: ListedIncident) -> int:
    return incident.start + _ASSUMED_LENGTH if incident.end is None else incident.end


def is_about(alert: Alert, incident: ListedIncident) -> bool:
    """An alert that has been firing for hours tells nobody of a new incident."""
    begins = incident.start - _EARLY <= alert.start <= end_of(incident) + _SLACK
    return begins and alert.end >= incident.start - _SLACK and incident.concerns(alert.values)


@dataclass(frozen=True, eq=False)
class Contender:
    """A configuration or a set of rules, with its pages in the period."""

    key: str  # config, rules or against
    title: str
    source: str  # the file that it was read from
    replay: Replay
    period: Period
    incidents: Sequence[ListedIncident]

    @cached_property
    def pages(self) -> list[Page]:
        return [page for page in pages_of(self.replay.alerts) if page.time >= self.period[0]]

    @cached_property
    def times(self) -> list[int]:
        return [page.time for page in self.pages]

    @cached_property
    def caught(self) -> dict[ListedIncident, list[Page]]:
        """The pages about each incident that had any, the first one first."""
        found = {}
        for incident in self.incidents:
            near = self.between(incident.start - _EARLY, end_of(incident) + _SLACK + GROUP_INTERVAL)
            if pages := [page for page in near if any(is_about(alert, incident) for alert in page.alerts)]:
                found[incident] = pages
        return found

    @cached_property
    def other_pages(self) -> list[Page]:
        """The pages that were about no listed incident."""
        explained = {(page.time, page.group) for pages in self.caught.values() for page in pages}
        return [page for page in self.pages if (page.time, page.group) not in explained]

    @property
    def pages_per_week(self) -> float:
        return len(self.pages) * WEEK / (self.period[1] - self.period[0])

    @property
    def recall(self) -> float | None:
        return len(self.caught) / len(self.incidents) if self.incidents else None

    @property
    def time_to_detect(self) -> float | None:
        """The median over the incidents that were caught."""
        delays = [pages[0].time - incident.start for incident, pages in self.caught.items()]
        return statistics.median(delays) if delays else None

    def delay(self, incident: ListedIncident) -> int | None:
        """The seconds from the listed start to the first page. It is negative if the page came first."""
        return self.caught[incident][0].time - incident.start if incident in self.caught else None

    def between(self, start: float, end: float) -> list[Page]:
        return self.pages[bisect_left(self.times, start) : bisect_right(self.times, end)]


@dataclass(frozen=True)
class Limits:
    min_recall: float | None = None
    max_pages_per_week: float | None = None


@dataclass(frozen=True)
class Comparison:
    contenders: Sequence[Contender]  # the configuration comes first
    period: Period
    zone: str
    notes: Sequence[str]
    limits: Limits

    @property
    def config(self) -> Contender:
        return self.contenders[0]

    @property
    def incidents(self) -> Sequence[ListedIncident]:
        return self.config.incidents

    def only_caught(self, contender: Contender) -> list[ListedIncident]:
        others = self._others(contender)
        return [each for each in contender.caught if not any(each in other.caught for other in others)]

    def only_paged(self, contender: Contender) -> list[Page]:
        """The pages around which no other contender paged."""
        others = self._others(contender)
        return [
            page
            for page in contender.pages
            if not any(other.between(page.time - _TOGETHER, page.time + _TOGETHER) for other in others)
        ]

    def missed_limits(self) -> list[str]:
        """A sentence for each way in which the configuration fails its limits."""
        config, least, most = self.config, self.limits.min_recall, self.limits.max_pages_per_week
        missed = []
        if least is not None and config.recall is None:
            missed.append("No listed fault lies in the period, so --min-recall cannot be checked.")
        elif least is not None and config.recall is not None and config.recall < least:
            caught = f"{len(config.caught):,} of {len(self.incidents):,} faults"
            missed.append(f"The configuration caught {caught}, which is below --min-recall {least:g}.")
        if most is not None and config.pages_per_week > most:
            rate = f"{config.pages_per_week:.2f} pages a week"
            missed.append(f"The configuration sent {rate}, which is above --max-pages-per-week {most:g}.")
        if config.replay.failures and self.limits != Limits():
            missed.append("Some KPIs could not be replayed, so the limits cannot be confirmed.")
        return missed

    def _others(self, contender: Contender) -> list[Contender]:
        return [each for each in self.contenders if each is not contender]
