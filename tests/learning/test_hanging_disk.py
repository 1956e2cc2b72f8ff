"""Scoring and /metrics go on while reads of the labels and the archive hang."""

from sidecar._domain.settings import DAY
from sidecar._service.service import Service
from tests.support.running import NOW, Clock, World, scrape, traffic


def test_scoring_and_metrics_open_neither_the_labels_nor_the_archive(start, write_config, monkeypatch):
    world, clock, opened = World(), Clock(), []
    world.add("orders", traffic("a", NOW - DAY, drops=[(NOW + 60, NOW + DAY)]))
    kpis = [{"name": "orders", "query": "orders", "delay": 0}]
    config = write_config({"prometheus": {"url": "http://127.0.0.1:1"}, "kpis": kpis})
    service = start(Service(config, source=world, clock=clock))
    service.run_once(train=False)
    service.labels.add("orders", "maintenance", NOW, NOW + 600)

    # `sync` has a thread of its own in the running service, and may wait for the disk.
    monkeypatch.setattr(service.labels, "sync", lambda: None)
    monkeypatch.setattr("sidecar._labels.store.LabelStore._refresh", lambda _: opened.append("labels"))
    monkeypatch.setattr("sidecar._state.archive.Archive.keys", lambda _: opened.append("archive") or set())
    flags = []
    for _ in range(3):
        clock.time += 300
        service.run_once(train=False)
        flags.append(scrape(service).get("kpi_anomaly_flag"))
    assert not opened and flags == [0, 0, 1]
