"""Finds the steps that cannot be trusted because Prometheus scraped nothing for a while.

Around a restart of Prometheus, `rate()` sinks as its window empties and climbs as it fills again, and a
gauge repeats its last sample. Judged like any other points, these would page for every KPI at once.
"""

import heapq
import json
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sidecar._config import KpiConfig
from sidecar._config.kpi import QUERY_TOKEN
from sidecar._config.values import parse_duration
from sidecar._domain.runs import runs
from sidecar._formatting.units import format_duration
from sidecar._kernels.compiled import F32, I64, Mask
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._sources.series import rank, series_labels

log = logging.getLogger(__name__)

SCRAPE_AGE = "time() - max(timestamp(up))"
TARGETS = "count by (instance) (up)"
# With this many targets scraped once a minute, nearly every `_SHORTEST_GAP` contains a scrape.
_SAMPLED_TARGETS = 64

_STEP = 5  # this and the constants below are in seconds
_WATCHED = 1800
_SHORTEST_GAP, _UNKNOWN_INTERVAL = 15, 120
_LOOKBACK = 300  # how long Prometheus repeats a sample
_LONGEST_RANGE = 900  # a gap hardly distorts a longer range
_RULE_RANGE = 300  # assumed for a recording rule, whose real range is not visible
_MARGIN = 30  # a KPI's targets may be scraped this much sooner or later than the others
_PATIENCE, _FIRST_RETRY, _LAST_RETRY = 10.0, 15.0, 3600.0


@dataclass(frozen=True)
class Gap:
    start: float  # the last scrape before the gap, or minus infinity
    end: float  # the first scrape after the gap, or infinity


def find_gaps(start: int, ages: F32) -> list[Gap]:
    """Find the gaps, given the age of the newest scrape at every `_STEP` from `start`.

    An age of NaN means that the newest scrape is too old to see. The usual interval is taken to be the third
    longest wait between scrapes, so that an uneven but regular pattern is not reported as a run of gaps.
    """
    seen = np.flatnonzero(~np.isnan(ages))
    if not len(seen):
        return []
    waits = np.sort(ages[:-1][ages[1:] < ages[:-1] + _STEP / 2])
    usual = waits[-3] if len(waits) >= 3 else _UNKNOWN_INTERVAL
    late = ~(ages <= max(_SHORTEST_GAP, 1.1 * usual + _STEP))
    late[: seen[0]] = False
    return [
        Gap(
            start + _STEP * first - float(np.fmax(ages[first], 0)),
            start + _STEP * stop - float(ages[stop]) if stop < len(ages) else math.inf,
        )
        for first, stop in np.transpose(runs(late)).tolist()
    ]


def distorted(gaps: list[Gap], query: str, times: I64, empty: Mask) -> Mask:
    """The steps at which a gap lies at either edge of a range in `query`, or explains an empty result."""
    found = np.zeros(len(times), bool)
    for gap in gaps:
        ranges = _distinct_ranges(query)
        end = gap.end + _MARGIN * bool(ranges)
        within = (gap.start < times) & (times < end)
        found |= within & (times <= gap.start + max([_LOOKBACK, *ranges]) + _MARGIN)
        if math.isfinite(end):  # scrapes that never resume are a real absence
            found |= within & empty
            for length in ranges:
                found |= (max(gap.start + length - _MARGIN, gap.end) <= times) & (times < end + length)
    return found


@lru_cache(maxsize=4096)
def _distinct_ranges(query: str) -> frozenset[float]:
    return frozenset(_ranges(query))


def _ranges(query: str) -> Iterator[float]:
    tokens = QUERY_TOKEN.findall(query)
    for before, token in zip(["", *tokens], tokens, strict=False):
        if before == "[":
            with suppress(ValueError):
                if (length := parse_duration(token.partition(":")[0])) <= _LONGEST_RANGE:
                    yield length
        elif re.fullmatch(r"[A-Za-z_]\w*:[\w:]+", token):
            yield _RULE_RANGE


