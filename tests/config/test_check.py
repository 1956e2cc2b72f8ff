"""`kpi-sidecar check`."""

import re
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar._check.counters import doubts
from sidecar._config import load
from sidecar._presets import preset_names
from tests.support.grafana import Grafana
from tests.support.servers import (
    FAULTS,
    Prometheus,
    Reply,
    ScriptedServer,
    free_port,
    matrix,
    scrape_job,
    wait_for,
)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """Six hours of series that report for a while yet."""
    start, rising = int(time.time()) - 6 * 3600, np.arange(380.0)
    series = {
        'orders{region="eu"}': 1 + 0 * rising,
        'orders{region="us"}': 1 + 0 * rising,
        "node_vmstat_pgfault": rising % 200 * 50,  # it restarts once
        "jvm_thread_count": 40 + rising % 3,
        "disk_used": 900 + rising % 200,
        'http_requests_total{job="a",code="200"}': rising,
        'http_requests_total{job="b",http_status="200"}': rising,
        'http_server_requests_seconds_count{job="a",status="OK"}': rising,
    }
    history = [(name, start, 60, values) for name, values in series.items()]
    for hour in range(7):
        for labels in (f'pod="web-7d{hour}"', f'session="{hour}"'):
            history.append(
                (f'by_{labels.split("=")[0]}{{app="a",{labels}}}', start + hour * 3600 - 1800, 60, [1] * 60)
            )
    history += [(f'rolled{{pod="web-{half}"}}', start + half * 20_000, 60, [1] * 330) for half in (0, 1)]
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
    assert result.code == 0 and result.out.startswith("ok: KPI orders: 2 series, role service\n")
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
    result = check(prometheus.url, {"young": {"query": "orders", "delay": "8h"}})
    assert "ok: KPI young: 2 series" in result.out and "0 warnings" in result.out


def warnings(result):
    assert result.code == 0, result.err
    return dict(
        line.split(": ", 2)[1:] for line in result.out.splitlines() if line.startswith("warning: KPI")
    )


def test_counters_are_told_from_gauges_by_their_values(check, prometheus):
    raw = {name: name for name in ("node_vmstat_pgfault", "jvm_thread_count", "disk_used")}
    rates = {"sound": "rate(node_vmstat_pgfault[5m])", "unsound": "rate(disk_used[5m])"}
    found = warnings(check(prometheus.url, raw | rates))
    assert found.keys() == {"KPI node_vmstat_pgfault", "KPI unsound"}
    assert "values have only grown; use rate(node_vmstat_pgfault[5m])" in found["KPI node_vmstat_pgfault"]
    assert "like a gauge" in found["KPI unsound"]


def test_counters_that_stand_still_are_told_from_gauges_by_metadata(check, start, tmp_path):
    text = b"# TYPE pool_total gauge\npool_total 8\n# TYPE evictions counter\nevictions 3\n"
    target = start(ScriptedServer(lambda _: Reply(body=text, headers={"Content-Type": "text/plain"})))
    server = start(Prometheus(tmp_path, [], [scrape_job("app", target.url.removeprefix("http://"))]))
    wait_for(lambda: server.query("evictions offset 2s"))
    found = warnings(check(server.url, {"gauge": "pool_total", "counter": "evictions"}))
    assert list(found) == ["KPI counter"] and "by the server's metadata" in found["KPI counter"]


def test_a_label_that_the_query_needs_and_the_metric_lacks_is_named(check, prometheus):
    rate = "sum(rate(http_requests_total{{job='b'{}}}[5m]))".format
    kpis = {
        "one_job": {"preset": "http_errors"},
        "sound": {"preset": "http_errors", "selector": 'job="a"'},
        "words": {"preset": "spring_http_errors"},
        "own": rate(",status=~'5..'") + " or 0 * " + rate(""),
        "grouped": "sum by (regions) (orders)",
        "optional": 'orders{env!="dev", zone=~"a|", tier=~".*"}',
    }
    found = warnings(check(prometheus.url, kpis))
    assert found.keys() == {"KPI one_job", "KPI words", "KPI own", "KPI grouped"}
    assert (
        "label code or status or status_code in the job b, so no error can be counted" in found["KPI one_job"]
    )
    assert "has no HTTP status in a label status" in found["KPI words"]
    assert "did you mean http_status?" in found["KPI own"] and "did you mean region?" in found["KPI grouped"]


def test_labels_that_churn_are_named_with_the_cure(check, prometheus):
    result = check(prometheus.url, {name: name for name in ("by_pod", "by_session", "rolled")})
    assert list(warnings(result)) == ["KPI by_session"] and "KPI rolled: its" not in result.out
    assert (
        "before they can be scored; aggregate the label that changes away, as in sum without (session)"
        in result.out
    )
    assert "as pod changes. New ones start from their siblings" in result.out


