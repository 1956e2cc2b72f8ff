"""Incidents in the running service, and the same from `backtest --incidents`."""

import csv

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR
from sidecar._service.incidents import tracker
from sidecar._service.service import Service
from sidecar._service.sharding import Shard, shard_of
from sidecar._sources.series import series_labels
from tests.support.running import NOW, Clock, World, scrape, traffic

SINCE = NOW - 3 * DAY
BREAKS = {"cpu": (NOW + 60, NOW + 900), "load": (NOW + 120, NOW + 1500), "disk": (NOW + 180, NOW + 900)}


class Hosts:
    """Two hosts with three KPIs. Those of `db` break one after another."""

    def __init__(self, start, write_config):
        self.world, self.clock = World(), Clock()
        self._start, self._write = start, write_config

    def fill(self, breaks=BREAKS, **more):
        for name, drop in breaks.items():
            self.world.add(name, traffic(name, SINCE, drops=[drop], **more), instance="db")
            self.world.add(name, traffic(f"web {name}", SINCE), instance="web")

    def configure(self, group_by=("instance",), **keys):
        kpis = [{"name": name, "query": name, "delay": 0} | keys.get(name, {}) for name in self.world.series]
        top = {"prometheus": {"url": "http://127.0.0.1:1"}, "incidents": {"group_by": list(group_by)}}
        return self._write(top | {"kpis": kpis})

    def open(self, shard=Shard(), **keys):  # noqa: B008
        path = self.configure(**keys)
        self.service = self._start(
            Service(path, source=self.world, clock=self.clock, shard=shard, debounce=0)
        )
        self.service.run_once(train=False)
        return self.service

    def flags(self, minutes):
        found = []
        for _ in range(minutes):
            self.clock.time += 60
            self.service.run_once(train=False)
            found.append(scrape(self.service).get("kpi_incident_flag", exported_instance="db"))
        return found


@pytest.fixture
def hosts(start, write_config):
    return Hosts(start, write_config)


def test_the_service_and_the_backtest_find_the_same_one_incident(hosts, cli, tmp_path):
    hosts.fill()
    service = hosts.open()
    live = hosts.flags(40)
    assert live[0] == 1 and live[-1] == 0 and np.abs(np.diff(live)).sum() == 1 and sum(live) >= 24
    (incident,) = service.incidents.recent(since=NOW)
    assert [each.kpi for each in incident.members] == list(BREAKS) and not incident.firing
    assert scrape(service).get("kpi_incident_flag", exported_instance="web") == 0

    times = np.arange(SINCE, hosts.clock.time + 1, 60)
    table = np.column_stack([times, *(hosts.world.points(name, times)[0][1] for name in BREAKS)])
    np.savetxt(tmp_path / "db.csv", table, "%.12g", ",", header="timestamp,cpu,load,disk", comments="")
    assert cli("backtest", "--incidents", tmp_path / "db.csv", "--out", tmp_path / "out").code == 0
    rows = list(csv.DictReader((tmp_path / "out/db.csv").read_text().splitlines()))[-40:]
    assert [int(row["flag"]) for row in rows] == live
    assert [float(row["value"]) for row in rows[:4]] == [1, 2, 3, 3]


def test_a_finding_keeps_the_value_that_raised_it_and_the_severity_only_rises(hosts):
    hosts.fill()
    cpu = {
        "unit": "percent",
        "timezone": "Asia/Tokyo",
        "annotations": {"runbook_url": "https://wiki.example"},
    }
    service = hosts.open(cpu=cpu, disk={"labels": {"severity": "critical"}})
    hosts.flags(1)
    first = scrape(service)
    (told,) = first.find("kpi_anomaly_info", kpi="cpu")
    value = first.get("kpi_value", kpi="cpu", exported_instance="db")
    assert told.labels["kpi_finding"].startswith(
        f'cpu{{instance="db"}} was {value:.3g}% at 23:21 JST, below the usual '
    )
    assert first.get("kpi_incident_severity", severity="warning")
    assert first.get("kpi_annotation_info", kpi="cpu", name="runbook_url", text="https://wiki.example")

    hosts.flags(5)
    later = scrape(service)
    later.assert_clean()
    assert later.find("kpi_anomaly_info", kpi="cpu") == [told]
    assert later.get("kpi_incident_member_info", kpi_finding=told.labels["kpi_finding"]) == NOW + 60
    hosts.flags(17)
    last = scrape(service)
    assert last.get("kpi_anomaly_flag", kpi="disk", exported_instance="db") == 0
    assert last.get("kpi_incident_severity", severity="critical") > first.get("kpi_incident_severity")


def test_a_restart_and_a_reload_go_on_with_the_same_incident(hosts):
    hosts.fill()
    service = hosts.open()
    hosts.flags(4)
    (before,) = service.incidents.recent(since=NOW)
    service.stop()
    service = hosts.open()
    assert hosts.flags(1) == [1]
    hosts.configure(cpu={"unit": "percent"})
    service.reload()
    assert hosts.flags(1) == [1]
    (after,) = service.incidents.recent(since=NOW)
    assert (after.id, after.firing) == (before.id, True)

    service.stop()
    hosts.clock.time += 2 * HOUR
    service = hosts.open()
    assert scrape(service).get("kpi_incident_flag", exported_instance="db") == 0
    assert [(each.id, each.firing) for each in service.incidents.recent(since=NOW)] == [(before.id, False)]


