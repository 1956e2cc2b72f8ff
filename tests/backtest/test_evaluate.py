"""`kpi-sidecar evaluate`, on a real Prometheus."""

import json
from pathlib import Path

import numba
import numpy as np
import pytest
import yaml

from sidecar._backtest.terminal import progress_bars
from tests.backtest.shop import DAY, LENGTH, STEP, configuration, incident_list, iso, shop
from tests.support.servers import Prometheus
from tests.support.web import chromium

HISTORY, FAULTS = shop()
FIRST, POINTS = HISTORY[0][1], len(HISTORY[0][3])
GAP = 8 * 288  # the step at which `payments` falls silent, and a pod is retired
OUTAGE = 5 * 288 + 200  # the step at which Prometheus stops scraping for an hour
NAME = "<img src=x onerror=alert(1)>"
SLOW = {"alert": "Slow", "expr": "latency > 0.19", "for": "20m"}


def extra(series, where, value, otherwise=1.0):
    values = np.full(POINTS, otherwise)
    values[where] = value
    return series, FIRST, STEP, values


def counter(pod, points):
    rates = np.random.default_rng(0).normal(1000, 10, 5 * points)
    return f'requests_total{{pod="{pod}"}}', FIRST, 60, np.cumsum(rates)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    fault = (FAULTS["search"] - FIRST) // STEP
    firing = 'ALERTS{alertname="%s",alertstate="firing",service="search"}'
    history = [
        *HISTORY,
        *(extra(firing % name, slice(fault, fault + 4), 1, np.nan) for name in ("Slow", "KpiAnomaly")),
        extra('payments{service="bank"}', slice(GAP, GAP + 12), np.nan),
        extra("up", slice(OUTAGE, OUTAGE + 12), np.nan),
        extra("batch", slice(OUTAGE, OUTAGE + 12), np.nan),
        counter("kept", POINTS),
        counter("retired", GAP),
        extra('calls{client="frontend",server="checkout"}', 0, 1),
        *(extra(f'load{{host="h{n}"}}', slice(GAP, GAP + 8), 50, 10.0) for n in range(20)),
    ]
    for seed, (*_, values) in enumerate(history[-20:]):
        values += np.random.default_rng(seed).normal(0, 0.3, POINTS)
    with Prometheus(tmp_path_factory.mktemp("evaluate"), history) as server:
        yield server


