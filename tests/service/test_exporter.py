import gzip
import zlib
from pathlib import Path

import numpy as np
import pytest

from sidecar._config import KpiConfig
from sidecar._domain.settings import DAY, HOUR
from sidecar._service.export import health
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_key
from tests.support.running import NOW, noise, scrape, traffic

GAUGES = [
    "kpi_anomaly_score",
    "kpi_anomaly_threshold",
    "kpi_anomaly_flag",
    "kpi_value",
    "kpi_expected",
    "kpi_expected_lower",
    "kpi_expected_upper",
]
YOUNG = NOW - 3 * HOUR


def test_every_gauge_has_the_kpis_labels_and_the_series_own(world, open_service):
    shape = traffic("a", NOW - 2 * DAY)
    world.add("orders", shape, job="shop", instance="a:80", region="eu")
    metrics = scrape(open_service({"name": "orders", "labels": {"team": "payments"}}))

    labels = {
        "kpi": "orders",
        "team": "payments",
        "exported_job": "shop",
        "exported_instance": "a:80",
        "region": "eu",
    }
    assert [[each.labels for each in metrics.find(name)] for name in GAUGES] == [[labels]] * 7
    score, threshold, flag, value, expected, lower, upper = map(metrics.get, GAUGES)
    assert 0 <= score < threshold < 1 and flag == 0
    assert value == pytest.approx(shape(np.array([NOW]))[0], rel=1e-6)
    assert lower < expected < upper and expected == pytest.approx(value, abs=5)
    assert metrics.get("kpi_sidecar_last_scored_timestamp_seconds", kpi="orders", team="payments") == NOW
    assert metrics.reason("orders") is None
    metrics.assert_clean()


def test_export_chooses_the_gauges(world, open_service):
    world.add("orders", traffic("a", YOUNG))
    metrics = scrape(open_service({"name": "orders", "export": ["value"]}))
    assert [name for name in GAUGES if metrics.find(name)] == ["kpi_anomaly_flag", "kpi_value"]


@pytest.mark.parametrize(
    ("own", "exported"),
    [
        ({"kpi": "x", "team": "y"}, {"exported_kpi": "x", "exported_team": "y"}),
        ({"job": "a", "exported_job": "b"}, {"exported_exported_job": "a", "exported_job": "b"}),
        ({"service.name": "a", "service_name": "b"}, {"exported_service_name": "a", "service_name": "b"}),
        ({"le": "1", "quantile": "0.9"}, {"exported_le": "1", "exported_quantile": "0.9"}),
        ({"alertname": "a", "severity": "info"}, {"exported_alertname": "a", "exported_severity": "info"}),
        (
            {"__tenant__": "a", "5xx": "b", "größe": "c"},
            {"exported_tenant": "a", "exported_5xx": "b", "gr__e": "c"},
        ),
        ({"statusCode": "200"}, {"status_code": "200"}),
    ],
)
def test_names_that_clash_or_are_illegal_are_changed(own, exported):
    kpi = KpiConfig(name="orders", query="up", labels={"team": "payments"})
    assert exported_labels(kpi, series_key(own)) == {"kpi": "orders", "team": "payments", **exported}


def test_odd_labels_give_distinct_clean_series(world, open_service):
    text = 'a "b" \\n \n } ünï 🙂'
    odd = [
        {"a.b": "x"},
        {"a_b": "x"},
        {"a-b": "x"},
        {"note": text},
        {"le": "+Inf", "kpi": "other", "myName": "1"},
        {},
    ]
    for number, labels in enumerate(odd):
        world.add("odd", traffic(str(number), YOUNG), **labels)
    metrics = scrape(open_service({"name": "odd", "labels": {"reason": "r", "kind": "k", "state": "s"}}))

    assert len(metrics.find("kpi_anomaly_score", kpi="odd")) == len(odd)
    assert metrics.get("kpi_value", note=text)
    assert metrics.get("kpi_sidecar_preference", state="unknown", exported_state="s") == 1
    metrics.assert_clean()


def test_the_metrics_name_is_kept_only_where_it_tells_series_apart(world, open_service):
    for query, name in ("both", "reads"), ("both", "writes"), ("one", "reads"):
        world.add(query, traffic(name, YOUNG), __name__=name, disk="sda")
    metrics = scrape(open_service("both", "one"))

    assert {each.labels["exported_name"] for each in metrics.find("kpi_anomaly_score", kpi="both")} == {
        "reads",
        "writes",
    }
    assert [each.labels for each in metrics.find("kpi_anomaly_score", kpi="one")] == [
        {"kpi": "one", "disk": "sda"}
    ]
    metrics.assert_clean()


@pytest.mark.parametrize("scale", [1e-9, 1e12, -1])
def test_values_keep_their_digits(world, open_service, scale):
    world.add("orders", lambda times: scale * traffic("a", YOUNG)(times))
    expected = np.float32(scale * traffic("a", YOUNG)(np.array([NOW]))[0])
    assert np.float32(scrape(open_service("orders")).get("kpi_value")) == expected


def test_the_compressed_reply_is_one_gzip_member_with_the_same_samples(world, open_service):
    for name in "ab":
        for number in range(30):
            world.add(name, traffic(f"{name}{number}", YOUNG), pod=str(number))
    service = open_service("a", "b")
    packed = service.metrics(gzipped=True)

    assert zlib.decompress(packed, 31) == gzip.decompress(packed)
    assert (
        gzip.decompress(packed).partition(b"# HELP process")[0]
        == service.metrics().partition(b"# HELP process")[0]
    )
    scrape(service).assert_clean()


def test_scores_expire_when_no_cycle_runs(world, clock, open_service):
    world.add("orders", traffic("a", YOUNG))
    service = open_service("orders")
    clock.time += 125
    assert scrape(service).get("kpi_anomaly_flag") == 0

    for clock.time in NOW + 200, NOW - HOUR:
        metrics = scrape(service)
        assert not any(map(metrics.find, GAUGES))
        assert metrics.get("kpi_sidecar_last_scored_timestamp_seconds") == NOW
        assert not service.kpi("orders").fresh


def test_each_fleet_group_has_its_gauges_and_names_its_drivers(world, open_service, advance):
    def pod(number, shifted):
        return lambda times: np.where(
            times < NOW - DAY, np.nan, 50 + noise(times, str(number)) + 12 * shifted * (times > NOW)
        )

    keys = [
        world.add("cpu", pod(number, number < 10), pod=str(number), job="a" if number < 40 else "b")
        for number in range(80)
    ]
    world.add("cpu", pod(99, False), pod="99", job="small")
    service = open_service({"name": "cpu", "fleet": {"group_by": ["job"]}})

    def flags():
        found = scrape(service).find("kpi_fleet_anomaly_flag")
        return {each.labels["exported_job"]: each.value for each in found}

    assert flags() == {"a": 0, "b": 0}

    advance(service, 3)
    assert flags() == {"a": 1, "b": 0}
    assert scrape(service).get("kpi_fleet_surprise", kpi="cpu", exported_job="b") < 5
    (event,) = [fleet for fleet in service.kpi("cpu").fleets if fleet.flag]
    assert {key for key, _ in event.drivers} == set(keys[:10])
    assert [alert.key for alert in service.alerts("cpu", NOW) if alert.fleet] == [series_key({"job": "a"})]
    scrape(service).assert_clean()


def test_every_metric_is_documented():
    page = (Path(__file__).parents[2] / "docs/metrics.md").read_text()
    assert [name for name in (*GAUGES, *health.HELP) if f"`{name}`" not in page] == []
