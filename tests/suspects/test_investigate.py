"""`kpi-sidecar investigate`, over a CSV file and over a real Prometheus."""

import json
import time

import numpy as np
import pytest

from sidecar._config import load
from sidecar._events.rollouts import find_rollouts
from sidecar._sources.prometheus import PrometheusSource
from sidecar._state.folder import StateFolder
from tests.support.servers import Prometheus, free_port

START = 1_790_000_400
COLUMNS = {"web/latency": (10, 70), "db/latency": (10, 50), "db/cpu": (1, 1), "mail/latency": (5, 5)}


def write_csv(path, separator=",", stamp=str, encoding="utf-8"):
    rows = [["timestamp", *COLUMNS]]
    for moment in range(START - 300, START + 300, 60):
        rows.append([stamp(moment), *(str(levels[moment >= START]) for levels in COLUMNS.values())])
    path.write_text("\r\n".join(map(separator.join, rows)), encoding=encoding)
    return path


def groups(result):
    assert result.code == 0, result.err
    return [each["group"] for each in json.loads(result.out)["suspects"]]


def test_a_file_is_ranked_and_its_call_graph_finds_the_origin(cli, tmp_path):
    file, calls = write_csv(tmp_path / "fault.csv"), tmp_path / "calls.json"
    calls.write_text('[["web", "db"], ["web", "unknown"]]', encoding="utf-8-sig")
    assert groups(cli("investigate", file, "--start", START, "--json")) == ["web", "db"]
    options = ["--start", START, "--end", START + 200, "--dependencies", calls]
    assert groups(cli("investigate", file, *options, "--json")) == ["db", "web"]
    text = cli("investigate", file, *options).out
    assert text.startswith("Look here first: db\n") and "latency rose from 10 to 50" in text
    assert "No series departed" in cli("investigate", file, "--start", START - 120, "--end", START - 60).out


def test_a_spreadsheets_local_times_are_read_in_the_zone_given(cli, tmp_path):
    def in_tokyo(moment):
        return time.strftime("%Y-%m-%d %H:%M", time.gmtime(moment + 9 * 3600))

    file = write_csv(tmp_path / "fault.csv", ";", in_tokyo, "utf-16")
    result = cli("investigate", file, "--start", in_tokyo(START), "--timezone", "Asia/Tokyo", "--json")
    assert [each["onset"] for each in json.loads(result.out)["suspects"]] == [START, START]


