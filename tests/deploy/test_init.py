import itertools
import re
import stat
import struct
import time

import httpx
import numpy as np
import pytest

from sidecar import _discovery as discover
from sidecar._config import load
from tests.support.servers import (
    FAULTS,
    Prometheus,
    Reply,
    ScriptedServer,
    VictoriaMetrics,
    free_port,
    scrape_job,
    wait_for,
)

NOW = int(time.time())


def reporting(series):
    """It reports from ten minutes ago until an hour from now, however slowly the tests run."""
    return series, NOW - 600, 60, range(70)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    history = [
        reporting('node_cpu_seconds_total{instance="a",mode="idle"}'),
        reporting('node_cpu_seconds_total{instance="b",mode="idle"}'),
        reporting('node_memory_MemTotal_bytes{instance="a"}'),  # node_memory needs a second metric
        reporting('http_requests_total{job="api",code="200"}'),
        reporting('shop_orders_total{job="api"}'),
        reporting('prometheus_http_requests_total{job="prometheus"}'),
        ('kube_pod_status_phase{namespace="gone",phase="Pending"}', NOW - 7200, 60, [1, 1]),
    ]
    with Prometheus(tmp_path_factory.mktemp("init"), history=history) as server:
        yield server


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "kpi-sidecar.yml"


def names(file):
    return {kpi.name for kpi in load(file).kpis}


def test_it_writes_the_presets_that_fit_and_they_pass_check(cli, prometheus, file):
    result = cli("init", "--prometheus", prometheus.url)
    assert result.code == 0, result.err
    assert names(file) == {"node_cpu", "http_requests", "http_errors"}
    assert "node_cpu: 2 series" in result.out
    assert "kpi-sidecar run\n" in result.out
    assert ("instance",) in load(file).incidents.group_by and load(file).kpi("node_cpu").unit == "percentunit"
    checked = cli("check", "--config", file)
    assert checked.code == 0, checked.out + checked.err


def test_new_metrics_get_the_advice_of_a_short_step_which_it_then_writes(cli, prometheus, file):
    assert "--step 5s --force" in cli("init", "--prometheus", prometheus.url).out
    assert {kpi.step for kpi in load(file).kpis} == {60}
    assert "--step" not in cli("init", "--prometheus", prometheus.url, "--step", "5s", "--force").out
    assert {kpi.step for kpi in load(file).kpis} == {5}
    refused = cli("init", "--prometheus", prometheus.url, "--step", "1s", "--force")
    assert refused.code == 2 and "--step" in refused.err and "5s" in refused.err


def test_older_metrics_get_no_such_advice(cli, file, start, tmp_path):
    server = start(Prometheus(tmp_path, history=[('up{job="a"}', NOW - 5400, 60, [1] * 150)]))
    result = cli("init", "--prometheus", server.url)
    assert names(file) == {"targets_up"} and "under an hour old" not in result.out
    assert load(file).kpi("targets_up").step == 15  # so that an outage does not wait for the next minute


def test_another_counter_is_a_comment_that_works_when_uncommented(cli, prometheus, file):
    cli("init", "--prometheus", prometheus.url)
    text = file.read_text()
    assert "prometheus_http" not in text
    file.write_text(re.sub(r"(?m)^  # (- |  )", r"  \1", text))
    assert load(file).kpi("shop_orders").query == "sum by (job) (rate(shop_orders_total[3m]))"


def test_an_applications_own_metrics_give_rates_quantiles_and_error_ratios(cli, file, start, tmp_path):
    per_second = {
        'shop_orders_total{outcome="ok"}': 9,
        'shop_orders_total{outcome="declined"}': 1,
        "shop_mails_total": 4,
        "shop_mails_failed_total": 1,
        'shop_api_seconds_bucket{le="0.1"}': 9,
        'shop_api_seconds_bucket{le="0.3"}': 10,
        'shop_api_seconds_bucket{le="+Inf"}': 10,
        'shop_api_seconds_count{statusCode="200"}': 10,
        "shop_api_seconds_sum": 1,
        "shop_upload_bytes_sum": 600,
        "shop_upload_bytes_count": 2,
        'http_requests_total{http_status="200"}': 4,
        'http_requests_total{http_status="503"}': 1,
        "shop_basket_size": 0,
        "process_cpu_seconds_total": 1,
        "up": 0,
    }
    history = [(name, NOW - 600, 60, np.arange(70) * 60 * rate) for name, rate in per_second.items()]
    server = start(Prometheus(tmp_path, history=history))
    result = cli("init", "--prometheus", server.url)
    assert "http_errors: commented out, http_requests_total has no HTTP status in a label" in result.out
    found = {
        kpi.name: (round(float(server.query(kpi.query)[0]["value"][1]), 3), kpi.unit)
        for kpi in load(file).kpis
    }
    assert found == {
        "targets_up": (0, "short"),
        "http_requests": (5, "reqps"),
        "http_requests_error_ratio": (0.2, "percentunit"),
        "shop_orders": (10, "ops"),
        "shop_orders_error_ratio": (0.1, "percentunit"),
        "shop_mails": (4, "ops"),
        "shop_mails_error_ratio": (0.25, "percentunit"),
        "shop_api_seconds_p95": (0.2, "s"),
        "shop_api_rate": (10, "ops"),
        "shop_api_error_ratio": (0, "percentunit"),
        "shop_upload_bytes_mean": (300, "bytes"),
        "shop_upload_bytes_rate": (2, "ops"),
    }


