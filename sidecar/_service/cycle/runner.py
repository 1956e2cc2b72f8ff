"""Runs a KPI's loop, and also a provisional loop while the main one is far behind."""

import gc
from collections.abc import Mapping, Sequence

from sidecar._config import KpiConfig
from sidecar._service.cycle.background import release_memory
from sidecar._service.cycle.checkpoints import Checkpointer
from sidecar._service.cycle.loop import KpiLoop
from sidecar._service.cycle.provisional import ProvisionalLoop
from sidecar._service.cycle.publisher import Publisher
from sidecar._service.cycle.shared import Shared
from sidecar._service.flags.storage import load_flags
from sidecar._sources.base import Source
from sidecar._state.folder import KpiState

_HEAD_START = 5.0  # seconds


class KpiRunner:
    """Creating a runner has no side effects, so a reload can still be refused. `take_over` activates it."""

    def __init__(
        self, kpi: KpiConfig, state: KpiState, source: Source, shared: Shared, earlier: "KpiRunner | None"
    ) -> None:
        self.kpi, self.state, self.source, self._shared, self._earlier = kpi, state, source, shared, earlier
        flags = earlier.publisher.flags if earlier else load_flags(kpi, state, shared.clock())
        self.publisher: Publisher = Publisher(
            kpi, flags, shared.clock, lambda: shared.feed.scoring_inputs(kpi.name, state).marks
        )
        self._same_history = bool(earlier and earlier.state is state)
        self.checkpoints: Checkpointer = (
            earlier.checkpoints if earlier and self._same_history else Checkpointer(state)
        )
        self.loop: KpiLoop = KpiLoop(
            kpi,
            source,
            shared,
            self.publisher,
            self.checkpoints,
            earlier.loop if earlier and self._same_history else None,
        )
        self._provisional: ProvisionalLoop | None = None

    def take_over(self) -> None:
        earlier, self._earlier = self._earlier, None
        if earlier:
            earlier.retire()
            self.publisher.take_over(earlier.publisher, self._same_history)
        else:
            self.publisher.review()

    def start_if_due(self, now: float) -> None:
        self.loop.on_far_behind = self._start_provisional
        self.loop.pacer.start_if_due(now)
        if self._provisional and self.loop.far_behind:
            self._provisional.pacer.start_if_due(now)
        elif self._provisional:
            self._drop_provisional()

    def run_once(self) -> None:
        """Run one cycle on this thread, and a provisional one if the KPI is behind.

        It replaces `start_if_due`.
        """
        self.loop.cycle()
        if self.loop.far_behind:
            self._provisional = self._provisional or self._new_provisional()
            self._provisional.cycle()
        else:
            self._drop_provisional()

    def review_flags(self) -> None:
        """Apply verdicts to the flags and save them. No cycle does that while the KPI is not scored."""
        self.publisher.review()
        self.loop.save_flags_if_due()

    def retire(self) -> None:
        self.loop.pacer.retired = True
        self.publisher.retire()
        self._drop_provisional()

    def _start_provisional(self) -> None:
        """Start the provisional loop.

        The main loop's thread waits briefly, so the first scores come quickly.
        """
        provisional = self._new_provisional()
        provisional.pacer.start_if_due(self._shared.clock())
        self._drop_provisional()
        self._provisional = provisional
        if self.loop.pacer.retired:
            provisional.retire()
        provisional.answered.wait(_HEAD_START)

    def _new_provisional(self) -> ProvisionalLoop:
        return ProvisionalLoop(
            self.kpi, self.state, self.source, self._shared, self.publisher, self.loop.save
        )

    def _drop_provisional(self) -> None:
        provisional, self._provisional = self._provisional, None
        if provisional:
            provisional.retire()
            self._shared.chores.submit(_free_engines)


def build_runners(
    kpis: Sequence[KpiConfig],
    states: Mapping[str, KpiState],
    source: Source,
    shared: Shared,
    old: Mapping[str, KpiRunner],
) -> dict[str, KpiRunner]:
    """Build a runner for each KPI. An unchanged KPI keeps its runner, and a changed one gets a successor."""
    new = {}
    for kpi in kpis:
        names = [kpi.name, *(name for name in kpi.previous_names if name not in states)]
        runner, state = next((old[name] for name in names if name in old), None), states[kpi.name]
        if not (runner and runner.kpi == kpi and runner.state is state and runner.source is source):
            runner = KpiRunner(kpi, state, source, shared, runner)
        new[kpi.name] = runner
    return new


def _free_engines() -> None:
    gc.collect()  # an engine has reference cycles
    release_memory()
