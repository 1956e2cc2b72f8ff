"""One KPI's engine, kept in step with its stored history. It knows neither the network nor the clock."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from sidecar._compiled import F32, Mask
from sidecar._config import KpiConfig
from sidecar._engine.classifier import Classifier
from sidecar._engine.engine import Engine, StaleSnapshot
from sidecar._engine.fleet import FleetVerdicts
from sidecar._service.cycle.slots import SeriesSlots
from sidecar._service.status import FleetStatus
from sidecar._settings import DAY, HOUR, WEEK
from sidecar._sources.base import Batch
from sidecar._sources.series import series_key, series_labels
from sidecar._starter import load_starter
from sidecar._state.files import Arrays, StateUnwritable
from sidecar._state.folder import KpiState
from sidecar._state.rows import runs
from sidecar._track import Span

_LAYOUT = 1  # of this module's part of a snapshot
_CELLS = 1_000_000  # points in one call to the engine
_SCORED_BACKFILL = 2 * WEEK  # older points are only remembered, which is faster
_SNAPSHOT_STEPS = 360  # a restart after a crash replays no more than this, or half an hour


@dataclass(frozen=True, eq=False)
class ScoringInputs:
    """What labels and training have to say to an engine."""

    classifier_of: Callable[[str], Classifier]
    marks: Sequence[Span]


class Scorer:
    """Not thread-safe. `next_time` is the first step still to take, `newest` the last that was judged."""

    def __init__(self, kpi: KpiConfig, state: KpiState, guide: Callable[[list[str]], ScoringInputs]) -> None:
        self.kpi, self.state, self._guide = kpi, state, guide
        self.roster = SeriesSlots(kpi)
        self.fleets: list[FleetStatus] = []
        self.dropped = 0
        self.next_time: int | None = None
        self.newest: int | None = None
        self.write_error = ""  # of the last batch, or of a save since
        self._engine = Engine(kpi.settings(), load_starter())
        self._guided: ScoringInputs | None = None
        self._saved_at: int | None = None
        self._pruned_at = 0

    def load(self, snapshot: Arrays | None, until: int | None = None) -> None:
        """Go on from a snapshot if it fits, and replay the stored points that follow it, up to `until`."""
        history = self.state.history
        if history.end is None:
            return
        end = history.end if until is None else min(until, history.end)
        self._restore(snapshot or {}, end)
        lives = {
            key: (each.first, min(each.last, end))
            for key, each in history.series().items()
            if each.first <= end
        }
        keys = self.roster.choose_again(lives, end)
        self._engine.remove(set(self._engine.keys).difference(keys))
        self.roster.arrange(self._engine.keys, lives)
        self._enlist([key for key in keys if key not in self.roster.row_of], lives)
        # A flag depends on how long its anomaly has lasted, so the end is scored again.
        scored_from = end - self.kpi.adapt_after - self.kpi.min_duration - HOUR
        for slab in history.slabs(self._engine.keys, self._engine.next_time, end, points=_CELLS):
            self._advance(slab.start, slab.values, scored_from, math.inf, end)
        self.next_time = end + self.kpi.step

    def _restore(self, snapshot: Arrays, end: int) -> None:
        with suppress(StaleSnapshot, KeyError, ValueError):
            outline = json.loads(snapshot["scorer"].tobytes())
            engine = Engine.restore(self.kpi.settings(), load_starter(), snapshot)
            if outline["shape"] != self._shape() or (engine.next_time or math.inf) > end + self.kpi.step:
                return
            self.roster.restore(engine.keys, snapshot["roster"])
            self._engine, self._saved_at = engine, engine.next_time
            self.newest, self.dropped = outline["newest"], outline["dropped"]
            self.fleets = [FleetStatus(**fleet) for fleet in outline["fleets"]]

    def _snapshot(self) -> Arrays:
        """With the newest verdicts, which a restart serves until the next step is due."""
        outline = {
            "shape": self._shape(),
            "newest": self.newest,
            "dropped": self.dropped,
            "fleets": [vars(fleet) for fleet in self.fleets],
        }
        ours = {
            "scorer": np.frombuffer(json.dumps(outline).encode(), np.uint8),
            "roster": self.roster.snapshot(),
        }
        return self._engine.snapshot() | ours

    def _shape(self) -> list[object]:
        return [_LAYOUT, *sorted(self.kpi.fleet.group_by)]

    def successor(self, kpi: KpiConfig, guide: Callable[[list[str]], ScoringInputs]) -> "Scorer":
        """A scorer of the same history under other settings. This one must not be used again."""
        scorer = Scorer(kpi, self.state, guide)
        scorer.load(self._snapshot(), None if self.next_time is None else self.next_time - kpi.step)
        scorer._saved_at = self._saved_at if scorer._saved_at else None
        return scorer

    def take(self, batch: Batch, now: int, known: Mask, hold_from: float) -> None:
        """Store and score the `known` steps of a reply, on the way to the step `now`."""
        step, length = self.kpi.step, batch.values.shape[1]
        present = ~np.isnan(batch.values) & known
        self._admit(batch, present)
        rows = np.array([self.roster.row_of.get(key, -1) for key in batch.keys], np.int64)
        if known[-1]:
            self.dropped = int(np.count_nonzero((rows < 0) & present[:, -1]))
        keys, values, rows = list(compress(batch.keys, rows >= 0)), batch.values[rows >= 0], rows[rows >= 0]
        self.write_error = ""
        for run in _runs(known, max(1, _CELLS // max(1, len(self.roster.keys)))):
            start = batch.start + run.start * step
            with self._writing():
                self.state.history.write(start, keys, values[:, run])
            block = np.full((len(self.roster.keys), run.stop - run.start), np.nan, np.float32)
            block[rows] = values[:, run]
            self._advance(start, block, now - _SCORED_BACKFILL, hold_from, now)
        self.next_time = batch.start + length * step
        # While the whole KPI is silent nothing grows, and its series are likely to come back.
        if present[:, -1].any():
            self._tidy(self.next_time - step)

    def skip_to(self, time: int) -> None:
        """Leave the steps before `time` unknown."""
        self.next_time = time

    def save(self, only_if_due: bool = False) -> None:
        time, step = self._engine.next_time, self.kpi.step
        if time is None or time == self._saved_at:
            return
        if only_if_due and self._saved_at and time - self._saved_at < max(HOUR // 2, _SNAPSHOT_STEPS * step):
            return
        self._saved_at = time  # also if it fails: a full disk is not tried again every cycle
        with self._writing():
            self.state.save_snapshot(self._snapshot())

    def gap_is_usual(self, time: int) -> bool:
        """Whether the KPI was often empty around this time on two of the last seven days."""
        keys = [self.roster.keys[row] for row in np.argsort(-self.roster.table(time).last_seen)[:20]]
        step, days = self.kpi.step, 0
        reach = max(step, HOUR // 2 // step * step)
        born = min((self.roster.first(key) for key in keys), default=time)
        for then in range(time - DAY, max(born + reach, time - 8 * DAY), -DAY):
            slab = self.state.history.read(keys, then - reach, then + reach)
            days += bool(
                slab.known.any() and np.isfinite(slab.values[:, slab.known]).any(axis=0).mean() <= 0.75
            )
        return days >= 2

    def _admit(self, batch: Batch, present: Mask) -> None:
        reporting = np.flatnonzero(present.any(axis=1)).tolist()
        arriving, leaving = self.roster.choose([batch.keys[row] for row in reporting], batch.start)
        self._dismiss(leaving)
        if not arriving:
            return
        times = batch.start + self.kpi.step * present.argmax(axis=1)
        arrival, stored = dict(zip(batch.keys, times.tolist(), strict=True)), self.state.history.series()
        first = {key: min(arrival[key], stored[key].first) for key in arriving if key in stored}
        self._enlist(arriving, {key: (first.get(key, arrival[key]), arrival[key]) for key in arriving})

    def _enlist(self, keys: list[str], lives: dict[str, tuple[int, int]]) -> None:
        """Give series a place. Stored points that the engine has already passed are replayed first."""
        passed = self._engine.next_time or 0
        if new := [key for key in keys if lives[key][0] >= passed]:
            self._engine.add(new, self._groups(new))
        if returning := [key for key in keys if lives[key][0] < passed]:
            settings = self.kpi.settings()
            past = Engine(replace(settings, fleet=replace(settings.fleet, enabled=False)), load_starter())
            past.add(returning)
            past.mark(self._guide(self.roster.keys).marks)
            first = min(lives[key][0] for key in returning)
            for slab in self.state.history.slabs(returning, first, passed - self.kpi.step, points=_CELLS):
                past.advance(slab.start, slab.values, score=False)
            self._engine.adopt(past, self._groups(returning))
        self.roster.arrange(self._engine.keys, lives)

    def _dismiss(self, keys: list[str]) -> None:
        if keys:
            self._engine.remove(keys)
            self.roster.arrange(self._engine.keys, {})

    def _tidy(self, time: int) -> None:
        """Times come from the points, so a clock that is wrong never deletes anything."""
        self._dismiss(self.roster.overdue(time))
        if abs(time - self._pruned_at) < min(HOUR, self.kpi.forget_after):
            return
        self._pruned_at = time
        history = self.state.history
        with self._writing():
            history.forget(
                [
                    key
                    for key, each in history.series().items()
                    if time - each.last > self.kpi.forget_after and key not in self.roster.row_of
                ]
            )
            history.prune(time)

    def _advance(self, start: int, values: F32, scored_from: float, hold_from: float, now: int) -> None:
        self._follow_guide()
        self.roster.note_points(start, values)
        step, keys = self.kpi.step, self._engine.keys
        unscored = int(np.clip((scored_from - start) // step, 0, values.shape[1]))
        for first, part, score in (
            (start, values[:, :unscored], False),
            (start + unscored * step, values[:, unscored:], True),
        ):
            if not part.shape[1]:
                continue
            verdicts = self._engine.advance(first, part, score=score)
            with self._writing():
                self.state.history.write_fleet(first, keys, verdicts.fleet)
            if score:
                with self._writing():
                    self.state.alerts.record(keys, verdicts)
                self.roster.note_verdicts(verdicts, hold_from, now)
                self.fleets = self._describe_fleets(verdicts.fleet)
                self.newest = first + (part.shape[1] - 1) * step

    def _follow_guide(self) -> None:
        old, new = self._guided, self._guide(self.roster.keys)
        if old is None or old.classifier_of is not new.classifier_of:
            self._engine.use(new.classifier_of)
        if old is None or (old is not new and old.marks != new.marks):
            self._engine.mark(new.marks)
        self._guided = new

    def _describe_fleets(self, fleet: FleetVerdicts | None) -> list[FleetStatus]:
        if fleet is None:
            return []
        sizes = np.bincount(fleet.group_of, minlength=len(fleet.groups))
        return [
            FleetStatus(
                series_labels(fleet.groups[group]) if fleet.groups[group] else {},
                int(sizes[group]),
                float(fleet.surprise[group, -1]),
                bool(fleet.flag[group, -1]),
                [
                    (self._engine.keys[row], float(fleet.series_surprise[row, -1]))
                    for row in (fleet.drivers(group) if fleet.flag[group, -1] else ())
                ],
            )
            for group in np.flatnonzero((sizes >= self.kpi.fleet.min_series) | fleet.flag[:, -1]).tolist()
        ]

    def _groups(self, keys: list[str]) -> list[str]:
        if not (names := self.kpi.fleet.group_by):
            return [""] * len(keys)
        return [
            series_key({name: labels[name] for name in names if name in labels})
            for labels in map(series_labels, keys)
        ]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A full disk does not stop scoring: the stores keep what they can in memory, and try again."""
        try:
            yield
        except StateUnwritable as error:
            self.write_error = str(error)


def _runs(wanted: Mask, longest: int) -> Iterator[slice]:
    for first, stop in runs(wanted):
        for start in range(first, stop, longest):
            yield slice(start, min(stop, start + longest))
