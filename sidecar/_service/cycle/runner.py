"""Runs a KPI's loop, and a provisional one beside it while that is far behind."""

from dataclasses import replace

from sidecar._config import KpiConfig
from sidecar._service.cycle.background import release_memory
from sidecar._service.cycle.board import Posting
from sidecar._service.cycle.loop import KpiLoop, Shared
from sidecar._service.cycle.provisional import ProvisionalLoop
from sidecar._sources.base import Source
from sidecar._state.folder import KpiState
from sidecar._units import format_duration


class KpiRunner:
    def __init__(
        self, kpi: KpiConfig, state: KpiState, source: Source, shared: Shared, earlier: "KpiRunner | None"
    ) -> None:
        self.kpi, self.state, self.source, self._shared = kpi, state, source, shared
        same_history = earlier and earlier.state is state
        self.loop: KpiLoop = KpiLoop(
            kpi, state, source, shared, earlier.loop if earlier and same_history else None
        )
        self._provisional: ProvisionalLoop | None = None

    def start_if_due(self, now: float) -> None:
        self.loop.start_if_due(now)
        if self.loop.far_behind:
            self._provisional = self._provisional or ProvisionalLoop(
                self.kpi, self.state, self.source, self._shared
            )
            self._provisional.start_if_due(now)
        elif self._provisional:
            self._drop_provisional()

    def retire(self) -> None:
        self.loop.retire()
        self._drop_provisional()

    def posting(self, now: float) -> Posting:
        """The provisional scores, if there are any, under the progress and the faults of the backfill."""
        provisional, far_behind, own = self._provisional, self.loop.far_behind, self.loop.board.posting
        if provisional is None or not far_behind:
            return own
        early = provisional.board.posting
        if early.status.last_scored is None or not early.is_fresh(now):
            return own
        depth = format_duration(early.status.history_seconds)
        detail = (
            f"Scores rest on {depth} of history until the rest is read. "
            f"Only what is unlike this time of the last seven days can flag. {own.status.detail}"
        )
        status = replace(
            early.status,
            provisional=True,
            detail=early.status.detail if early.status.reason else detail.strip(),
            progress=own.status.progress,
            query_errors=own.status.query_errors,
        )
        return replace(early, status=status)

    def _drop_provisional(self) -> None:
        provisional, self._provisional = self._provisional, None
        if provisional:
            provisional.retire()
            self._shared.chores.submit(release_memory)