def test_it_says_what_the_calendar_comes_to_and_doubts_a_unit(check):
    saturday = {"weekdays": "saturday", "times": {"start_time": "02:00", "end_time": "04:00"}}
    kpis = {
        "sound": {"query": "a", "holidays": "DE", "maintenance": saturday, "unit": "orders"},
        "past": {"query": "a", "holidays": "2001-01-01"},
        "always": {"query": "a", "maintenance": {"weekdays": "sunday:saturday"}},
        "typo": {"query": "a", "unit": "percent_unit"},
    }
    result = check("http://a", kpis, "--offline")
    assert re.search(r"ok: KPI sound: maintenance: next on Sat \S+ 02:00 UTC, for 2h\n", result.out)
    assert "ok: KPI sound: holidays: next on " in result.out
    assert {kpi: text.split(";")[0] for kpi, text in warnings(result).items()} == {
        "KPI past": "holidays: none falls in the next year",
        "KPI always": "maintenance: 100% of the next year is covered",
        "KPI typo": "unit: 'percent_unit' is no id, and is written as it is",
    }


def test_incident_labels_that_no_series_has_are_warned_of(check, prometheus):
    def output(group_by):
        return check(
            prometheus.url,
            {"a": {"query": "orders", "labels": {"team": "x"}}},
            incidents={"group_by": group_by},
        ).out

    assert "0 warnings" in output(["host", ["region", "team"]])
    assert "each KPI is its own group; name some of their labels: region, team" in output(
        [["region", "host"]]
    )


def test_a_kpi_or_an_item_that_grouping_misses_is_named(check, prometheus):
    kpis = {"a": "orders", "b": "disk_used"}
    out = check(prometheus.url, kpis, incidents={"group_by": [["team", "region"], "region"]}).out
    assert "incidents.group_by: [team, region] fits no series" in out and "add it to keep_labels" in out
    assert "KPI b: 1 of 1 series fit no group" in out and "2 warnings" in out
    assert "0 warnings" in check(prometheus.url, kpis, incidents={"group_by": ["region", "kpi"]}).out


def test_dependencies_are_tried_and_names_that_fit_no_group_are_listed(check, prometheus):
    def result(**dependencies):
        return check(
            prometheus.url, {"a": "orders"}, incidents={"group_by": "region", "dependencies": dependencies}
        )

    calls = 'label_replace(label_replace(orders, "client", "$1", "region", "(.*)"), "server", "{}", "", "")'
    sound = result(calls={"eu": "us"}, query=calls.format("us")).out
    assert "ok: incidents.dependencies.query: 2 calls" in sound and "0 warnings" in sound
    unknown = result(calls={"eu": "usa"}, query=calls.format("db")).out
    assert "calls: no group fits usa, so those calls are ignored; did you mean us?" in unknown
    assert "query: no group fits db" in unknown
    assert "no series has both the labels client and server" in result(query="orders").out
    broken = result(query="sum(")
    assert broken.code == 1 and "error: incidents.dependencies.query: " in broken.err


def test_it_shows_the_role_and_shadow_and_a_bound_that_is_already_broken(check, prometheus):
    kpis = {"disk": {"query": "disk_used", "shadow": True, "bounds": {"max": 5}}}
    assert "ok: KPI disk: role resource, in shadow" in check(prometheus.url, kpis, "--offline").out
    out = check(prometheus.url, kpis).out
    assert (
        "ok: KPI disk: 1 series, role resource, in shadow" in out and "1 series now outside `bounds`" in out
    )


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
        ("jvm_thread_count / latency_seconds_count offset 1h", ["latency_seconds_count"]),
        ("increase(sum(a_total)[5m:]) # b_total", []),
        ('count by (cpu_count) (a_total{b_total="c_total"})', []),
        ("a * on (x_total) group_left (y_count) job:a_total:rate5m", []),
        ('sum({"http.requests_total", path=~`\\d+`})', ["http.requests_total"]),
        ("http_server_requests_active_seconds_count", []),
        ("rollup_rate(a_total) keep_metric_names", []),
        ("(" * 30_000 + "a_total" + ")" * 30_000, []),
        ('max(kpi_anomaly_score{kpi="a"})', ["kpi_anomaly_score"]),
        ('rate({__name__="kpi_value"}[5m]) + kpi_orders', ["kpi_value"]),
    ],
    ids=lambda each: str(each)[:40],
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
