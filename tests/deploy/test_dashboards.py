import re
import time
from itertools import combinations
from typing import get_args

import httpx
import numpy as np
import pytest
import yaml

from grafana import build
from sidecar._formatting.units import UNITS
from sidecar._labels.label import KINDS
from sidecar._labels.tags import alert_tags
from sidecar._service.status import Reason
from tests.support.grafana import Grafana
from tests.support.running import Sidecar, noise
from tests.support.servers import Prometheus, free_port, scrape_job, wait_for
from tests.support.shipped import ALERTS, DASHBOARDS, dashboards, declared_metrics, rules

VARIABLES = {"$kpi": "cpu", "$unit": "percent", "$__interval": "1m", "$__range": "3600s"}
TARGETS = {
    f"{file} {panel['title']} {target['refId']}": target
    for file, board in dashboards().items()
    for panel in board["panels"]
    for target in panel.get("targets", [])
}
# These need weeks of judged alerts, or a fault that has lasted five minutes.
MAY_BE_EMPTY = re.compile(r"estimated_(precision|recall)|ALERTS")


def test_the_committed_json_is_current():
    committed = {path.name: path.read_text() for path in DASHBOARDS.iterdir()}
    assert committed == build.dashboards(), "run `make dashboards`"


def test_rules_and_dashboards_read_only_what_is_exported():
    text = ALERTS.read_text() + " ".join(target["expr"] for target in TARGETS.values())
    used = set(re.findall(r"(?<![&*])\bkpi_\w+", text))  # not YAML's anchors
    used -= {"kpi_finding", "kpi_note", "kpi_shard"}  # labels
    assert {"kpi_anomaly_flag", "kpi_sidecar_shards"} <= used <= declared_metrics()

    reasons = re.findall(r'reason[=!~]+"([^"]+)"', text)
    assert {"no_data"} <= set("|".join(reasons).split("|")) <= set(get_args(Reason))


@pytest.mark.parametrize("board", dashboards().values(), ids=list(dashboards()))
def test_panels_have_their_own_id_and_place(board):
    def cells(panel):
        x, y, w, h = map(panel["gridPos"].get, "xywh")
        assert x + w <= 24
        return {(column, row) for column in range(x, x + w) for row in range(y, y + h)}

    for one, other in combinations(board["panels"], 2):
        assert one["id"] != other["id"]
        assert not cells(one) & cells(other)


@pytest.mark.parametrize("board", dashboards().values(), ids=list(dashboards()))
def test_every_panel_has_a_description_and_every_column_a_unit(board):
    for panel in board["panels"]:
        assert panel["description"].endswith("."), panel["title"]
        if panel["type"] == "table":
            units = {
                override["matcher"]["options"]: setting["value"]
                for override in panel["fieldConfig"]["overrides"]
                for setting in override["properties"]
                if setting["id"] == "unit"
            }
            headings = panel["transformations"][-1]["options"]["renameByName"].values()
            assert units.keys() == set(headings) and set(units.values()) <= UNITS.keys(), panel["title"]


def test_the_kpi_dashboard_can_be_annotated_and_shows_each_kind():
    board = dashboards()["kpi.json"]
    built_in, *overlays = board["annotations"]["list"]
    assert (built_in["builtIn"], built_in["enable"]) == (1, True)
    assert [overlay["target"]["tags"] for overlay in overlays] == [
        *([kind, "kpi:$kpi"] for kind in KINDS),
        alert_tags("$kpi", ()),
    ]
    (note,) = [panel["options"]["content"] for panel in board["panels"] if panel["type"] == "text"]
    assert re.findall(r"^\| `(\w+)`", note, re.MULTILINE) == list(KINDS)


