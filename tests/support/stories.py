"""Two generated series whose labels must change what is flagged.

Each has three events in the two weeks before NOW, which are marked, and two after it: the first shows
what the marks taught, and the second that deleting them undoes it.
"""

from dataclasses import dataclass

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Kind, Span, Track

NOW = 1_790_000_400
STEP = 60
START, END = NOW - 14 * DAY, NOW + 3 * DAY
_TIMES = np.arange(START, END + 1, STEP)
Event = tuple[int, int]  # its first and last point


@dataclass(frozen=True)
class Story:
    name: str
    kind: Kind
    values: np.ndarray
    marked: list[Event]
    after_marks: Event
    after_deletion: Event
    outage: Event

    def track(self, end: int = END) -> Track:
        return Track("{}", START, STEP, self.values.astype(np.float32)).between(START, end)

    def spans(self) -> list[Span]:
        return [Span(self.kind, *event, id=str(number)) for number, event in enumerate(self.marked)]


def _story(
    name: str, kind: Kind, seed: int, hours: list[float], minutes: list[int], sizes: list[float]
) -> Story:
    """A daily wave near 100 with noise of 2. Events start at `hours` from NOW and add `sizes`."""
    values = (
        100 + 25 * np.sin(2 * np.pi * _TIMES / DAY) + np.random.default_rng(seed).normal(0, 2, len(_TIMES))
    )
    starts = [NOW + round(hour * HOUR / STEP) * STEP for hour in hours]
    events = [(start, start + (length - 1) * STEP) for start, length in zip(starts, minutes, strict=True)]
    outage = NOW + 27 * HOUR, NOW + 27 * HOUR + 19 * STEP
    for (first, last), size in zip(events, sizes, strict=True):
        values[(first <= _TIMES) & (last >= _TIMES)] += size
    values[(outage[0] <= _TIMES) & (outage[1] >= _TIMES)] *= 0.3
    return Story(name, kind, values, events[:3], events[3], events[4], outage)


# A batch import, at no fixed time, adds 12 to 30 noise deviations for a few minutes.
# Were they all of one size, the starter model would know them for a job without any mark.
BURSTS = _story(
    "bursts", "normal", 1, [-211.3, -122.8, -41.6, 13.4, 57.9], [5, 7, 6, 6, 5], [40, 25, 50, 40, 63]
)
# One small backend fails, and about 2 noise deviations go missing for half an hour.
SUBTLE = _story(
    "subtle",
    "anomaly",
    2,
    [-197.6, -109.2, -30.7, 15.8, 52.3],
    [30, 35, 28, 32, 30],
    [-4, -4.2, -3.9, -4, -4],
)
