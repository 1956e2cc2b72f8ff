"""Runs a KPI's loop, and a provisional one beside it while that is far behind."""

import gc
from dataclasses import replace

from sidecar._config import KpiConfig
from sidecar._service.cycle.background import release_memory
from sidecar._service.cycle.board import Posting
from sidecar._service.cycle.loop import KpiLoop, Shared
from sidecar._service.cycle.provisional import ProvisionalLoop
from sidecar._sources.base import Source
from sidecar._state.folder import KpiState
from sidecar._units import format_duration

_HEAD_START = 5.0  # seconds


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
        self._retired = False

    def start_if_due(self, now: float) -> None:
        self.loop.on_far_behind = self._start_provisional
        self.loop.start_if_due(now)
        if self._provisional and self.loop.far_behind:
            self._provisional.start_if_due(now)
        elif self._provisional:
            self._drop_provisional()

    def retire(self) -> None:
        self._retired = True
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

    def _start_provisional(self) -> None:
        """On the loop's thread, which leaves it the processor and Prometheus for a moment."""
        provisional = ProvisionalLoop(self.kpi, self.state, self.source, self._shared)
        provisional.start_if_due(self._shared.clock())
        self._drop_provisional()
        self._provisional = provisional
        if self._retired:
            provisional.retire()
        provisional.answered.wait(_HEAD_START)

    def _drop_provisional(self) -> None:
        provisional, self._provisional = self._provisional, None
        if provisional:
            provisional.retire()
            provisional.keeper.scorer = None
            self._shared.chores.submit(_free_engines)


def _free_engines() -> None:
    gc.collect()  # an engine refers to itself
    release_memory()
