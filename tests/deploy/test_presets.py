import hashlib
import json
import time

import numpy as np
import pytest

from sidecar._config import load
from sidecar._presets import PresetError, expand_preset, preset_names
from tests.support.servers import Prometheus, scrape_job, wait_for
from tests.support.shipped import ROOT, NodeExporter

STEP = 30
POINTS = 60


def counter(per_second):
    return np.arange(POINTS) * STEP * per_second


def gauge(value):
    return np.full(POINTS, value)


def http_server(count, bucket, status):
    return {
        f'{count}{{job="api",{status}="200"}}': counter(9),
        f'{count}{{job="api",{status}="503"}}': counter(1),
        f'{count}{{job="flawless",{status}="200"}}': counter(5),
        f'{bucket}{{job="api",le="0.1"}}': counter(9),
        f'{bucket}{{job="api",le="0.3"}}': counter(10),
        f'{bucket}{{job="api",le="+Inf"}}': counter(10),
    }


def container(labels, scale=1):
    return {
        f"container_cpu_usage_seconds_total{{{labels}}}": counter(0.25 * scale),
        f"container_memory_working_set_bytes{{{labels}}}": gauge(1e8 * scale),
    }


WEB = 'namespace="shop",container="web"'
METRICS = {
    **http_server("http_requests_total", "http_request_duration_seconds_bucket", "code"),
    'http_requests_total{job="express",status="200"}': counter(1),
    'http_requests_total{job="express",status="500"}': counter(1),
    'http_requests_total{job="nest",status_code="200"}': counter(3),
    'http_requests_total{job="nest",status_code="502"}': counter(1),
    'http_requests_total{job="unlabelled"}': counter(7),  # these three must not read as free of errors
    'http_server_request_duration_seconds_count{job="unlabelled"}': counter(7),
    'http_server_requests_seconds_count{job="words",status="FAILED"}': counter(7),
    **http_server(
        "http_server_request_duration_seconds_count",
        "http_server_request_duration_seconds_bucket",
        "http_response_status_code",
    ),
    **http_server("http_server_requests_seconds_count", "http_server_requests_seconds_bucket", "status"),
    **container(f'{WEB},pod="a"'),
    **container(f'{WEB},pod="b"', scale=2),
    **container('namespace="shop",pod="a"', scale=9),  # cAdvisor's total for the pod
    **container('namespace="shop",pod="a",container="POD"'),
    f"container_cpu_cfs_throttled_periods_total{{{WEB}}}": counter(2),
    f"container_cpu_cfs_periods_total{{{WEB}}}": counter(10),
    f"kube_pod_container_status_restarts_total{{{WEB}}}": counter(1 / 300),
    'kube_deployment_status_replicas_unavailable{namespace="shop",deployment="web"}': gauge(1),
    'kube_pod_status_phase{namespace="shop",pod="a",phase="Pending"}': gauge(1),
    'kube_pod_status_phase{namespace="shop",pod="b",phase="Running"}': gauge(1),
}
# The values of each preset's series, in ascending order.
EXPECTED = {
    "http_requests": [2, 4, 5, 7, 10],
    "http_errors": [0, 0.1, 0.25, 0.5],
    "http_latency_p95": [0.2],
    "otel_http_requests": [5, 7, 10],
    "otel_http_errors": [0, 0.1],
    "otel_http_latency_p95": [0.2],
    "spring_http_requests": [5, 7, 10],
    "spring_http_errors": [0, 0.1],
    "spring_http_latency_p95": [0.2],
    "k8s_cpu": [0.75],
    "k8s_memory": [2e8],
    "k8s_throttling": [0.2],
    "k8s_restarts": [2],
    "k8s_unavailable_replicas": [1],
    "k8s_pending_pods": [1],
}
LIVE = [name for name in preset_names() if name.startswith(("node_", "targets_"))]
OF_EXPORTERS = ("redis_", "postgres_", "blackbox_")  # test_exporters.py runs these


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """Prometheus with METRICS, and a time inside them."""
    start = int(time.time()) // STEP * STEP - 86400
    history = [(series, start, STEP, values) for series, values in METRICS.items()]
    with Prometheus(tmp_path_factory.mktemp("generated"), history=history) as server:
        yield server, start + (POINTS - 1) * STEP


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with (
        NodeExporter(tmp_path_factory.mktemp("exporter")) as exporter,
        Prometheus(
            tmp_path_factory.mktemp("live"), scrape_configs=[scrape_job("node", exporter.port)]
        ) as server,
    ):
        yield server


def query_of(name, **keys):
    return expand_preset({"preset": name, **keys})["query"]


def values(rows):
    return sorted(float(row["value"][1]) for row in rows)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_preset_gives_the_right_figure(name, generated):
    server, moment = generated

    def ask(query):
        return values(server.query(f"last_over_time(({query})[{STEP}s:{STEP}s] @ {moment})"))

    assert ask(query_of(name)) == pytest.approx(EXPECTED[name])
    assert ask(query_of(name, selector='env!="dev"')) == pytest.approx(EXPECTED[name])
    assert ask(query_of(name, selector='env="dev"')) == []


@pytest.mark.parametrize("name", LIVE)
def test_a_preset_works_on_node_exporter(name, live):
    found = values(wait_for(lambda: live.query(query_of(name, selector='job="node"')), name))
    assert np.isfinite(found).all()
    if name in ("node_memory", "node_filesystem", "targets_up"):
        assert 0 <= found[0] <= found[-1] <= 1
    assert live.query(query_of(name, selector='job="other"')) == []


