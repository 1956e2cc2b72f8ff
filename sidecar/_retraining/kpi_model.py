"""One KPI as the trainer sees it: its labels, its models, and when it should learn again."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sidecar._config import KpiConfig
from sidecar._domain.track import Span
from sidecar._engine.model.classifier import Classifier
from sidecar._labels.label import Label
from sidecar._labels.periods import on_grid
from sidecar._learning.admission import is_scorable
from sidecar._learning.model import AlertRates, Estimate, Model
from sidecar._learning.truth import narrowed, teaches
from sidecar._retraining.inputs import ModelInputs, label_texts
from sidecar._retraining.jobs import KpiHandle, TrainingResult
from sidecar._retraining.versions import ModelStore, ModelVersions, Report
from sidecar._state.files import StateError, StateUnwritable
from sidecar._state.folder import KpiState

_LONGEST_DEBOUNCE = 6  # times the debounce, so that labels that keep changing are still trained on
_FIRST_RETRY, _LAST_RETRY = 60.0, 3600.0
_FILE_RETRY = 10.0  # seconds between attempts to read or save the model file
_ROLLED_BACK = "The model was rolled back, and stays until the labels change."

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingStatus:
    running: bool = False
    pending: bool = False
    trained_at: float | None = None  # of the model in use; None for the starter model
    message: str = ""  # how the last training ended
    effect: str = ""  # what the last change of the labels did to the alerts
    adopted: bool = False
    rolled_back: bool = False
    failed: bool = False
    failures: int = 0
    unused: Mapping[str, str] = field(default_factory=dict)  # why a label taught nothing, by its id
    estimate: Estimate = field(default_factory=Estimate)
    rates: AlertRates | None = None  # of a KPI with a budget


class KpiModel:
    """`model` and `marks` are replaced whole, so any thread may read them."""

    def __init__(self, config: KpiConfig, state: KpiState, starter: Classifier, repairs: bool) -> None:
        self.state, self.starter, self._repairs = state, starter, repairs
        self.spans: tuple[Span, ...] = ()
        self.dormant: tuple[Span, ...] = ()  # labels that match no series now, or that Grafana lost
        self.marks: list[Span] = []  # the spans, with each anomaly narrowed to the series that it was in
        self.inputs: ModelInputs | None = None  # None until the KPI's backfill is done
        self.failures, self.error = 0, ""
        self._streak = 0
        self._file_version: object = None  # of the file that `versions` was read from or saved to
        self._unsaved = False
        self._read_error = ""  # why the model file cannot be read, while it cannot
        self._first_change = self._last_change = self._retry_at = self._save_at = self._read_at = 0.0
        self.configure(config, state)
        self._swap_in(ModelVersions())
        self._load()

    def configure(self, config: KpiConfig, state: KpiState) -> None:
        labels = self.inputs.labels if self.inputs and state is self.state else None
        self.config, self.state = config, state
        self.handle = KpiHandle(config.name, state.path, state.identity, config.settings())
        self._store = ModelStore(state.path, self._repairs)
        self.inputs = None if labels is None else self._inputs(labels)

    def watch(self, spans: Iterable[Span], labels: Sequence[Label] = ()) -> bool:
        """Take the KPI's present labels. Returns whether the spans have changed."""
        before, self.spans = self.spans, tuple(spans)
        used, step = {span.id for span in self.spans}, self.config.step
        self.dormant = tuple(
            Span(each.kind, *on_grid(each.start, each.end, step)) for each in labels if each.id not in used
        )
        inputs = self._inputs(label_texts(self.spans, {each.id: each.match for each in labels}))
        if inputs != self.inputs:
            self._last_change, self._retry_at = time.monotonic(), 0.0
            if not self.is_stale():
                self._first_change = self._last_change
        self.inputs = inputs
        if self.versions.rolled_back and self.versions.report.inputs is None:
            self._pin()
        self.marks = narrowed(self.spans, self.versions.report.affected)
        return before != self.spans

    def labelled(self) -> set[str]:
        """The series that have labels of their own. Before the first `watch`, the stored list is used."""
        if self.inputs is None:
            return set(self.versions.report.labelled)
        taught = [span for span in self.marks if teaches(span)]
        keys = {key for span in taught for key in span.keys or ()}
        # An anomaly label on the whole KPI applies to only some series. Other kinds cover all that existed
        # then.
        if ends := [span.end for span in taught if span.keys is None and span.kind != "anomaly"]:
            latest = max(ends)
            keys |= {key for key, series in self.state.history.series().items() if series.first <= latest}
        return keys

    @property
    def pinned(self) -> bool:
        """Whether a rollback keeps the model as it is."""
        return self.versions.rolled_back and self._scorable and not self.has_new_labels()

    def has_new_labels(self) -> bool:
        trained_on = self.versions.report.inputs
        return self.inputs is not None and (trained_on is None or trained_on.labels != self.inputs.labels)

    def is_stale(self) -> bool:
        fits = self._scorable and self.versions.report.inputs == self.inputs
        return self._has_work() and not fits and not self.pinned

    def urgency(self, now: float, interval: float, debounce: float) -> int:
        """2 if a change of the inputs calls for training, 1 if the schedule does, and otherwise 0."""
        moment, report = time.monotonic(), self.versions.report
        if self.inputs is None or moment < self._retry_at:
            return 0
        if self.is_stale():
            return 2 * (
                moment >= min(self._last_change + debounce, self._first_change + _LONGEST_DEBOUNCE * debounce)
            )
        end = self.state.history.end
        if report.again_at is not None and end is not None and end >= report.again_at:
            return 1
        return int(self._has_work() and not self.pinned and abs(now - (report.at or 0)) >= interval)

    def succeed(self, result: TrainingResult, report: Report) -> None:
        self.error, self._streak, self._first_change = "", 0, time.monotonic()
        if result.outcome is not None:
            self.failures += bool(result.outcome.refusal)
            usable = self.versions if self._scorable else ModelVersions()
            self._swap_in(usable.after(result.outcome, report))
        self._amend(again_at=result.again_at, labelled=sorted(self.labelled()))

    def fail(self, message: str) -> None:
        self.failures, self.error = self.failures + 1, message
        self._retry_at = time.monotonic() + min(_LAST_RETRY, _FIRST_RETRY * 2**self._streak)
        self._streak = min(self._streak + 1, 10)

    def sync(self) -> bool:
        """Save the models, or load them if the file has changed. Returns whether they were loaded."""
        if self._store.version() != self._file_version:
            if time.monotonic() < self._read_at or not self._load():
                return False
            if self.versions.rolled_back:
                _log.info(
                    "%s: the model was rolled back, and stays until its labels change", self.config.name
                )
                self._pin()
            return True
        self._read_error = ""
        if self._unsaved and time.monotonic() >= self._save_at:
            try:
                if version := self._store.save(self.versions, self._file_version):
                    self._file_version, self._unsaved = version, False
            except StateUnwritable:
                self._save_at = time.monotonic() + _FILE_RETRY
        return False

    def status(self, running: bool) -> TrainingStatus:
        report, pinned = self.versions.report, self.pinned
        # After a failure the KPI is still out of date, but it reads as failed until the retry is due.
        failure = self.error or self._read_error
        backing_off = time.monotonic() < self._retry_at
        return TrainingStatus(
            running=running,
            pending=self.is_stale() and not running and not backing_off,
            trained_at=self.versions.current.trained_at if self.model.classifiers else None,
            message=failure or (_ROLLED_BACK if pinned else report.reason),
            effect="" if pinned else report.effect,
            adopted=report.adopted,
            rolled_back=pinned,
            failed=bool(failure or (report.refusal and not pinned)),
            failures=self.failures,
            unused=report.unused,
            estimate=self.model.estimate,
            rates=self.model.rates,
        )

    def _swap_in(self, versions: ModelVersions) -> None:
        """Put a model into use. Every model passes here, whether trained, loaded or rolled back to."""
        self._scorable = is_scorable(versions.current.model)
        self.versions, self.model = versions, versions.current.model if self._scorable else Model()
        self.marks = narrowed(self.spans, self.versions.report.affected)

    def _load(self) -> bool:
        """Returns False if the file cannot be read. The model in memory then stays, and `sync` retries."""
        version = self._store.version()
        try:
            versions = self._store.load()
        except StateError as error:
            if str(error) != self._read_error:
                _log.warning("%s: its stored model is not used yet: %s", self.config.name, error)
            self._read_error, self._read_at = str(error), time.monotonic() + _FILE_RETRY
            return False
        self._file_version, self._unsaved, self._read_error = version, False, ""
        self._swap_in(versions)
        if not self._scorable:
            _log.warning(
                "%s: its stored model %s, so the starter model scores until it is trained again",
                self.config.name,
                "reads features that this release lacks" if versions.current.model.is_finite else "is broken",
            )
        return True

    def _inputs(self, labels: tuple[str, ...]) -> ModelInputs:
        return ModelInputs.of(labels, self.state.identity, self.handle.settings, self.starter)

    def _has_work(self) -> bool:
        """Whether there are labels to learn from, a budget to keep, or an earlier training to undo."""
        if self.inputs is None:
            return False
        report = self.versions.report
        undo = report.at is not None and report.inputs != self.inputs
        return bool(self.spans or undo or self.handle.settings.preference.alerts_per_week)

    def _pin(self) -> None:
        """Count the present labels as trained on, so that only a later change ends the rollback."""
        if self.has_new_labels():
            self._amend(inputs=self.inputs, again_at=0)

    def _amend(self, **fields: object) -> None:
        self.versions = replace(self.versions, report=replace(self.versions.report, **fields))  # type: ignore[arg-type]
        self._unsaved, self._save_at = True, 0.0
