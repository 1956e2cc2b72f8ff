"""`init --from`, against a real Prometheus."""

import json
import re
import time

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._config import load
from sidecar._importing import imported, read_inputs
from tests.support.servers import Prometheus, VictoriaMetrics

START, POINTS = int(time.time()) - 7200, 180  # the series go on for an hour, however slowly the tests run
HOSTS = {"a": 1, "b": 3}


def history():
    ticks = np.arange(POINTS) * 60.0
    wave = 1 + ticks % 420 / 420
    series = {'machine_cpu_cores{job="node"}': 8 + 0 * ticks, 'load{instance="c",job="other"}': wave}
    for host, size in HOSTS.items():
        at = f'instance="{host}",job="node",team="t{host}"'
        series |= {
            f"load{{{at}}}": wave * size,
            f"setting{{{at}}}": size + 0 * ticks,
            f"up{{{at}}}": 1 + 0 * ticks,
            f'requests_total{{{at},code="200"}}': np.cumsum(wave) * 60 * size,
            **{f'cpu_total{{{at},cpu="{cpu}"}}': np.cumsum(wave) * (cpu + 1) for cpu in range(size)},
        }
    series['requests_total{instance="b",job="node",team="tb",code="500"}'] = ticks
    return [(name, START, 60, values) for name, values in series.items()]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    with Prometheus(tmp_path_factory.mktemp("import"), history()) as server:
        yield server


@pytest.fixture
def run(cli, write_config, tmp_path):
    """Imports a file, and gives the configuration and the output."""

    def run(content, *flags, name="from.json"):
        text = content if isinstance(content, str) else json.dumps(content)
        config = tmp_path / "out.yml"
        result = cli("init", "--from", write_config(text, name), "--config", config, "--force", *flags)
        assert result.code == 0, result.err
        return load(config), result.out

    return run


HOST = {"name": "host", "type": "query", "query": 'label_values(up{job="node"}, instance)'}


def panel(title, *queries, **keys):
    return {"title": title, "type": "timeseries", "targets": [{"expr": each} for each in queries], **keys}


def dashboard(*panels, variables=(HOST,)):
    return {"title": "Hosts", "uid": "u1", "panels": list(panels), "templating": {"list": list(variables)}}


def rules(*each):
    return yaml.safe_dump({"groups": [{"name": "g", "rules": list(each)}]})


FOR_ONE_HOST = [
    'load{instance="$host"}',
    '100 * (1 - avg(rate(cpu_total{instance="${host}"}[$__rate_interval])))',
    'sum(rate(cpu_total{instance="[[host]]"}[3m]))'
    ' / scalar(count(count(cpu_total{instance="$host"}) by (cpu)))',
    'scalar(load{instance=~"$host"}) * 2 / count(cpu_total{instance="$host"})',
    'rate(cpu_total{instance="$host"}[3m]) / scalar(load{instance="$host"})',
    'sum(load{instance="$host"}) / sum(machine_cpu_cores)',
    'sum(load{instance="$host"}) / sum(up)',  # the total is of all teams
    'sum(load{instance="$host"} + 5) and on () count(up) > 1',
    'sum(machine_cpu_cores) - sum(load{instance="$host"})',
    'sum by (cpu) (rate(cpu_total{instance="$host"}[3m])) / on () group_left sum(load{instance="$host"})',
    'sum without (instance, cpu) (rate(cpu_total{instance="$host"}[3m])) + 1',
    '(sum(rate(requests_total{instance="$host", code="500"}[3m])) or vector(0))'
    ' / sum(rate(requests_total{instance="$host"}[3m]))',
    'max_over_time(sum(load{instance="$host"} * 3)[10m:1m]) # why',
]


def test_each_hosts_series_is_what_the_panel_shows_for_that_host(run, prometheus):
    panels = [panel(f"p{number}", query) for number, query in enumerate(FOR_ONE_HOST)]
    config, out = run(dashboard(*panels), "--prometheus", prometheus.url)
    assert len(config.kpis) == len(FOR_ONE_HOST), out

    def values(query, host=None):
        rows = prometheus._get("/api/v1/query", query=query, time=START + 3600)["data"]["result"]
        return sorted(float(row["value"][1]) for row in rows if host in (None, row["metric"].get("instance")))

    for number, query in enumerate(FOR_ONE_HOST):
        ours = config.kpi(f"p{number}").query
        for host in HOSTS:
            theirs = re.sub(r"\$\{?host}?|\[\[host]]", host, query).replace("$__rate_interval", "3m")
            assert values(ours, host) == pytest.approx(values(theirs)) != [], ours
        assert values(ours, "c") == []  # the variable lists only the hosts of one job


