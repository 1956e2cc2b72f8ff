"""From points in a real server to a page. The sidecar's clock is moved by hand over stored history."""

import re

import httpx
import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._service.service import Service
from tests.support.running import NOW, Clock, noise, scrape, traffic
from tests.support.servers import Prometheus, VictoriaMetrics, wait_for
from tests.support.web import served

DROP = NOW + 120, NOW + 600


def stored(series: str, shape, since: int, until: int = NOW + 2 * HOUR):
    return series, since, 60, shape(np.arange(since, until, 60))


def orders(since: int):
    return [
        stored('orders{job="shop",region="eu"}', traffic("eu", since, drops=[DROP]), since),
        stored('orders{job="shop",region="us"}', traffic("us", since), since),
    ]


@pytest.fixture
def run(start, stack, write_config):
    """Gives the servers, and a function that moves the clock and waits until that time is fully scored."""

    def begin(history, *kpis, top=(), **options):
        clock = Clock()
        # Each needs the other's address, so the sidecar learns Prometheus's by a reload.
        service = start(Service(write_config({"prometheus": {"url": "http://127.0.0.1:1"}}), clock=clock))
        servers = stack(history, [start(served(service)).removeprefix("http://")], **options)
        kpis = [kpi | {"delay": 0} for kpi in kpis]
        write_config({"prometheus": {"url": servers.prometheus.url}, "kpis": kpis, **dict(top)})
        service.reload()
        service.start()

        def go_to(time):
            clock.time = time
            wait_for(
                lambda: all(each.last_scored == time and not each.provisional for each in service.kpis()),
                f"a score at {time}",
                180,
            )
            return service

        return servers, go_to

    return begin


def test_a_drop_pages_and_resolves_while_its_neighbour_stays_quiet(stack, run):
    servers, go_to = run(
        orders(NOW - 3 * WEEK), {"name": "orders", "query": "orders", "labels": {"team": "payments"}}
    )
    service = go_to(NOW)
    assert service.track("orders", service.kpi("orders").series.keys[0]).start == NOW - 3 * WEEK
    wait_for(lambda: len(servers.prometheus.query("kpi_anomaly_flag == 0")) == 2)

    go_to(DROP[0] + 60)
    wait_for(servers.pages, "the page")
    labels = {
        "alertname": "KpiAnomaly",
        "severity": "warning",
        "kpi": "orders",
        "team": "payments",
        "exported_job": "shop",
        "region": "eu",
    }
    assert servers.pages() == [labels] and servers.webhook.requests[0].path == "/payments"
    assert httpx.get(servers.webhook.alerts[0]["annotations"]["review_url"], trust_env=False).is_success

    for time in range(DROP[0] + 120, DROP[1] + 1200, 120):
        go_to(time)
    wait_for(lambda: servers.pages("resolved"), "the resolution")
    assert servers.pages() == servers.pages("resolved") == [labels]
    assert [alert.key for alert in service.alerts(since=NOW)] == [
        '{"__name__":"orders","job":"shop","region":"eu"}'
    ]


def test_a_fleet_event_pages_once_and_a_new_series_is_scored_and_assigned(stack, run):
    def pod(number):
        def shape(times):
            shift = 25 * (number < 12) * ((times > NOW) & (times < NOW + 900))
            return 100 + 30 * np.sin(2 * np.pi * times / DAY) + noise(times, str(number)) + shift

        return shape

    end = NOW + 2 * DAY
    history = [stored(f'cpu{{pod="{number}"}}', pod(number), NOW - 2 * DAY, end) for number in range(30)]
    history.append(stored('cpu{pod="new"}', pod(99), NOW + HOUR, end))
    servers, go_to = run(history, {"name": "cpu", "query": "sum by (pod) (cpu)"}, group_wait="3s")
    go_to(NOW)
    wait_for(lambda: servers.prometheus.query("kpi_fleet_anomaly_flag == 0"))

    go_to(NOW + 120)
    wait_for(servers.pages, "the page")
    muted = wait_for(
        lambda: [alert for alert in servers.alertmanager.alerts() if alert["status"]["inhibitedBy"]]
    )
    assert {alert["labels"]["alertname"] for alert in muted} == {"KpiAnomaly"}
    assert servers.pages() == [{"alertname": "KpiFleetAnomaly", "kpi": "cpu", "severity": "warning"}]

    service = go_to(NOW + 3 * HOUR)
    wait_for(lambda: servers.prometheus.query('kpi_anomaly_score{pod="new"}'))
    go_to(end - HOUR)
    member = wait_for(lambda: service.cluster("cpu", '{"pod":"new"}'), "its cluster", 180)
    assert member in [service.cluster("cpu", f'{{"pod":"{number}"}}') for number in range(30)]