@pytest.mark.parametrize(
    ("options", "calls", "fault"),
    [
        (["--start", START + 9000], None, "has no row between --start and --end; its rows run from 2026"),
        (["--start", START - 300], None, "has no row before --start"),
        (["--start", START, "--end", START - 1], None, "--end is before --start"),
        (["--start", "teatime"], None, "--start: 'teatime' is not a time"),
        (["--start", START], "web -> db", "calls.json: is not JSON"),
        (["--start", START], '{"web": ["db"]}', "calls.json: is not a list"),
        (["--start", START], '[["web", "db"], ["db"]]', "calls.json: item 2 is not a pair of names"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, tmp_path, options, calls, fault):
    if calls:
        (tmp_path / "calls.json").write_text(calls)
        options = [*options, "--dependencies", tmp_path / "calls.json"]
    result = cli("investigate", write_csv(tmp_path / "fault.csv"), *options)
    assert result.code == 1 and fault in result.err


NOW = int(time.time()) // 60 * 60
FIRST, FAULT = NOW - 1800, NOW - 600


def stepped(name, before, after, at=FAULT):
    return name, FIRST, 60, np.where(np.arange(FIRST, NOW + 1, 60) < at, before, after)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    nan, old, new = np.nan, "7d9f8b6c5d", "5c6b7f8d9x"
    pod = 'kube_pod_container_info{{namespace="shop",container="app",pod="{}",image="{}"}}'.format
    history = [
        stepped('latency{service="web"}', 10, 70),
        stepped('latency{service="db"}', 10, 50),
        stepped('latency{service="mail"}', 5, 5),
        stepped('calls{client="web",server="gateway"}', 1, 1),
        stepped('db_build_info{job="db",instance="a",version="1.0"}', 1, nan, FAULT - 60),
        stepped('db_build_info{job="db",instance="a",version="1.1"}', nan, 1, FAULT - 60),
        stepped('mail_build_info{job="mail",instance="a",version="3"}', 1, 1),
        stepped('mail_build_info{job="mail",instance="scaled-out",version="3"}', nan, 1),
        stepped('fresh_build_info{job="first-scrape",version="1"}', nan, 1),
        stepped(f'kube_replicaset_spec_replicas{{namespace="shop",replicaset="cart-api-{old}"}}', 2, 0),
        stepped(f'kube_replicaset_spec_replicas{{namespace="shop",replicaset="cart-api-{new}"}}', 0, 2),
        stepped(f'kube_replicaset_created{{namespace="lab",replicaset="toy-{old}"}}', 1, 1),
        stepped(f'kube_replicaset_created{{namespace="lab",replicaset="toy-{new}"}}', nan, 1),
        stepped(pod(f"cart-api-{old}-x2z4q", "cart:1"), 1, nan),
        stepped(pod(f"cart-api-{new}-b7k9w", "cart:2"), nan, 1),
        stepped(pod("queue-0", "queue:1"), 1, 1),
        stepped(pod("queue-1", "queue:1"), nan, 1),
        stepped('process_start_time_seconds{job="mail",instance="a"}', 1e9, FAULT - 17),
        stepped('process_start_time_seconds{job="mail",instance="scaled-out"}', nan, FAULT - 5),
        stepped('process_start_time_seconds{job="jitter",instance="a"}', 1e9, 1e9 + 1),
    ]
    with Prometheus(tmp_path_factory.mktemp("server"), history) as server:
        yield server


def config(url):
    calls = {"calls": {"gateway": ["db"]}, "query": "last_over_time(calls[1h])"}
    kpis = [{"name": "latency", "query": "latency", "unit": "ms"}, {"name": "absent", "query": "nothing"}]
    return {
        "prometheus": {"url": url},
        "incidents": {"group_by": ["service"], "dependencies": calls},
        "kpis": kpis,
    }


def test_the_configured_kpis_are_ranked_along_calls_with_the_rollout_before(cli, prometheus, write_config):
    path = write_config(config(prometheus.url))
    result = cli("investigate", "--config", path, "--start", FAULT, "--json")
    assert groups(result) == ["service=db", "service=web"]
    assert [each["text"] for each in json.loads(result.out)["events"]] == ["db began to run version 1.1"]
    assert "KPI absent" in result.err
    assert "no KPI has a point" in cli("investigate", "--config", path, "--start", FIRST - 86400).err


def test_without_group_by_series_are_grouped_by_their_service(cli, prometheus, write_config):
    path = write_config(config(prometheus.url) | {"incidents": {}})
    assert groups(cli("investigate", "--config", path, "--start", FAULT, "--json")) == [
        "service=web",
        "service=db",
    ]


def test_the_state_folder_serves_while_prometheus_is_down(cli, write_config):
    path = write_config(config(f"http://127.0.0.1:{free_port()}"))
    loaded = load(path)
    with StateFolder.open(loaded.state_dir) as folder:
        values = np.array([stepped("", 10, 50)[3]], np.float32)
        folder.kpi(loaded.kpis[0], loaded.prometheus).history.write(FIRST, ['{"service":"db"}'], values)
    result = cli("investigate", "--config", path, "--start", FAULT, "--json")
    assert groups(result) == ["service=db"] and "the state folder was read instead" in result.err


def test_rollouts_are_found_and_scaling_out_is_none(prometheus, write_config):
    source = PrometheusSource(load(write_config(config(prometheus.url))).prometheus)
    found = find_rollouts(source, FIRST, NOW, 60)
    assert [(each.start - FAULT, each.text, each.match) for each in found] == [
        (-60, "db began to run version 1.1", {"job": "db"}),
        (-17, "mail restarted on a", {"job": "mail", "instance": "a"}),
        (0, "cart-api began to run the image cart:2", {"namespace": "shop", "workload": "cart-api"}),
        (
            0,
            "cart-api rolled out ReplicaSet cart-api-5c6b7f8d9x",
            {"namespace": "shop", "deployment": "cart-api"},
        ),
        (0, "toy rolled out ReplicaSet toy-5c6b7f8d9x", {"namespace": "lab", "deployment": "toy"}),
    ]
    source.close()
