"""Assembles the service. The web app and the commands use its parts only through `Service`."""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self, cast

from sidecar._config import Config
from sidecar._domain.errors import SidecarError
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import MUNINN, Classifier
from sidecar._events.log import EventLog
from sidecar._formatting.text import printable
from sidecar._incidents.dependencies import Call
from sidecar._kernels.compiled import F32
from sidecar._labels.book import LabelBook
from sidecar._labels.store import LabelStore
from sidecar._learning.model import AlertRates
from sidecar._learning.suggest import Suggestion
from sidecar._retraining.clusters import ClusterPlacement
from sidecar._retraining.feed import ModelFeed
from sidecar._retraining.trainer import DEBOUNCE, Trainer
from sidecar._service import probes
from sidecar._service.clock import Clock, describe_skew
from sidecar._service.cycle.background import TaskQueue
from sidecar._service.cycle.gaps import ScrapeWatches
from sidecar._service.cycle.runner import KpiRunner, build_runners
from sidecar._service.cycle.shared import Shared
from sidecar._service.export.exposition import Samples, assemble
from sidecar._service.export.health import Health
from sidecar._service.incidents.notes import Notes
from sidecar._service.incidents.tracker import Incidents
from sidecar._service.investigation import Investigation, stored_investigation
from sidecar._service.kernels import Compilation, score_samples
from sidecar._service.predecessors import with_predecessors
from sidecar._service.schedule import Schedule
from sidecar._service.sharding import Shard, shard_of
from sidecar._service.status import KpiAlert, KpiStatus, NotFound
from sidecar._service.watches import ConfigFile, DiskWatch
from sidecar._sources.base import Source
from sidecar._sources.prometheus import PrometheusSource
from sidecar._state.files import StateError
from sidecar._state.folder import KpiState, StateFolder

log = logging.getLogger(__name__)

_GATHERING = 0.25  # KPIs that publish within this many seconds are weighed for incidents together
_MOST_ANNOTATED = 20  # alerts of one KPI that are written to Grafana in one cycle
_SAVING_TIME = 20.0  # within the 30s that Kubernetes allows a shutdown
_ONLY_SHARD = Shard()


