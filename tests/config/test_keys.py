"""The keys for roles, shadow mode, teams and dependencies."""

import pytest

from sidecar._config import ConfigError, KpiConfig, load

HEAD = "prometheus: {url: 'http://a'}\n"

RESOURCES = [
    "1 - avg by (service) (rate(node_cpu_seconds_total{mode='idle'}[3m]))",
    "sum(kube_pod_container_resource_requests) by (http)",
    "instance:node_load1_per_cpu:ratio",
    "kube_pod_info * on (pod) group_right (node) container_memory_rss",
    "rate(node_network_receive_errs_total[5m]) and up == 1",
    'avg({"jvm.memory.used", area="heap"})',
    '{job="requests", __name__="redis_memory_used_bytes"}',
    "rollup_rate(app_cpu_seconds_total) keep_metric_names",
    "redis_connected_clients",
]
SERVICES = [
    "sum by (cpu) (rate(checkouts_total{disk='ssd'}[5m]))",
    "node:http_requests:rate5m",
    "histogram_quantile(0.9, rate(page_load_duration_seconds_bucket[5m]))",
    "rate(storage_errors_total[5m]) / process_cpu_seconds_total",
    "increase(kube_pod_container_status_restarts_total[10m])",
    "increase(container_memory_oom_events_total[10m])",
    "sum(up)",
    "widgets",
    "vector(1)",
]


@pytest.mark.parametrize("query", RESOURCES + SERVICES)
def test_the_role_follows_from_the_query(query):
    assert KpiConfig(name="a", query=query).settings().role == (
        "resource" if query in RESOURCES else "service"
    )


def test_the_key_overrides_the_role_and_shadow_can_be_a_default(write_config):
    kpis = (
        "kpis: [{preset: node_cpu}, {preset: node_load, role: Service, shadow: false}, {preset: http_errors}]"
    )
    config = load(write_config(HEAD + "defaults: {shadow: true}\n" + kpis))
    found = [(kpi.role, kpi.shadow) for kpi in config.kpis]
    assert found == [("resource", True), ("service", False), ("service", True)]


def test_presets_keep_the_labels_and_other_queries_stay_as_typed(write_config):
    kpis = (
        """kpis: [{preset: http_latency_p95, selector: 'a="by (b)"'}, {name: b, query: sum by (job) (b)}]"""
    )
    preset, own = load(write_config(HEAD + "keep_labels: [team, job, k8s.env]\n" + kpis)).kpis
    assert 'sum by (job, le, team, "k8s.env") (' in preset.query and '{a="by (b)"}' in preset.query
    assert own.query == "sum by (job) (b)"


def test_dependencies_are_calls_or_a_query(write_config):
    assert load(write_config(HEAD)).incidents.dependencies is None
    text = HEAD + "incidents: {dependencies: {calls: {a: [b, c], b: c, c: }, query: edges}}"
    found = load(write_config(text)).incidents.dependencies
    assert (found.calls, found.query) == ({"a": ("b", "c"), "b": ("c",), "c": ()}, "edges")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("keep_labels: team, env", "keep_labels: 'team, env' is not a label's name"),
        ("keep_labels: [le]", "keep_labels: 'le' has a meaning of its own"),
        ("incidents: {dependencies: {call: {}}}", "did you mean calls?"),
        ("incidents: {dependencies: {calls: [a, b]}}", "calls: this must be a mapping"),
        ("incidents: {dependencies: {calls: {a: {b: c}}}}", "calls.a: this must be text"),
        ("kpis: [{name: a, query: a, role: cpu}]", "use 'service' or 'resource'"),
    ],
)
def test_a_mistake_is_named(write_config, text, message):
    with pytest.raises(ConfigError) as error:
        load(write_config(HEAD + text))
    assert message in str(error.value)
