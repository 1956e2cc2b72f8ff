import re
from typing import get_args

import httpx
import pytest
import yaml

from sidecar._service.status import Reason as NotScoring
from sidecar._sources.base import Reason as QueryError
from tests.support.servers import Alertmanager, wait_for
from tests.support.shipped import ALERTS, ROOT, alert_names, run_tool

ROUTE = ROOT / "rules/examples/alertmanager.yml"
CASES = sorted((ROOT / "rules/tests").glob("*.yml"))


@pytest.mark.parametrize("cases", CASES, ids=lambda path: path.stem)
def test_promtool_cases_pass(cases):
    run_tool("promtool", "test", "rules", cases)


def test_every_alert_has_a_case_in_which_it_fires():
    tests = [test for path in CASES for test in yaml.safe_load(path.read_text())["tests"]]
    checks = [check for test in tests for check in test.get("alert_rule_test", [])]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == alert_names()


def test_the_example_scrape_settings_load_with_the_rules():
    assert "1 rule files found" in run_tool(
        "promtool", "check", "config", ROOT / "rules/examples/prometheus.yml"
    )


def test_vmalert_loads_the_rules():
    run_tool("vmalert", "-dryRun", "-rule", ALERTS)


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        ("alertname=KpiAnomaly severity=warning", "page"),
        ("alertname=KpiFleetAnomaly severity=warning team=payments", "payments"),
        ("alertname=KpiIncident severity=warning", "page"),
        ("alertname=KpiNoData severity=warning", "page"),
        ("alertname=KpiNoData severity=warning team=payments", "payments"),
        ("alertname=KpiAnomaly severity=info", "ticket"),
        ("alertname=KpiSidecarAbsent severity=critical", "page"),
        ("alertname=KpiSidecarGrafanaDown severity=warning", "ticket"),
    ],
)
def test_the_example_route(labels, receiver):
    options = [f"--config.file={ROUTE}", f"--verify.receivers={receiver}"]
    run_tool("amtool", "config", "routes", "test", *options, *labels.split())


def test_the_example_route_names_only_shipped_alerts():
    assert set(re.findall(r"Kpi\w+", ROUTE.read_text())) <= alert_names()


def test_a_fleet_alert_mutes_the_series_of_its_own_kpi_only(start, tmp_path):
    manager = start(Alertmanager(tmp_path, yaml.safe_load(ROUTE.read_text())))
    sent = [("KpiFleetAnomaly", "cpu"), ("KpiAnomaly", "cpu"), ("KpiAnomaly", "orders")]
    alerts = [{"labels": {"alertname": name, "kpi": kpi}} for name, kpi in sent]
    httpx.post(f"{manager.url}/api/v2/alerts", json=alerts).raise_for_status()

    def muted():
        listed = httpx.get(f"{manager.url}/api/v2/alerts").json()
        return [alert["labels"] for alert in listed if alert["status"]["inhibitedBy"]]

    assert wait_for(muted, "an inhibited alert") == [{"alertname": "KpiAnomaly", "kpi": "cpu"}]


def test_the_docs_cover_every_alert():
    pages = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("alerts", "troubleshooting"))
    assert sorted(re.findall(r"^\| `(Kpi\w+)`", pages, re.MULTILINE)) == sorted(alert_names())


def test_troubleshooting_explains_every_reason():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert [
        reason for reason in get_args(NotScoring) + get_args(QueryError) if f"`{reason}`" not in page
    ] == []
