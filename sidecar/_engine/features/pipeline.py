"""Turns points into rows of features: the expected value, residuals and detectors, scales, context."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidecar._detectors import DETECTORS
from sidecar._detectors.base import Block
from sidecar._domain.settings import HOUR, Settings
from sidecar._engine.calendar import Calendar
from sidecar._engine.features import (
    context,
    expectation,
    extent,
    hourly_noise,
    rarity,
    residuals,
    ring,
    scales,
    seasonal,
    stalls,
)
from sidecar._engine.features.fleet import FLEET_FEATURES
from sidecar._engine.features.published import PublishedDetectors
from sidecar._engine.features.records import Records, names_of, write_rows
from sidecar._engine.marks import FAULT, HOLIDAY, MAINTENANCE, U8, Marks
from sidecar._engine.model.classifier import Inputs
from sidecar._kernels.compiled import F32, F64, I64, Mask

State = dict[str, NDArray[Any]]

# The detectors whose outputs are features, each with its configurations. The other families of
# Opprentice's table added nothing to the starter model's accuracy, and are not run for `auto`.
DEFAULT_CONFIGURATIONS: dict[str, list[tuple[Any, ...]]] = {
    "diff": [("day",)],
    "tsd": [(1,)],
    "historical_mad": [(1,)],
    "wavelet": [(3, "mid")],
}
_LEAST_DEVIATIONS = 1e-3  # the least scale of a detector whose output is a number of deviations
_WARM_POINTS = 60
RESOURCE = "resource"  # the feature that is 1 if the KPI's role is `resource`, and 0 if it is `service`


class _Stages(NamedTuple):
    """Each kernel's output for each point."""

    baseline: Records
    moved: Records
    own: Records
    rare: Records
    stalled: Records
    at_hour: Records
    around: Records
    placed: Records


_DECLARED = (
    *(seasonal.BASELINE, expectation.EXPECTATION, residuals.RESIDUALS, rarity.RARITY),
    *(stalls.STALLS, hourly_noise.AT_HOUR, context.CONTEXT, extent.EXTENT),
)


@dataclass(frozen=True)
class Rows:
    """Features of N points, series by series, with gaps left out."""

    names: tuple[str, ...]
    columns: F32  # [features, N]
    at: I64  # [N] each point's column among the values
    expected: F64  # [N]
    band: F64  # [2, N] the width of the usual band above and below `expected`
    warm: Mask  # [N] whether there was enough history to score


@dataclass(frozen=True)
class Extract:
    offsets: I64  # [S + 1] each series' first row
    rows: dict[Inputs, Rows]


