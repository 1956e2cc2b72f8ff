"""Decides what a new label does to the stored ones, so that one departure has one verdict.

The review page, the API and the command line all add labels through this rule. A new label replaces a stored
one on the same series if both are about the same departure: their spans mostly overlap and neither is more
than about twice as long, or the alert has grown since the first verdict. Otherwise:

- A stored `anomaly` stays under a much wider `normal`, or under any `reviewed`.
- A wide `normal` or `reviewed` stays when an `anomaly` is marked inside it.
- A `normal` is cut out of a wide `anomaly`, and removes it if it covers the only alert in that span.
- An `anomaly` on all series stays when one series is marked `normal`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from sidecar._config import Config, KpiConfig
from sidecar._domain.settings import HOUR
from sidecar._labels.label import Label
from sidecar._labels.periods import (
    Period,
    Timed,
    Timeline,
    contains,
    covers_half,
    hull,
    much_longer,
    on_grid,
    overlap,
    sticks_out,
)
from sidecar._labels.resolve import SeriesIndex
from sidecar._state.alerts import Alert
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder

Effect = Literal[
    "repeats",  # the stored label says the same already, so the new one is not needed
    "replaces",
    "cuts",  # the new label's span is cut out of the stored one
]


@dataclass(frozen=True)
class Observed:
    """The series that a KPI has had, and a function that gives its alerts between two times."""

    keys: Sequence[str] = ()
    alerts: Callable[[int, int], Iterable[Alert]] = lambda start, end: ()


Observer = Callable[[KpiConfig], Observed]


def observed_in(state_dir: Path, config: Config, kpi: KpiConfig) -> Observed:
    """What the service has saved about a KPI. It is empty if the service has never run."""
    with suppress(StateError):
        state = StateFolder.attach(state_dir).kpi(kpi, config.prometheus)
        return Observed(state.known_keys(), state.alerts.between)
    return Observed()


class StoredVerdicts:
    """The stored labels of one KPI. `observe` is called only if a new label overlaps one of them."""

    def __init__(self, kpi: KpiConfig, stored: Sequence[Label], observe: Observer) -> None:
        self._kpi, self._observe = kpi, observe
        self._timeline = Timeline(stored)

    def affected_by(self, new: Label, event: Timed | None = None) -> Iterator[tuple[Label, Effect]]:
        """The stored labels that `new` affects. `event` is the span of the incident that it judges."""
        step = self._kpi.step
        for old in self._timeline.overlapping(new.start - step, new.end + step):
            if overlap(self._period(old), self._period(new)) and (effect := self._effect(old, new, event)):
                yield old, effect

    def _effect(self, old: Label, new: Label, event: Timed | None) -> Effect | None:
        old_series, new_series = self._series(old), self._series(new)
        before, after = self._period(old), self._period(new)
        if not old_series <= new_series:
            return None  # the stored label still holds for its other series
        if old_series != new_series and (old.kind == new.kind or before.start != after.start):
            return None  # a label on many series is not about what was marked in one of them
        if old.kind == new.kind and before == after and (old.match == new.match or new.exact):
            return "repeats"
        if new.kind == "reviewed" and old.kind == "anomaly":
            return None  # "reviewed" says that the anomalies in its span are marked, so it confirms them
        alerts = [each for each in self._observed.alerts(*before) if each.fleet or each.key in old_series]
        if self._is_same_event(before, after, alerts, event):
            return "replaces"
        # Training lets an anomaly win over a normal label, so the two must not be left to contradict.
        if (old.kind, new.kind) == ("normal", "anomaly") and contains(after, before):
            return "replaces"
        if (old.kind, new.kind) == ("anomaly", "normal") and covers_half(before, after, self._kpi.step):
            judged_all = alerts and all(covers_half(after, alert, self._kpi.step) for alert in alerts)
            return "replaces" if judged_all else "cuts"
        return None

    def _is_same_event(self, old: Period, new: Period, alerts: Sequence[Timed], event: Timed | None) -> bool:
        """Whether the spans mostly coincide, allowing for an alert that has grown since the first verdict."""
        step = self._kpi.step
        if not (covers_half(new, old, step) or covers_half(old, new, step)):
            return False
        if event:
            return not much_longer(old, hull(new, event), step)
        if much_longer(old, new, step) or sticks_out(old, new, step):
            return False
        grown = hull(old, *(alert for alert in alerts if overlap(alert, old) and overlap(alert, new)))
        return not much_longer(new, grown, step) or (new.start == old.start and new.end - new.start <= HOUR)

    def _period(self, label: Label) -> Period:
        return on_grid(label.start, label.end, self._kpi.step)

    def _series(self, label: Label) -> frozenset[str]:
        """The known series that a label covers. If there are none, its `match` stands in for them."""
        known = self._index.select(label.match, label.exact)
        return known or frozenset([repr(label.match)])

    @cached_property
    def _observed(self) -> Observed:
        return self._observe(self._kpi)

    @cached_property
    def _index(self) -> SeriesIndex:
        return SeriesIndex(self._kpi, self._observed.keys)