def test_the_overview_shows_written_alerts_and_no_control_needs_a_new_grafana():
    _, overlay = dashboards()["overview.json"]["annotations"]["list"]
    assert [*overlay["target"]["tags"], "kpi:a"] == alert_tags("a", ())
    assert "inControlsMenu" not in str(dashboards())


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It scrapes a sidecar that has a fleet, a flag, labels, dropped series and a failing query."""
    folder, port = tmp_path_factory.mktemp("dashboards"), free_port()
    now = int(time.time()) // 60 * 60
    # Prometheus refuses scrapes from before its newest block's end, so the queries carry the last point on.
    times, cpu = np.arange(now - 4 * 3600, now, 60), "last_over_time(cpu[1h])"
    history = [
        (
            f'cpu{{instance="n{n}"}}',
            times[0],
            60,
            50 + noise(times, str(n)) + 100 * (n == 0) * (times > now - 300),
        )
        for n in range(25)
    ]
    job = scrape_job("kpi-sidecar", port, honor_labels=True)
    with Prometheus(folder, history, [job], [ALERTS]) as server, Grafana() as grafana:
        grafana.annotate(["maintenance", "kpi:cpu"], now - 7200, now - 7000)
        grafana.annotate(["anomaly", "kpi:misspelt"], now - 7200, now - 7000)
        config = {
            "prometheus": {"url": server.url},
            "grafana": {"url": grafana.url},
            "incidents": {"group_by": ["instance"]},
            "kpis": [
                {
                    "name": "cpu",
                    "query": cpu,
                    "unit": "percent",
                    "bounds": {"max": 100},
                    "labels": {"team": "sre"},
                },
                {"name": "capped", "query": cpu, "max_series": 2},
                {"name": "broken", "query": "sum(cpu"},
            ],
        }
        (folder / "sidecar.yml").write_text(yaml.safe_dump(config))
        with Sidecar(folder, folder / "sidecar.yml", port=port):
            wait_for(lambda: server.query('kpi_anomaly_flag{kpi="cpu"} > 0'), "a flag", 180)
            yield server


def ask(server, target):
    """As Grafana would."""
    query = re.sub(r"\$[a-z_]+", lambda variable: VARIABLES[variable[0]], target["expr"])
    if target["instant"]:
        return server.query(query)
    now = time.time()
    span = {"start": now - 300, "end": now, "step": 60}
    reply = httpx.get(f"{server.url}/api/v1/query_range", params={"query": query, **span})
    return reply.raise_for_status().json()["data"]["result"]


@pytest.mark.parametrize("name", TARGETS)
def test_a_panels_query_gives_what_its_legend_names(name, prometheus):
    target = TARGETS[name]
    rows = ask(prometheus, target)
    if not MAY_BE_EMPTY.search(target["expr"]):
        rows = wait_for(lambda: ask(prometheus, target), name)
    for row in rows:
        assert set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", ""))) <= row["metric"].keys()


def test_the_band_is_that_of_the_worst_series(prometheus):
    lines = [target for name, target in TARGETS.items() if re.search("Value and expected band [A-Z]", name)]
    assert len(lines) == 5
    for line in lines:
        (row,) = wait_for(lambda line=line: ask(prometheus, line))
        assert row["metric"] == {"kpi": "cpu", "team": "sre", "exported_instance": "n0"}


def test_a_flagged_series_is_listed_with_its_unit(prometheus):
    rows = wait_for(lambda: ask(prometheus, TARGETS["overview.json Flagged now B"]))
    assert {row["metric"]["value_unit"] for row in rows if row["metric"]["kpi"] == "cpu"} == {"percent"}


def test_the_unit_variable_finds_the_kpis_unit(prometheus):
    (variable,) = [each for each in dashboards()["kpi.json"]["templating"]["list"] if each["name"] == "unit"]
    selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
    assert [row["metric"][label] for row in ask(prometheus, {"expr": selector, "instant": True})] == [
        "percent"
    ]


def test_every_rule_evaluates_on_the_real_metrics(prometheus):
    for rule in rules():
        prometheus.query(rule["expr"])

    def described():
        alerts = [alert for alert in prometheus.alerts() if alert["labels"].get("kpi") == "cpu"]
        return [a["annotations"] for a in alerts if a["labels"].get("exported_instance") == "n0"]

    (annotations,) = wait_for(described, "the alert")
    assert re.match(r'cpu\{instance="n0"\} was 1\d\d\S*% at ', annotations["description"])
    assert annotations["review_url"].endswith("&series=exported_instance%3Dn0&series=team%3Dsre")

    def pending():
        return {(a["labels"]["alertname"], a["labels"].get("kpi")) for a in prometheus.alerts()}

    wait_for(
        lambda: {("KpiQueryFailing", "broken"), ("KpiSeriesDropped", "capped")} <= pending(), "health alerts"
    )
