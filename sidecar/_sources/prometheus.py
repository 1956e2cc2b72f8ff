"""Reads points from a server that has Prometheus's query API."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from prometheus_api_client import PrometheusConnect
from urllib3 import Retry

from sidecar._config import KpiConfig, PrometheusConfig
from sidecar._domain.settings import DAY
from sidecar._sources.base import Batch, SourceError, pieces
from sidecar._sources.matrix import Matrix, decode_matrix, joined
from sidecar._sources.replies import not_the_api
from sidecar._sources.session import GuardedSession

MAX_POINTS = 10_000  # Prometheus refuses more than 11,000 steps
VICTORIA_LATENCY = 30  # VictoriaMetrics repeats an older value for points this many seconds from now

_TYPES = ("counter", "gauge", "histogram", "summary")
_SAMPLED_SERIES = 20


class PrometheusSource:
    """Makes one request at a time for each caller. It never retries, because the next cycle asks again."""

    def __init__(self, config: PrometheusConfig) -> None:
        self._session = GuardedSession(config)
        self._client = PrometheusConnect(config.shown_url, session=self._session, retry=Retry(0, read=False))
        self._most_points: dict[str, int] = {}  # the request size of KPIs that hit a server's limit

    def fetch(self, kpi: KpiConfig, start: int, end: int) -> Batch:
        notes: list[str] = []
        try:
            matrix = joined(list(self._parts(kpi, start, end, notes)))
            notes += self._remarks(kpi, matrix)
        except SourceError as error:
            raise SourceError(error.reason, f"KPI {kpi.name}: {error}", error.retry_after) from None
        return Batch(matrix.keys, matrix.values, tuple(dict.fromkeys(notes)), start)

    def oldest(self, kpi: KpiConfig, start: int, end: int) -> int | None:
        """Walks forward a day at a time, counting the series. An empty day costs the server nothing.

        The server's retention setting is no help: only Prometheus reports one, and a KPI may be younger.
        """
        counted = kpi.model_copy(update={"query": f"count(\n{kpi.query}\n)"})
        try:
            for batch in pieces(self, counted, start, end, longest=max(1, DAY // kpi.step)):
                if len(seen := np.flatnonzero(np.isfinite(batch.values).any(axis=0))):
                    return batch.start + int(seen[0]) * kpi.step
        except SourceError as error:
            if error.retryable:
                raise
            return start  # a scalar cannot be counted, and a faulty query is best reported as it was typed
        return start if end >= start and self.fetch(kpi, end, end).keys else None

    def clock_offset(self) -> float | None:
        return self._session.clock_offset

    def metric_names(self) -> list[str]:
        with _shape_checked():
            return [str(name) for name in self._client.all_metrics()]

    def metric_types(self, metric: str = "") -> dict[str, str]:
        """The type of one metric family, or of all: `counter`, `gauge`, `histogram` or `summary`.

        Only a server that scrapes knows the types. A family whose targets disagree is left out.
        """
        types: dict[str, set[str]] = defaultdict(set)
        with suppress(SourceError), _shape_checked():
            for each in self._client.get_metric_metadata(metric):
                if each["type"] in _TYPES:
                    types[each["metric_name"]].add(each["type"])
        return {name: found.pop() for name, found in types.items() if len(found) == 1}

    def label_names(self, selector: str) -> set[str]:
        """The label names of a sample of the matching series. Some servers' /labels ignores `match[]`."""
        found = self.instant(f"topk by (job) ({_SAMPLED_SERIES}, {selector})")
        return {name for labels, _ in found for name in labels} - {"__name__"}

    def instant(self, query: str) -> list[tuple[dict[str, str], float]]:
        """The float samples of an instant vector, now."""
        with _shape_checked():
            result = self._client.custom_query(query)
            return [(dict(each["metric"]), float(each["value"][1])) for each in result if "value" in each]

    def close(self) -> None:
        self._client.close()

    def _parts(self, kpi: KpiConfig, start: int, end: int, notes: list[str]) -> Iterator[Matrix]:
        """Reads a range in parts. Their size halves when the server cannot cope, and grows back slowly."""
        while start <= end:
            most = self._most_points.get(kpi.name, MAX_POINTS)
            points = min(most, (end - start) // kpi.step + 1)
            try:
                yield self._range(kpi, start, points, notes)
            except SourceError as error:
                if points > 1 and error.reason in ("too_large", "timeout"):
                    self._most_points[kpi.name] = points // 2
                if points > 1 and error.reason == "too_large":
                    continue
                raise
            if points == most < MAX_POINTS:
                self._most_points[kpi.name] = min(MAX_POINTS, most + most // 8 + 1)
            start += points * kpi.step

    def _range(self, kpi: KpiConfig, start: int, points: int, notes: list[str]) -> Matrix:
        """Uses the client's session but not its decoder, which would make Python objects of every point."""
        params = {
            "query": kpi.query,
            "start": start,
            "end": start + (points - 1) * kpi.step,
            "step": kpi.step,
        }
        headers = {name: value.get_secret_value() for name, value in kpi.headers.items()}
        answer = self._session.request("GET", f"{self._client.url}/api/v1/query_range", params, headers)
        notes += answer.notes
        return decode_matrix(answer.body, start, kpi.step, points)

    def _remarks(self, kpi: KpiConfig, matrix: Matrix) -> Iterator[str]:
        if matrix.histograms:
            cure = "take histogram_quantile(), histogram_count() or histogram_sum() of them"
            if not matrix.keys:
                raise SourceError("native_histograms", f"the query returns native histograms; {cure}")
            yield f"native histograms in the result are not scored; {cure}"
        if self._session.is_victoria_metrics and kpi.delay <= VICTORIA_LATENCY:
            yield (
                f"VictoriaMetrics repeats an older value for the last {VICTORIA_LATENCY}s; "
                "set `delay` above its -search.latencyOffset"
            )


@contextmanager
def _shape_checked() -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError):
        raise not_the_api(b"") from None
