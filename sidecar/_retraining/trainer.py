"""Decides what the training process does next, and takes in its results. `poll` never waits."""

import logging
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sidecar._config import Config, KpiConfig
from sidecar._config.model import TrainingConfig
from sidecar._domain.track import Span
from sidecar._engine.model.classifier import Classifier
from sidecar._formatting.text import printable
from sidecar._labels.label import Label
from sidecar._learning.admission import is_scorable
from sidecar._learning.model import AlertRates, Model
from sidecar._learning.suggest import Suggestion
from sidecar._retraining.advice import Adviser
from sidecar._retraining.clusters import Classifiers, ClusterIndex, ClusterPlacement
from sidecar._retraining.jobs import ClusteringJob, TrainingJob, TrainingResult, group_series, learn
from sidecar._retraining.kpi_model import KpiModel, TrainingStatus
from sidecar._retraining.process import JobFailed, JobProcess
from sidecar._retraining.versions import Report
from sidecar._starter import load_starter
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder

TIMEOUT = 1800.0
DEBOUNCE = 1.0
_KEEP_ALIVE = 60.0  # seconds; verdicts come in bursts, so the process stays up for the next one
_CLUSTER_EVERY = 300.0  # how often to look for series that are in no cluster yet
_CLUSTER_RETRY = 3600.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Running:
    future: "Future[Any]"
    job: TrainingJob | ClusteringJob
    kpi: KpiModel | None = None
    report: Report | None = None
    urgent: bool = False  # a person is waiting for the result


