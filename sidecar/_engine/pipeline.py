"""Turns points into rows of features: baseline, residuals and detectors, scales, context."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, Mask
from sidecar._detectors import DETECTORS
from sidecar._detectors.base import Block, Detector
from sidecar._detectors.muninn import Muninn
from sidecar._engine import context, residuals, scales, seasonal
from sidecar._engine.calendar import Calendar
from sidecar._engine.classifier import Inputs
from sidecar._engine.fleet import FLEET_FEATURES
from sidecar._engine.marks import MAINTENANCE, Marks
from sidecar._engine.records import Records, as_rows, from_rows, names_of
from sidecar._settings import HOUR, Settings

State = dict[str, NDArray[Any]]

# The configurations that feed the scale-free features. A family that is not listed runs its first.
DEFAULT_CONFIGURATIONS: dict[str, list[tuple[Any, ...]]] = {
    "diff": [("day",)],
    "simple_ma": [(30,)],
    "ewma": [(0.3,)],
    "wavelet": [(3, "mid"), (3, "high")],
}
_WARM_POINTS = 60


@dataclass(frozen=True)
class Rows:
    """Features of N points, series by series, with gaps left out."""

    names: tuple[str, ...]
    columns: F32  # [features, N]
    at: I64  # [N] each point's column among the values
    expected: F64  # [N]
    band: F64  # [2, N] the usual reach above and below `expected`
    warm: Mask  # [N] whether there was enough history to score


@dataclass(frozen=True)
class Extract:
    offsets: I64  # [S + 1] each series' first row
    rows: dict[Inputs, Rows]


class Pipeline:
    """Holds no series' memory: that is a State, whose arrays all have the series as first axis."""

    def __init__(
        self, settings: Settings, extra: Inputs = "features", every_configuration: bool = False
    ) -> None:
        step = settings.step
        self._settings = settings
        self._extra = extra
        self._default = [
            kind(
                step, None if every_configuration else DEFAULT_CONFIGURATIONS.get(kind.family, kind.grid[:1])
            )
            for kind in DETECTORS
        ]
        self._published: list[Detector] = []
        if extra != "features":
            self._published = [Muninn(step)] if extra == "muninn" else [kind(step) for kind in DETECTORS]
        self._detectors = {f"default.{d.family}": d for d in self._default}
        self._detectors |= {f"published.{d.family}": d for d in self._published}
        self._vector_days = max(d.days for d in self._detectors.values())
        self.days = max(seasonal.DAYS, self._vector_days)
        self.hours_back = seasonal.hours_kept(self.days, settings.adapt_after)

        sources = [*names_of(residuals.RESIDUALS), *(name for d in self._default for name in d.names)]
        unitless = {*residuals.UNITLESS, *(n for d in self._default if not d.in_series_unit for n in d.names)}
        self._unitless = np.array([name in unitless for name in sources])
        scaled = [f"{source}.{scale}" for source in sources for scale in scales.NAMES]
        self._unsigned = [row for row, name in enumerate(scaled) if name.startswith(("jitter", "ma_of_diff"))]
        self._reads = np.array([scaled.index(name) for name in names_of(context.READS)])
        self.names = (*scaled, *names_of(context.CONTEXT), *FLEET_FEATURES)
        self.published_names = tuple(name for d in self._published for name in d.names)

    def new_state(self, count: int) -> State:
        state = seasonal.new_state(count, self._settings.step, self.days, self._settings.adapt_after)
        state |= (
            residuals.new_state(count)
            | scales.new_state(count, len(self._unitless))
            | context.new_state(count)
        )
        for name, detector in self._detectors.items():
            state |= {f"{name}.{part}": array for part, array in enumerate(detector.new_state(count))}
        return state

    def run(self, state: State, values: F32, dates: Calendar, marks: Marks, fleet: F32 | None) -> Extract:
        """Advance `state` over `values` ([S, T]). `fleet` is [FLEET_FEATURES, S, T]."""
        offsets, at, packed, recent = residuals.pack(values, state["recent"], state["seen"])
        count, series = len(at), np.repeat(np.arange(len(values)), np.diff(offsets))
        earlier = np.empty((self._vector_days, count), np.float32)
        block = Block(offsets, packed, recent, state["seen"], dates.times[at], dates.day_seconds[at], earlier)
        baseline = self._baseline(state, block, at, dates, marks)

        sources = np.empty((len(self._unitless), count), np.float32)
        expected, floor, own = np.empty(count), np.empty(count), np.empty(count, residuals.RESIDUALS)
        residuals.advance(
            state["ranked"], state["trails"], block.seen, offsets, recent, baseline, expected, floor, own
        )
        sources[: len(own.dtype)] = as_rows(own)
        self._detect("default", self._default, state, block, sources[len(own.dtype) :])
        ignored = marks.points[marks.row[series], at] & MAINTENANCE > 0
        columns, band = self._scale_free(state, block, sources, own, baseline, floor, ignored)
        columns[-len(FLEET_FEATURES) :] = 0 if fleet is None else fleet[:, series, at]

        age = block.times - state["context"]["born"][series] + self._settings.step
        warm = (age >= HOUR) | (np.arange(1, count + 1) + (block.seen - offsets[:-1])[series] >= _WARM_POINTS)
        rows: dict[Inputs, Rows] = {"features": Rows(self.names, columns, at, expected, band, warm)}
        if self._published:
            outputs = np.empty((len(self.published_names), count), np.float32)
            self._detect("published", self._published, state, block, outputs)
            severities = np.nan_to_num(np.abs(outputs, out=outputs), copy=False)
            rows[self._extra] = Rows(self.published_names, severities, at, expected, band, warm)
        state["seen"] += np.diff(offsets)
        return Extract(offsets, rows)

    def _baseline(self, state: State, block: Block, at: I64, dates: Calendar, marks: Marks) -> Records:
        step, window = self._settings.step, seasonal.window_hours(self._settings.adapt_after)
        baseline = np.empty(len(at), seasonal.BASELINE)
        given = state["ring"], state["hourly"], state["seasonal"], block.offsets, at, block.values
        first, marked = int(dates.times[0]) // step, (marks.hours, marks.row, marks.first_hour)
        days = dates.lags, dates.changing
        seasonal.advance(*(*given, first, step, window, *days, *marked), block.earlier, baseline)
        return baseline

    def _detect(self, path: str, detectors: list[Detector], state: State, block: Block, out: F32) -> None:
        row = 0
        for detector in detectors:
            memory: list[NDArray[Any]] = []
            while (name := f"{path}.{detector.family}.{len(memory)}") in state:
                memory.append(state[name])
            detector.run(block, tuple(memory), out[row : row + len(detector.configurations)])
            row += len(detector.configurations)

    def _scale_free(
        self,
        state: State,
        block: Block,
        sources: F32,
        own: Records,
        baseline: Records,
        floor: F64,
        ignored: Mask,
    ) -> tuple[F32, F64]:
        step, count = self._settings.step, len(floor)
        columns, band = np.empty((len(self.names), count), np.float32), np.empty((2, count))
        scaled, surroundings = np.split(columns, [len(sources) * len(scales.NAMES)])
        given = state["tallies"], state["scales"], state["spells"], block.offsets, block.times, sources
        spell, banded = scales.spell_length(step), names_of(own.dtype).index("seasonal")
        scales.advance(*given, self._unitless, floor, ignored, spell, banded, scaled, band)
        series = state["context"], block.seen, block.offsets, block.times, step, block.values
        around = np.empty(count, context.CONTEXT)
        context.advance(*series, own, baseline, floor, from_rows(context.READS, scaled[self._reads]), around)
        surroundings[: len(around.dtype)] = as_rows(around)
        context.orient(scaled, around["side"].copy())
        scaled[self._unsigned] = np.abs(scaled[self._unsigned])
        return columns, band
