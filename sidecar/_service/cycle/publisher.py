"""What one KPI shows to scrapes and to the review page, and for how long."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.siblings import CURE
from sidecar._domain.track import Span
from sidecar._formatting.units import format_duration
from sidecar._service.cycle.scorer import Scorer
from sidecar._service.export.exposition import Renderer, Samples
from sidecar._service.flags.observation import Observation
from sidecar._service.flags.state import FlagState
from sidecar._service.flags.storage import encode
from sidecar._service.status import FleetStatus, KpiStatus, Reason, SeriesTable
from sidecar._state.files import Arrays

_SLACK = 30.0  # seconds
_MOST_GRACE = 300.0
_SHORT_GAP = 3  # steps
_GAP_ANSWER_LASTS = 600  # seconds


@dataclass(frozen=True, eq=False)
class _View:
    series: SeriesTable = field(default_factory=SeriesTable.empty)
    fleets: list[FleetStatus] = field(default_factory=list)
    samples: Samples = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Report:
    """An engine's newest observation, what it adds to the status, and when it describes the present."""

    seen: Observation
    changes: dict[str, Any]
    fresh_from: float
    fresh_until: float

    def is_fresh(self, now: float) -> bool:
        return self.fresh_from <= now < self.fresh_until


@dataclass(frozen=True, eq=False)
class _Publication:
    """`scores` is served while the report is fresh, and only `flags` after that, even if the cycle hangs."""

    report: _Report | None
    scores: _View
    flags: _View


