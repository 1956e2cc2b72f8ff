"""Reads the recent past again, for samples that reached Prometheus after their step was scored."""

import logging
from collections import deque
from contextlib import suppress
from itertools import compress

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.settings import HOUR
from sidecar._service.cycle.reader import Reader
from sidecar._sources.base import Batch, SourceError
from sidecar._state.history import History

log = logging.getLogger(__name__)

# Each item is (steps between checks, steps to read back, minimum seconds to read back). The longer check
# comes first, because it makes the shorter one unnecessary.
_LOOKS = ((30, 60, 900), (5, 10, 120))
_RAREST, _FURTHEST = HOUR, 2 * HOUR
_MOST_WAITING = 16  # batches


class LateSamples:
    """Corrects the stored history. The engine's state and the exported scores do not change."""

    def __init__(self, kpi: KpiConfig, history: History) -> None:
        step = kpi.step
        self._kpi, self._history = kpi, history
        self._looks = [
            (min(every * step, _RAREST), max(2, min(max(back * step, least), _FURTHEST) // step) * step)
            for every, back, least in _LOOKS
        ]
        self._looked_at: list[int] = []
        # A checksum of each recent step, so that a comparison need not read the disk.
        self._sums: dict[int, int] = {}
        self._changed: deque[Batch] = deque(maxlen=_MOST_WAITING)
        self.mended = 0

    def remember(self, batch: Batch) -> None:
        reach = self._looks[0][1]
        self._sums |= self._sums_of(batch, reach)
        while self._sums and not 0 <= batch.start + reach - (oldest := next(iter(self._sums))) <= 2 * reach:
            del self._sums[oldest]

    def look_back(self, reader: Reader, newest: int, scored: dict[str, int]) -> None:
        """Read recent steps again if a check is due. A failed query is ignored until the next check."""
        self._looked_at = self._looked_at or [newest] * len(self._looks)
        for number, (every, back) in enumerate(self._looks):
            if not 0 <= newest - self._looked_at[number] < every:
                self._looked_at[number:] = [newest] * (len(self._looks) - number)
                with suppress(SourceError):
                    for batch in reader.again(newest - back, newest - self._kpi.step, len(scored)):
                        self._compare(batch, [key in scored for key in batch.keys])
                return

    def mend(self) -> None:
        """Write the corrections to the history. This reads the disk."""
        while self._changed:
            batch = self._changed.popleft()
            count = self._history.mend(batch.start, batch.keys, batch.values)
            if count and not self.mended:
                log.info(
                    "%s: some samples arrive after their step is scored. Its history is mended; "
                    "raise `delay` to score them too",
                    self._kpi.name,
                )
            self.mended += count

    def _compare(self, batch: Batch, wanted: list[bool]) -> None:
        batch = Batch(list(compress(batch.keys, wanted)), batch.values[wanted], start=batch.start)
        sums = self._sums_of(batch, self._looks[0][1])
        if not sums.items() <= self._sums.items():
            self._changed.append(batch)
            self._sums |= {time: each for time, each in sums.items() if time in self._sums}

    def _sums_of(self, batch: Batch, reach: int) -> dict[int, int]:
        step, length = self._kpi.step, batch.values.shape[1]
        first = max(0, length - reach // step - 1)
        values = batch.values[:, first:]
        sums = np.where(np.isnan(values), 0, values.view(np.uint32).astype(np.int64) + 1).sum(axis=0)
        return {batch.start + (first + column) * step: each for column, each in enumerate(sums.tolist())}
