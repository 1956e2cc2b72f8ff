"""Series' profiles, read from the stored history when a group first needs them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from sidecar._config import KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.track import Track
from sidecar._incidents.evidence import SeriesId
from sidecar._incidents.profile import Profile, profile_of, week_before
from sidecar._kernels.compiled import F32

# Only this many profiles are read in a round, so that a fault on a thousand hosts pages without delay.
_READS_A_ROUND = 100
_MOST_KEPT = 2000  # about 10 KB each

Values = Callable[[str, Sequence[str], float, float], F32]


def read_tracks(values: Values, kpi: KpiConfig, keys: Sequence[str], start: int, end: int) -> list[Track]:
    """Read the tracks, or none if the history is unreadable or a reload has just removed the KPI."""
    first = -(-start // kpi.step) * kpi.step
    try:
        rows = values(kpi.name, keys, first, end)
    except SidecarError:
        return []
    return [Track(key, first, kpi.step, row) for key, row in zip(keys, rows, strict=True)]


class ProfileCache:
    """Caches profiles. A series without one keeps its plain weight, and counts as independent."""

    def __init__(self, values: Values, kpis: Mapping[str, KpiConfig]) -> None:
        self._values, self._kpis = values, kpis
        self._known: dict[SeriesId, Profile | None] = {}
        self._week = (0, 0)
        self._reads_left = _READS_A_ROUND

    def begin_round(self) -> None:
        self._reads_left = _READS_A_ROUND

    def clear(self) -> None:
        self._known = {}

    def __call__(self, series: Sequence[SeriesId], time: int) -> list[Profile | None]:
        if self._week != week_before(time) or len(self._known) > _MOST_KEPT:
            self._week, self._known = week_before(time), {}
        wanted = defaultdict(list)
        for kpi, key in series:
            if (kpi, key) not in self._known and self._reads_left > 0:
                self._reads_left -= 1
                wanted[kpi].append(key)
        for kpi, keys in wanted.items():
            for track in read_tracks(self._values, self._kpis[kpi], keys, *self._week):
                self._known[kpi, track.key] = profile_of(track, time)
        return [self._known.get(each) for each in series]