class Publisher:
    """Publishes one KPI's status and metrics. It is thread-safe, and `shown` never blocks.

    A reload that changes the KPI creates a new publisher, which shares the same `flags`.
    """

    def __init__(
        self,
        kpi: KpiConfig,
        flags: FlagState,
        clock: Callable[[], float],
        labels: Callable[[], Sequence[Span]],
    ) -> None:
        self.status = KpiStatus(kpi)  # as last set by the full engine's loop
        self.open_keys, self.dismissals = flags.open_keys(), flags.dismissals()
        self.provisional_failure = ""  # why the provisional engine's last query failed
        self._kpi, self.flags, self._clock, self._labels = kpi, flags, clock, labels
        self._renderer = Renderer(kpi)
        self._lock = threading.Lock()
        self._retired = False
        self._stored = bool(flags)  # whether the file on disk may hold a flag
        self._usual_gap: tuple[int, bool] | None = None
        self._publication = _Publication(None, _View(), _View())
        # The last status that `shown` built, with the inputs that it was built from.
        self._shown: tuple[object, KpiStatus] = None, self.status

    def take_over(self, earlier: "Publisher", same_history: bool) -> None:
        """Replace the `earlier` publisher. With `same_history`, its scores are served until the next step."""
        with earlier._lock, self._lock:
            earlier._retired, self._stored = True, earlier._stored
            if same_history:
                self.status = replace(earlier.status, config=self._kpi)
                self.provisional_failure = earlier.provisional_failure
            self._publish(earlier._publication.report if same_history else None)

    def retire(self) -> None:
        with self._lock:
            self._retired = True

    def amend(self, **changes: Any) -> None:
        """Change fields of the status. Only the full engine's loop calls this."""
        self.status = replace(self.status, **changes)

    def post(self, scorer: Scorer, seen: Observation | None, duration: float = 0.0, **changes: Any) -> None:
        """Publish an engine's newest step. `duration` is how long the next cycle is expected to take."""
        if seen is None:
            if not scorer.provisional:
                self.amend(**{"reason": "no_data", "detail": "The query returns nothing."} | changes)
            return
        kpi, changes = self._kpi, self._describe(scorer, seen) | changes
        # One cycle may fail, or take twice as long, without a break in the exported series.
        grace = min(kpi.step + 2 * duration, _MOST_GRACE) + _SLACK
        report = _Report(seen, changes, seen.time - _SLACK, seen.time + kpi.delay + kpi.step + grace)
        with self._lock:
            old, now = self._publication.report, self._clock()
            superseded = old and not old.seen.provisional and old.is_fresh(now) and old.seen.time >= seen.time
            if self._retired or (seen.provisional and superseded):
                return
            self.provisional_failure = ""
            if report.is_fresh(now):
                self.flags.observe(kpi, seen)
            if report.is_fresh(now) or old is None or not old.is_fresh(now):
                self._publish(report)
            if not seen.provisional:
                self.amend(**changes)

    def review(self) -> None:
        """Apply verdicts, maintenance and time-outs to the flags, even while no engine is reporting."""
        if self.flags:
            with self._lock:
                if not self._retired:
                    self._publish(self._publication.report)

    def flags_to_save(self) -> Arrays | None:
        """The encoded flags, or None if there is nothing to save or some flags are still unconfirmed."""
        with self._lock:
            if not (self.flags or self._stored) or not self.flags.is_confirmed:
                return None
            self._stored = bool(self.flags)
            return encode(self.flags, self._clock())

    def saving_failed(self) -> None:
        self._stored = True

    def shown(self, now: float) -> tuple[KpiStatus, Samples]:
        publication, own = self._publication, self.status
        fresh = publication.report is not None and publication.report.is_fresh(now)
        view = publication.scores if fresh else publication.flags
        basis, status = self._shown
        if basis != (wanted := (view, own, self.provisional_failure)):
            self._shown = wanted, (status := self._status(publication.report, view, own, fresh))
        return status, view.samples

    def _status(self, report: _Report | None, view: _View, own: KpiStatus, fresh: bool) -> KpiStatus:
        """Build the status. Provisional scores are combined with the backfill's progress and query errors."""
        changes: dict[str, Any] = {"series": view.series, "fleets": view.fleets, "fresh": fresh}
        if report:
            changes["newest"] = report.seen.time
        if report and fresh and report.seen.provisional:
            detail = (
                f"Scores rest on {format_duration(report.changes['history_seconds'])} of history until the "
                f"rest is read. Only what is unlike this time of the last seven days can flag. {own.detail}"
            )
            changes |= report.changes | {"provisional": True}
            changes["detail"] = changes["detail"] if changes["reason"] else detail.strip()
            if self.provisional_failure:
                changes |= {"reason": "query_failed", "detail": self.provisional_failure}
        return replace(own, **changes)

    def _publish(self, report: _Report | None) -> None:
        kpi, flags, now = self._kpi, self.flags, self._clock()
        seen = report.seen if report else None
        present = seen if report and report.is_fresh(now) else None
        time = present.time if present else int(now - kpi.delay) // kpi.step * kpi.step
        flags.review(kpi, time, self._labels() if flags else (), present)
        self.open_keys, self.dismissals = flags.open_keys(), flags.dismissals()
        old = self._publication
        views = [
            self._view(seen, current, earlier if old.report is report else None)
            for current, earlier in ((True, old.scores), (False, old.flags))
        ]
        self._publication = _Publication(report, *views)

    def _view(self, seen: Observation | None, current: bool, earlier: _View | None) -> _View:
        """Render an observation. `earlier` is its previous view, which is reused if no flag has changed."""
        flags = self.flags
        table = flags.series_table(seen.series if seen else SeriesTable.empty(), current)
        fleets = flags.fleet_statuses(seen.fleets if seen else (), current)
        if earlier and _same_flags(earlier, table, fleets):
            return earlier
        samples = self._renderer.render(table, fleets, scores=current) if current or flags else {}
        return _View(table, fleets, samples)

    def _describe(self, scorer: Scorer, seen: Observation) -> dict[str, Any]:
        kpi, table = self._kpi, seen.series
        reason, detail = self._why_not_scoring(scorer, table, seen.time)
        if scorer.dropped:
            detail = detail or f"{scorer.dropped} series beyond max_series ({kpi.max_series}) are not scored."
        if churning := scorer.slots.is_churning(seen.time):
            detail = (
                f"Its series are replaced before they can be scored, and cannot start from a sibling; {CURE}."
            )
        return {
            "churning": churning,
            "history_seconds": scorer.slots.history_seconds(seen.time),
            "reason": reason,
            "detail": detail,
            "last_scored": self.status.last_scored if reason else seen.time,
            "reporting": int(np.count_nonzero(table.last_seen >= seen.time)),
            "dropped": scorer.dropped,
        }

    def _why_not_scoring(self, scorer: Scorer, table: SeriesTable, newest: int) -> tuple[Reason | None, str]:
        if scorer.next_time != newest + self._kpi.step:
            return "warming_up", "Prometheus missed some scrapes, which distorts the newest points."
        if np.isfinite(table.score).any():
            return None, ""
        if np.isfinite(table.expected).any():
            return "model_failed", "Its model gives no score. `kpi-sidecar model rollback` restores the last."
        if np.isfinite(table.value).any():
            return "warming_up", "Its series are too young to be scored."
        if self._kpi.missing == "zero":
            return "warming_up", "The query has not returned a series yet."
        if len(table) and self._gap_is_usual(scorer, newest, newest - int(table.last_seen.max())):
            return "usual_gap", "The query returns nothing just now, which is not unusual."
        return "no_data", "The query returns nothing."

    def _gap_is_usual(self, scorer: Scorer, newest: int, silence: int) -> bool:
        if silence < _SHORT_GAP * self._kpi.step:
            return True
        if self._usual_gap is None or abs(newest - self._usual_gap[0]) >= _GAP_ANSWER_LASTS:
            self._usual_gap = newest, scorer.gap_is_usual(newest)
        return self._usual_gap[1] and silence <= self._kpi.forget_after


def _same_flags(view: _View, table: SeriesTable, fleets: Sequence[FleetStatus]) -> bool:
    return (
        np.array_equal(view.series.flag, table.flag)
        and np.array_equal(view.series.known, table.known)
        and [(each.flag, each.known) for each in view.fleets] == [(each.flag, each.known) for each in fleets]
    )
