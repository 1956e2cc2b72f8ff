"""Labels and models on their way to a running engine."""

import os
import signal

import psutil

from sidecar._domain.settings import DAY, HOUR
from tests.support.grafana import Grafana
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import wait_for

FLAG = "kpi_anomaly_flag"


def test_maintenance_silences_its_series_at_once_also_one_that_appears_later(world, open_service, advance):
    drop = [(NOW + 2 * HOUR, NOW + 3 * HOUR)]
    for pod, since in ("a", NOW - DAY), ("b", NOW - DAY), ("late", NOW + 60):
        world.add("orders", traffic(pod, since, drops=drop), pod=pod)
    service = open_service("orders")
    label = service.labels.add("orders", "maintenance", *drop[0], [("pod", "a"), ("pod", "late")])
    advance(service, seconds=2 * HOUR - 60)
    advance(service, 3)
    assert {each.labels["pod"]: each.value for each in scrape(service).find(FLAG)} == {
        "a": 0,
        "b": 1,
        "late": 0,
    }

    service.labels.remove(label.id)
    advance(service)
    assert scrape(service).get(FLAG, pod="a") == 1


def test_own_alerts_reach_grafana_once_and_are_no_labels(start, world, open_service, advance):
    drops = [(NOW - 5 * HOUR, NOW - 4 * HOUR - 3000), (NOW + 60, NOW + 300)]
    world.add("orders", traffic("a", NOW - 2 * DAY, drops=drops), region="eu")
    grafana = start(Grafana())
    service = open_service("orders", grafana={"url": grafana.url, "write_alerts": True})
    advance(service, 10)

    (annotation,) = grafana.annotations.values()
    assert {"kpi-sidecar", "kpi:orders", "region=eu"} <= set(annotation["tags"])
    assert annotation["time"] == (NOW + 60) * 1000
    assert service.labels.labels() == []


def test_the_loop_counts_labels_and_trains_through_a_reload_and_a_crash(
    start, world, clock, configure, open_service
):
    drop = NOW - DAY, NOW - DAY + 600
    world.add("orders", traffic("a", NOW - 3 * DAY, drops=[drop]))
    grafana = start(Grafana())
    top = {"grafana": {"url": grafana.url, "poll_interval": 0.2}}
    grafana.annotate(["anomaly", "kpi:orders"], *drop)
    grafana.annotate(["anomaly", "kpi:orders", "region=mars"], *drop)
    grafana.annotate(["anomaly", "kpi:odrers"], *drop)
    service = open_service("orders", run=False, **top)
    others = set(psutil.Process().children())
    service.start()

    wait_for(
        lambda: (
            service.kpi("orders").training.running
            and scrape(service).get("kpi_sidecar_labels", kind="anomaly") == 1
        )
    )
    unusable = {
        each.labels["reason"]: each.labels.get("kpi")
        for each in scrape(service).find("kpi_sidecar_labels_unusable")
    }
    assert unusable == {"no_match": "orders", "unknown_kpi": None}
    configure({"name": "orders", "min_duration": "2m"}, **top)
    service.reload()
    clock.time += 60
    wait_for(lambda: service.kpi("orders").last_scored == NOW + 60)
    wait_for(lambda: service.kpi("orders").training.message, "the training", 180)
    assert scrape(service).get("kpi_sidecar_training_last_successful") == 1
    assert [span.keys for span in service.spans("orders")] == [{"{}"}]

    training = [
        child
        for child in set(psutil.Process().children()) - others
        if "resource_tracker" not in str(child.cmdline())
    ]
    assert training
    for child in training:
        child.suspend()
    grafana.annotate(["reviewed", "kpi:orders"], NOW - 2 * DAY, NOW)
    wait_for(lambda: service.kpi("orders").training.running)
    for child in training:
        os.kill(child.pid, signal.SIGKILL)
    wait_for(lambda: scrape(service).get("kpi_sidecar_training_failures_total"))
    clock.time += 60
    wait_for(lambda: service.kpi("orders").last_scored == NOW + 120)
    assert len(service.labels.labels("orders")) == 3
