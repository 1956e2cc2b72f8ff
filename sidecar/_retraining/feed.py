"""Carries labels to the trainer, and labels and models to the engines."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from sidecar._config import Config, KpiConfig
from sidecar._engine.classifier import Classifier
from sidecar._labels.book import LabelBook
from sidecar._labels.label import Label
from sidecar._retraining.trainer import Trainer
from sidecar._state.folder import KpiState
from sidecar._track import Span


@dataclass(frozen=True, eq=False)
class ScoringInputs:
    """What labels and training have to say to an engine. It is another object only when they change."""

    classifier_of: Callable[[str], Classifier]
    marks: Sequence[Span]


@dataclass(frozen=True)
class LabelCounts:
    in_use: Mapping[str, Counter[str]] = field(default_factory=dict)  # by KPI and kind
    unusable: Mapping[tuple[str, str], int] = field(default_factory=dict)  # by KPI, or "", and reason


@dataclass(frozen=True, eq=False)
class _Resolved:
    """A KPI's labels as spans. They depend on its series too, because a label may be narrowed."""

    state: KpiState
    revision: int  # of the label book
    scored_keys: list[str]
    known_keys: list[str]
    spans: list[Span]
    labels: list[Label]


class ModelFeed:
    """Cycles call `scoring_inputs` and `caught_up`, which never wait for Grafana or for training."""

    def __init__(self, book: LabelBook, trainer: Trainer) -> None:
        self._book, self._trainer = book, trainer
        self._lock = threading.Lock()  # the trainer takes one caller at a time
        self._states: Mapping[str, KpiState] = {}
        self._caught_up: dict[str, KpiState] = {}
        self._resolved: dict[str, _Resolved] = {}
        self._watched: dict[str, _Resolved] = {}
        self._given: dict[str, tuple[object, ScoringInputs]] = {}  # each with what it was made from
        self._counted: object = None
        self.counts = LabelCounts()

    def configure(self, config: Config, kpis: Sequence[KpiConfig], states: Mapping[str, KpiState]) -> None:
        with self._lock:
            self._book.reconfigure(config)
            self._trainer.configure(config, kpis)
            self._states, self._resolved, self._watched, self._given = states, {}, {}, {}

    def scoring_inputs(self, name: str, state: KpiState, keys: list[str] | None = None) -> ScoringInputs:
        """`keys` is the engine's list of series, which is another object whenever they change."""
        resolved, classifier_of = self._resolve(name, state, keys), self._trainer.classifier_of(name)
        placed = self._trainer.marks(name)
        sources, given = self._given.get(name, (None, None))
        if given is None or sources != (resolved, classifier_of, placed):
            # Only training can tell which of several series an anomaly was in. The rest need not wait for it.
            marks = [span for span in resolved.spans if span.kind != "anomaly"]
            marks += [span for span in placed if span.kind == "anomaly"]
            given = ScoringInputs(classifier_of, marks)
            self._given[name] = (resolved, classifier_of, placed), given
        return given

    def caught_up(self, name: str, state: KpiState) -> None:
        """A KPI's history is read up to the present, so it may be trained on."""
        self._caught_up[name] = state

    def step(self, now: float, wait: bool = False) -> None:
        """Hand over the labels that have changed, and take what training has finished."""
        with self._lock:
            for name, state in self._states.items():
                if self._caught_up.get(name) is not state:
                    continue
                if (resolved := self._resolve(name, state)) is not self._watched.get(name):
                    self._trainer.watch(name, resolved.spans, resolved.labels)
                    self._watched[name] = resolved
            self._count()
            (self._trainer.settle if wait else self._trainer.poll)(now)

    def close(self) -> None:
        with self._lock:
            self._states = {}
            self._trainer.close()

    def _resolve(self, name: str, state: KpiState, keys: list[str] | None = None) -> _Resolved:
        revision, old = self._book.revision(), self._resolved.get(name)
        if keys is None:
            keys = old.scored_keys if old else []
        if old and old.state is state and old.revision == revision and old.scored_keys is keys:
            return old
        labels = self._book.labels(name) + self._book.vanished(name)
        known = state.known_keys() if labels else []
        resolved = _Resolved(state, revision, keys, known, self._book.spans(name, known), labels)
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