class _ScrapeAges:
    """Reads the age of the newest scrape from a sample of the targets, because reading all takes seconds.

    A sample can only overstate the age. Where it suggests a gap, all the targets are queried.
    """

    def __init__(self, source: Source, kpi: KpiConfig) -> None:
        self._source, self._kpi = source, kpi
        self._query, self._sampled_at = SCRAPE_AGE, -math.inf

    def read(self, start: int, end: int) -> F32:
        if abs(end - self._sampled_at) >= _WATCHED:
            self._query, self._sampled_at = self._of_a_sample(end), end
        ages = self._ages(self._query, start, end)
        if self._query != SCRAPE_AGE and len(late := np.flatnonzero(~(ages <= _SHORTEST_GAP))):
            first, last = int(late[0]), min(int(late[-1]) + 1, len(ages) - 1)
            exact = self._ages(SCRAPE_AGE, start + first * _STEP, start + last * _STEP)
            if exact[-1] <= _SHORTEST_GAP:  # the sample's targets may have been retired
                self._sampled_at = -math.inf
            ages[first : last + 1] = exact
        return ages

    def _of_a_sample(self, at: int) -> str:
        keys = self._fetch(TARGETS, at, at).keys
        if len(keys) <= _SAMPLED_TARGETS:
            return SCRAPE_AGE
        names = (
            series_labels(key).get("instance", "") for key in heapq.nsmallest(_SAMPLED_TARGETS, keys, rank)
        )
        # With no other escapes, Prometheus looks each name up instead of matching every target.
        pattern = "|".join(re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", name) for name in names)
        return SCRAPE_AGE.replace("(up)", f"(up{{instance=~{json.dumps(pattern, ensure_ascii=False)}}})")

    def _ages(self, query: str, start: int, end: int) -> F32:
        return np.fmin.reduce(self._fetch(query, start, end).values, axis=0, initial=np.nan)

    def _fetch(self, query: str, start: int, end: int) -> Batch:
        asked = self._kpi.model_copy(update={"name": "(scrapes)", "query": query, "step": _STEP})
        return self._source.fetch(asked, start, end)


class _Watch:
    """Half an hour of one tenant's scrapes, shared by the KPIs that have the same delay."""

    def __init__(self, source: Source, kpi: KpiConfig, announce: Callable[[Gap], None]) -> None:
        self._reader, self._announce = _ScrapeAges(source, kpi), announce
        self._lock = threading.Lock()
        self._give_up_at = math.inf  # when other KPIs stop waiting for the running query
        self._end, self._ages = 0, np.zeros(0, np.float32)
        self._gaps: list[Gap] = []
        self._retry_at, self._wait = 0.0, _FIRST_RETRY

    def gaps(self, until: int, scored_before: bool) -> list[Gap]:
        """The gaps in the half hour up to `until`.

        With `scored_before`, a half hour that starts without scrapes is part of a long gap. One KPI runs the
        query and the others wait for its answer, unless it hangs.
        """
        until = until // _STEP * _STEP
        if self._lock.acquire(timeout=min(_PATIENCE, max(0, self._give_up_at - time.monotonic()))):
            try:
                self._give_up_at = time.monotonic() + _PATIENCE
                if not self._end - _WATCHED <= until <= self._end and time.monotonic() >= self._retry_at:
                    self._read(until, scored_before)
            finally:
                self._give_up_at = math.inf
                self._lock.release()
        return self._gaps

    def _read(self, until: int, scored_before: bool) -> None:
        afresh = not 0 < until - self._end < _WATCHED
        try:
            ages = self._reader.read(until - _WATCHED if afresh else self._end + _STEP, until)
        except SourceError as error:
            if self._wait == 4 * _FIRST_RETRY:
                log.warning("gaps in Prometheus's scrapes cannot be found, and may be flagged: %s", error)
            self._retry_at, self._wait = time.monotonic() + self._wait, min(_LAST_RETRY, 2 * self._wait)
            return
        scraped_before = scored_before
        if not afresh:
            scraped_before = not np.isnan(self._ages[: len(ages)]).all()
            ages = np.concatenate([self._ages[len(ages) :], ages])
        if scraped_before and np.isnan(ages[0]):
            ages[0] = np.inf  # a gap that began before the half hour
        self._ages, self._end, self._wait = ages, until, _FIRST_RETRY
        self._gaps = find_gaps(until - _WATCHED, self._ages)
        for gap in self._gaps:
            self._announce(gap)


class ScrapeWatches:
    """Finds gaps for all KPIs. It is thread-safe and never raises: if a query fails, no gap is reported."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._watches: dict[object, _Watch] = {}
        self._announced_until = 0.0

    def recent(self, kpi: KpiConfig, due: int, scored_before: bool) -> list[Gap]:
        return self._watch(kpi, "recent").gaps(due, scored_before)

    def around(self, kpi: KpiConfig, moment: int) -> list[Gap]:
        """The gaps around `moment`, where a KPI stopped at least 15 minutes ago and a long gap may begin."""
        return self._watch(kpi, "past").gaps(moment + _WATCHED // 2, scored_before=False)

    def _watch(self, kpi: KpiConfig, purpose: str) -> _Watch:
        key = purpose, kpi.delay, frozenset(kpi.headers.items())
        if key not in self._watches:
            self._watches.setdefault(key, _Watch(self._source, kpi, self._announce))
        return self._watches[key]

    def _announce(self, gap: Gap) -> None:
        if self._announced_until < gap.end < math.inf:
            self._announced_until = gap.end + _SHORTEST_GAP
            log.info(
                "Prometheus scraped nothing for %s until %s; points that this distorts are not scored",
                format_duration(round(gap.end - gap.start)) if math.isfinite(gap.start) else "a long time",
                time.strftime("%H:%M:%SZ", time.gmtime(gap.end)),
            )
