"""Addresses at which a person finds a series in Prometheus and in Grafana. No address holds a secret."""

import json
import re
from datetime import UTC, datetime
from urllib.parse import quote, urlencode, urlsplit

from sidecar._config import Config, KpiConfig
from sidecar._sources.series import series_labels
from sidecar._web.describe import Json, link_labels

_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_FILTER_SYNTAX = re.compile(r"[|,#]")  # Grafana's versions disagree on how these are escaped


def links(config: Config, kpi: KpiConfig, key: str, start: int, end: int) -> Json:
    prometheus = config.prometheus.link_url
    simulated = (urlsplit(prometheus).hostname or "").endswith(".invalid")
    return {
        "prometheus": None if simulated else _graph(prometheus, series_query(kpi.query, key), start, end),
        "grafana": config.grafana and _dashboard(config.grafana.link_url, kpi, key, start, end),
    }


def series_query(query: str, key: str) -> str:
    """The query, narrowed to one series. `absent()` makes a sample with exactly the labels to match."""
    labels = {
        name if _PLAIN_NAME.fullmatch(name) else _string(name): _string(value)
        for name, value in series_labels(key).items()
        if name != "__name__"
    }
    if not labels:
        return query
    matchers = ", ".join(f"{name}={value}" for name, value in labels.items())
    # The line breaks end a comment at the end of the query.
    return f"(\n{query}\n)\nand on ({', '.join(labels)}) absent(only_this_series{{{matchers}}})"


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _graph(base: str, query: str, start: int, end: int) -> str:
    panel = {
        "g0.expr": query,
        "g0.tab": 0,
        "g0.range_input": f"{max(1, (end - start) // 60)}m",
        "g0.end_input": f"{datetime.fromtimestamp(end, UTC):%Y-%m-%d %H:%M:%S}",
    }
    return f"{base}/graph?{urlencode(panel, quote_via=quote)}"


def _dashboard(base: str, kpi: KpiConfig, key: str, start: int, end: int) -> str:
    labels = link_labels(kpi, key).items()
    filters = [f"{name}|=|{value}" for name, value in labels if not _FILTER_SYNTAX.search(value)]
    state = {"var-kpi": kpi.name, "var-series": filters, "from": 1000 * start, "to": 1000 * end}
    return f"{base}/d/kpi-sidecar-kpi?{urlencode(state, doseq=True, quote_via=quote)}"