class Trainer:
    """Only one thread may call `configure`, `watch`, `poll`, `settle` and `close`.

    The rest are thread-safe.
    """

    def __init__(
        self,
        folder: StateFolder,
        debounce: float = DEBOUNCE,
        timeout: float = TIMEOUT,
        starter: Classifier | None = None,
    ) -> None:
        self.process = JobProcess(timeout)
        self._folder, self._debounce, self._starter = folder, debounce, starter or load_starter()
        self._config = TrainingConfig()
        self._kpis: dict[str, KpiModel] = {}
        self._classifiers: dict[str, Classifiers] = {}
        self._clusters = ClusterIndex(folder)
        self._adviser = Adviser(self._clusters)
        self._running: _Running | None = None
        self._changed: set[str] = set()
        self._skip_debounce = self._closed = False
        self._clusters_asked_for = False
        self._keep_alive_until = self._cluster_retry_at = 0.0
        self._clustered_at: float | None = None

    def configure(self, config: Config, kpis: Sequence[KpiConfig]) -> None:
        """Called at the start and after each reload. A running job is dropped if its KPI changed."""
        models = {}
        for kpi in kpis:
            state = self._folder.kpi(kpi, config.prometheus)
            models[kpi.name] = self._kpis.get(kpi.name) or KpiModel(
                kpi, state, self._starter, self._folder.is_owner
            )
            models[kpi.name].configure(kpi, state)
        self._config, self._kpis, self._clustered_at = config.training, models, None
        self._publish()
        if self._running:
            job = self._running.job
            handles = [job.handle] if isinstance(job, TrainingJob) else job.keys
            if not {each.handle for each in models.values()}.issuperset(handles):
                self._abandon()

    def watch(self, name: str, spans: Iterable[Span], labels: Sequence[Label] = ()) -> None:
        """Give a KPI's labels once its backfill is done. `labels` includes those without a span."""
        if kpi := self._kpis.get(name):
            first = kpi.inputs is None
            had_labels = first and kpi.labelled()
            if first:
                self._clustered_at = None
            if kpi.watch(spans, labels) or had_labels:
                self._changed.add(name)

    def hurry(self) -> None:
        """Train on the labels that have changed without waiting for more."""
        self._skip_debounce = True

    def poll(self, now: float) -> set[str]:
        """Returns the KPIs whose classifiers or marks have changed."""
        self._sync()
        if self._running and self._running.future.done():
            self._finish(self._running)
            self._running = None
            self._sync()
        if not self._closed and not (self._running and self._running.urgent):
            self._start_next(now)
        if self._running is None and time.monotonic() > self._keep_alive_until:
            self.process.stop()
        changed, self._changed = self._changed, set()
        return (changed | self._publish()) & self._kpis.keys() if changed else changed

    def settle(self, now: float) -> set[str]:
        """Run every job that is due, and wait for them."""
        changed: set[str] = set()
        self._clustered_at = None
        while True:
            self.hurry()
            changed |= self.poll(now)
            if self._running is None:
                return changed
            wait([self._running.future])

    def close(self) -> None:
        self._closed = True
        self._abandon()

    def classifier_of(self, name: str) -> Classifiers:
        """The result stays the same object until a series of the KPI gets another classifier."""
        return self._classifiers[name]

    def marks(self, name: str) -> list[Span]:
        return self._kpis[name].marks

    def model(self, name: str) -> Model:
        return self._kpis[name].model

    def status(self, name: str) -> TrainingStatus:
        """The status is blank for a KPI that a reload is removing."""
        kpi, running = self._kpis.get(name), self._running
        return kpi.status(running is not None and running.kpi is kpi) if kpi else TrainingStatus()

    def membership(self, name: str, key: str) -> ClusterPlacement | None:
        self._clusters_asked_for = True
        return self._clusters.membership((name, key))

    def suggestions(self, name: str | None = None) -> list[Suggestion]:
        """The best first. They are worked out in the caller's thread, and cached until labels change."""
        self._clusters_asked_for = True
        kpis = [kpi for each, kpi in self._kpis.items() if name in (None, each) and kpi.inputs]
        return self._adviser.suggestions(kpis)

    def alert_rates(self, name: str) -> AlertRates | None:
        """For a KPI with no budget, the rates are worked out on demand, as the suggestions are."""
        kpi = self._kpis[name]
        return kpi.model.rates or (self._adviser.alert_rates(kpi) if kpi.inputs else None)

    def _publish(self) -> set[str]:
        """Update the classifiers from the models and clusters. Returns the KPIs that were affected."""
        old, new = self._classifiers, self._clusters.refresh(self._kpis)
        changed = {name for name in new if new[name] != old.get(name)}
        self._classifiers = {name: (new if name in changed else old)[name] for name in new}
        return changed

    def _sync(self) -> None:
        for name, kpi in self._kpis.items():
            with suppress(StateError):  # the next poll tries again
                if kpi.sync():
                    self._changed.add(name)
                    if self._running and self._running.kpi is kpi:
                        self._abandon()

    def _abandon(self) -> None:
        self._running = None
        self.process.stop()

    def _start_next(self, now: float) -> None:
        """Start the most urgent job. One that a person is waiting for interrupts a routine one."""
        debounce = 0.0 if self._skip_debounce else self._debounce
        urgency = {kpi: kpi.urgency(now, self._config.interval, debounce) for kpi in self._kpis.values()}
        if due := [kpi for kpi, level in urgency.items() if level > bool(self._running)]:
            if self._running:
                self._abandon()
            kpi = max(due, key=lambda each: (urgency[each], -(each.versions.report.at or 0)))
            self._running = self._train(kpi, now, urgent=urgency[kpi] > 1)
            return
        self._skip_debounce = False
        if self._running is None and (job := self._clustering_due(now)):
            self._running = _Running(self.process.submit(group_series, job), job)

    def _train(self, kpi: KpiModel, now: float, urgent: bool) -> _Running:
        # Labels that were in a damaged file may yet be restored, and would then need their points.
        dormant = None if self._folder.damaged() else kpi.dormant
        where = self._config.workers, self._config.dask_scheduler
        defer_budget = kpi.has_new_labels() and kpi.model.rates is not None
        job = TrainingJob(
            kpi.handle, kpi.spans, self._starter, kpi.model, dormant, kpi.pinned, defer_budget, *where
        )
        return _Running(self.process.submit(learn, job), job, kpi, Report(now, kpi.inputs), urgent)

    def _clustering_due(self, now: float) -> ClusteringJob | None:
        """Only labels and the review page use clusters. Without either, no process is started."""
        wanted = self._clusters_asked_for or any(kpi.spans for kpi in self._kpis.values())
        recently = self._clustered_at is not None and abs(now - self._clustered_at) < _CLUSTER_EVERY
        if not wanted or recently or time.monotonic() < self._cluster_retry_at:
            return None
        job = self._clusters.due(self._kpis, now, self._config.interval)
        if job is None:
            self._clustered_at = now
        return job

    def _finish(self, running: _Running) -> None:
        try:
            result = running.future.result()
        except JobFailed as error:
            self._fail(running.kpi, error)
            return
        if isinstance(running.job, ClusteringJob):
            self._clusters.accept(running.job.step, result)
            self._changed |= self._publish()
        elif running.kpi and running.report:
            self._take_result(running.kpi, result, running.report)
            if running.urgent and running.job.spans:
                self._keep_alive_until = time.monotonic() + _KEEP_ALIVE

    def _take_result(self, kpi: KpiModel, result: TrainingResult, report: Report) -> None:
        # Otherwise the KPI would be retrained endlessly.
        if result.outcome and not is_scorable(result.outcome.model):
            self._fail(kpi, JobFailed("it ran another release of kpi-sidecar; restart after an upgrade"))
            return
        kpi.succeed(result, report)
        self._changed.add(kpi.config.name)
        if outcome := result.outcome:
            level = logging.WARNING if outcome.refusal else logging.INFO
            _log.log(level, "%s: training ended: %s", kpi.config.name, printable(outcome.reason, 400))

    def _fail(self, kpi: KpiModel | None, error: JobFailed) -> None:
        message = printable(str(error), 400)
        trace = f"\n{error.trace}" if error.trace else ""
        if kpi is None:
            self._cluster_retry_at = time.monotonic() + _CLUSTER_RETRY
            _log.warning("clustering failed, and the earlier clusters stay: %s%s", message, trace)
        else:
            kpi.fail(message)
            _log.warning(
                "%s: training failed, and the model in use stays: %s%s", kpi.config.name, message, trace
            )