@pytest.fixture
def evaluate(cli, prometheus, write_config, tmp_path, monkeypatch):
    """Runs the command on the last four days."""
    monkeypatch.chdir(tmp_path)
    Path("incidents.csv").write_text(incident_list(*((at, name) for name, at in FAULTS.items())))

    def run(*arguments, rules=None, defaults=None, **keys):
        write_config(configuration(prometheus.url, **defaults or {}) | keys, "kpi-sidecar.yml")
        if rules:
            Path("rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "g", "rules": rules}]}))
        return cli("evaluate", "--since", "4d", *arguments, *["--rules", "rules.yml"] * bool(rules))

    return run


def figures(result, key="config"):
    assert result.code == 0, result.err
    found = json.loads(result.out)["results"][key]
    return found["pages"], found["caught"], found["incidents"]


LISTED = "--incidents", "incidents.csv", "--json"


def test_it_sets_the_configuration_beside_the_rules_and_an_older_one(evaluate, prometheus, write_config):
    old = write_config(configuration(prometheus.url, direction="down"), "old.yml")
    result = evaluate(*LISTED, "--against", old, rules=[SLOW])
    assert figures(result) == (2, 2, 2) and figures(result, "against") == (1, 1, 2)
    assert figures(result, "rules") == (5, 1, 2)  # four daily peaks, and the fault of search
    config, rules, _ = json.loads(result.out)["results"].values()
    assert (config["time_to_detect"], rules["time_to_detect"]) == (45 + 30, 1200 + 30)
    assert [each["service"] for each in rules["missed"]] == ["checkout"] and not config["only_caught"]
    assert config["pages_per_week"] == pytest.approx(3.5, 0.01)
    assert Path("evaluation/evaluation.json").read_text() == result.out and not Path("state").exists()


def test_it_names_the_kpis_behind_the_needless_pages(evaluate):
    kpis = [{"name": "slow", "query": "latency", "step": STEP, "bounds": {"max": 0.19}}]
    result = evaluate(*LISTED, kpis=kpis, incidents={"group_by": ["service"]})
    found = json.loads(result.out)
    pages = found["results"]["config"]["other_pages"]
    assert f"no listed fault are slow ({pages} pages, and it has `bounds`)" in found["notes"][0]


def test_a_rule_that_fired_only_before_the_history_began_never_fired(evaluate):
    result = evaluate("--since", "30d", rules=[{"alert": "Gone", "expr": "absent(latency)"}])
    assert "1 rule never fired: Gone" in result.out


def test_the_progress_says_once_when_it_waits_for_the_compiler(capsys):
    with progress_bars():
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("Compiling the scoring code") == 1


def test_with_no_incident_list_it_still_compares_the_pages(evaluate):
    lines = [line.split() for line in evaluate(rules=[SLOW]).out.splitlines()]
    assert ["Pages", "2", "5"] in lines and ["Pages", "that", "only", "it", "sent", "1", "4"] in lines


@pytest.mark.parametrize(
    ("limit", "defaults", "words"),
    [
        (("--min-recall", "1", "--max-pages-per-week", "4"), {}, ""),
        (("--min-recall", "50%"), {"min_deviation": "1000%"}, "caught 0 of 2 faults"),
        (("--max-pages-per-week", "0"), {}, "above --max-pages-per-week 0"),
        (("--min-recall", "0.5", "--since", "6h"), {}, "cannot be checked"),
    ],
)
def test_limits_make_it_a_gate(limit, defaults, words, evaluate):
    result = evaluate(*LISTED, *limit, defaults=defaults)
    assert result.code == bool(words) and words in result.err
    assert len(json.loads(result.out)["missed_limits"]) == bool(words)


@pytest.mark.parametrize(
    ("dependencies", "pages"),
    [(None, 3), ({"calls": {"frontend": ["checkout"]}}, 2), ({"query": "calls"}, 2)],
)
def test_each_group_pages_once_and_an_origin_pages_for_its_callers(dependencies, pages, evaluate):
    Path("incidents.csv").write_text(incident_list((FAULTS["checkout"], "Frontend")))
    incidents = {"group_by": ["service"]} | ({"dependencies": dependencies} if dependencies else {})
    assert figures(evaluate(*LISTED, incidents=incidents)) == (pages, 1, 1)


@pytest.mark.parametrize("grouped", [{}, {"incidents": {"group_by": ["service"]}}])
def test_a_shadow_kpi_counts_as_if_it_paged_and_a_ticket_does_not(grouped, evaluate):
    shadow = evaluate(*LISTED, defaults={"shadow": True}, **grouped)
    assert figures(shadow)[1] == 2 and "as if they paged: orders, latency" in shadow.out
    assert figures(evaluate(*LISTED, defaults={"labels": {"severity": "info"}}, **grouped)) == (0, 0, 2)


@pytest.mark.parametrize(("query", "group_by"), [("payments", []), ("load", []), ("load", ["host"])])
def test_a_silent_kpi_and_a_fleet_event_each_page_once(query, group_by, evaluate):
    kpis = [{"name": "any", "query": query}]
    result = evaluate("--json", kpis=kpis, incidents={"group_by": group_by})
    (page,) = json.loads(result.out)["results"]["config"]["sent"]
    assert 0 < page["time"] - (FIRST + GAP * STEP) < 12 * STEP


def test_a_retired_pod_and_an_outage_of_prometheus_itself_page_nobody(evaluate, prometheus):
    kpis = [
        {"name": "a", "query": "rate(requests_total[8m])"},
        {"name": "b", "query": "batch", "missing": "alert"},
    ]
    assert figures(evaluate("--json", kpis=kpis))[0] == 0
    unaware = {"url": prometheus.url, "scrape_gaps": False}
    assert figures(evaluate("--json", kpis=kpis[1:], prometheus=unaware))[0] > 0


def test_it_learns_from_labels_before_the_period_and_from_none_in_it(evaluate, cli):
    before = evaluate(*LISTED)
    for start, kind in (FAULTS["checkout"], "normal"), (FAULTS["checkout"] - 3 * DAY, "maintenance"):
        span = "--start", iso(start), "--end", iso(FAULTS["checkout"] + LENGTH)
        assert cli("labels", "add", "--kpi", "orders", "--kind", kind, *span).code == 0
    assert json.loads(evaluate(*LISTED).out)["results"] == json.loads(before.out)["results"]
    assert "KPI orders: trained on 2 labels" in evaluate("--since", "1d").out


def test_a_budget_is_set_as_soon_as_there_is_history_for_it(evaluate):
    result = evaluate(*LISTED, "--since", "14d", defaults={"accuracy": {"alerts_per_week": 5}})
    assert figures(result)[1] == 2 and "from day 6 of the period on" in result.out


def test_an_incident_needs_a_page_about_its_own_service_and_time(evaluate):
    rows = (FAULTS["search"], "checkout"), (FAULTS["search"], "billing"), (FIRST, "search")
    Path("incidents.csv").write_text(incident_list(*rows, (FAULTS["search"] + 600, "search")))
    always = {"alert": "Always", "expr": "orders > 0"}
    summed = {"alert": "Summed", "expr": 'sum(latency{service="search"}) > 0.3'}
    result = evaluate(*LISTED, rules=[always, summed, SLOW | {"labels": {"severity": "info"}}])
    assert figures(result) == (2, 1, 3) and figures(result, "rules") == (1, 1, 3)
    assert "are missed: billing" in result.out and "outside the period, which are left out: 1" in result.out


def test_rules_may_be_read_from_alerts_or_need_a_recording_that_the_server_lacks(evaluate):
    assert figures(evaluate(*LISTED, "--rules", "ALERTS"), "rules") == (1, 1, 2)
    rules = [{"record": "service:ms", "expr": "latency * 1000"}, {"alert": "A", "expr": "service:ms > 300"}]
    assert figures(evaluate(*LISTED, rules=rules), "rules") == (1, 1, 2)


def test_a_faulty_kpi_or_rule_stops_no_other_and_fails_a_gate(evaluate):
    kpis = [{"name": "bad", "query": "rate(orders)"}, {"name": "orders", "query": "orders"}]
    result = evaluate(*LISTED, kpis=kpis, rules=[{"alert": "Bad", "expr": "rate(latency)"}, SLOW])
    assert figures(result) == (1, 1, 2) and figures(result, "rules")[1] == 1
    assert "KPI bad is left out" in result.err and "The rule Bad (rules.yml:" in result.err
    assert evaluate("--max-pages-per-week", "100", kpis=kpis).code == 1


@pytest.mark.parametrize(
    ("arguments", "keys", "words"),
    [
        (("--min-recall", "0.9"), {}, "needs a list of faults"),
        (("--min-recall", "90"), {}, "from 0 to 1"),
        (("--since", "soon"), {}, "is not a duration"),
        (("--incidents", "absent.csv"), {}, "cannot read absent.csv"),
        ((), {"kpis": [{"name": "none", "query": "none"}]}, "no points of any KPI"),
    ],
)
def test_a_mistake_is_named(arguments, keys, words, evaluate):
    result = evaluate(*arguments, **keys)
    assert result.code and words in result.err


def test_the_report_stands_alone_fits_a_phone_and_keeps_text_as_text(evaluate, tmp_path):
    rows = [f"{iso(at)},{name},{NAME}" for name, at in [*FAULTS.items(), (NAME, FAULTS["search"])]]
    Path("incidents.csv").write_text("\n".join(["start,service,title", *rows]))
    assert evaluate(*LISTED, rules=[SLOW | {"alert": NAME}]).code == 0
    with chromium() as browser:
        page, asked = browser.new_page(viewport={"width": 360, "height": 800}), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((tmp_path / "evaluation/report.html").as_uri())
        assert "The sidecar would have sent 2 pages and caught 2 of 3" in page.locator(".lead").inner_text()
        assert page.locator("img, script").count() == 0 and NAME in page.locator(".bars").last.inner_text()
        for part in ("value", "incident", "config", "rules"):
            assert page.locator(f"#s2 .{part}").is_visible(), part
        assert "latency: service=search" in page.locator("#s2").inner_text()
        boxes = [cell.bounding_box() for cell in page.locator("td").all()]
    assert len(asked) == 1 and all(box["x"] + box["width"] <= 360 for box in boxes)
