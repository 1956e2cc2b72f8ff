"""One KPI as the trainer sees it: its labels, its models, and when it should learn again."""

import hashlib
import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from sidecar import __version__
from sidecar._config import KpiConfig
from sidecar._engine.engine import can_score
from sidecar._learning.model import Estimate, Model
from sidecar._retraining.archiving import teaches
from sidecar._retraining.jobs import Learned, Subject
from sidecar._state.files import StateUnwritable
from sidecar._state.folder import KpiState
from sidecar._state.models import ModelVersions, Report, is_learned
from sidecar._track import Span

_LONGEST_DEBOUNCE = 6  # times the debounce: labels that keep changing are still trained on
_FIRST_RETRY, _LAST_RETRY = 60.0, 3600.0
_SAVE_RETRY = 10.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingStatus:
    trained_at: float | None = None  # of the model in use; None for the starter model
    estimate: Estimate = field(default_factory=Estimate)
    reason: str = ""
    adopted: bool = False
    unused: Mapping[str, str] = field(default_factory=dict)
    rolled_back: bool = False
    pending: bool = False
    running: bool = False
    failures: int = 0
    last_successful: bool = True
    error: str = ""


def is_scorable(model: Model) -> bool:
    """False if a release has dropped a feature that the model reads."""
    classifiers = [each for each in (model.default, *model.by_series.values()) if each]
    return all(map(can_score, {(each.inputs, each.forests): each for each in classifiers}.values()))


