"""`kpi-sidecar check`."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar._config import load
from sidecar._config.lint import doubts
from sidecar._presets import preset_names
from tests.support.grafana import Grafana
from tests.support.servers import FAULTS, Prometheus, Reply, ScriptedServer, free_port, matrix


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    start = int(time.time()) - 3600
    history = [(f'orders{{region="{region}"}}', start, 60, [1] * 60) for region in ("eu", "us")]
    with Prometheus(tmp_path_factory.mktemp("check"), history) as server:
        yield server


@pytest.fixture
def check(cli, write_config):
    def run(url, kpis, *flags, **keys):
        listed = [
            {"name": name, **(kpi if isinstance(kpi, dict) else {"query": kpi})} for name, kpi in kpis.items()
        ]
        return cli(
            "check", "--config", write_config({"prometheus": {"url": url}, "kpis": listed, **keys}), *flags
        )

    return run


def test_a_sound_configuration_passes_and_nothing_is_written(check, prometheus, tmp_path):
    result = check(prometheus.url, {"orders": "orders"})
    assert result.code == 0 and result.out.startswith("ok: KPI orders: 2 series\n")
    assert result.out.endswith(": 1 KPI, 0 errors, 0 warnings\n") and not (tmp_path / "state").exists()


def test_one_bad_query_fails_it_and_the_others_are_still_tried(check, prometheus):
    wide = {"query": "orders", "max_series": 1, "fleet": {"group_by": "zone"}}
    result = check(prometheus.url, {"bad": "sum(", "empty": "nothing", "nan": "orders * 0 / 0", "wide": wide})
    assert result.code == 1 and "error: KPI bad: " in result.err and "parse error" in result.err
    for words in (
        "empty: the query gave no series",
        "nan: every value",
        "wide: 2 series are more",
        "wide: no series has",
    ):
        assert f"warning: KPI {words}" in result.out


def test_a_metric_that_is_younger_than_the_delay_is_found(check, prometheus):
    result = check(prometheus.url, {"young": {"query": "orders", "delay": "2h"}})
    assert "ok: KPI young: 2 series" in result.out and "0 warnings" in result.out


def test_a_server_that_is_down_is_asked_once(check):
    result = check(f"http://ana:hunter2@127.0.0.1:{free_port()}", {"a": "up", "b": "up", "c": "up"})
    assert (result.code, result.err.count("cannot be reached")) == (1, 1)
    assert "other 2 queries were not tried" in result.out and "hunter2" not in result.out + result.err


def test_state_that_run_would_refuse_fails_it(check, prometheus, write_config):
    write_config('{"format": 99}', "state/format.json")
    result = check(prometheus.url, {"orders": "orders"})
    assert result.code == 1 and "has state format 99" in result.err


def test_a_wrong_clock_is_warned_of(check, start):
    server = start(ScriptedServer(lambda _: Reply(body=matrix(), headers={"Date": "1 Jan 2015 00:00 GMT"})))
    assert "behind this one; synchronise them" in check(server.url, {"a": "up"}).out


def test_offline_it_asks_nobody_and_needs_no_secrets(check, start):
    server = start(ScriptedServer(lambda _: Reply(body=matrix())))
    keys = {"grafana": {"url": server.url, "token_file": "absent", "tls": {"ca_file": "absent"}}}
    result = check(server.url, {"a": "orders_total"}, "--offline", **keys)
    assert (result.code, server.requests) == (0, [])
    for words in (
        "grafana.token_file: ",
        "grafana.tls.ca_file: ",
        "KPI a: orders_total looks like a counter",
    ):
        assert f"warning: {words}" in result.out
    assert check(server.url, {"a": "up"}, **keys).code == 1


def test_an_invalid_file_fails_offline_too(check):
    result = check("http://a", {"a": {"query": "up", "step": "1s"}}, "--offline")
    assert result.code == 1 and "sidecar.yml:6: KPI a: step" in result.err


def test_unusable_annotations_are_listed_and_a_faulty_grafana_fails_it(check, prometheus, start):
    grafana = start(Grafana())
    for tags in (["kpi:orders", "region=eu"], ["kpi:\x1b[31m"], ["kpi:orders", "region=mars"], []):
        grafana.annotate(["anomaly", *tags], time.time())
    result = check(prometheus.url, {"orders": "orders"}, grafana={"url": grafana.url})
    assert result.code == 0 and "ok: Grafana: 4 annotations" in result.out and "3 warnings" in result.out
    for words in (
        "2: there is no KPI '\\x1b[31m'",
        "3: no series of orders has region=mars",
        "4: it names no KPI",
    ):
        assert f"not used: annotation {words}" in result.out
    grafana.fault = FAULTS["html"]
    result = check(prometheus.url, {"orders": "orders"}, grafana={"url": grafana.url})
    assert result.code == 1 and "perhaps a login" in result.err


@pytest.mark.parametrize(
    ("query", "suspects"),
    [
        ("sum by (job) (requests_total)", ["requests_total"]),
        ("rate(errors_total[5m]) / requests_total", ["requests_total"]),
        ("histogram_quantile(0.9, sum by (le) (latency_bucket))", ["latency_bucket"]),
        ("avg_over_time(latency_sum[5m])", ["latency_sum"]),
        ("increase(sum(a_total)[5m:]) # b_total", []),
        ('count by (cpu_count) (a_total{b_total="c_total"})', []),
        ("a * on (x_total) group_left (y_count) job:a_total:rate5m", []),
        ('max(kpi_anomaly_score{kpi="a"})', ["kpi_anomaly_score"]),
        ('rate({__name__="kpi_value"}[5m]) + kpi_orders', ["kpi_value"]),
    ],
)
def test_doubtful_queries(query, suspects):
    assert [doubt.split()[0] for doubt in doubts(query)] == suspects


def test_no_preset_is_doubtful(write_config):
    kpis = [{"preset": name} for name in preset_names()]
    config = load(write_config({"prometheus": {"url": "http://a"}, "kpis": kpis}))
    assert [doubts(kpi.query) for kpi in config.kpis] == [[]] * len(kpis)


@given(st.lists(st.sampled_from([*"(){}=\"'#\n", "by", "rate", "a_total", "__name__"])).map(" ".join))
def test_any_text_can_be_linted(query):
    assert all(doubt.startswith("a_total ") for doubt in doubts(query))