def test_a_metric_that_other_jobs_share_is_kept_to_the_jobs_that_the_dashboard_lists(run, prometheus):
    host = {**HOST, "query": "label_values(cpu_total, instance)"}
    board = dashboard(panel("p", 'load{instance="$host"}', 'up{instance="$host"}'), variables=[host])
    config, _ = run(board, "--prometheus", prometheus.url)
    assert {kpi.query for kpi in config.kpis} == {'load{job=~"node"}', "up"}


def test_a_panel_keeps_its_title_unit_and_link_and_the_result_passes_check(run, cli, prometheus, tmp_path):
    rate = 'sum(rate(requests_total{{instance="$host"{}}}[5m]))'.format
    errors = rate(',code=~"5.."') + " / " + rate("")
    board = dashboard(
        panel("Error ratio of $host", errors, id=7, fieldConfig={"defaults": {"unit": "percentunit"}})
    )
    config, _ = run(
        {"dashboard": board}, "--prometheus", prometheus.url, "--grafana-url", "https://me:pw@g.example/"
    )
    (kpi,) = config.kpis
    assert (kpi.name, kpi.unit, kpi.direction, kpi.role) == ("error_ratio", "percentunit", "up", "service")
    assert kpi.annotations == {
        "title": "Error ratio",
        "dashboard_url": "https://g.example/d/u1?viewPanel=7",
    }
    # The host that has had no error is 0 and not absent, and each series can be routed to its team.
    found = {row["metric"]["team"]: float(row["value"][1]) > 0 for row in prometheus.query(kpi.query)}
    assert found == {"ta": False, "tb": True} and config.incidents.group_by[0] == ("team", "instance")
    assert "1 KPI, 0 errors, 0 warnings" in cli("check", "--config", tmp_path / "out.yml").out


def test_what_is_not_worth_watching_is_left_out_with_the_reason(run, prometheus):
    left_out = {
        "it is a constant": panel("a", "vector(5)"),
        "it is an uptime": panel("b", "time() - process_start_time_seconds"),
        "it is a capacity": panel("c", "sum(machine_cpu_cores)"),
        "it has the same query as Load": panel("d", "topk(5, 100 * load{ }) > 0"),
        "Prometheus has no data": panel("e", "nothing"),
        "it has been constant for": panel("f", "setting"),
        "it has `offset 1h`, so it would flag each fault again": panel("l", "load - load offset 1h"),
        "it uses @": panel("m", "load @ end()"),
        "its query failed": panel("g", "sum(load"),
        "its data source is loki": panel("h", '{app="a"}', datasource={"type": "loki"}),
        "it is a library panel": {"title": "i", "libraryPanel": {"uid": "x"}},
        "the variable $nope has no saved value": panel("j", "load * $nope"),
        "requests_total looks like a counter": panel("k", "requests_total"),
    }
    config, out = run(
        dashboard(panel("Load", "load"), panel("Up", "up"), *left_out.values()),
        "--prometheus",
        prometheus.url,
    )
    assert {kpi.name for kpi in config.kpis} == {"load", "up"}
    for reason, each in left_out.items():
        assert re.search(rf"(?m)^  {each['title']}: (skipped|commented out), {re.escape(reason)}", out), out


def test_a_large_dashboard_gives_a_few_dozen_kpis_and_comments_that_work(run, tmp_path):
    closed = {"type": "row", "collapsed": True, "panels": [panel("Closed", "detail")]}
    config, _ = run(dashboard(closed, *(panel("Same", f"metric_{number}") for number in range(50))))
    assert len(config.kpis) == 32 and "detail" not in {kpi.query for kpi in config.kpis}
    path = tmp_path / "out.yml"
    path.write_text(re.sub(r"(?m)^  # (- |  )", r"  \1", path.read_text()))
    assert len(load(path).kpis) == 51 + 1  # and the example at the end