class KpiModel:
    def __init__(self, config: KpiConfig, state: KpiState) -> None:
        self.spans: tuple[Span, ...] = ()
        self.revision: str | None = None  # None until the KPI's backfill is done
        self.failures, self.error = 0, ""
        self.state = state
        self._streak = 0
        self._first_change = self._last_change = self._retry_at = self._save_at = 0.0
        self._unsaved = False
        self._version: object = None  # of the file that `shelf` was read from or saved to
        self.shelf, self.model = ModelVersions(), Model()
        self.configure(config, state)
        self._load()

    def configure(self, config: KpiConfig, state: KpiState) -> None:
        if state is not self.state:
            self.revision = None
        self.config, self.state = config, state
        self.subject = Subject(config.name, state.path, state.identity, config.settings())
        shaping = repr((self.subject.settings, state.identity, __version__))
        self.digest = hashlib.sha256(shaping.encode()).hexdigest()[:16]

    def watch(self, spans: Iterable[Span], revision: str) -> bool:
        """Returns whether the spans have changed."""
        if revision != self.revision:
            self._last_change, self._retry_at = time.monotonic(), 0.0
            if self.revision is None or not self.is_stale():
                self._first_change = self._last_change
        before, self.spans, self.revision = self.spans, tuple(spans), revision
        return before != self.spans

    def marks(self) -> list[Span]:
        """The spans, with each anomaly that training has placed narrowed to its series."""
        affected, marks = self.shelf.report.affected, []
        for span in self.spans:
            if span.kind == "anomaly" and affected.get(span.id):
                marks += [
                    replace(span, keys=frozenset([key])) for key in affected[span.id] if span.covers(key)
                ]
            else:
                marks.append(span)
        return marks

    def labelled(self) -> set[str]:
        """The series that have labels of their own. Until the labels are given, those that had."""
        if self.revision is None:
            return set(self.shelf.report.labelled)
        taught = [span for span in self.marks() if teaches(span)]
        keys = {key for span in taught for key in span.keys or ()}
        # An anomaly on the whole KPI is about some series, but the other kinds hold for all there were.
        if ends := [span.end for span in taught if span.keys is None and span.kind != "anomaly"]:
            latest = max(ends)
            keys |= {key for key, series in self.state.history.series().items() if series.first <= latest}
        return keys

    @property
    def held(self) -> bool:
        """Whether a rollback keeps the model as it is."""
        return (
            self.shelf.rolled_back and self._scorable and self.revision in (None, self.shelf.report.revision)
        )

    def is_stale(self) -> bool:
        """Whether the labels or the settings differ from those that the model was last trained on."""
        if not self._has_work() or self.held:
            return False
        report = self.shelf.report
        return (report.revision, report.settings) != (self.revision, self.digest) or not self._scorable

    def urgency(self, now: float, interval: float, debounce: float) -> int:
        """2 if training is due because of a change, 1 if because of the time, else 0."""
        moment, report = time.monotonic(), self.shelf.report
        if not self._has_work() or moment < self._retry_at:
            return 0
        if self.is_stale():
            return 2 * (
                moment >= min(self._last_change + debounce, self._first_change + _LONGEST_DEBOUNCE * debounce)
            )
        end = self.state.history.end
        if report.again_at is not None and end is not None and end >= report.again_at:
            return 1
        return int(not self.held and abs(now - (report.at or 0)) >= interval)

    def succeed(self, learned: Learned, report: Report) -> None:
        self.error, self._streak, self._first_change = "", 0, time.monotonic()
        if learned.outcome is None:
            shelf = replace(self.shelf, report=replace(self.shelf.report, again_at=learned.again_at))
        else:
            usable = self.shelf if self._scorable else ModelVersions()
            shelf = usable.after(learned.outcome, replace(report, again_at=learned.again_at))
        self._use(shelf)
        self.shelf = replace(shelf, report=replace(shelf.report, labelled=sorted(self.labelled())))
        self._unsaved, self._save_at = True, 0.0

    def fail(self, message: str) -> None:
        self.failures, self.error = self.failures + 1, message
        self._retry_at = time.monotonic() + min(_LAST_RETRY, _FIRST_RETRY * 2**self._streak)
        self._streak = min(self._streak + 1, 10)

    def sync(self) -> bool:
        """Save the models, or take those that the command line left. Returns whether it left any."""
        if self.state.models.version() != self._version:
            self._load()
            if self.shelf.rolled_back:
                _log.info(
                    "%s: the model was rolled back, and stays until its labels change", self.config.name
                )
                self._hold()
            return True
        if self._unsaved and time.monotonic() >= self._save_at:
            try:
                if version := self.state.models.save(self.shelf, self._version):
                    self._version, self._unsaved = version, False
            except StateUnwritable:
                self._save_at = time.monotonic() + _SAVE_RETRY
        return False

    def status(self, running: bool) -> TrainingStatus:
        shelf = self.shelf
        return TrainingStatus(
            trained_at=shelf.current.trained_at if is_learned(self.model) else None,
            estimate=self.model.estimate,
            reason="The model was rolled back, and stays until the labels change."
            if self.held
            else shelf.report.reason,
            adopted=shelf.report.adopted,
            unused=shelf.report.unused,
            rolled_back=self.held,
            pending=self.is_stale() and not running,
            running=running,
            failures=self.failures,
            last_successful=not self.error,
            error=self.error,
        )

    def _has_work(self) -> bool:
        """Labels to learn from, or a training on labels since deleted to undo."""
        return self.revision is not None and (bool(self.spans) or self._undoable())

    def _undoable(self) -> bool:
        report = self.shelf.report
        return report.at is not None and (
            report.revision != self.revision or is_learned(self.shelf.current.model)
        )

    def _hold(self) -> None:
        """Labels that changed before the rollback must not end it. They are still archived."""
        if self.revision is not None and self.revision != self.shelf.report.revision:
            self.shelf = replace(
                self.shelf, report=replace(self.shelf.report, revision=self.revision, again_at=0)
            )
            self._unsaved = True

    def _load(self) -> None:
        self._version, self._unsaved = self.state.models.version(), False
        self._use(self.state.models.load())
        if not self._scorable:
            _log.warning(
                "%s: its model reads features that this release lacks; training again", self.config.name
            )

    def _use(self, shelf: ModelVersions) -> None:
        self._scorable = is_scorable(shelf.current.model)
        self.shelf, self.model = shelf, shelf.current.model if self._scorable else Model()
