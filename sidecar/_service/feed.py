"""Carries labels to the trainer, and labels and models to the engines."""

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sidecar._config import Config, KpiConfig
from sidecar._labels.book import LabelBook
from sidecar._retraining.trainer import Trainer
from sidecar._service.cycle.scorer import ScoringInputs
from sidecar._service.status import KpiStatus, TrainingStatus
from sidecar._state.folder import KpiState
from sidecar._track import Span

_MOST_NOTED = 20  # alerts of one KPI that are written to Grafana in one cycle


@dataclass(frozen=True, eq=False)
class _Resolved:
    """A KPI's labels as spans. They depend on its series too, because a label may be narrowed."""

    state: KpiState
    revision: int
    roster: list[str]
    digest: str
    spans: list[Span]
    known_keys: list[str]


@dataclass(frozen=True)
class LabelCounts:
    in_use: Mapping[str, Counter[str]] = field(default_factory=dict)  # by KPI and kind
    unusable: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by KPI, or "", and reason


class ModelFeed:
    """Cycles call `guide` and `report`, which never wait for Grafana or for training."""

    def __init__(self, book: LabelBook, trainer: Trainer) -> None:
        self._book, self._trainer = book, trainer
        self._lock = threading.Lock()  # the trainer takes one caller at a time
        self._resolved: dict[str, _Resolved] = {}
        self._watched: dict[str, _Resolved] = {}
        self._guides: dict[str, tuple[_Resolved, int, ScoringInputs]] = {}
        self._generations: Counter[str] = Counter()  # how often the trainer has changed each KPI
        self._settled: dict[str, KpiState] = {}  # KPIs whose backfill is done
        self._counted: object = None
        self._states: Mapping[str, KpiState] = {}
        self._writes_alerts = False
        self.counts = LabelCounts()

    def configure(self, config: Config, kpis: Sequence[KpiConfig], states: Mapping[str, KpiState]) -> None:
        with self._lock:
            self._book.reconfigure(config)
            self._trainer.configure(config, kpis)
            self._writes_alerts = bool(config.grafana and config.grafana.write_alerts)
            self._settled = {
                name: each for name, each in dict(self._settled).items() if states.get(name) is each
            }
            self._states, self._resolved, self._watched, self._guides = states, {}, {}, {}
            self._generations.update(states.keys())

    def guide(self, name: str, state: KpiState, roster: list[str] | None = None) -> ScoringInputs:
        """`roster` is the engine's list of keys, which is another object whenever they change."""
        resolved, generation = self._resolve(name, state, roster), self._generations[name]
        made_from, made_at, guide = self._guides.get(name, (None, None, None))
        if guide is None or made_from is not resolved or made_at != generation:
            # Only training can tell which series an anomaly was in. Other kinds need not wait for it.
            marks = [span for span in resolved.spans if span.kind != "anomaly"]
            marks += [span for span in self._trainer.marks(name) if span.kind == "anomaly"]
            same_models = guide is not None and made_at == generation
            guide = ScoringInputs(
                guide.classifier_of if guide and same_models else self._trainer.classifier_of(name), marks
            )
            self._guides[name] = resolved, generation, guide
        return guide

    def report(self, status: KpiStatus, state: KpiState) -> None:
        """A KPI has caught up with the present."""
        self._settled[status.name] = state
        if self._writes_alerts and status.last_scored and status.reason is None:
            self._note_alerts(status, state, status.last_scored)

    def step(self, now: float, wait: bool = False) -> None:
        """Hand over what has changed, and take what training has finished."""
        with self._lock:
            for name, state in dict(self._settled).items():
                if self._states.get(name) is state and (
                    resolved := self._resolve(name, state)
                ) is not self._watched.get(name):
                    self._trainer.watch(name, resolved.spans, resolved.digest)
                    self._watched[name] = resolved
            self._count()
            self._generations.update(self._trainer.settle(now) if wait else self._trainer.poll(now))

    def close(self) -> None:
        with self._lock:
            self._settled = {}
            self._trainer.close()

    def training(self, name: str) -> TrainingStatus:
        try:
            status = self._trainer.status(name)
        except KeyError:  # a reload is removing it
            return TrainingStatus()
        return TrainingStatus(
            running=status.running,
            pending=status.pending,
            trained_at=status.trained_at,
            message=status.reason if status.last_successful else status.error,
            adopted=status.adopted,
            failed=not status.last_successful,
            failures=status.failures,
            unused=status.unused,
            estimate=status.estimate,
        )

    def _resolve(self, name: str, state: KpiState, roster: list[str] | None = None) -> _Resolved:
        revision, old = self._book.revision(), self._resolved.get(name)
        if roster is None:
            roster = old.roster if old else []
        if old and old.state is state and old.revision == revision and old.roster is roster:
            return old
        # The digest is taken first: were a label to arrive in between, it is then trained on again.
        digest = self._book.digest(name)
        keys = state.known_keys() if self._book.labels(name) else []
        resolved = _Resolved(state, revision, roster, digest, self._book.spans(name, keys), keys)
        self._resolved[name] = resolved
        return resolved

    def _count(self) -> None:
        basis = self._book.revision(), dict(self._watched)
        if basis == self._counted:
            return
        self._counted = basis
        problems = self._book.problems({name: each.known_keys for name, each in self._watched.items()})
        self.counts = LabelCounts(
            {name: Counter(span.kind for span in each.spans) for name, each in self._watched.items()},
            Counter((each.kpi, each.reason) for each in problems if not each.kpi or each.kpi in self._states),
        )

    def _note_alerts(self, status: KpiStatus, state: KpiState, time: int) -> None:
        """A fleet event is written once, not once for each series."""
        if not status.series.flag.any() and not any(fleet.flag for fleet in status.fleets):
            return
        alerts = state.alerts.between(start=time)
        alerts = [alert for alert in alerts if alert.fleet] or alerts
        for alert in sorted(alerts, key=lambda alert: (alert.start, alert.key))[:_MOST_NOTED]:
            self._book.note_alert(status.name, None if alert.fleet else alert.key, alert.start, alert.end)
