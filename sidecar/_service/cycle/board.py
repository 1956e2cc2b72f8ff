"""What one KPI shows to scrapes and to the review page, and for how long."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sidecar._config import KpiConfig
from sidecar._service.cycle.scorer import Scorer
from sidecar._service.export.exposition import Renderer, Samples
from sidecar._service.status import KpiStatus, Reason, SeriesTable
from sidecar._siblings import CURE

_SLACK = 30.0  # seconds
_MOST_GRACE = 300.0
_SHORT_GAP = 3  # steps
_GAP_VERDICT_LASTS = 600  # seconds


@dataclass(frozen=True)
class Posting:
    status: KpiStatus
    samples: Samples = field(default_factory=dict)
    fresh_from: float = 0.0
    fresh_until: float = 0.0

    def is_fresh(self, now: float) -> bool:
        """Asked at each scrape, so that scores expire even when the cycle is stuck."""
        return self.fresh_from <= now < self.fresh_until


class Board:
    """One thread writes to it, and any may read `posting`."""

    def __init__(self, kpi: KpiConfig, earlier: Posting | None = None) -> None:
        self._kpi = kpi
        self._renderer = Renderer(kpi)
        self._usual_gap: tuple[int, bool] | None = None
        self.posting = earlier or Posting(KpiStatus(kpi))
        self.amend(config=kpi)

    def amend(self, **changes: Any) -> None:
        self.posting = replace(self.posting, status=replace(self.posting.status, **changes))

    def post(self, scorer: Scorer, duration: float = 0.0, **changes: Any) -> None:
        """Show the scorer's newest verdicts. `duration` is how long a cycle takes to bring the next."""
        kpi, old, newest = self._kpi, self.posting.status, scorer.newest
        if newest is None:
            self.amend(**{"reason": "no_data", "detail": "The query returns nothing."} | changes)
            return
        table = scorer.slots.table(newest)
        reason, detail = self._why_not_scoring(scorer, table, newest)
        if scorer.dropped:
            detail = detail or f"{scorer.dropped} series beyond max_series ({kpi.max_series}) are not scored."
        if churning := scorer.slots.is_churning(newest):
            detail = (
                f"Its series are replaced before they can be scored, and cannot start from a sibling; {CURE}."
            )
        status = replace(
            old,
            churning=churning,
            history_seconds=scorer.slots.history_seconds(newest),
            reason=reason,
            detail=detail,
            last_scored=old.last_scored if reason else newest,
            series=table,
            reporting=int(np.count_nonzero(table.last_seen >= newest)),
            dropped=scorer.dropped,
            fleets=scorer.fleets,
        )
        # One cycle may fail, or take twice as long, without a break in the exported series.
        grace = min(kpi.step + 2 * duration, _MOST_GRACE) + _SLACK
        samples = self._renderer.render(table, scorer.fleets)
        self.posting = Posting(
            replace(status, **changes), samples, newest - _SLACK, newest + kpi.delay + kpi.step + grace
        )

    def _why_not_scoring(self, scorer: Scorer, table: SeriesTable, newest: int) -> tuple[Reason | None, str]:
        if scorer.next_time != newest + self._kpi.step:
            return "warming_up", "Prometheus missed some scrapes, which distorts the newest points."
        if np.isfinite(table.score).any():
            return None, ""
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
        if self._usual_gap is None or abs(newest - self._usual_gap[0]) >= _GAP_VERDICT_LASTS:
            self._usual_gap = newest, scorer.gap_is_usual(newest)
        return self._usual_gap[1] and silence <= self._kpi.forget_after