def test_the_loss_of_every_target_pages_like_a_plain_rule_and_restarts_stay_quiet(
    cli, write_config, start, tmp_path
):
    first = int(time.time()) // 60 * 60 - 4 * 3600
    times, at = first + 7 + np.arange(960) * 15, first + 3 * 3600 + 20

    def up(job, number, down_from, seconds, down=0.0, otherwise=1.0):
        values = np.where((down_from <= times) & (times < down_from + seconds), down, otherwise)
        return f'up{{job="{job}",instance="{number}"}}', first + 7, 15, values

    history = [up("dead", number, at, 900) for number in range(3)]
    history += [up("rolling", number, at + 80 * number, 70) for number in range(3)]
    history += [up("single", 0, at, 50), up("kpi-sidecar", 0, at, 900)]
    history += [up("surge", 0, at, 0), up("surge", 1, at, 120, 1, np.nan)]
    server = start(Prometheus(tmp_path, history))
    kpis = {"incidents": {"group_by": "job"}, "kpis": [{"preset": "targets_up", "step": "15s"}]}
    config = write_config({"prometheus": {"url": server.url}, **kpis})
    rule = {"alert": "Down", "expr": 'sum by (job) (up{job="dead"}) == 0', "for": "1m"}
    rules = write_config({"groups": [{"name": "g", "rules": [rule]}]}, "rules.yml")
    listed = write_config(f"start,end,service\n{at},{at + 900},dead\n", "incidents.csv")
    options = "--config", config, "--rules", rules, "--incidents", listed, "--out", tmp_path / "out"
    results = json.loads(cli("evaluate", "--since", "2h", "--json", *options).out)["results"]
    assert (results["config"]["pages"], results["config"]["caught"]) == (1, 1)
    assert results["config"]["time_to_detect"] <= results["rules"]["time_to_detect"] + 15


def test_every_preset_is_tested():
    assert {name for name in preset_names() if not name.startswith(OF_EXPORTERS)} == {*EXPECTED, *LIVE}


def test_the_files_are_kpi_files_equal_to_the_short_form(write_config):
    def kpis(**keys):
        config = load(write_config({"prometheus": {"url": "http://127.0.0.1:9090"}, **keys}))
        return [{**dict(kpi), "query": kpi.query.replace("{}", "")} for kpi in config.kpis]

    short = kpis(kpis=[{"preset": name} for name in preset_names()])
    assert len(short) == len(preset_names())
    assert kpis(kpi_files=[str(ROOT / "rules/presets/*.yml")]) == short


def test_presets_keep_the_histories_that_the_first_release_stored(write_config):
    kpis = [{"preset": name, "selector": 'env="a"'} for name in (*EXPECTED, *LIVE)]
    config = load(write_config({"prometheus": {"url": "http://127.0.0.1:9090"}, "kpis": kpis}))
    ids = "".join(sorted(kpi.history_id(config.prometheus) for kpi in config.kpis))
    assert hashlib.sha256(ids.encode()).hexdigest()[:16] == "9747425a02f7344f"


def test_own_keys_beat_the_preset_which_beats_the_defaults(write_config):
    text = """
prometheus: {url: "http://127.0.0.1:9090"}
defaults: {direction: down, step: 5m}
kpis:
  - {preset: node_cpu, name: db_cpu, selector: 'job="db"', min_duration: 10m}
"""
    kpi = load(write_config(text)).kpi("db_cpu")
    assert (kpi.step, kpi.direction, kpi.min_duration) == (300, "up", 600)
    assert '{job="db", mode="idle"}' in kpi.query


@pytest.mark.parametrize(
    ("selector", "inside"),
    [
        ('{ job="a", }', 'job="a"'),
        ("job=~'a|b', env!=`x`", "job=~'a|b', env!=`x`"),
        (r'path="a{}\"\\1"', r'path="a{}\"\\1"'),
    ],
)
def test_a_selector_is_inserted_as_written(selector, inside):
    assert query_of("redis_up", selector=selector) == f"min by (instance) (redis_up{{{inside}}})"


@pytest.mark.parametrize(
    ("entry", "key", "message"),
    [
        ({"preset": "node_cpus"}, "preset", "there is no preset 'node_cpus': try node_cpu"),
        ({"preset": ["node_cpu"]}, "preset", "there is no preset"),
        ({"preset": "node_cpu", "query": "up"}, "query", "remove `query` or `preset`"),
        ({"name": "a", "query": "up", "selector": 'a="b"'}, "selector", "add `preset`"),
        ({"preset": "node_cpu", "selector": "job=node"}, "selector", "label matchers in quotes"),
        ({"preset": "node_cpu", "selector": {'job="node"': None}}, "selector", "label matchers in quotes"),
        ({"preset": "node_cpu", "selector": 'a="b"} or up{a="b"'}, "selector", "label matchers in quotes"),
    ],
)
def test_a_bad_short_form_is_refused(entry, key, message):
    with pytest.raises(PresetError, match=message) as refusal:
        expand_preset(entry)
    assert refusal.value.key == key


def test_the_docs_list_every_preset():
    page = (ROOT / "docs/configuration.md").read_text()
    assert [name for name in preset_names() if f"`{name}`" not in page] == []
