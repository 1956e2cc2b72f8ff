"""One KPI's engine and the series that it tracks. This module uses neither the network nor the clock."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.detections import Detections, FleetDetections
from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Span
from sidecar._engine.engine import Engine, StaleSnapshot
from sidecar._retraining.feed import ModelFeed, ScoringInputs
from sidecar._service.cycle.endings import Endings, last_points
from sidecar._service.cycle.newcomers import Newcomers
from sidecar._service.cycle.reader import short_catch_up
from sidecar._service.cycle.slots import SeriesSlots
from sidecar._service.cycle.snapshot import Snapshot
from sidecar._service.flags.observation import Observation
from sidecar._service.status import FleetStatus
from sidecar._sources.base import Batch, SourceError
from sidecar._sources.series import series_key, series_labels
from sidecar._starter import load_starter
from sidecar._state.files import Arrays, array_json, json_array
from sidecar._state.folder import KpiState

_LAYOUT = 3  # the version of this module's part of a snapshot
_CELLS = 1_000_000  # points in one call to the engine
# After a crash, a restart replays at most this many steps, or half an hour if that is longer.
_SNAPSHOT_STEPS = 360
# For a series that began longer ago than this, the time at which it inherits is rounded down to the hour.
_EXACT_BIRTHS = 2 * HOUR

_Anomalies = dict[str, list[list[int]]]  # the times that are labelled on each series


class Scorer:
    """Feeds points to the engine. It is not thread-safe.

    `next_time` is the next step to process, `newest` is the last step that was scored, and `reported_at` is
    the last step that had a point. Steps up to `replay_until` come from the stored history.
    """

    def __init__(self, kpi: KpiConfig, state: KpiState, feed: ModelFeed, provisional: bool = False) -> None:
        self.kpi, self.state, self.provisional, self._feed = kpi, state, provisional, feed
        self.slots = SeriesSlots(kpi)
        self.endings = Endings(self.slots)
        self.fleets: list[FleetStatus] = []
        self.marks: Sequence[Span] = ()
        self.dismissals: Sequence[Span] = ()  # Flags that verdicts have ended, so that a replay ends them too
        self.dropped = 0
        self.next_time: int | None = None
        self.newest: int | None = None
        self.reported_at: int | None = None
        self.replay_until: int | None = None
        self._engine = Engine(kpi.settings(), load_starter())
        self._newcomers = Newcomers(self.slots)
        self._followed: ScoringInputs | None = None
        self._now = 0  # the step that the present cycle is on its way to
        self._repeated: list[Span] = []
        # The anomaly labels that the engine's baselines were built with.
        self._remembered: _Anomalies | None = None
        self._labelled: _Anomalies = {}
        self._unreported: set[str] = set()  # series whose flag rose since the last observation
        self._saving: Snapshot | None = None
        self._saved_at: int | None = None

    def resume(self, snapshot: Arrays, until: int | None) -> None:
        """Restore a snapshot if it is compatible. The caller then replays the stored points up to `until`."""
        self.replay_until = until
        with suppress(StaleSnapshot, KeyError, ValueError):
            outline = array_json(snapshot["scorer"])
            engine = Engine.restore(self.kpi.settings(), load_starter(), snapshot)
            if (
                outline["shape"] != self._shape()
                or (engine.next_time or math.inf) > (until or 0) + self.kpi.step
            ):
                return
            self.slots.restore(engine.keys, snapshot["slots"])
            self._engine, self._saved_at, self.next_time = engine, engine.next_time, engine.next_time
            self.newest, self.dropped, self._remembered = (
                outline["newest"],
                outline["dropped"],
                outline["anomalies"],
            )
            self.fleets = [FleetStatus(**fleet) for fleet in outline["fleets"]]
            self._dismiss(self.slots.surplus(engine.next_time or 0))

    def successor(self, kpi: KpiConfig) -> "Scorer":
        """A scorer for the same history with new settings. This scorer must not be used afterwards."""
        self._detach()
        scorer = Scorer(kpi, self.state, self._feed)
        scorer.resume(self._arrays(), self.replay_until or (self.next_time and self.next_time - kpi.step))
        scorer._saved_at = self._saved_at if scorer._saved_at else None
        return scorer

    def cut(self, batch: Batch, scored_from: float, now: int) -> Iterator[Batch]:
        """Split a batch into pieces for the engine.

        Each piece is small enough for one call, and is either scored whole or not at all. A new piece begins
        about where a new series does. One also begins where a verdict ends, because the engine applies
        verdicts only between pieces.
        """
        step, length = self.kpi.step, batch.values.shape[1]
        self._now = now
        self.endings.expect(self._last_points(batch))
        if length <= 1:
            self.next_time = batch.start
            yield from [batch] * length
            return
        births = np.isnan(batch.values[[key not in self.slots.row_of for key in batch.keys]]).argmin(axis=1)
        times = batch.start + step * np.unique(births)
        times = np.where(times < now - _EXACT_BIRTHS, times - times % HOUR, times)
        cuts = {0, length, *range(0, length, max(1, _CELLS // max(1, len(batch.keys), len(self.slots.keys))))}
        marks = self._feed.scoring_inputs(self.kpi.name, self.state).marks
        judged = [
            min(span.end + 1, now)
            for span in (*marks, *_after_maintenance(self.dismissals, marks))
            if span.dismisses and span.end >= max(scored_from, now - 2 * DAY)
        ]
        times = np.append(times, [scored_from, *judged])
        cuts.update(np.ceil((times - batch.start) / step).clip(0, length).astype(int).tolist())
        for first, stop in pairwise(sorted(cuts)):
            yield Batch(batch.keys, batch.values[:, first:stop], start=batch.start + first * step)

    def look_for_retired(self, batch: Batch, now: int, still_scraped: Callable[[], list[str]]) -> None:
        """Find series whose target was retired.

        This may query Prometheus, so call it before taking any lock.
        """
        if batch.start + batch.values.shape[1] * self.kpi.step > now:
            with suppress(SourceError):
                self.endings.inquire(batch, still_scraped)

    def admit(self, batch: Batch, flagged: Collection[str] = ()) -> Batch:
        """Track new series up to `max_series`, and return the batch without the untracked ones."""
        self._detach()
        present, slots = ~np.isnan(batch.values), self.slots
        reporting = np.count_nonzero(present, axis=1) > 0
        arriving, leaving = slots.choose(list(compress(batch.keys, reporting.tolist())), batch.start, flagged)
        self._dismiss(leaving)
        if arriving:
            times = batch.start + self.kpi.step * present.argmax(axis=1)
            self._enlist(arriving, dict(zip(batch.keys, times.tolist(), strict=True)), batch.start)
        placed = np.array([key in slots.row_of for key in batch.keys], bool)
        if self.replay_until is None:
            self.dropped = int(np.count_nonzero(~placed & present[:, -1]))
        return Batch(list(compress(batch.keys, placed.tolist())), batch.values[placed], start=batch.start)

    def score(self, batch: Batch, judge: bool = True) -> Detections:
        """Advance the engine. Without `judge`, the points only update its baselines and are not scored."""
        self._follow_inputs()
        slots, length = self.slots, batch.values.shape[1]
        block = np.full((len(slots.keys), length), np.nan, np.float32)
        block[[slots.row_of[key] for key in batch.keys]] = batch.values
        raw = block.copy()
        self.endings.blank(batch.start, block)
        for key, sibling in self._newcomers.pair(batch.start, block):
            self._engine.start_from(key, sibling)
        slots.note_points(batch.start, raw, block)
        detections = self._engine.advance(batch.start, block, score=judge)
        self.next_time = batch.start + length * self.kpi.step
        return detections

    def accept(self, detections: Detections, watched_until: float = math.inf) -> None:
        """Record these scores as the newest.

        A flag that rose after `watched_until` is included in the next observation, even if it has fallen
        again.
        """
        slots = self.slots
        slots.note_scores(detections)
        self.fleets = self._describe_fleets(detections.fleet)
        self.newest = detections.start + (detections.flag.shape[1] - 1) * self.kpi.step
        rose = np.flatnonzero(slots.rows["raised_at"] >= max(watched_until + 1, detections.start))
        self._unreported.update(slots.keys[row] for row in rose.tolist())

    def observation(self, flagged: Collection[str]) -> Observation | None:
        """The newest step, or None before the first. `flagged` are the series whose flag is up now."""
        if (time := self.newest) is None:
            return None
        self._follow_inputs()
        slots, unreported, self._unreported = self.slots, self._unreported, set()
        rows = slots.rows
        lowered = [
            key
            for key in {*flagged, *unreported}
            if key in slots.row_of and not rows["flag"][slots.row_of[key]]
        ]
        gone = {key for key in lowered if self._is_gone(key, time)}

        def still_matters(key: str) -> bool:
            row = rows[slots.row_of[key]]
            vanished = row["last"] <= row["flagged_at"] and key not in gone
            return bool(vanished or time - row["flagged_at"] <= short_catch_up(self.kpi.step))

        return Observation(
            time,
            slots.table(time),
            self.fleets,
            self.marks,
            rows["flagged_at"].copy(),
            rows["cleared_at"].copy(),
            missed=list(filter(still_matters, unreported.intersection(lowered))),
            gone=gone,
        )

    def dismiss_overdue(self, batch: Batch, flagged: Collection[str]) -> None:
        """Forget series that have been silent for too long, unless the whole KPI is silent.

        In that case the series will probably come back, and no new ones are using up memory.
        """
        if not np.isnan(batch.values[:, -1]).all():
            self.reported_at = batch.start + (batch.values.shape[1] - 1) * self.kpi.step
            kept = {*flagged, *self._unreported} if self._unreported else flagged
            self._dismiss(self.slots.overdue(self.reported_at, kept))

    def snapshot_is_due(self) -> bool:
        wait = max(HOUR // 2, _SNAPSHOT_STEPS * self.kpi.step)
        return (self._engine.next_time or 0) - (self._saved_at or 0) >= wait

    def snapshot(self) -> Snapshot | None:
        """A new snapshot, or None if the engine has not advanced since the last attempt.

        A failed attempt counts too, so that a full disk is not retried constantly.
        """
        if self._engine.next_time == self._saved_at:
            return None
        self._detach()
        self._saved_at, self._saving = self._engine.next_time, Snapshot(self._arrays())
        return self._saving

    def relabelled(self) -> list[str]:
        """The series whose anomaly labels have changed since their baselines were built."""
        old, new, slots = self._remembered or {}, self._labelled, self.slots
        changed = [
            key for key in old.keys() | new.keys() if old.get(key) != new.get(key) and key in slots.row_of
        ]
        return [key for key in changed if not slots.lives_on_inheritance(key)]

    def alone(self, keys: list[str]) -> Engine:
        """An engine for replaying some series apart from the others."""
        settings = self.kpi.settings()
        past = Engine(replace(settings, fleet=replace(settings.fleet, enabled=False)), load_starter())
        past.add(keys)
        past.mark(self.marks)
        return past

    def replay_alone(self, past: Engine) -> int | None:
        """Advance `past` to this engine's time, and return that time. This is safe on any thread."""
        if end := self._engine.next_time:
            for slab in self.state.history.slabs(past.keys, past.next_time, end - self.kpi.step, _CELLS):
                past.advance(slab.start, slab.values, score=False)
        return end

    def swap_in(self, past: Engine, end: int | None, marks: Sequence[Span]) -> bool:
        """Adopt the state of the replayed series.

        Returns False if this engine advanced after `replay_alone`.
        """
        if end != self._engine.next_time:
            return False
        self._detach()
        past.remove([key for key in past.keys if key not in self.slots.row_of])
        self._engine.replace(past)
        self._remember(past.keys, marks)
        return True

    def gap_is_usual(self, time: int) -> bool:
        """Whether the KPI was often empty around this time on two of the last seven days."""
        keys = [self.slots.keys[row] for row in np.argsort(-self.slots.rows["last"])[:20]]
        step, days = self.kpi.step, 0
        reach = max(step, HOUR // 2 // step * step)
        born = min((self.slots.first(key) for key in keys), default=time)
        for then in range(time - DAY, max(born + reach, time - 8 * DAY), -DAY):
            slab = self.state.history.read(keys, then - reach, then + reach)
            days += bool(
                slab.known.any() and np.isfinite(slab.values[:, slab.known]).any(axis=0).mean() <= 0.75
            )
        return days >= 2

    def _is_gone(self, key: str, time: int) -> bool:
        """Whether a series is absent because it often is, or because it was retired or replaced."""
        row = self.slots.row_of[key]
        return self.slots.rows["last"][row] < time and (
            not self.slots.is_steady(row)
            or self.endings.explain_flag(row, time)
            or self._newcomers.replaced(key, time)
        )

    def _last_points(self, batch: Batch) -> dict[str, int]:
        if not self.endings.seconds or batch.values.shape[1] <= 1:
            return {}
        if self.replay_until is None:
            return last_points(batch, self.kpi.step)
        return {key: each.last for key, each in self.state.history.series().items()}

    def _enlist(self, keys: list[str], arrival: dict[str, int], time: int) -> None:
        """Add series to the engine. A series that returns has its stored points replayed first."""
        stored = {} if self.provisional or self._engine.next_time is None else self.state.history.series()
        first = {key: min(arrival[key], stored[key].first) if key in stored else arrival[key] for key in keys}
        passed = self._engine.next_time or 0
        if new := [key for key in keys if first[key] >= passed]:
            self._engine.add(new, self._groups(new))
        if returning := [key for key in keys if first[key] < passed]:
            self.replay_alone(past := self.alone(returning))
            self._engine.adopt(past, self._groups(returning))
            self._remember(returning, self.marks)
        self.slots.arrange(self._engine.keys, {key: (first[key], arrival[key]) for key in keys})
        self._newcomers.welcome(new, time, self._now)

    def _dismiss(self, keys: list[str]) -> None:
        if keys:
            self._engine.remove(keys)
            self.slots.arrange(self._engine.keys, {})

    def _follow_inputs(self) -> None:
        old, new = self._followed, self._feed.scoring_inputs(self.kpi.name, self.state, self.slots.keys)
        if old is None or old.classifier_of is not new.classifier_of:
            self._engine.use(new.classifier_of)
        repeated = _after_maintenance(self.dismissals, new.marks)
        if old is None or (old is not new and old.marks != new.marks) or repeated != self._repeated:
            self._engine.mark([*new.marks, *repeated])
            self._repeated = repeated
            self.marks, self._labelled = new.marks, _anomalies(new.marks)
        if self._remembered is None:
            self._remembered = self._labelled
        self._followed = new

    def _remember(self, keys: list[str], marks: Sequence[Span]) -> None:
        others = {key: each for key, each in (self._remembered or {}).items() if key not in keys}
        self._remembered = others | {key: each for key, each in _anomalies(marks).items() if key in keys}

    def _detach(self) -> None:
        if self._saving:
            self._saving.detach()
            self._saving = None

    def _arrays(self) -> Arrays:
        """The snapshot's arrays.

        They include the newest scores, which a restart serves until the next step.
        """
        outline = {
            "shape": self._shape(),
            "newest": self.newest,
            "dropped": self.dropped,
            "anomalies": self._remembered,
            "fleets": [vars(fleet) for fleet in self.fleets],
        }
        return self._engine.snapshot() | {"scorer": json_array(outline), "slots": self.slots.snapshot()}

    def _shape(self) -> list[object]:
        return [_LAYOUT, *sorted(self.kpi.fleet.group_by)]

    def _describe_fleets(self, fleet: FleetDetections | None) -> list[FleetStatus]:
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
                known=not np.isnan(fleet.surprise[group, -1]),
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


def _after_maintenance(dismissals: Sequence[Span], marks: Sequence[Span]) -> list[Span]:
    """The dismissals that a `maintenance` verdict caused.

    A replay sees such a label from its start, and treats it as a planned window. Without these dismissals,
    the replay would raise the anomaly again where the label ends.
    """
    windows = [span for span in marks if span.kind == "maintenance"] if dismissals else ()
    return [
        each
        for each in dismissals
        if any(
            span.start <= each.end and each.start <= span.end and all(map(span.covers, each.keys or ()))
            for span in windows
        )
    ]


def _anomalies(marks: Sequence[Span]) -> _Anomalies:
    found: _Anomalies = {}
    for span in sorted(marks, key=lambda span: (span.start, span.end)):
        if span.kind == "anomaly" and span.keys and len(span.keys) == 1:
            found.setdefault(min(span.keys), []).append([span.start, span.end])
    return found
