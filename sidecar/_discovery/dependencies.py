"""Queries for `incidents.dependencies`, from the metrics of a service graph or a service mesh."""

from sidecar._discovery.server import Server


def _calls(selector: str, client: str, server: str) -> str:
    rates = f"sum by ({client}, {server}) (rate({selector}[1h]))"
    for name, source in (("client", client), ("server", server)):
        rates = f'label_replace({rates}, "{name}", "$1", "{source}", "(.+)")'
    return f"sum by (client, server) ({rates}) > 0"


_SERVICE_GRAPH = "traces_service_graph_request_total"
# Istio reports a call from both of its ends. That doubles the rate, but only the pairs matter here.
_ISTIO = 'istio_requests_total{source_workload!="unknown", destination_workload!="unknown"}'
_LINKERD = 'request_total{direction="outbound", deployment!="", dst_deployment!=""}'

# For each selector, the query to offer if it has series.
_QUERIES = {
    _SERVICE_GRAPH: f"sum by (client, server) (rate({_SERVICE_GRAPH}[1h])) > 0",
    _ISTIO: _calls(_ISTIO, "source_workload", "destination_workload"),
    _LINKERD: _calls(_LINKERD, "deployment", "dst_deployment"),
}


def dependencies_query(server: Server) -> str | None:
    known = (selector for selector in _QUERIES if selector.partition("{")[0] in server.metrics)
    return " or ".join(_QUERIES[selector] for selector in known if server.count(selector)) or None
