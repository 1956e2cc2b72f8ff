"""Decides what the training process does next, and takes in its results. `poll` never waits."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sidecar._config import Config, KpiConfig
from sidecar._config.model import TrainingConfig
from sidecar._engine.classifier import Classifier
from sidecar._learning.model import Model
from sidecar._learning.suggest import Suggestion
from sidecar._retraining.clusters import ClusterIndex, Membership
from sidecar._retraining.jobs import ClusteringJob, Learned, TrainingJob, learn, survey
from sidecar._retraining.kpi_model import KpiModel, TrainingStatus, is_scorable
from sidecar._retraining.process import JobFailed, JobProcess
from sidecar._retraining.suggestions import suggestions
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder
from sidecar._state.models import Report
from sidecar._text import printable
from sidecar._track import Span

__all__ = ["Trainer", "TrainingStatus"]

TIMEOUT = 1800.0
_IDLE_SECONDS = 120.0  # labels come in bursts: the process stays this long for the next
_SURVEY_EVERY = 300.0  # how often to look for series that are in no cluster yet
_SURVEY_RETRY = 3600.0
_SUGGESTIONS, _SUGGESTION_POINTS, _SUGGESTION_SECONDS = 50, 500_000, 900.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Running:
    future: "Future[Any]"
    job: TrainingJob | ClusteringJob
    pupil: KpiModel | None = None
    report: Report | None = None


class Trainer:
    """`configure`, `watch`, `poll`, `settle` and `close` are for one thread; the rest are for any."""

    def __init__(self, folder: StateFolder, debounce: float = 10.0, timeout: float = TIMEOUT) -> None:
        self.worker = JobProcess(timeout)
        self._folder, self._debounce = folder, debounce
        self._config = TrainingConfig()
        self._pupils: dict[str, KpiModel] = {}
        self._kinship = ClusterIndex(folder)
        self._running: _Running | None = None
        self._overtaken = False  # the running job's KPI was edited or rolled back meanwhile
        self._changed: set[str] = set()
        self._hurried = self._closed = False
        self._busy_at = self._survey_retry_at = self._now = 0.0
        self._surveyed_at: float | None = None
        self._generation = 0
        self._suggested: tuple[int, float, list[Suggestion]] | None = None
        self._suggesting = threading.Lock()

    def configure(self, config: Config, kpis: Sequence[KpiConfig]) -> None:
        """At the start and after each reload. A job for a KPI that has changed is thrown away."""
        pupils = {}
        for kpi in kpis:
            state = self._folder.kpi(kpi, config.prometheus)
            pupil = pupils[kpi.name] = self._pupils.get(kpi.name) or KpiModel(kpi, state)
            pupil.configure(kpi, state)
        self._config, self._pupils, self._surveyed_at = config.training, pupils, None
        self._changed |= self._kinship.refresh(pupils)
        self._generation += 1
        if self._running and not self._is_wanted(self._running):
            self._overtaken = True
            self.worker.stop()

    def watch(self, name: str, spans: Iterable[Span], revision: str) -> None:
        """Give a KPI's labels once its backfill is done. A new `revision` of them starts a training."""
        if pupil := self._pupils.get(name):
            if pupil.revision is None:
                self._surveyed_at = None
                self._generation += 1
                self._changed.update([name] if pupil.labelled() else [])
            if pupil.watch(spans, revision):
                self._changed.add(name)

    def hurry(self) -> None:
        """Train on the labels that have changed without waiting for more."""
        self._hurried = True

    def poll(self, now: float) -> set[str]:
        """Returns the KPIs whose classifiers or marks have changed."""
        self._now = now
        self._sync()
        if self._running and self._running.future.done():
            self._finish(self._running)
            self._running = None
            self._sync()
        if self._running is None and not self._closed:
            self._running, self._overtaken = self._next(now), False
        if self._running:
            self._busy_at = time.monotonic()
        elif time.monotonic() - self._busy_at > _IDLE_SECONDS:
            self.worker.stop()
        changed, self._changed = self._changed, set()
        if changed:
            changed |= self._kinship.refresh(self._pupils)
            self._generation += 1
        return changed & self._pupils.keys()

    def settle(self, now: float) -> set[str]:
        """Run every job that is due, and wait for them."""
        changed: set[str] = set()
        self._surveyed_at = None
        while True:
            self.hurry()
            changed |= self.poll(now)
            if self._running is None:
                return changed
            wait([self._running.future])

    def close(self) -> None:
        self._closed = True
        self.worker.stop()

    def classifier_of(self, name: str) -> Callable[[str], Classifier]:
        return self._kinship.classifier_of(self._pupils[name])

    def marks(self, name: str) -> list[Span]:
        return self._pupils[name].marks()

    def model(self, name: str) -> Model:
        return self._pupils[name].model

    def status(self, name: str) -> TrainingStatus:
        pupil, running = self._pupils[name], self._running
        return pupil.status(running is not None and running.pupil is pupil)

    def membership(self, name: str, key: str) -> Membership | None:
        return self._kinship.membership((name, key))

    def suggestions(self) -> list[Suggestion]:
        """Worked out in the caller's thread, in a few seconds, and kept until something changes."""
        with self._suggesting:
            generation, now, kept = self._generation, self._now, self._suggested
            if kept is None or kept[0] != generation or abs(now - kept[1]) > _SUGGESTION_SECONDS:
                ready = {name: pupil for name, pupil in self._pupils.items() if pupil.revision is not None}
                found = suggestions(ready, self._kinship, _SUGGESTIONS, _SUGGESTION_POINTS)
                kept = self._suggested = generation, now, found
            return kept[2]

    def _sync(self) -> None:
        for name, pupil in self._pupils.items():
            with suppress(StateError):  # an unreadable file leaves the model that is in memory
                if pupil.sync():
                    self._changed.add(name)
                    self._overtaken |= self._running is not None and self._running.pupil is pupil

    def _next(self, now: float) -> _Running | None:
        debounce = 0.0 if self._hurried else self._debounce
        urgency = {
            pupil: pupil.urgency(now, self._config.interval, debounce) for pupil in self._pupils.values()
        }
        if due := [pupil for pupil, level in urgency.items() if level]:
            return self._teach(max(due, key=lambda each: (urgency[each], -(each.shelf.report.at or 0))), now)
        self._hurried = False
        recently = self._surveyed_at is not None and abs(now - self._surveyed_at) < _SURVEY_EVERY
        if recently or time.monotonic() < self._survey_retry_at:
            return None
        if job := self._kinship.due(self._pupils, now, self._config.interval):
            return _Running(self.worker.submit(survey, job), job)
        self._surveyed_at = now
        return None

    def _teach(self, pupil: KpiModel, now: float) -> _Running:
        config = self._config
        lesson = TrainingJob(
            pupil.subject, pupil.spans, pupil.model, pupil.held, config.workers, config.dask_scheduler
        )
        report = Report(now, pupil.revision or "", pupil.digest)
        return _Running(self.worker.submit(learn, lesson), lesson, pupil, report)

    def _is_wanted(self, running: _Running) -> bool:
        job = running.job
        subjects = [job.subject] if isinstance(job, TrainingJob) else list(job.keys)
        present = {pupil.subject for pupil in self._pupils.values()}
        return not self._overtaken and present.issuperset(subjects)

    def _finish(self, running: _Running) -> None:
        if self._closed or not self._is_wanted(running):
            return
        try:
            result = running.future.result()
        except JobFailed as error:
            self._fail(running.pupil, error)
            return
        if isinstance(running.job, ClusteringJob):
            self._kinship.accept(running.job.step, result)
            self._changed |= self._kinship.refresh(self._pupils)
            self._generation += 1
        elif running.pupil and running.report:
            self._learned(running.pupil, result, running.report)

    def _learned(self, pupil: KpiModel, learned: Learned, report: Report) -> None:
        if learned.outcome and not is_scorable(learned.outcome.model):  # or it would train without end
            self._fail(pupil, JobFailed("it ran another release of kpi-sidecar; restart after an upgrade"))
            return
        pupil.succeed(learned, report)
        self._changed.add(pupil.config.name)
        if learned.outcome:
            _log.info("%s: training ended: %s", pupil.config.name, printable(learned.outcome.reason, 400))

    def _fail(self, pupil: KpiModel | None, error: JobFailed) -> None:
        message = printable(str(error), 400)
        trace = f"\n{error.trace}" if error.trace else ""
        if pupil is None:
            self._survey_retry_at = time.monotonic() + _SURVEY_RETRY
            _log.warning("clustering failed, and the earlier clusters stay: %s%s", message, trace)
        else:
            pupil.fail(message)
            _log.warning(
                "%s: training failed, and the model in use stays: %s%s", pupil.config.name, message, trace
            )
