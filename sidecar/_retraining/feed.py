"""Carries labels to the trainer, and labels and models to the engines."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from sidecar._config import Config, KpiConfig
from sidecar._domain.track import Span
from sidecar._engine.model.classifier import Classifier
from sidecar._labels.book import LabelBook
from sidecar._labels.resolve import LabelIndex
from sidecar._retraining.trainer import Trainer
from sidecar._state.folder import KpiState


@dataclass(frozen=True, eq=False)
class ScoringInputs:
    """The classifiers and labels that an engine scores with. The object is replaced only when they change."""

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
    labels: LabelIndex
    scored_keys: list[str]
    archived_keys: frozenset[str]
    known_keys: list[str]
    spans: list[Span]


class ModelFeed:
    """Cycles call `scoring_inputs` and `caught_up`, which read memory only.

    So scoring never waits for Grafana, for training or for the disk. `step` does all the reading.
    """

    def __init__(self, book: LabelBook, trainer: Trainer) -> None:
        self._book, self._trainer = book, trainer
        self._lock = threading.Lock()  # the trainer takes one caller at a time
        self._states: Mapping[str, KpiState] = {}
        self._caught_up: dict[str, KpiState] = {}
        self._resolved: dict[str, _Resolved] = {}
        self._watched: dict[str, _Resolved] = {}
        self._given: dict[
            str, tuple[object, ScoringInputs]
        ] = {}  # each with the inputs that it was built from
        self._counted: object = None
        self.counts = LabelCounts()

    def configure(self, config: Config, kpis: Sequence[KpiConfig], states: Mapping[str, KpiState]) -> None:
        with self._lock:
            self._book.reconfigure(config)
            self._trainer.configure(config, kpis)
            self._states, self._resolved, self._watched, self._given = states, {}, {}, {}

    def scoring_inputs(self, name: str, state: KpiState, keys: list[str] | None = None) -> ScoringInputs:
        """`keys` is the engine's list of series. The engine replaces that list whenever they change."""
        resolved, classifier_of = self._resolve(name, state, keys), self._trainer.classifier_of(name)
        placed = self._trainer.marks(name)
        sources, given = self._given.get(name, (None, None))
        if given is None or sources != (resolved, classifier_of, placed):
            # Only training can tell which series an anomaly label meant. Other labels apply at once.
            marks = [span for span in resolved.spans if span.kind != "anomaly"]
            marks += [span for span in placed if span.kind == "anomaly"]
            given = ScoringInputs(classifier_of, marks)
            self._given[name] = (resolved, classifier_of, placed), given
        return given

    def caught_up(self, name: str, state: KpiState) -> None:
        """Note that a KPI's history has been read up to the present, so that it may be trained on."""
        self._caught_up[name] = state

    def step(self, now: float, wait: bool = False) -> None:
        """Pass changed labels to the trainer, and collect finished trainings."""
        with self._lock:
            self._book.revision()  # this loads the labels that other processes have written
            for name, state in self._states.items():
                if self._caught_up.get(name) is not state:
                    continue
                archived = state.archive.keys() if self._book.last_read().of(name) else frozenset()
                if (resolved := self._resolve(name, state, archived=archived)) is not self._watched.get(name):
                    self._trainer.watch(
                        name, resolved.spans, resolved.labels.of(name) + self._book.vanished(name)
                    )
                    self._watched[name] = resolved
            self._count()
            (self._trainer.settle if wait else self._trainer.poll)(now)

    def close(self) -> None:
        with self._lock:
            self._states = {}
            self._trainer.close()

    def _resolve(
        self,
        name: str,
        state: KpiState,
        keys: list[str] | None = None,
        archived: frozenset[str] | None = None,
    ) -> _Resolved:
        """Resolve a KPI's labels to spans.

        A cycle passes `keys` and `step` passes `archived`; the other is kept.
        """
        labels, old = self._book.last_read(), self._resolved.get(name)
        if keys is None:
            keys = old.scored_keys if old else []
        if archived is None:
            archived = old.archived_keys if old else frozenset()
        same_series = old and old.state is state and old.scored_keys is keys and old.archived_keys == archived
        if old and same_series and old.labels is labels:
            return old
        known = list(state.history.series().keys() | archived) if labels.of(name) else []
        resolved = _Resolved(state, labels, keys, archived, known, labels.spans(name, known))
        self._resolved[name] = resolved
        return resolved

    def _count(self) -> None:
        basis = self._book.last_read(), dict(self._watched)
        if basis == self._counted:
            return
        self._counted = basis
        problems = self._book.problems({name: each.known_keys for name, each in self._watched.items()})
        self.counts = LabelCounts(
            {name: Counter(span.kind for span in each.spans) for name, each in self._watched.items()},
            Counter((each.kpi, each.reason) for each in problems if not each.kpi or each.kpi in self._states),
        )