class Pipeline:
    """Computes features. It keeps no per-series state: that is in a State, with the series as first axis."""

    def __init__(self, settings: Settings, extra: Inputs = "features") -> None:
        step = settings.step
        self._settings = settings
        self._extra = extra
        self._default = [
            kind(step, DEFAULT_CONFIGURATIONS[kind.family])
            for kind in DETECTORS
            if kind.family in DEFAULT_CONFIGURATIONS
        ]
        self._published = PublishedDetectors(step, extra)
        self._detectors = {f"default.{d.family}": d for d in self._default}
        self._vector_days = max(d.days for d in self._detectors.values())
        self.days = max(ring.DAYS, self._vector_days, self._published.days)
        self.hours_back = seasonal.hours_kept(self.days, settings.adapt_after)
        self._window_hours = seasonal.window_hours(settings.adapt_after)

        own, at_hour = names_of(residuals.RESIDUALS), names_of(hourly_noise.AT_HOUR)
        sources = [*own, *at_hour, *(name for d in self._default for name in d.names)]
        unitless = (name for d in self._default if not d.in_series_unit for name in d.names)
        self._banded = np.array([sources.index("seasonal"), sources.index("at_hour")])
        self._periods = (
            scales.period_length(step),
            scales.patience(step, settings.adapt_after),
            sources.index("step"),
        )
        least = (
            dict.fromkeys(unitless, _LEAST_DEVIATIONS)
            | residuals.UNITLESS
            | dict(zip(at_hour, hourly_noise.LEAST_SCALES, strict=True))
        )
        self._least = np.array([least.get(name, 0) for name in sources], np.float32)
        scaled = [f"{source}.{scale}" for source in sources for scale in scales.NAMES]
        self._unsigned = np.repeat(np.isin(sources, residuals.UNSIGNED), len(scales.NAMES))
        self._reads = np.array([scaled.index(name) for name in context.READS])
        self._needed = np.isin(range(len(sources)), self._reads // len(scales.NAMES))
        unscaled = (
            name
            for each in (context.CONTEXT, rarity.RARITY, stalls.STALLS, extent.EXTENT)
            for name in names_of(each)
        )
        self.names = (*scaled, *unscaled, RESOURCE, *FLEET_FEATURES)
        self.published_names = self._published.names

    def new_state(self, count: int) -> State:
        state = ring.new_state(count, self._settings.step, self._vector_days)
        state |= seasonal.new_state(count, self._settings.adapt_after)
        state |= scales.new_state(count, len(self._least))
        for stage in (expectation, residuals, rarity, stalls, hourly_noise, context, extent):
            state |= stage.new_state(count)
        for name, detector in self._detectors.items():
            state |= {f"{name}.{part}": array for part, array in enumerate(detector.new_state(count))}
        return state | self._published.new_state(count)

    def run(
        self, state: State, values: F32, dates: Calendar, marks: Marks, fleet: F32 | None, wanted: bool = True
    ) -> Extract:
        """Advance `state` over `values` ([S, T]), and give rows if `wanted`. `fleet` is [features, S, T]."""
        offsets, at, packed, recent = residuals.pack(values, state["recent"], state["seen"])
        counts = offsets[1:] - offsets[:-1]
        count, series = len(at), np.arange(len(values)).repeat(counts)
        earlier = np.empty((self._vector_days, count), np.float32)
        block = Block(offsets, packed, recent, state["seen"], dates.times[at], dates.day_seconds[at], earlier)
        found = _Stages(*(np.zeros(count, each) for each in _DECLARED))
        columns = np.empty((len(self.names), count), np.float32)

        self._predict(state, block, at, dates, marks, found.baseline)
        band = self._measure(state, block, marks.points[marks.row[series], at], found, columns, wanted)
        severities = self._published.run(state, block, at, dates, marks)
        numbers = np.arange(1, count + 1) + (block.seen - offsets[:-1])[series]
        state["seen"] += counts
        if not wanted:
            return Extract(offsets, {})

        self._complete(columns, found)
        columns[-len(FLEET_FEATURES) :] = 0 if fleet is None else fleet[:, series, at]
        age = block.times - state["context"]["born"][series] + self._settings.step
        shown = (
            at,
            *_as_shown(found, band),
            (age >= HOUR) | (numbers >= _WARM_POINTS),
        )
        rows: dict[Inputs, Rows] = {"features": Rows(self.names, columns, *shown)}
        if self.published_names:
            rows[self._extra] = Rows(self.published_names, severities, *shown)
        return Extract(offsets, rows)

    def _predict(
        self, state: State, block: Block, at: I64, dates: Calendar, marks: Marks, out: Records
    ) -> None:
        step, window = self._settings.step, self._window_hours
        earlier, marked = np.empty(len(at), ring.EARLIER), (marks.hours, marks.row, marks.first_hour)
        memory = state["ring.coarse"], state["ring.fine"], state["ring.frames"], state["ring.open"]
        grid = int(dates.times[0]) // step, step, dates.lags, dates.changing
        points = state["ring.memo"], block.offsets, at, block.values
        ring.advance(*memory, *points, *grid, *marked, block.earlier, earlier)
        given = block.offsets, at, block.times, block.values, step, window, dates.lags, dates.weekdays
        seasonal.advance(state["hourly"], state["seasonal"], *given, *marked, earlier, out)

    def _detect(self, state: State, block: Block, out: F32) -> None:
        row = 0
        for detector in self._default:
            memory: list[NDArray[Any]] = []
            while (name := f"default.{detector.family}.{len(memory)}") in state:
                memory.append(state[name])
            detector.run(block, tuple(memory), out[row : row + len(detector.configurations)])
            row += len(detector.configurations)

    def _measure(
        self, state: State, block: Block, marks: U8, found: _Stages, columns: F32, wanted: bool
    ) -> F64:
        """Fill `found` and the scaled columns, and give the band."""
        baseline, moved, own, rare, stalled, at_hour, around, placed = found
        step, seen, offsets, times = self._settings.step, block.seen, block.offsets, block.times
        points, count = (offsets, times, block.values, step), len(times)
        maintenance, holiday, labelled = (marks & bit > 0 for bit in (MAINTENANCE, HOLIDAY, FAULT))
        scheduled = maintenance | holiday
        ignored, floor, reach = scheduled | labelled, np.empty(count), np.empty((2, count))

        expectation.advance(state["expectation"], *points, holiday, baseline, moved)
        windows = state["ranked"], state["offs"], state["trails"], state["sums"]
        residuals.advance(*windows, seen, offsets, block.recent, baseline, moved, maintenance, floor, own)
        events = state["rarity.memo"], state["rarity.events"], state["rarity.labelled"]
        rarity.advance(*events, offsets, times, own, floor, labelled, ignored, rare)
        stalls.advance(state["stalls"], *points, float(self._settings.adapt_after), own, scheduled, stalled)
        hours = state["hourly_noise"], seen, offsets, times, step
        hourly_noise.advance(*hours, own, floor, ignored, at_hour, reach)

        sources, bands = np.empty((len(self._least), count), np.float32), np.empty((2, 2, count))
        self._detect(state, block, write_rows(sources, own, at_hour))
        tallies = state["tallies"], state["past"], state["scales"], state["periods"]
        sizes = self._needed | wanted, self._least, floor, ignored
        scales.advance(
            *tallies, offsets, times, sources, *sizes, *self._periods, self._banded, columns, bands
        )
        band = np.maximum(np.fmin(bands[0], np.maximum(bands[1], 1) * reach), floor)

        known = own, baseline, moved, stalled
        context.advance(state["context"], seen, *points, *known, floor, columns[self._reads], around)
        ranges = state["extent"], state["extent.hours"]
        extent.advance(*ranges, offsets, times, block.values, own, floor, ignored, placed)
        return band

    def _complete(self, columns: F32, found: _Stages) -> None:
        """Fill in the columns that are derived from the others, and that no state depends on."""
        scaled = columns[: len(self._least) * len(scales.NAMES)]
        context.orient(scaled, self._unsigned, found.around["side"].copy())
        rest = write_rows(columns[len(scaled) :], found.around, found.rare, found.stalled, found.placed)
        rest[0] = self._settings.role == "resource"


def _as_shown(found: _Stages, band: F64) -> tuple[F64, F64]:
    """An expected value and a band that agree with the rules that flag.

    The band stops short of a creep or an overdue job. A frozen value has none.
    """
    shift = found.stalled["raw.overdue"] - found.moved["creep"]
    np.minimum(band, np.abs(shift) / 2, out=band, where=shift != 0)
    band[:, found.stalled["frozen"] > 0] = np.nan
    return found.moved["expected"] + shift, band