def test_other_variables_take_their_saved_values(run):
    variables = [
        {"name": "q", "type": "custom", "query": "0.5,0.9", "current": {"value": "0.9"}},
        {"name": "env", "type": "custom", "query": "Live : prod.eu, dev"},
        {"name": "path", "type": "constant", "query": 'a"} or b{c="'},
        {"name": "span", "type": "interval", "current": {"value": "10m"}},
        {"name": "code", "type": "query", "includeAll": True},
    ]
    query = 'quantile($q, rate(a{env="$env", path="$path", code=~"$code", host="$host:80"}[$span]))'
    config, _ = run(dashboard(panel("p", query), variables=[*variables, HOST]))
    matchers = r'env=~"(prod\\.eu|dev)", path="a\"} or b{c=\"", host=~".*:80"'
    assert config.kpi("p").query == f"quantile by (env, host) (0.9, rate(a{{{matchers}}}[10m]))"


@pytest.mark.parametrize("query", [{"kind": "DataQuery", "group": "prometheus"}, {"kind": "prometheus"}])
def test_a_v2_dashboard_gives_the_same_kpi_as_a_classic_one(run, query):
    expr, settings = 'sum(load{instance="$host"})', {"defaults": {"unit": "short"}}
    spec = {
        "id": 3,
        "title": "Load",
        "data": {"spec": {"queries": [{"spec": {"query": {**query, "spec": {"expr": expr}}}}]}},
        "vizConfig": {"kind": "VizConfig", "group": "timeseries", "spec": {"fieldConfig": settings}},
    }
    variable = {
        "kind": "QueryVariable",
        "spec": {"name": "host", "query": {"spec": {"query": HOST["query"]}}},
    }
    body = {"elements": {"panel-3": {"kind": "Panel", "spec": spec}}, "variables": [variable]}
    resource = {"kind": "Dashboard", "metadata": {"name": "u1"}, "spec": body}
    classic = run(dashboard(panel("Load", expr, id=3, fieldConfig=settings)))[0].kpis
    assert run(resource)[0].kpis == run(yaml.safe_dump(resource), name="a.yaml")[0].kpis == classic != ()


@pytest.mark.parametrize(
    ("expr", "query", "direction", "bounds"),
    [
        ("a / b > 0.05", "a / b", "up", (None, 0.05)),
        ("(2 * 5) > a", "a", "down", (10, None)),
        ("a >= 1", "a", "up", (None, 0.9999998)),
        ("sum(up) == 0", "sum(up)", "down", (1, None)),
        ("rate(a[5m]) == 0", "rate(a[5m])", "down", (1e-9, None)),
        ("a == 2", "a == bool 2", "up", (None, 0)),
        ("a > 5 or a < -5", "a", "both", (-5, 5)),
        ("a > on (x) b", "a - on (x) b", "up", (None, 0)),
        ("a > 5 and on (x) b > 1", "a and on (x) b > 1", "up", (None, 5)),
        ("a < 5 and predict_linear(a[1h], 60) < 0", "a", "down", (None, None)),
        ("a:1h > 0.1 and a:5m > 0.1", "a:1h", "up", (None, None)),
        ("count(up == 0) > 1", "sum(up == bool 0)", "up", (None, 1)),
        ("count(up == 1) / count(up) < 0.5", "sum(up == bool 1) / count(up)", "down", (0.5, None)),
        ("count(count by (b) (a > 1)) > 2", "count(count by (b) (a > 1))", "up", (None, 2)),
        ("absent(a)", "count(a)", "down", (None, None)),
    ],
)
def test_a_rule_becomes_a_kpi_on_what_it_compares(run, expr, query, direction, bounds):
    (kpi,) = run(rules({"alert": "A", "expr": expr}), name="r.yml")[0].kpis
    assert (kpi.query, kpi.direction, (kpi.bounds.min, kpi.bounds.max)) == (query, direction, bounds)


@pytest.mark.parametrize(
    ("expr", "size", "share"),
    [
        ("errors > 0.1", 0.005, 0),
        ("good < 99", 0.05, 0),
        ("free < 5", 0, 0.1),
        ("sum(up) < 2", 0, 1),
        ("count(up == 1) < 2", 0, 1),
    ],
)
def test_a_rules_kpi_ignores_departures_that_are_small_beside_its_threshold(run, expr, size, share):
    (kpi,) = run(rules({"alert": "A", "expr": expr}), name="r.yml")[0].kpis
    assert kpi.min_deviation == (size, share)