class Service:
    """The running sidecar. It holds the state folder's lock until `stop`, and is thread-safe.

    `source` and `clock` replace Prometheus and the system's clock. `listen` and `state_dir` override the
    configuration. `debounce` is how long labels must stay unchanged before training starts.
    """

    def __init__(
        self,
        config: Path | Config,
        *,
        source: Source | None = None,
        clock: Callable[[], float] | None = None,
        shard: Shard = _ONLY_SHARD,
        listen: str | None = None,
        state_dir: Path | None = None,
        debounce: float = DEBOUNCE,
    ) -> None:
        self._file = ConfigFile(config) if isinstance(config, Path) else None
        self.config = self._file.load() if self._file else cast(Config, config)
        self.shard, self.listen, self.now = shard, listen or self.config.listen, Clock(clock)
        self._given_source = source
        self._source = source or PrometheusSource(self.config.prometheus)
        self._runners: dict[str, KpiRunner] = {}
        self._applied = self.config, self._runners  # One tuple, so that another thread reads a matching pair.
        self._schedule, self._compilation = Schedule(), Compilation()
        self._grouping = TaskQueue("incidents")
        self._changing = threading.RLock()  # held by a reload or the shutdown
        self._started_at, self._ticked_at = self.now(), float("inf")
        self._was_ready = self._stopped = False
        self._reload_error = ""
        with ExitStack() as resources:
            path = (state_dir or self.config.state_dir).absolute()
            self._folder = resources.enter_context(StateFolder.open(path, shard.index, shard.count))
            self._disk = DiskWatch(self._folder)
            store = resources.enter_context(closing(LabelStore(path)))
            self.labels = resources.enter_context(closing(LabelBook(store, self.config, clock=self.now)))
            self._trainer = Trainer(self._folder, debounce=debounce)
            self._feed = resources.enter_context(closing(ModelFeed(self.labels, self._trainer)))
            self.events = EventLog(path, self.labels, self.now)
            notes = Notes(self.investigation, self.events)
            self.incidents = Incidents(self._folder, shard, self.values, self.spans, notes, self.now())
            self._shared = Shared(
                self.now,
                self._feed,
                on_published=self._group_soon,
                on_saved=self._annotate,
                on_replayed=self.incidents.remember,
            )
            self._apply(self.config)
            self._check_disk()
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        methods = {runner.kpi.method for runner in self._runners.values()}
        self._compilation.start(lambda: score_samples(methods))
        self._ticked_at = time.monotonic()
        self._schedule.every(5, "disk", self._check_disk)
        self._schedule.every(5, "events", self._poll_events)
        self._schedule.every(5, "calls", self._poll_calls)
        self._schedule.every(5, "flags", self._review_flags)
        self._schedule.every(3600, "prune", self._prune)
        if self._file:
            self._schedule.every(1, "configuration", self._reload_if_changed)
        self._schedule.start()

    def stop(self) -> None:
        with self._changing:
            if self._stopped:
                return
            self._stopped = True
            self._schedule.stop()
            self._compilation.stop()
            deadline = time.monotonic() + _SAVING_TIME
            with self._resources:
                self._grouping.wait()
                self.incidents.save(self.now())
                for runner in self._runners.values():
                    runner.retire()
                    runner.loop.save_flags()
                for runner in self._runners.values():
                    if time.monotonic() < deadline:
                        runner.checkpoints.save_snapshot(max(0.01, deadline - time.monotonic()))
            if self._given_source is None:
                self._source.close()

    def run_once(self, train: bool = True) -> None:
        """Do everything that is due now, and return when it is done. Use this instead of `start`."""
        self.labels.sync()
        for runner in self._runners.values():
            runner.run_once()
        self._review_flags()
        self._poll_calls()
        self._group()
        self._shared.writer.wait()
        self._shared.chores.wait()
        if train:
            self._feed.step(self.now(), wait=True)
        self._disk.look_for_damage()
        self._check_disk()

    def reload(self) -> None:
        """Load the configuration again. If it is refused, raise SidecarError and keep the old one."""
        with self._changing:
            if self._file is None or self._stopped:
                raise SidecarError("there is no configuration file to reload")
            old = self.config
            self.ready()  # latch readiness now, so that a newly added KPI cannot undo it
            try:
                self._apply(self._file.load())
            except Exception as error:
                refusal = (
                    error
                    if isinstance(error, SidecarError)
                    else SidecarError(f"it cannot be used: {error!r}")
                )
                self._reload_error = str(refusal)
                log.error("the configuration is refused, and the old one stays in use:\n%s", refusal)
                raise SidecarError(str(refusal)) from error
            self._reload_error = ""
            log.info("the configuration is reloaded; KPIs: %d", len(self._runners))
            if (old.listen, old.state_dir) != (self.config.listen, self.config.state_dir):
                log.warning("listen and state_dir keep their old values until a restart")

    def labels_changed(self) -> None:
        self._trainer.hurry()
        self._schedule.hurry("training")
        self._schedule.hurry("flags")

    def healthy(self) -> bool:
        """False if an internal fault stops all scoring. It stays True while Prometheus is down."""
        runners = self._runners.values()
        patience = math.inf if self._compilation.describe() else 3 * self.config.prometheus.timeout
        stalled = probes.is_stalled(runners, self._ticked_at, self._shared.moved_at, patience)
        return not (self._stopped or stalled or probes.is_broken(runners))

    def ready(self) -> bool:
        """True once every KPI has caught up or had its query refused.

        KPIs added by a reload do not undo it.
        """
        self._was_ready = self._was_ready or probes.have_started(self._runners.values())
        return self._was_ready and self.healthy()

    def metrics(self, gzipped: bool = False) -> bytes:
        shown = [self._shown(runner) for runner in self._runners.values()]
        statuses = [status for status, _ in shown]
        health = Health(
            shard=self.shard,
            page=self.config.web.external_url,
            started_at=self._started_at,
            reloaded=not self._reload_error,
            last_cycle=self._shared.last_cycle or self._started_at,
            writable=not self._disk.error,
            damaged_files=len(self._disk.damaged),
            clock_skewed=bool(self.now.correction) or any(each.reason == "clock_behind" for each in statuses),
            grafana=self.labels.status,
            labels=self._feed.counts,
            kpis=statuses,
        )
        return assemble([samples for _, samples in shown], self.incidents.samples(), health.render(), gzipped)

    def problems(self) -> list[str]:
        """Faults of the whole process, as opposed to those of one KPI."""
        grafana = self.labels.status
        found = [
            self._reload_error and f"The configuration on disk is refused: {self._reload_error}",
            self._disk.error and f"Nothing is saved: {self._disk.error}",
            *(f"A damaged file was set aside as {path}" for path in self._disk.damaged),
            describe_skew(self.now.correction) if self.now.correction else "",
            (error := self.incidents.calls.error) and f"The query of incidents.dependencies fails: {error}",
            grafana.error if grafana.up is False else "",
            f"Grafana lost {grafana.lost} annotations, whose copies are still in use" if grafana.lost else "",
        ]
        return [text[0].upper() + text[1:] for text in found if text]

    def kpis(self) -> list[KpiStatus]:
        return [self._shown(runner)[0] for runner in self._runners.values()]

    def kpi(self, name: str) -> KpiStatus:
        return self._shown(self._runner(name))[0]

    def track(self, name: str, key: str, start: float | None = None, end: float | None = None) -> Track:
        track = self._runner(name).state.history.track(key, start, min(end or self.now(), self.now()))
        if track is None:
            raise NotFound(f"{name} has no points of {printable(key)} at that time")
        return track

    def remembered_track(self, name: str, key: str) -> Track:
        """A series' track for a replay. If it inherited from a sibling, the sibling's points come first."""
        track, runner = self.track(name, key), self._runner(name)
        table = self._shown(runner)[0].series
        if key in table and not table.inherited[table.row(key)]:
            return track
        return with_predecessors(track, runner.state.history, runner.kpi.query)

    def values(self, name: str, keys: Sequence[str], start: float, end: float) -> F32:
        """Read [len(keys), steps] points at once, with NaN where there is no point."""
        return self._runner(name).state.history.read(keys, start, end).values

    def investigation(self, start: float, end: float, groups: Collection[str] | None = None) -> Investigation:
        """Investigate some groups, or all. Ranking reads the disk, so scoring threads must not do it."""
        histories = {name: runner.state.history for name, runner in self._runners.items()}
        return stored_investigation(self.config, histories, start, min(end, self.now()), groups)

    def classifier(self, name: str, key: str) -> Classifier:
        runner = self._runner(name)
        return MUNINN if runner.kpi.method == "muninn" else self._trainer.classifier_of(name)(key)

    def spans(self, name: str) -> list[Span]:
        return list(self._feed.scoring_inputs(name, self._runner(name).state).marks)

    def cluster(self, name: str, key: str) -> ClusterPlacement | None:
        return self._trainer.membership(self._runner(name).kpi.name, key)

    def alerts(
        self,
        name: str | None = None,
        since: float = 0,
        limit: int = 200,
        key: str | None = None,
        until: float | None = None,
    ) -> list[KpiAlert]:
        """The matching alerts, newest first."""
        found = [
            KpiAlert(kpi=runner.kpi.name, **vars(alert))
            for runner in (self._runners.values() if name is None else [self._runner(name)])
            for alert in runner.state.alerts.between(since, until, key, limit)
        ]
        return sorted(found, key=lambda alert: -alert.start)[:limit]

    def calls(self) -> frozenset[Call]:
        return self.incidents.calls.graph.calls

    def suggestions(self, limit: int = 10, kpi: str | None = None) -> list[Suggestion]:
        return self._trainer.suggestions(kpi and self._runner(kpi).kpi.name)[:limit]

    def alert_rates(self, name: str) -> AlertRates | None:
        """The KPI's alert rates under several budgets. The first call may take seconds, and is cached."""
        return self._trainer.alert_rates(self._runner(name).kpi.name)

    def _runner(self, name: str) -> KpiRunner:
        if runner := self._runners.get(name):
            return runner
        if any(kpi.name == name for kpi in self.config.kpis):
            raise NotFound(f"{name} is scored by shard {shard_of(name, self.shard.count)}; ask that one")
        raise NotFound(f"there is no KPI {printable(name)}")

    def _shown(self, runner: KpiRunner) -> tuple[KpiStatus, Samples]:
        status, samples = runner.publisher.shown(self.now())
        status = replace(status, training=self._trainer.status(runner.kpi.name))
        if status.reason == "backfilling" and (compiling := self._compilation.describe()):
            status = replace(status, detail=compiling)
        return status, samples

    def _apply(self, config: Config) -> None:
        """Apply a configuration. Everything that can refuse it is checked before anything is replaced."""
        kpis = [kpi for kpi in config.kpis if self.shard.owns(kpi.name)]
        old_config, old_source, source = self.config, self._source, self._source
        for kpi in kpis if self._runners else ():
            self._folder.preview(kpi, config.prometheus)
        if self._given_source is None and config.prometheus != old_config.prometheus:
            source = PrometheusSource(config.prometheus)
        try:
            self._switch_to(config, source)
        except Exception:
            if (
                self._runners
            ):  # a fault that the preview could not foresee, such as a disk that fails just now
                self._switch_to(old_config, old_source)
            raise
        if old_source is not source:
            old_source.close()

    def _switch_to(self, config: Config, source: Source) -> None:
        kpis = [kpi for kpi in config.kpis if self.shard.owns(kpi.name)]
        states = {kpi.name: self._folder.kpi(kpi, config.prometheus) for kpi in kpis}
        self._feed.configure(config, kpis, states)
        scrapes = self._shared.scrapes if source is self._source else None
        if self._given_source is None and config.prometheus.scrape_gaps:
            scrapes = scrapes or ScrapeWatches(source)
        self._shared.scrapes = scrapes
        old = self._runners
        new = build_runners(kpis, states, source, self._shared, old)
        self.incidents.configure(config)
        for name, runner in new.items():
            if old.get(name) is not runner:
                runner.take_over()
        for name in old.keys() - new.keys():
            old[name].retire()
        self.config, self._runners, self._source, self._applied = config, new, source, (config, new)
        every, grafana = self._schedule.every, config.grafana
        every(
            min(1, max(0.25, min((kpi.step for kpi in kpis), default=60) / 60)), "cycles", self._start_cycles
        )
        every(min(5, max(1, len(kpis) / 50)), "training", self._train)  # it looks at each KPI's files
        every(5 if config.incidents.group_by else 30, "incidents", self._group_soon)
        every(grafana.poll_interval if grafana else 3600, "grafana", self.labels.sync)

    def _start_cycles(self) -> None:
        now = self.now()
        for runner in self._runners.values():
            runner.start_if_due(now)
        self._ticked_at = time.monotonic()

    def _group_soon(self) -> None:
        if self._ticked_at < math.inf:  # otherwise `run_once` does it
            self._grouping.submit(self._group, after=_GATHERING)

    def _group(self) -> None:
        if not self._stopped:
            config, runners = self._applied
            now, grouped = self.now(), runners.values() if config.incidents.group_by else ()
            self.incidents.step(config, [each.publisher.shown(now)[0] for each in grouped], now)

    def _review_flags(self) -> None:
        for runner in self._runners.values():
            runner.review_flags()

    def _poll_calls(self) -> None:
        self.incidents.calls.poll(self._source, self.now())

    def _annotate(self, status: KpiStatus, state: KpiState) -> None:
        """Write the running alerts to Grafana: a fleet event once, not once for each series."""
        flagged = status.series.flag.any() or any(fleet.flag for fleet in status.fleets)
        if flagged and status.reason is None and self.config.grafana and self.config.grafana.write_alerts:
            alerts = state.alerts.between(start=status.last_scored)
            alerts = [alert for alert in alerts if alert.fleet] or alerts
            for alert in sorted(alerts, key=lambda alert: (alert.start, alert.key))[:_MOST_ANNOTATED]:
                self.labels.note_alert(
                    status.name, None if alert.fleet else alert.key, alert.start, alert.end
                )

    def _poll_events(self) -> None:
        self.events.poll(None if self._given_source else self._source, self.config)

    def _train(self) -> None:
        self._feed.step(self.now())

    def _check_disk(self) -> None:
        errors = [runner.checkpoints.write_error for runner in self._runners.values()]
        self._disk.check([*errors, self.incidents.write_error])

    def _prune(self) -> None:
        scored = [runner.publisher.status.last_scored or 0 for runner in self._runners.values()]
        with self._changing, suppress(StateError):  # The disk watch reports a disk that cannot be written.
            if any(scored) and not self._stopped:
                self._folder.prune([kpi.name for kpi in self.config.kpis], max(scored))

    def _reload_if_changed(self) -> None:
        if self._file and self._file.has_changed():
            with suppress(SidecarError):  # the error is logged and exported as a metric
                self.reload()