def test_a_first_start_lists_the_incidents_of_its_history_and_pages_for_none(hosts):
    hosts.fill(dict.fromkeys(BREAKS, (NOW - 5 * HOUR, NOW - 4 * HOUR)))
    service = hosts.open()
    (past,) = service.incidents.recent(since=NOW - 6 * HOUR)
    assert (past.group, past.start, len(past.members)) == ("instance=db", NOW - 5 * HOUR, 3)
    assert hosts.flags(1) == [0]


def test_an_incident_under_way_at_a_first_start_gets_its_order_from_the_history(hosts):
    hosts.fill()
    hosts.clock.time += 600
    service = hosts.open()
    assert hosts.flags(2) == [1, 1]
    (incident,) = service.incidents.recent(since=NOW)
    assert [(each.kpi, each.start) for each in incident.members] == [
        (k, drop[0]) for k, drop in BREAKS.items()
    ]


@pytest.mark.parametrize("kind", ["normal", "maintenance"])
def test_a_verdict_ends_it_within_a_cycle(hosts, kind):
    hosts.fill()
    service = hosts.open()
    hosts.flags(4)
    for each in service.incidents.recent(since=NOW)[0].members:
        service.labels.add(each.kpi, kind, each.start, each.end, series_labels(each.key))
    assert hosts.flags(8) == [0] * 8


def test_a_series_joins_by_the_first_item_that_it_has_or_else_its_kpi(hosts):
    for name, labels in [
        ("pods", {"namespace": "shop", "container": 'a, "b"', "instance": "node"}),
        ("pods", {"namespace": "shop", "instance": "node"}),
        ("load", {"instance": "node"}),
        ("queue", {"name": "mail"}),
        ("orders", {"region": "eu"}),
        ("orders", {"region": "us"}),
    ]:
        hosts.world.add(name, traffic(name, NOW - HOUR), **labels)
    keys = {name: {"labels": {"env": "prod"}} for name in hosts.world.series}
    keys["queue"]["labels"]["team"] = "mail"
    keys["orders"]["labels"] |= {"tier": "1", "severity": "critical"}
    metrics = scrape(hosts.open(group_by=[["namespace", "container"], "instance", "team"], **keys))
    groups = {each.labels.pop("incident_group"): each.labels for each in metrics.find("kpi_incident_flag")}
    assert groups == {
        'namespace=shop, container="a, \\"b\\""': {"namespace": "shop", "container": 'a, "b"', "env": "prod"},
        "instance=node": {"exported_instance": "node", "env": "prod"},
        "team=mail": {"team": "mail", "env": "prod"},
        "kpi=orders": {"kpi": "orders", "tier": "1", "env": "prod"},
    }


def test_shards_give_a_group_the_same_labels_and_ranks(hosts):
    hosts.fill()
    assert len({shard_of(name, 2) for name in BREAKS}) == 2
    critical = next(name for name in BREAKS if shard_of(name, 2) == 1)
    hosts.clock.time += 300
    shards = [
        scrape(hosts.open(Shard(index, 2), **{critical: {"labels": {"severity": "critical"}}}))
        for index in (0, 1)
    ]
    for index, each in enumerate(shards):
        (flag,) = each.find("kpi_incident_flag", exported_instance="db")
        assert flag.value == 1
        assert flag.labels == {
            "incident_group": "instance=db",
            "exported_instance": "db",
            "kpi_shard": str(index),
        }
    assert shards[0].get("kpi_incident_severity") < shards[1].get(
        "kpi_incident_severity", severity="critical"
    )


def test_without_groups_or_after_a_stall_the_series_page_by_themselves(hosts, monkeypatch):
    hosts.fill()
    service = hosts.open()
    assert hosts.flags(1) == [1] and scrape(service).get("kpi_grouped", kpi="cpu") == 1
    with monkeypatch.context() as patched:
        patched.setattr(tracker, "_STALLED_AFTER", -1)
        assert scrape(service).get("kpi_grouped", kpi="cpu") == 0
    hosts.configure(group_by=[])
    service.reload()
    assert hosts.flags(1) == [None] and scrape(service).get("kpi_grouped", kpi="cpu") == 0
    assert not service.incidents.recent(since=NOW)[0].firing


def test_a_damaged_list_of_incidents_is_set_aside(hosts, tmp_path):
    hosts.fill()
    hosts.open()
    hosts.flags(1)
    hosts.service.stop()
    (tmp_path / "state/incidents/0.npz").write_bytes(b"not a zip file")
    service = hosts.open()
    assert hosts.flags(1) == [1] and scrape(service).get("kpi_sidecar_state_damaged_files") == 1