def test_gauges_are_offered_if_there_is_nothing_else(cli, file, start, tmp_path):
    server = start(Prometheus(tmp_path, history=[reporting("queue_depth"), reporting("shop_build_info")]))
    assert cli("init", "--prometheus", server.url).code == 0 and names(file) == {"queue_depth"}


def test_a_preset_with_too_many_series_is_commented_out(cli, prometheus, file, monkeypatch):
    monkeypatch.setattr(discover, "MAX_SERIES", 1)
    result = cli("init", "--prometheus", prometheus.url)
    assert "node_cpu: commented out, 2 series: give it a `selector`" in result.out
    assert names(file) == {"http_requests", "http_errors", "shop_orders"}


def test_a_preset_whose_query_fails_does_not_stop_the_others(cli, prometheus, file, monkeypatch):
    expand = discover.expand_preset
    monkeypatch.setattr(
        discover,
        "expand_preset",
        lambda entry, *kept: (
            {"query": "sum("} if kept and entry.get("preset") == "node_cpu" else expand(entry, *kept)
        ),
    )
    result = cli("init", "--prometheus", prometheus.url)
    assert "node_cpu: commented out, its query failed (bad_query)" in result.out
    assert names(file) == {"http_requests", "http_errors", "shop_orders"}


def test_it_replaces_a_file_only_when_forced_and_successful(cli, prometheus, file):
    file.write_text("mine")
    refused = cli("init", "--prometheus", prometheus.url)
    assert (refused.code, file.read_text()) == (1, "mine")
    assert "--force" in refused.err
    assert cli("init", "--force", "--prometheus", f"http://127.0.0.1:{free_port()}").code == 1
    assert file.read_text() == "mine"
    assert cli("init", "--force", "--prometheus", prometheus.url).code == 0
    assert "node_cpu" in names(file)


def test_credentials_are_sent_and_kept_but_not_shown(cli, prometheus, file, start):
    proxy = start(ScriptedServer(upstream=prometheus.url))
    token = file.with_name("token")
    token.write_text("t0ken\n")
    elsewhere = file.with_name("etc") / "kpis.yml"
    elsewhere.parent.mkdir()
    options = ["--bearer-token-file", "token", "--header", "X-Api-Key=s3=cret", "--config", elsewhere]
    result = cli("init", "--prometheus", proxy.url, *options)

    sent = {name.lower(): value for name, value in proxy.requests[-1].headers.items()}
    assert (sent["authorization"], sent["x-api-key"]) == ("Bearer t0ken", "s3=cret")
    assert load(elsewhere).prometheus.bearer_token_file == token
    assert stat.S_IMODE(elsewhere.stat().st_mode) == 0o600
    assert "t0ken" not in elsewhere.read_text() + result.out
    assert "cret" not in result.out


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (FAULTS["html"], "error: "),
        (Reply(401), "401"),
        (Reply(body={"status": "success", "data": []}), "no current metrics"),
    ],
)
def test_a_server_that_gives_nothing_leaves_no_file(reply, message, cli, file, start):
    server = start(ScriptedServer(lambda request: reply))
    result = cli("init", "--prometheus", server.url.replace("//", "//me:s3cret@"))
    assert result.code == 1
    assert message in result.err
    assert "s3cret" not in result.err
    assert not file.exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--prometheus", "me:s3cret@127.0.0.1:9090"], "prometheus.url"),
        (["--header", "Authorization: s3cret=="], "NAME=VALUE"),
        (["--username", "me"], "password_file"),
        (["--config", "absent/kpis.yml"], "cannot write absent/kpis.yml"),
    ],
)
def test_bad_options_are_named(options, message, cli, prometheus, file):
    result = cli("init", "--prometheus", prometheus.url, *options)
    assert result.code == 1
    assert message in result.err
    assert "s3cret" not in result.err


def figures(server, file):
    """Each KPI's values, by the service that they belong to."""
    return {
        kpi.name: {
            row["metric"].get("exported_job", ""): round(float(row["value"][1]), 2)
            for row in server.query(kpi.query)
        }
        for kpi in load(file).kpis
    }


def growing(per_second):
    return [(name, NOW - 600, 60, np.arange(70) * 60 * rate) for name, rate in per_second.items()]


