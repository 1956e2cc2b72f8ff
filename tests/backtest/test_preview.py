"""`kpi-sidecar preview`."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest
import yaml

from sidecar._config import KpiConfig
from tests.support.blocks import seasonal
from tests.support.servers import Prometheus
from tests.support.web import chromium

STEP, POINTS, DROP = 300, 9 * 288, 8 * 288
FIRST = (int(time.time()) // STEP - POINTS + 12) * STEP  # it reports for an hour yet


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    values = seasonal(9, STEP, 0).round(2)
    values[DROP : DROP + 12] = 1
    history = [
        ('orders{region="eu"}', FIRST, STEP, values),
        ("orders_total", FIRST, STEP, np.arange(POINTS)),
    ]
    with Prometheus(tmp_path_factory.mktemp("preview"), history) as server:
        yield server


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_with_no_yaml_it_lists_the_alerts_and_ends_in_the_report(cli, prometheus, tmp_path):
    result = cli("preview", "orders", "--prometheus", prometheus.url, "--step", "5m", "--unit", "reqps")
    assert result.code == 0, result.err
    when = f"{datetime.fromtimestamp(FIRST + DROP * STEP, UTC):%Y-%m-%d %H:%M}"
    (line,) = [line for line in result.out.splitlines() if line.startswith(when)]
    assert "region=eu" in line and " 1 req/s" in line
    assert (
        result.out.endswith("preview/report.html\n")
        and when in (tmp_path / "preview/report.html").read_text()
    )
    assert [path.name for path in tmp_path.iterdir()] == ["preview"]
    (entry,) = yaml.safe_load(result.out.split("`kpis`:")[1].split("Wrote")[0])
    assert KpiConfig(**entry) == KpiConfig(name="NAME", query="orders", step="5m", unit="reqps")


def test_the_server_may_be_the_configurations_and_a_raw_counter_is_warned_of(cli, prometheus, write_config):
    write_config({"prometheus": {"url": prometheus.url}}, "kpi-sidecar.yml")
    result = cli("preview", "orders_total", "--step", "1h")
    assert result.code == 0 and "use rate(orders_total[5m])" in result.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sum("], "parse error"),
        (['orders{regions="eu"}'], "no points in the last five weeks; orders has no label regions"),
        (["orders", "--direction", "sideways"], "--direction: 'sideways' is not a choice"),
        (['orders{a="b}'], 'QUERY: a " is not closed'),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(arguments, message, cli, prometheus, tmp_path):
    result = cli("preview", *arguments, "--prometheus", prometheus.url)
    assert result.code and message in result.err and not list(tmp_path.iterdir())


def test_the_report_names_its_query_and_shows_every_column_on_a_phone(cli, prometheus, tmp_path):
    query = 'orders{region!="<b>"}'
    assert cli("preview", query, "--prometheus", prometheus.url, "--step", "5m").code == 0
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 800})
        page.goto((tmp_path / "preview/report.html").as_uri())
        assert page.locator("pre").inner_text() == query
        assert page.locator("h2").first.inner_text() == "What would have alerted"
        boxes = [cell.bounding_box() for cell in page.locator("td").all()]
    assert len(boxes) >= 9 and all(box["x"] + box["width"] <= 360 for box in boxes)


def test_a_second_preview_removes_the_first_ones_files_and_no_others(cli, prometheus, tmp_path):
    options = "--prometheus", prometheus.url, "--step", "1h"
    cli("preview", "orders", *options)
    (tmp_path / "preview/preview-notes.csv").write_text("mine\n")
    assert cli("preview", "sum(orders)", *options).code == 0
    names = {path.name for path in (tmp_path / "preview").iterdir()}
    assert names == {"preview.csv", "preview-notes.csv", "report.html"}