def test_a_rule_keeps_its_duration_labels_and_annotations(run):
    rule = {
        "alert": "HighAPIErrors",
        "expr": "errors > 5",
        "for": "10m",
        "labels": {"severity": "warning", "team": "payments", "job": "x", "at": "{{ $labels.a }}"},
        "annotations": {"summary": "{{ $labels.job }} is at\n{{ $value | humanize }}"},
    }
    critical = {**rule, "expr": "errors > 50", "labels": {"severity": "critical", "team": "payments"}}
    config, out = run(
        rules(critical, rule, {"record": "r", "expr": "a"}, {"alert": "W", "expr": "vector(1)"}), name="r.yml"
    )
    (kpi,) = config.kpis
    assert (kpi.name, kpi.min_duration, kpi.bounds.max) == ("high_api_errors", 600, 5)
    assert kpi.labels == {"severity": "warning", "team": "payments"}
    assert kpi.annotations == {"summary": "<job> is at <value>"}
    for words in (
        "labels at, job",
        "same query as HighAPIErrors",
        "r: skipped, it is a recording",
        "W: skipped",
    ):
        assert words in out


def test_a_rule_keeps_the_team_unless_that_would_change_what_it_compares(run, prometheus):
    each_host = "sum by (instance) (rate(requests_total[5m]))"
    config, out = run(
        rules(
            {"alert": "Host", "expr": f"{each_host} > 50"},
            {"alert": "Routed", "expr": f"{each_host} > 50", "labels": {"team": "ops"}},
            {"alert": "Total", "expr": "sum(up) < 2", "for": "2d"},
        ),
        "--prometheus",
        prometheus.url,
        name="r.yml",
    )
    assert {kpi.name: kpi.query for kpi in config.kpis} == {
        "host": "sum by (instance, team) (rate(requests_total[5m]))",
        "routed": each_host,
        "total": "sum(up)",
    }
    assert "its `for` of 2d became 1d" in out and re.search(r"evaluate .* --rules \S+/r\.yml\n", out)


@pytest.mark.parametrize(
    ("title", "query", "unit", "expected"),
    [
        ("CPU Busy on $host ($span)", "rate(node_cpu_x[$span])", "percent", ("CPU Busy", "up", 300)),
        ("Memory usage: Free", "node_memory_free", "bytes", ("Memory usage: Free", "down", 300)),
        ("Network usage", "rate(node_network_x[5m])", "Bps", ("Network usage", "both", 300)),
        ("Success rate", "1 - errors / requests", "percentunit", ("Success rate", "down", 0)),
        ("Latency at $q", "quantile($q, latency)", "s", ("Latency at 0.9", "up", 120)),
        ("Healthy", "count(up == 1)", "short", ("Healthy", "both", 300)),
    ],
)
def test_a_panels_title_reads_well_and_says_which_way_is_bad(run, title, query, unit, expected):
    variables = [HOST, {"name": "q", "type": "custom", "query": "0.9"}]
    board = dashboard(panel(title, query, fieldConfig={"defaults": {"unit": unit}}), variables=variables)
    (kpi,) = run(board)[0].kpis
    assert (kpi.annotations["title"], kpi.direction, kpi.min_duration) == expected


@pytest.mark.parametrize(
    ("expr", "query"),
    [
        ('sum(a{job="x"}) / sum(b{job="x"})', 'sum by (job) (a{job="x"}) / sum by (job) (b{job="x"})'),
        ('sum(a{job="x"}) / sum(b{job="y"})', None),
        ('sum by (namespace) (a{job="kubelet"})', None),
    ],
)
def test_a_panel_about_one_service_keeps_its_label_to_join_its_incidents(run, expr, query):
    assert run(dashboard(panel("p", expr)))[0].kpi("p").query == (query or expr)


def test_a_panel_that_counts_targets_is_zero_when_there_are_none(run, prometheus):
    config, _ = run(dashboard(panel("Down", "count(up == 0)")), "--prometheus", prometheus.url)
    assert [row["value"][1] for row in prometheus.query(config.kpi("down").query)] == ["0", "0"]


