"""The one owner of a KPI's flags. It outlives engines, reloads and restarts, and does no I/O.

A flag rises when an engine reports it, and ends only on evidence: a scored point that recovered, a verdict,
maintenance, or a time-out. An engine that is missing, behind or unsure therefore changes nothing.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.detections import REASON
from sidecar._domain.settings import DAY
from sidecar._domain.track import Span
from sidecar._engine.decision.flags import LINGER
from sidecar._engine.scheduled import scheduled_spans
from sidecar._service.flags.observation import Observation
from sidecar._service.status import FleetStatus, SeriesTable
from sidecar._sources.series import series_key, series_labels, without_metric_name

BLIND_TIMEOUT = DAY  # seconds for which a flag stays up while its KPI is not scored
ENDED_EXPORTED_FOR = 300  # seconds for which an ended flag is exported as 0, which resolves its alert at once
_FLEET_VERDICT_LASTS = 900  # seconds after a fleet event in which a new flag counts as the same event
_BY_RULE = REASON["bound"], REASON["absent"]


@dataclass
class Flag:
    """One run of a series' or a fleet's flag.

    Times are step times. Do not rename the fields: they are stored.
    """

    raised_at: int
    seen_at: int  # the last step at which an engine flagged it
    value: float | None = None  # this and the next two describe the point that raised it
    expected: float | None = None
    reason: int = 0
    provisional: bool = False  # only a provisional engine has flagged it
    held_until: int = 0  # the flag stays up until then, so that a scrape sees it
    dismissed_at: int = 0  # The step at which a verdict ended the flag. The verdict may still be undone.
    ended_at: int = 0


class FlagState:
    """A KPI's flags: `series` by series key, and `fleets` by group key. It is not thread-safe."""

    def __init__(
        self, series: dict[str, Flag], fleets: dict[str, Flag], watched_until: float, confirmed: bool = True
    ) -> None:
        self.series, self.fleets = series, fleets
        self.watched_until = watched_until  # a replay raises no flag for steps up to this one
        # After a long stop, these flags may have ended and their alerts resolved. They are not exported again
        # until an engine confirms them.
        self._unconfirmed = set() if confirmed else {*series, *fleets}
        self._judged: set[str] = set()  # series that are not being scored, and whose flag has a verdict
        self._judged_fleets: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self.series or self.fleets)

    @property
    def is_confirmed(self) -> bool:
        return not self._unconfirmed

    def open_keys(self) -> frozenset[str]:
        return frozenset(key for key, flag in self.series.items() if not flag.ended_at)

    def dismissals(self) -> tuple[Span, ...]:
        """For each flag that a verdict has ended, a span from its rise to that end."""
        return tuple(
            Span("normal", flag.raised_at, flag.dismissed_at, frozenset([key]))
            for key, flag in self.series.items()
            if flag.dismissed_at and not flag.ended_at
        )

    def observe(self, kpi: KpiConfig, seen: Observation) -> None:
        """Update the flags from an engine's observation of the present."""
        table = seen.series
        if self.series:
            self._follow_renamed(table)
        for key, flag in self.series.items():
            if not flag.ended_at:
                self._update(kpi, key, flag, seen)
        flagged = table.flag if seen.supported is None else table.flag & seen.supported
        for row in np.flatnonzero(flagged).tolist():
            self._raise(row, seen)
        for key in seen.missed:
            self._raise(table.row(key), seen)
        if seen.fleets or self.fleets:
            self._observe_fleets(seen)
        if not seen.provisional:
            self._unconfirmed.clear()
            self.watched_until = seen.time

    def review(self, kpi: KpiConfig, time: int, labels: Sequence[Span], seen: Observation | None) -> None:
        """Apply verdicts, maintenance and time-outs to the flags that no engine is deciding.

        `seen` is the observation that describes the present, if there is one.
        """
        self._judged, self._judged_fleets = set(), set()
        if not self:
            return
        verdicts = _verdicts(labels)
        windows = [span for span in scheduled_spans(kpi.settings(), time, time) if span.kind == "maintenance"]
        scored_until = seen.time if seen and not seen.provisional else None
        timeout = BLIND_TIMEOUT if scored_until is None else max(BLIND_TIMEOUT, kpi.forget_after)
        for flags in self.series, self.fleets:
            for key in [key for key, flag in flags.items() if time - flag.seen_at > timeout + kpi.step]:
                del flags[key]  # the flag is unknown, so it is not exported as 0
        self._unconfirmed &= {*self.series, *self.fleets}
        for key, flag in self.series.items():
            if flag.ended_at or (scored_until is not None and flag.seen_at >= scored_until):
                continue
            if windows:
                flag.ended_at = time
            elif _is_judged(key, flag, time, verdicts):
                self._judged.add(key)
        for key, flag in self.fleets.items():
            recent = [span for span in verdicts if span.start <= time and span.end >= flag.raised_at]
            if windows or any(_covers_fleet(span, key, seen) for span in recent):
                self._judged_fleets.add(key)
        exported_for = max(ENDED_EXPORTED_FOR, 2 * kpi.step)
        self.series = _without_ended(self.series, time, exported_for)
        self.fleets = _without_ended(self.fleets, time, max(exported_for, _FLEET_VERDICT_LASTS))

    def series_table(self, table: SeriesTable, current: bool) -> SeriesTable:
        """The engine's table with these flags in place of its own. Its 0s count only if it is `current`."""
        if not self.series and current and not table.flag.any():
            return table
        table = replace(table, flag=np.zeros(len(table), bool), known=table.known & ~table.flag & current)
        if not self.series:
            return table
        table = table.copy_with([key for key in self.series if key not in table])
        for key, flag in self.series.items():
            row = table.row(key)
            is_up = not (flag.ended_at or flag.dismissed_at or key in self._judged)
            table.known[row] = table.exported[row] = not (is_up and key in self._unconfirmed)
            table.flag[row] = is_up and table.known[row]
            table.raised_at[row], table.raised_reason[row] = flag.raised_at, flag.reason
            table.raised_value[row] = math.nan if flag.value is None else flag.value
            table.raised_expected[row] = math.nan if flag.expected is None else flag.expected
        return table

    def fleet_statuses(self, fleets: Sequence[FleetStatus], current: bool) -> list[FleetStatus]:
        """An engine's fleets with these flags in place of its own."""
        found = {
            series_key(each.labels): FleetStatus(
                each.labels, each.size, each.surprise, False, each.drivers, current and each.known
            )
            for each in fleets
        }
        for key, flag in self.fleets.items():
            fleet = found.get(key) or FleetStatus(series_labels(key), 0, math.nan, False, [])
            is_up = not flag.ended_at and key not in self._judged_fleets
            known = not (is_up and key in self._unconfirmed)
            found[key] = replace(fleet, flag=is_up and known, known=known)
        return [
            each if each.flag or not each.drivers else replace(each, drivers=[]) for each in found.values()
        ]

    def _follow_renamed(self, table: SeriesTable) -> None:
        """Keep a flag whose series lost only its metric name, as when `x` becomes `sum by (job) (x)`."""
        if lost := [key for key in self.series if key not in table]:
            successors = {without_metric_name(key): key for key in table.keys if key not in self.series}
            for key in lost:
                if successor := successors.pop(without_metric_name(key), None):
                    self.series[successor] = self.series.pop(key)
                    if key in self._unconfirmed:
                        self._unconfirmed.add(successor)

    def _update(self, kpi: KpiConfig, key: str, flag: Flag, seen: Observation) -> None:
        """End the flag if the observation shows that its run is over."""
        table = seen.series
        flag.seen_at = min(flag.seen_at, seen.time + max(kpi.step, 3600))  # in case the clock went back
        if key not in table:  # the query no longer returns it, or the engine has forgotten it
            if not seen.provisional and np.isfinite(table.score).any():
                flag.ended_at = seen.time
            return
        row = table.row(key)
        if seen.provisional and not flag.provisional:
            # The provisional engine's few hours may all lie inside the outage, so they cannot show that it is
            # over.
            if seen.supported is not None and seen.supported[row]:
                self._unconfirmed.discard(key)
            return
        handed_over = flag.provisional and not seen.provisional
        recovered = seen.cleared_at[row] > flag.seen_at - handed_over
        judged = _is_judged(key, flag, seen.time, _verdicts(seen.labels))
        if table.flag[row]:
            if not flag.dismissed_at:
                is_another_run = recovered and table.raised_at[row] > flag.seen_at
            elif judged:
                is_another_run = table.raised_at[row] > flag.dismissed_at
            else:
                is_another_run, flag.dismissed_at = False, 0
            if is_another_run:
                flag.ended_at = flag.seen_at
        elif recovered and judged and (table.muted[row] or table.last_seen[row] < seen.time):
            flag.dismissed_at = flag.dismissed_at or seen.time
        elif seen.time >= flag.held_until:
            # A series that is too young for a score can still break its bounds, and come back inside them.
            obeys_rules = flag.reason in _BY_RULE and table.last_seen[row] > flag.seen_at
            expired = seen.time - table.last_seen[row] > kpi.forget_after
            if recovered or obeys_rules or expired or key in seen.gone:
                flag.ended_at = seen.time

    def _raise(self, row: int, seen: Observation) -> None:
        table, key, flagged_at = seen.series, seen.series.keys[row], int(seen.flagged_at[row])
        flag = self.series.get(key)
        raised_at = int(table.raised_at[row])
        if flag and (flagged_at <= flag.ended_at or (flag.dismissed_at and not flag.ended_at)):
            return
        self._unconfirmed.discard(key)
        if flag is None or flag.ended_at or (flag.provisional and raised_at < flag.raised_at):
            value, expected = (
                float(each[row]) if np.isfinite(each[row]) else None
                for each in (table.raised_value, table.raised_expected)
            )
            reason = int(table.raised_reason[row])
            flag = self.series[key] = Flag(raised_at, flagged_at, value, expected, reason, seen.provisional)
            flag.held_until = 0 if table.flag[row] else seen.time + LINGER
        flag.seen_at = max(flag.seen_at, flagged_at)
        flag.provisional &= seen.provisional

    def _observe_fleets(self, seen: Observation) -> None:
        flagged = {series_key(fleet.labels) for fleet in seen.fleets if fleet.flag}
        for key, flag in self.fleets.items():
            if key not in flagged and not flag.ended_at and (flag.provisional or not seen.provisional):
                flag.ended_at = seen.time
        for key in flagged:
            old = self.fleets.get(key)
            goes_on = old and (not old.ended_at or key in self._judged_fleets)
            provisional = seen.provisional and (old.provisional if old and goes_on else True)
            raised_at = old.raised_at if old and goes_on else seen.time
            self.fleets[key] = Flag(raised_at, seen.time, provisional=provisional)
            self._unconfirmed.discard(key)


def _verdicts(labels: Sequence[Span]) -> list[Span]:
    return [span for span in labels if span.dismisses]


def _is_judged(key: str, flag: Flag, time: int, verdicts: Sequence[Span]) -> bool:
    return any(span.start <= time and span.end >= flag.raised_at and span.covers(key) for span in verdicts)


def _covers_fleet(span: Span, group: str, seen: Observation | None) -> bool:
    """Whether a label covers the whole KPI, every series that drives the event, or half of the group."""
    if span.keys is None:
        return True
    fleet = next((each for each in seen.fleets if series_key(each.labels) == group), None) if seen else None
    covered = _in_group(span.keys, series_labels(group))
    if fleet is None:  # the group's size is not known just now
        return covered > 1
    drivers = {key for key, _ in fleet.drivers}
    return 2 * covered >= fleet.size or (bool(drivers) and drivers <= span.keys)


def _in_group(keys: Collection[str], labels: dict[str, str]) -> int:
    return sum(labels.items() <= series_labels(key).items() for key in keys)


def _without_ended(flags: dict[str, Flag], time: int, kept_for: int) -> dict[str, Flag]:
    return {
        key: flag for key, flag in flags.items() if not flag.ended_at or abs(time - flag.ended_at) <= kept_for
    }
