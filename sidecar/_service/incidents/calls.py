"""The call graph in use: the configured calls, and those that `incidents.dependencies.query` returns."""

import logging

from sidecar._config import Config, KpiConfig
from sidecar._incidents.dependencies import Call, CallGraph
from sidecar._sources.base import Source, SourceError
from sidecar._sources.series import series_labels

log = logging.getLogger(__name__)

_EVERY = 60  # seconds


class CallWatch:
    """Keeps the call graph current. One thread calls `poll`, and any thread may read `graph` and `error`."""

    def __init__(self, config: Config) -> None:
        self.dependencies = config.incidents.dependencies
        calls = self.dependencies.calls if self.dependencies else {}
        self._listed = {(caller, callee) for caller, callees in calls.items() for callee in callees}
        self._query = self.dependencies and self.dependencies.query
        self._asked_at: float | None = None
        self.graph, self.error = CallGraph(self._listed), ""
        self.is_pending = bool(self._query)  # the query has not been answered or failed yet

    def poll(self, source: Source, now: float) -> None:
        """Run the query if it is due. While it fails, only the configured calls can hold back a page."""
        if not self._query or (self._asked_at is not None and abs(now - self._asked_at) < _EVERY):
            return
        self._asked_at, found = now, set[Call]()
        try:
            kpi = KpiConfig(name="incidents.dependencies", query=self._query, step=5)
            for labels in map(series_labels, source.fetch(kpi, at := int(now) // 5 * 5, at).keys):
                if "client" in labels and "server" in labels:
                    found.add((labels["client"], labels["server"]))
            self.error = ""
        except SourceError as error:
            cause = str(error).removeprefix("KPI incidents.dependencies: ")
            if not self.error:
                log.warning("incidents.dependencies.query fails, so callers page by themselves: %s", cause)
            self.error = cause
        if self._listed | found != self.graph.calls:
            self.graph = CallGraph(self._listed | found)
        self.is_pending = False
