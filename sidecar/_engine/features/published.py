"""The detectors of the papers' methods, with a memory that is theirs alone.

`opprentice`, `ads` and `muninn` must not change when `auto` does, so nothing here reads `auto`'s state.
In particular, earlier days are kept exactly. `auto` rounds them to save memory, which turns equal values
into slightly different ones. A MAD of zero then becomes a tiny MAD, and the severity grows thousandfold.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._detectors import DETECTORS
from sidecar._detectors.base import Block, Detector
from sidecar._detectors.muninn import Muninn
from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.calendar import Calendar
from sidecar._engine.marks import Marks
from sidecar._engine.model.classifier import Inputs
from sidecar._kernels.compiled import F32, F64, I64, kernel

State = dict[str, NDArray[Any]]

_SPARE = 4 * HOUR  # kept beyond the furthest day, because a clock change can make a day longer


class PublishedDetectors:
    """Opprentice's 133 configurations, Muninn's test, or none if `inputs` is `features`."""

    def __init__(self, step: int, inputs: Inputs) -> None:
        self._step = step
        self._detectors: list[Detector] = []
        if inputs != "features":
            self._detectors = [Muninn(step)] if inputs == "muninn" else [kind(step) for kind in DETECTORS]
        self.names = tuple(name for each in self._detectors for name in each.names)
        self.days = max((each.days for each in self._detectors), default=0)

    def new_state(self, count: int) -> State:
        if not self._detectors:
            return {}
        length = (self.days * DAY + _SPARE) // self._step + 1
        state: State = {
            "published.points": np.full((count, length), np.nan, np.float32),
            "published.last": np.zeros(count, np.int64),
        }
        for detector in self._detectors:
            parts = enumerate(detector.new_state(count))
            state |= {f"published.{detector.family}.{part}": array for part, array in parts}
        return state

    def run(self, state: State, block: Block, at: I64, dates: Calendar, marks: Marks) -> F32:
        """Advance `state`, and give the severities as [names, N]. `block.earlier` is not read."""
        out = np.empty((len(self.names), len(at)), np.float32)
        if not self._detectors:
            return out
        block = replace(block, earlier=np.empty((self.days, len(at)), np.float32))
        stored, last = state["published.points"], state["published.last"]
        new = block.seen, block.offsets, at, block.times, block.values, self._step, dates.lags
        _look_back(stored, last, *new, marks.hours, marks.row, marks.first_hour, block.earlier)
        row = 0
        for detector in self._detectors:
            own = tuple(state[name] for name in state if name.startswith(f"published.{detector.family}."))
            detector.run(block, own, out[row : row + len(detector.configurations)])
            row += len(detector.configurations)
        return np.nan_to_num(np.abs(out, out=out), copy=False)


@kernel
def _look_back(
    points: F32,
    last: I64,
    seen: I64,
    offsets: I64,
    at: I64,
    times: I64,
    values: F64,
    step: int,
    lags: I64,
    kept_out: I64,
    mark_rows: I64,
    first_hour: int,
    earlier: F32,
) -> None:
    """Store each point in its series' ring buffer, and fill `earlier` from the same time on earlier days.

    A point in a labelled anomaly, maintenance or a holiday is given as NaN.
    """
    length = points.shape[1]
    for s in range(len(points)):
        minutes = kept_out[mark_rows[s]]
        for n in range(offsets[s], offsets[s + 1]):
            index = times[n] // step
            if seen[s] or n > offsets[s]:
                for skipped in range(max(last[s] + 1, index - length), index):
                    points[s, skipped % length] = np.nan
            points[s, index % length], last[s] = values[n], index
            for day in range(len(earlier)):
                lag = lags[at[n], day]
                then = times[n] - lag * step
                hidden = minutes[then // HOUR - first_hour] >> (then % HOUR // 60) & 1
                earlier[day, n] = np.nan if hidden else points[s, (index - lag) % length]