def test_victoria_metrics_gives_the_same_verdicts(start, tmp_path, write_config):
    def verdicts(server):
        clock = Clock(NOW + 45)
        config = {
            "prometheus": {"url": server.url},
            "kpis": [{"name": "orders", "query": "sum by (region) (orders)"}],
        }
        found = []
        with Service(write_config(config), clock=clock, state_dir=server.folder / "state") as service:
            for clock.time in range(NOW + 45, NOW + 1800, 120):
                service.run_once(train=False)
                metrics = scrape(service)
                found.append(
                    [
                        metrics.get(name, region=region)
                        for name in ("kpi_anomaly_flag", "kpi_value", "kpi_anomaly_score")
                        for region in ("eu", "us")
                    ]
                )
        return np.array(found)

    history = orders(NOW - 8 * DAY)
    theirs = verdicts(start(VictoriaMetrics(tmp_path, history)))
    assert theirs[:, 0].tolist()[:3] == [0, 1, 1] and theirs[-1, 0] == 0 and not theirs[:, 1].any()
    np.testing.assert_allclose(theirs, verdicts(start(Prometheus(tmp_path, history))), atol=0.02)


def test_a_host_that_breaks_sends_one_notification_to_act_on_and_one_all_clear(stack, run):
    since, end = NOW - 8 * DAY, NOW + 1200
    began = {"cpu": NOW + 60, "load": NOW + 120, "disk": NOW + 180}

    def busy(name, host):
        def shape(times):
            broken = (host == "db:9100") & (began[name] <= times) & (times < end)
            return 0.2 + 0.005 * noise(times, name + host) + 0.7 * broken

        return stored(f'{name}{{instance="{host}"}}', shape, since)

    history = [busy(name, host) for name in began for host in ("db:9100", "web:9100")]
    runbook = {"runbook_url": "https://wiki.example/hosts"}
    kpis = [
        {"name": name, "query": name, "unit": "percentunit", "annotations": dict(runbook)} for name in began
    ]
    servers, go_to = run(history, *kpis, top={"incidents": {"group_by": "instance"}})
    go_to(NOW)
    wait_for(lambda: len(servers.prometheus.query("kpi_incident_flag == 0")) == 2)

    for count, time in enumerate(began.values(), 1):
        go_to(time)
        wait_for(lambda count=count: len(servers.alertmanager.alerts()) == count + 1, "each alert to arrive")
    (page,) = wait_for(lambda: servers.webhook.alerts, "the page")
    assert page["labels"] == {
        "alertname": "KpiIncident",
        "incident_group": "instance=db:9100",
        "exported_instance": "db:9100",
        "incident_start": str(began["cpu"]),
        "severity": "warning",
    }
    told = page["annotations"]
    suspect, first, *_ = told["description"].splitlines()
    assert suspect.startswith("Look here first: instance=db:9100 is the likeliest suspect. cpu rose")
    assert re.match(r'cpu{instance="db:9100"} was \d\d(\.\d)?% at 14:21 UTC, above the usual [12]', first)
    assert told["summary"].startswith("Incident in instance=db:9100: cpu") and runbook.items() <= told.items()
    assert httpx.get(told["review_url"], trust_env=False).is_success

    for time in range(NOW + 300, end + 1200, 120):
        go_to(time)
    wait_for(lambda: servers.pages("resolved"), "the all-clear")
    assert [each["status"] for each in servers.webhook.alerts] == ["firing", "resolved"]
    assert len(servers.webhook.alerts[1]["annotations"]["description"].splitlines()) == 4
