"""Finds the points around past events, and keeps them in the archive so that training can use them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sidecar._backtest.fetching import fetch_tracks, fleet_of, side_by_side
from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Span, Track
from sidecar._learning.locate import search_window, shortlist
from sidecar._retraining.archiving import AFTER, BEFORE, MOST_SERIES
from sidecar._sources.base import Source, SourceError
from sidecar._state.archive import Excerpt
from sidecar._state.blocks import Blocks
from sidecar._state.folder import StateFolder
from sidecar._state.formats import Patch
from sidecar._state.rows import IN_ORDER, KNOWN

_SCREEN_CONTEXT = DAY + 2 * HOUR  # what `shortlist` compares an event with
_LONGEST_SCREENED = DAY


@dataclass(frozen=True)
class Event:
    """A past span of one KPI. `choose` picks the keys of the series that it may be about."""

    span: Span
    choose: Callable[[list[str]], list[str]]


@dataclass(frozen=True)
class Found:
    event: Event
    reporting: list[str]  # all the KPI's series that have a point in the span
    tracks: list[Track]  # the likeliest of the chosen series, with the weeks before the span


class PastPoints:
    """Reads one KPI from the state folder and from Prometheus. `faults` collects the queries that failed."""

    def __init__(
        self, config: Config, kpi: KpiConfig, source: Source, faults: list[SidecarError], now: int
    ) -> None:
        self.kpi, self._source, self._faults, self._now = kpi, source, faults, now
        self.state = StateFolder.attach(config.state_dir).kpi(kpi, config.prometheus)
        self._stored_keys = self.state.known_keys()
        self._history = self.state.history.start, self.state.history.end
        self._failed = False

    def find(self, events: Sequence[Event]) -> Iterator[list[Found]]:
        """In batches of events that lie near each other, so that the weeks that they share are read once."""
        batch: list[Event] = []
        for event in sorted(events, key=lambda each: each.span.start):
            if batch and event.span.start > batch[0].span.start + BEFORE:
                yield self._find(batch)
                batch = []
            batch.append(event)
        if batch:
            yield self._find(batch)

    def keep(self, wanted: Sequence[tuple[Span, Track]]) -> None:
        """Archive each track for its span, unless the service can do so from its own history."""
        step, (oldest, _), excerpts = self.kpi.step, self._history, []
        for span, track in wanted:
            part = track.between(span.start - BEFORE, span.end + AFTER)
            if oldest is None or part.start < oldest:
                place = self.state.identity, step, track.key, fleet_of(self.kpi, track.key)
                excerpts.append(Excerpt(*place, part.start, part.end, span.start, span.end))
        if not excerpts:
            return
        tracks = list({track.key: track for _, track in wanted}.values())
        start, end = min(each.start for each in tracks), max(each.end for each in tracks)
        points = side_by_side(tracks, start, end)
        rows = np.vstack([points, np.full((1, points.shape[1]), IN_ORDER, np.float32)])
        with TemporaryDirectory() as scratch:
            blocks = Blocks(Path(scratch), step, repairs=False)
            blocks.merge([Patch(start, [*(each.key for each in tracks), KNOWN], rows)])
            self.state.archive.keep(excerpts, blocks)

    def _find(self, events: list[Event]) -> list[Found]:
        screened = [self._screen(event) for event in events]
        spans = [event.span for event, (_, chosen) in zip(events, screened, strict=True) if chosen]
        tracks = {}
        if spans:
            keys = {key for _, chosen in screened for key in chosen}
            tracks = self._read(spans[0].start - BEFORE, max(each.end for each in spans) + AFTER, keys)
        return [
            Found(event, reporting, [tracks[key] for key in chosen if key in tracks])
            for event, (reporting, chosen) in zip(events, screened, strict=True)
        ]

    def _screen(self, event: Event) -> tuple[list[str], list[str]]:
        """The series that reported during the event, and the likeliest of those that it may be about.

        One that had just stopped counts too, because its absence may be the event.
        """
        span, step = event.span, self.kpi.step
        start, end = search_window(span, step)
        end = min(end, start + _LONGEST_SCREENED)
        reporting = sorted(self._read(start - 2 * step, end))
        chosen = event.choose(reporting)
        if len(chosen) > MOST_SERIES and (
            tracks := list(self._read(start - _SCREEN_CONTEXT, end, set(chosen)).values())
        ):
            first, last = min(each.start for each in tracks), max(each.end for each in tracks)
            rows = shortlist(side_by_side(tracks, first, last), first, step, span, MOST_SERIES)
            chosen = [tracks[row].key for row in rows]
        return reporting, chosen[:MOST_SERIES]

    def _read(self, start: int, end: int, keys: set[str] | None = None) -> dict[str, Track]:
        """The series that have a point from `start` to `end`. Stored points win over those of Prometheus."""
        step, (oldest, newest) = self.kpi.step, self._history
        start, end = (
            -(-max(start, 0) // step) * step,
            min(end, int(self._now - self.kpi.delay)) // step * step,
        )
        if end < start:
            return {}
        is_stored = oldest is not None and newest is not None and oldest <= start and end <= newest
        fetched = [] if is_stored else self._fetch(start, end, keys)
        rows = {track.key: side_by_side([track], start, end)[0] for track in fetched}
        stored = [key for key in self._stored_keys if keys is None or key in keys]
        for blocks in (self.state.archive.blocks(self.state.identity, step), self.state.history.blocks):
            for key, row in zip(stored, blocks.read(stored, start, end), strict=True):
                if (present := np.isfinite(row)).any():
                    rows[key] = np.where(present, row, rows.get(key, row))
        firsts = {key: int(np.isfinite(row).argmax()) for key, row in rows.items()}
        return {
            key: Track(key, start + first * step, step, rows[key][first:]) for key, first in firsts.items()
        }

    def _fetch(self, start: int, end: int, keys: set[str] | None) -> list[Track]:
        """A query that has failed is not tried again, and no query is once the server itself has failed."""
        if self._failed or any(isinstance(each, SourceError) and each.retryable for each in self._faults):
            return []
        try:
            return fetch_tracks(
                self._source, self.kpi, start, end, wanted=lambda key: keys is None or key in keys
            )
        except SidecarError as error:
            self._failed = True
            self._faults.append(error)
            return []