def test_teams_and_the_services_behind_a_collector_are_kept_apart(cli, file, start, tmp_path):
    at = 'job="collector",team="payments",exported_job'
    history = growing(
        {f'http_requests_total{{{at}="cart",code="200"}}': 2, f'orders_total{{{at}="cart"}}': 1}
    )
    history += growing({f'http_requests_total{{{at}="pay",code="200"}}': 3})
    history += [
        (f"http_server_requests_active_seconds_{part}", NOW - 600, 60, [3, 1] * 35)
        for part in ("count", "sum")
    ]
    server = start(Prometheus(tmp_path, history))
    cli("init", "--prometheus", server.url)
    assert figures(server, file) == {
        "http_requests": {"cart": 2, "pay": 3},
        "http_errors": {"cart": 0, "pay": 0},
        "orders": {"cart": 1},
    }
    assert load(file).incidents.group_by[0] == ("team", "exported_job")
    assert "0 errors, 0 warnings" in cli("check").out


def test_names_with_dots_are_read(cli, file, start, tmp_path):
    name, status = "http.server.request.duration_seconds", "http.response.status_code"
    server = start(VictoriaMetrics(tmp_path))
    series = [
        ({"__name__": f"{name}_bucket", "le": le}, rate)
        for le, rate in (("0.1", 9), ("0.3", 10), ("+Inf", 10))
    ]
    series += [({"__name__": f"{name}_count", status: code}, rate) for code, rate in (("200", 9), ("500", 1))]
    times = list(range((NOW - 600) * 1000, (NOW + 3600) * 1000, 60_000))
    for labels, rate in series:
        line = {"metric": labels, "timestamps": times, "values": [60 * rate * n for n in range(len(times))]}
        httpx.post(f"{server.url}/api/v1/import", json=line).raise_for_status()
    wait_for(lambda: server._stored() == len(series) * len(times))
    assert cli("init", "--prometheus", server.url).code == 0
    assert figures(server, file) == {
        "http_server_request_duration_seconds_p95": {"": 0.2},
        "http_server_request_rate": {"": 10},
        "http_server_request_error_ratio": {"": 0.1},
    }
    assert cli("check").code == 0


def native_histogram(count):
    """In Prometheus's protobuf format: `count` observations from 0.25 to 0.5, with the status 200."""

    def field(number, body):
        return bytes([number << 3 | 2, len(body)]) + body

    counts = bytes([1 << 3, count, 2 << 3 | 1]) + struct.pack("<d", 0.4 * count)
    zero_bucket = bytes([6 << 3 | 1]) + struct.pack("<d", 1e-9)
    buckets = field(12, bytes([1 << 3, 1, 2 << 3, 1])) + bytes(
        [13 << 3, 2 * count]
    )  # signed numbers are zigzagged
    metric = field(1, field(1, b"code") + field(2, b"200")) + field(7, counts + zero_bucket + buckets)
    family = field(1, b"api_request_duration_seconds") + bytes([3 << 3, 4]) + field(4, metric)
    return bytes([len(family)]) + family


def test_a_native_histogram_gives_a_quantile_a_rate_and_an_error_ratio(cli, file, start, tmp_path):
    kind = "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited"
    counts = itertools.cycle(range(1, 64))
    target = start(
        ScriptedServer(lambda _: Reply(body=native_histogram(next(counts)), headers={"Content-Type": kind}))
    )
    job = scrape_job("api", target.url.removeprefix("http://"))
    server = start(Prometheus(tmp_path, [], [job], flags=["--enable-feature=native-histograms"]))
    wait_for(lambda: server.query("histogram_count(rate(api_request_duration_seconds[1m])) > 0"))
    cli("init", "--prometheus", server.url)
    found = figures(server, file)
    assert 0.45 < found.pop("api_request_duration_seconds_p95")[""] <= 0.5
    assert found.keys() == {"targets_up", "api_request_rate", "api_request_error_ratio"} and all(
        found.values()
    )
    assert cli("check").code == 0


def test_the_calls_between_services_are_offered_from_each_kind_of_graph(cli, file, start, tmp_path):
    edges = [
        'traces_service_graph_request_total{client="a",server="b"}',
        'istio_requests_total{source_workload="b",destination_workload="c",reporter="source"}',
        'istio_requests_total{source_workload="unknown",destination_workload="c"}',
        'request_total{direction="outbound",deployment="c",dst_deployment="d"}',
        'request_total{direction="inbound",deployment="d"}',
    ]
    server = start(Prometheus(tmp_path, growing(dict.fromkeys(edges, 1))))
    cli("init", "--prometheus", server.url)
    calls = [row["metric"] for row in server.query(load(file).incidents.dependencies.query)]
    assert sorted(each["client"] + each["server"] for each in calls) == ["ab", "bc", "cd"]