def test_metricsql_is_imported_and_runs(run, cli, start, tmp_path, write_config):
    server = start(VictoriaMetrics(tmp_path, history()))
    more = write_config(rules({"alert": "A", "expr": "range_max(load) > 90"}), "r.yml")
    board = dashboard(panel("p", 'median_over_time(load{instance="$host"}[$__interval])'))
    config, _ = run(board, "--prometheus", server.url, "--from", more)
    assert (config.kpi("a").query, config.kpi("a").bounds.max) == ("range_max(load)", 90)
    assert "ok: KPI p: 2 series" in cli("check", "--config", tmp_path / "out.yml").out


def test_text_from_files_stays_text(run):
    hostile = "x\nlisten: ':1' # \x1b[31m\u2028\x85\ud800\0: [</script>"
    board = {
        **dashboard(panel(hostile, "a"), panel(hostile, "1"), panel("応答", "b")),
        "title": hostile,
        "uid": hostile,
    }
    config, out = run(board)
    assert config.listen == "127.0.0.1:9877" and "\x1b" not in out
    assert [kpi.name for kpi in config.kpis] == ["x_listen_1_31m_script", "b"]
    assert config.kpi("b").annotations["title"] == "応答"


KEYS = (
    "panels rows targets expr title type templating list name query current value elements spec layout items"
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.sampled_from(["", "a", "$a", 'a{b="$a"}', "custom", "("]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=4)
    ),
    max_leaves=8,
)


@settings(max_examples=40)
@given(VALUES, VALUES)
def test_fields_of_any_type_do_no_harm(tmp_path_factory, odd, variable):
    path = tmp_path_factory.getbasetemp() / "odd.json"
    path.write_text(json.dumps(dashboard(odd, {"targets": [odd]}, panel("p", "sound"), variables=[variable])))
    (section,) = imported(read_inputs([path]), None, 60, (), "")
    assert "sound" in [offer.entry["query"] for offer in section.offers]


def test_queries_that_would_grow_without_end_are_handled(run):
    nested = 'sum(a{instance="$host"})'
    for _ in range(25):
        nested = f'(sum(b{{instance="$host"}}) or vector(0)) / ({nested})'
    wide = {"name": "v", "type": "custom", "query": "a," * 900}
    panels = panel("nested", nested), panel("wide", 'a{b="' + "$v" * 1000 + '"}'), panel("open", '\\"' * 8000)
    config, out = run(dashboard(*panels, variables=[HOST, wide]))
    assert len(config.kpi("nested").query) < 2 * len(nested)
    assert "wide: skipped, with its variables, its query is longer" in out and "open: skipped" in out


BAD = {
    "bad.json: it has more than 300,000 values": json.dumps({"panels": [{}] * 200_000}),
    "bad.json: with it there are more than 1,000,000 characters": json.dumps(
        dashboard(panel("p", "a" * 2**20))
    ),
    "bad.json:2: this is not JSON": '{"panels": [\n}',
    "bad.json: it has no panels with queries and no rules; give a Grafana dashboard": "{}",
    "bad.json: with it there are more than 5,000 queries": json.dumps(dashboard(panel("p", *"a" * 5001))),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_an_error_and_nothing_is_written(cli, write_config, tmp_path, message):
    result = cli("init", "--from", write_config(BAD[message], "bad.json"), "--config", tmp_path / "out.yml")
    assert result.code == 1 and message in result.err and not (tmp_path / "out.yml").exists()


def test_a_helm_template_is_recognised(cli, write_config, tmp_path):
    template = write_config('kind: PrometheusRule\nmetadata:\n  name: {{ include "x" . }}\n', "t.yaml")
    assert "`helm template`" in cli("init", "--from", template, "--config", tmp_path / "out.yml").err


def test_in_a_folder_a_bad_file_does_not_stop_the_others(cli, write_config, tmp_path):
    write_config(json.dumps(dashboard(panel("p", "a"))), "in/deep/good.json")
    write_config("{", "in/bad.json")
    (tmp_path / "in/binary.yml").write_bytes(b"abcd\0")
    arguments = "init", "--from", tmp_path / "in", "--config", tmp_path / "out.yml"
    assert "this is not JSON" in cli(*arguments).out and len(load(tmp_path / "out.yml").kpis) == 1
    assert "exists" in cli(*arguments).err
