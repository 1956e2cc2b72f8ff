"""Advances the series of one KPI by one step or a million. The service and the backtest share it."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.detections import REASON, Detections
from sidecar._domain.settings import Method, Settings
from sidecar._domain.track import Span
from sidecar._engine.calendar import calendar
from sidecar._engine.decision import flags as decision
from sidecar._engine.decision.reasons import reason_codes
from sidecar._engine.features.fleet import Fleet
from sidecar._engine.features.pipeline import Extract, Pipeline
from sidecar._engine.marks import Marks, lay_out
from sidecar._engine.model.classifier import MUNINN, Classifier, Inputs
from sidecar._engine.pages import Pages, State
from sidecar._kernels.compiled import F32, I64, Mask

_LAYOUT = 5  # raise it when state keeps its shape but changes its meaning
_CHUNK = 6000  # points in one pass: fewer cost more calls, and more do not fit the processor's cache
_INPUTS: dict[Method, Inputs] = {
    "auto": "features",
    "opprentice": "severities",
    "ads": "severities",
    "muninn": "muninn",
}


class StaleSnapshot(Exception):
    """The snapshot is of another layout or of other settings. Replay the history instead."""


@dataclass(frozen=True)
class Chunk:
    """Some neighbouring series over some steps, just after their features were extracted."""

    series: slice
    steps: slice
    state: State
    marks: Marks
    values: F32
    absent: Mask
    extract: Extract


def can_score(classifier: Classifier) -> bool:
    """Whether the engine has every feature that the classifier reads."""
    pipeline = Pipeline(Settings(), classifier.inputs)
    known = set(pipeline.names if classifier.inputs == "features" else pipeline.published_names)
    return known >= classifier.reads


class Engine:
    def __init__(self, settings: Settings, starter: Classifier, pipeline: Pipeline | None = None) -> None:
        self.settings = settings
        self.keys: list[str] = []
        self.next_time: int | None = None
        self._inputs = _INPUTS[settings.method]
        self._pipeline = pipeline or Pipeline(settings, self._inputs)
        self._pages = Pages(lambda count: self._pipeline.new_state(count) | decision.new_state(count))
        self._fleet = Fleet(settings)
        self._spans: Sequence[Span] = ()
        self._dismissals: Sequence[Span] = ()
        self._starter = starter
        self._classifier_of: Callable[[str], Classifier] = lambda _: starter
        self._classifiers: list[Classifier] = []

    def add(self, keys: Sequence[str], groups: Sequence[str] | None = None) -> None:
        """Append series, each with the name of its fleet group."""
        self._pages.grow(len(keys))
        self._fleet.add([""] * len(keys) if groups is None else list(groups))
        self._classifiers += map(self._classifier, keys)
        self.keys = [*self.keys, *keys]

    def adopt(self, other: "Engine", groups: Sequence[str] | None = None) -> None:
        """Append the series of an engine with the same settings, with all that it remembers of them."""
        first = len(self.keys)
        self.add(other.keys, groups)
        for row in range(len(other.keys)):
            self._pages.copy_row(other._pages, row, first + row)

    def start_from(self, key: str, sibling: str) -> None:
        """Give a young series a copy of all that is remembered of another, apart from its flag."""
        self._pages.copy_row(self._pages, self.keys.index(sibling), self.keys.index(key), but="decision")

    def replace(self, other: "Engine") -> None:
        """Take what an engine of the same settings and time remembers of its series. Flags stay."""
        for row, key in enumerate(other.keys):
            self._pages.copy_row(other._pages, row, self.keys.index(key), but="decision")

    def remove(self, keys: Iterable[str]) -> None:
        """Forget series. The last rows move into their places."""
        gone = set(keys)
        kept = [row for row, key in enumerate(self.keys) if key not in gone]
        size = len(kept)
        if size == len(self.keys):
            return
        holes = [row for row in range(size) if self.keys[row] in gone]
        moves = dict(zip(kept[size - len(holes) :], holes, strict=True))
        order = np.arange(size)
        order[holes] = list(moves)
        self._pages.shrink(moves, size)
        self._fleet.take(order)
        self.keys = [self.keys[row] for row in order]
        self._classifiers = [self._classifiers[row] for row in order]

    def use(self, classifier_of: Callable[[str], Classifier]) -> None:
        """Score each series, from the next point on, by the classifier for its key."""
        self._classifier_of = classifier_of
        self._classifiers = [self._classifier(key) for key in self.keys]

    def mark(self, spans: Iterable[Span]) -> None:
        """Replace the labels. The expected value follows at once, and the scales from here on."""
        self._spans = tuple(spans)
        self._dismissals = [span for span in self._spans if span.dismisses]
        for page in self._pages.pages:
            page["seasonal"]["aligned_hour"] = 0

    def advance(
        self, start: int, values: F32, score: bool = True, fleet_features: F32 | None = None
    ) -> Detections:
        """Take the points of every series from `start` on. Steps skipped since the last call are unknown.

        With `score` off the series are only remembered. `fleet_features` stands in for the fleet
        when a series is replayed alone.
        """
        values = np.ascontiguousarray(values, np.float32)
        fleet = None
        if fleet_features is None and self.settings.fleet.enabled and values.size:
            self._check(start, values)
            fleet = self._fleet.advance(start, values)
            fleet_features = fleet.features
        value, scores, expected, lower, upper = np.full((5, *values.shape), np.nan, np.float32)
        threshold = np.array([each.threshold for each in self._classifiers], np.float32)
        hold = np.array([each.hold for each in self._classifiers], np.float32)
        (flag, muted), reason = np.zeros((2, *values.shape), bool), np.zeros(values.shape, np.uint8)
        detections = Detections(
            start, value, scores, expected, lower, upper, flag, threshold, fleet, reason, muted
        )
        for chunk in self.chunks(start, values, fleet_features, score):
            value[chunk.series, chunk.steps] = np.where(np.isfinite(chunk.values), chunk.values, np.nan)
            if score:
                self._judge(chunk, detections, hold)
        return detections

    def chunks(
        self, start: int, values: F32, fleet_features: F32 | None, rows: bool = True
    ) -> Iterator[Chunk]:
        """Advance the features alone, a piece at a time."""
        self._check(start, values)
        step, length, pipeline = self.settings.step, values.shape[1], self._pipeline
        for first in range(0, length, _CHUNK):
            steps = slice(first, min(length, first + _CHUNK))
            dates = calendar(
                self.settings.timezone, start + first * step, step, steps.stop - first, pipeline.days
            )
            all_marks = lay_out(self._spans, self.settings, self.keys, dates.times, pipeline.hours_back)
            for series, state in self._pages.slices(_CHUNK // len(dates.times)):
                points = np.ascontiguousarray(values[series, steps])
                absent = np.zeros(points.shape, bool)
                if self.settings.missing != "ignore":
                    begun = np.maximum.accumulate(np.isfinite(points), axis=1) | (state["seen"][:, None] > 0)
                    absent = np.isnan(points) & begun
                if self.settings.missing == "zero":
                    points = np.where(absent, np.float32(0), points)
                marks = Marks(all_marks.row[series], all_marks.first_hour, all_marks.hours, all_marks.points)
                fleet = None if fleet_features is None else fleet_features[:, series, steps]
                yield Chunk(
                    series,
                    steps,
                    state,
                    marks,
                    points,
                    absent,
                    pipeline.run(state, points, dates, marks, fleet, rows),
                )
        self.next_time = start + length * step

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Views of the live state: store them before the next call to `advance`."""
        outline = {"shape": self._shape(), "keys": self.keys, "next_time": self.next_time}
        arrays = self._pages.snapshot() | {
            f"fleet/{name}": array for name, array in self._fleet.snapshot().items()
        }
        return arrays | {"outline": np.frombuffer(json.dumps(outline).encode(), np.uint8)}

    @classmethod
    def restore(cls, settings: Settings, starter: Classifier, arrays: Mapping[str, NDArray[Any]]) -> "Engine":
        engine = cls(settings, starter)
        try:
            outline = json.loads(arrays["outline"].tobytes())
            if outline["shape"] != engine._shape():
                raise ValueError("the settings or the features have changed")
            engine.keys, engine.next_time = outline["keys"], outline["next_time"]
            engine._pages.restore(arrays, len(engine.keys))
            fleet = {
                name.removeprefix("fleet/"): arrays[name] for name in arrays if name.startswith("fleet/")
            }
            engine._fleet = Fleet.restore(settings, fleet)
        except (KeyError, ValueError) as error:
            raise StaleSnapshot(str(error)) from error
        engine.use(lambda _: starter)
        return engine

    def _shape(self) -> list[Any]:
        """All that the state's meaning depends on."""
        s = self.settings
        names = self._pipeline.names + self._pipeline.published_names
        return [_LAYOUT, s.step, s.timezone, s.missing == "zero", s.adapt_after, repr(s.fleet), *names]

    def _check(self, start: int, values: F32) -> None:
        if len(values) != len(self.keys) or (self.next_time is not None and start < self.next_time):
            raise ValueError(
                f"expected {len(self.keys)} series from {self.next_time}, got {len(values)} from {start}"
            )

    def _classifier(self, key: str) -> Classifier:
        if self._inputs == "muninn":
            return MUNINN
        classifier = self._classifier_of(key)
        # A model that was trained under another method may read columns that are no longer computed.
        return classifier if classifier.inputs in ("features", self._inputs) else self._starter

    def _judge(self, chunk: Chunk, detections: Detections, hold: F32) -> None:
        rows, classifiers = chunk.extract.rows["features"], self._classifiers[chunk.series]
        series = np.repeat(np.arange(len(classifiers)), np.diff(chunk.extract.offsets))
        scores = np.full(chunk.values.shape, np.nan, np.float32)
        scores[series, rows.at] = np.where(rows.warm, _score(chunk.extract, classifiers, series), np.nan)
        far_holds = np.array([each.inputs == "features" for each in classifiers])[series]
        found = decision.evidence(rows, chunk.values[series, rows.at], self.settings, far_holds)
        if chunk.steps.start == 0:
            decision.dismiss(
                chunk.state["decision"], self.keys[chunk.series], self._dismissals, detections.start
            )
        forced = decision.forced(chunk.values, chunk.absent, self.settings)
        scores[forced] = 1
        flags, muted = decision.decide(
            chunk.state["decision"],
            detections.start + chunk.steps.start * self.settings.step,
            scores,
            decision.on_grid(found, series, rows.at, forced),
            chunk.marks.points[chunk.marks.row],
            detections.threshold[chunk.series],
            hold[chunk.series],
            self.settings,
        )
        cells = chunk.series, chunk.steps
        detections.score[cells], detections.flag[cells], detections.muted[cells] = scores, flags, muted
        if flags.any():
            detections.reason[cells] = reason_codes(rows, series, flags, forced, chunk.absent)
        points = series + chunk.series.start, rows.at + chunk.steps.start
        expected = np.where(rows.warm, rows.expected, np.nan)
        band = rows.band
        if flags.any():  # a burst that flags for its length alone must not be drawn inside its band
            off = np.abs(chunk.values[series, rows.at] - expected)
            band = np.where((detections.reason[points] == REASON["worse"]) & (off <= band), off / 2, band)
        with np.errstate(over="ignore"):
            detections.expected[points] = expected
            detections.upper[points], detections.lower[points] = expected + band[0], expected - band[1]


def _score(extract: Extract, classifiers: list[Classifier], series: I64) -> F32:
    """Score each row by its series' classifier, with one call for all the rows that share one."""
    numbers = {classifier: number for number, classifier in enumerate(dict.fromkeys(classifiers))}
    if len(numbers) == 1:
        rows = extract.rows[classifiers[0].inputs]
        return np.array(classifiers[0].score(rows.columns, rows.names), np.float32)
    number_of_row = np.array([numbers[each] for each in classifiers])[series]
    scores = np.empty(len(series), np.float32)
    for classifier, number in numbers.items():
        rows = extract.rows[classifier.inputs]
        chosen = number_of_row == number
        scores[chosen] = classifier.score(rows.columns[:, chosen], rows.names)
    return scores
