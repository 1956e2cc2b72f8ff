"""Backfill, catch-up, restarts and the loop."""

import threading
import time

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HISTORY, HOUR, WEEK
from sidecar._service.cycle.gate import Gate
from sidecar._service.service import Service
from sidecar._service.sharding import Shard, shard_of
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import ScriptedServer, wait_for

FLAG, SCORE = "kpi_anomaly_flag", "kpi_anomaly_score"


def test_backfill_reads_five_weeks_in_pieces_and_shows_progress(world, open_service):
    key = world.add("orders", traffic("a", NOW - 50 * DAY))
    service = open_service("orders", run=False)
    seen = []

    def look(_query, start, _end):
        if start > NOW - 2 * WEEK:  # pieces are read ahead of the progress
            wait_for(lambda: start == NOW or service.kpi("orders").progress)
        seen.append((service.ready(), service.kpi("orders").progress, scrape(service).reason("orders")))

    world.before_answer = look
    service.run_once(train=False)

    assert {(ready, reason) for ready, _, reason in seen} == {(False, "backfilling")}
    progress = [progress for _, progress, _ in seen]
    assert progress == sorted(progress) and 0 < progress[-1] < 1
    track = service.track("orders", key)
    assert (track.start, track.end) == (NOW - HISTORY, NOW) and np.isfinite(track.values).all()
    assert service.ready() and scrape(service).get("kpi_sidecar_backfill_progress_ratio") == 1


def test_points_are_aligned_delayed_and_read_once(world, clock, open_service):
    world.add("orders", traffic("a", NOW - HOUR))
    service = open_service({"name": "orders", "delay": 45})
    world.asked.clear()
    for clock.time in range(NOW + 7, NOW + 170, 7):
        service.run_once(train=False)
    assert [(start, end) for _, start, end in world.asked] == [(at, at) for at in (NOW, NOW + 60, NOW + 120)]


def test_incidents_in_the_backfill_are_recorded_and_do_not_page(world, open_service):
    drops = [(NOW - DAY, NOW - DAY + 600), (NOW - 720, NOW - 600)]
    world.add("orders", traffic("a", NOW - 4 * DAY, drops=drops))
    service = open_service("orders")
    assert scrape(service).get(FLAG) == 0
    assert {start for start, _ in drops} <= {alert.start for alert in service.alerts()}


@pytest.mark.parametrize(("away", "flag"), [(840, 1), (3 * HOUR, 0)])
def test_a_flag_that_rose_and_fell_in_a_catch_up_is_shown_if_it_is_recent(
    world, open_service, advance, away, flag
):
    world.add("orders", traffic("a", NOW - 3 * DAY, drops=[(NOW + 60, NOW + 180)]))
    service = open_service("orders")
    advance(service, seconds=away)
    assert scrape(service).get(FLAG) == flag
    (alert,) = service.alerts(since=NOW)
    assert alert.start == NOW + 60 and alert.end < NOW + away

    advance(service)
    assert scrape(service).get(FLAG) == flag
    advance(service)
    assert scrape(service).get(FLAG) == 0


@pytest.mark.parametrize("snapshot", ["kept", "lost"])
def test_a_restart_goes_on_exactly_and_keeps_the_flag_up(
    tmp_path, world, clock, open_service, advance, snapshot
):
    world.add("orders", traffic("a", NOW - 3 * DAY, drops=[(NOW - 1200, NOW + HOUR)]))
    kpi = {"name": "orders", "min_duration": "10m"}
    first, twin = open_service(kpi), open_service(kpi, state_dir="twin")
    first.stop()
    if snapshot == "lost":
        next(tmp_path.glob("state/**/snapshot.npz")).unlink()

    world.asked.clear()
    second = open_service(kpi)
    assert world.asked == [] and scrape(second).get(FLAG) == 1
    advance(second)
    twin.run_once(train=False)
    assert scrape(second).get(SCORE) == pytest.approx(scrape(twin).get(SCORE))
    assert scrape(second).get(FLAG) == 1 and len(second.alerts(since=NOW)) == 1


def test_history_outlives_the_servers_retention(world, clock, open_service):
    key = world.add("orders", traffic("a", NOW - 3 * DAY))
    open_service("orders").stop()
    clock.time += 3 * DAY
    world.series["orders"] = [({}, traffic("a", NOW + 2 * DAY))]
    service = open_service({"name": "orders", "missing": "zero"})

    track = service.track("orders", key)
    assert np.isfinite(track.between(NOW - 3 * DAY, NOW).values).sum() == 3 * 1440 + 1
    assert scrape(service).get(FLAG) == 0 and not service.alerts(since=NOW)


def test_a_hanging_or_backfilling_kpi_stops_no_other(world, clock, open_service):
    released = threading.Event()
    hanging = [f"hangs{number}" for number in range(10)]
    for name in (*hanging, "orders"):
        world.add(name, traffic(name, NOW - 2 * HOUR))
    service = open_service(*hanging, "orders")
    world.before_answer = lambda query, *_: query == "orders" or released.wait()
    service.start()
    try:
        for clock.time in NOW + 60, NOW + 120, NOW + 240:
            wait_for(lambda: service.kpi("orders").last_scored == clock.time)
        assert [each.labels["kpi"] for each in scrape(service).find(SCORE)] == ["orders"]
        assert service.healthy()
    finally:
        released.set()
    wait_for(lambda: len(scrape(service).find(SCORE)) == 11)


def test_a_cycle_longer_than_the_step_skips_no_point(world, clock, open_service):
    key = world.add("orders", traffic("a", NOW - 2 * HOUR))
    service = open_service("orders")

    def take_three_steps(*_):
        clock.time += 180

    world.asked.clear()
    world.before_answer = take_three_steps
    clock.time += 60
    service.start()
    wait_for(lambda: service.kpi("orders").last_scored > NOW + 600)
    assert np.isfinite(service.track("orders", key, end=NOW + 600).values).all()
    assert world.asked[1][1] == world.asked[0][2] + 60


def test_a_fault_in_one_cycle_is_stated_and_the_next_recovers(world, open_service, advance, monkeypatch):
    for name in "ab":
        world.add(name, traffic(name, NOW - 2 * HOUR))
    service = open_service("a", "b")
    world.before_answer = lambda query, *_: 1 / (query != "a")
    advance(service)
    assert [status.reason for status in service.kpis()] == ["internal_error", None]
    assert "ZeroDivisionError" in service.kpi("a").detail and service.healthy()

    world.before_answer = lambda *_: None
    advance(service)
    assert [status.last_scored for status in service.kpis()] == [NOW + 120] * 2


def test_the_log_has_a_line_for_each_change_and_no_other(start, world, open_service, advance, caplog):
    world.add("orders", traffic("a", NOW - DAY, drops=[(NOW + 300, NOW + HOUR)]), region="e\nu")
    prometheus = start(ScriptedServer(world.answer))
    caplog.set_level("INFO", "sidecar")
    service = open_service("orders", "typo", url=prometheus.url)
    prometheus.stop()
    advance(service, 2)
    prometheus.start()
    advance(service, 10)

    expected = [
        "orders: reading 1d",
        "orders: scoring 1 series",
        "typo: the query returns nothing",
        f"Prometheus at {prometheus.url} cannot be reached",
        "Prometheus can be reached again",
        'orders: {region="e',
    ]
    lines = [line for line in caplog.messages if "%" not in line]  # progress depends on the machine
    assert len(lines) == len(expected) and all(map(str.startswith, lines, expected)), lines
    assert lines[-1].endswith("} flagged") and "\n" not in lines[-1]


def test_the_gate_bounds_the_load_but_not_for_ever():
    gate, inside, most = Gate(width=2, patience=60), [], []

    def pass_through(gate):
        with gate.turn():
            inside.append(1)
            most.append(len(inside))
            time.sleep(0.005)
            inside.pop()

    threads = [threading.Thread(target=pass_through, args=[gate]) for _ in range(20)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(most) == 20 and max(most) <= 2

    impatient = Gate(width=1, patience=0.01)
    with impatient.turn():
        pass_through(impatient)
    assert len(most) == 21


def test_a_new_shard_takes_its_share_and_nothing_else_moves():
    names = [f"kpi{number}" for number in range(2000)]
    moved = [name for name in names if shard_of(name, 4) != shard_of(name, 5)]
    assert {shard_of(name, 5) for name in moved} == {4}
    assert 320 < len(moved) < 480
    assert all(sum(Shard(index, 3).owns(name) for index in range(3)) == 1 for name in names)


def test_a_kpi_that_moves_to_another_shard_keeps_its_labels_and_history(world, clock, configure):
    names = [f"kpi{number}" for number in range(6)]
    for name in names:
        world.add(name, traffic(name, NOW - 2 * HOUR))
    with Service(config := configure(*names), source=world, clock=clock) as service:
        service.run_once(train=False)
        for name in names:
            service.labels.add(name, "maintenance", NOW - HOUR, NOW)

    world.asked.clear()
    with Service(config, source=world, clock=clock, shard=Shard(1, 2)) as service:
        service.run_once(train=False)
        moved = [each.labels["kpi"] for each in scrape(service).find(SCORE)]
        assert moved and moved == [name for name in names if shard_of(name, 2) == 1]
        assert all(map(service.spans, moved)) and world.asked == []


def test_the_hash_never_changes():
    """A release that changed it would move every KPI away from its volume."""
    assert [shard_of(name, 16) for name in ("orders", "latency", "errors", "cpu")] == [5, 13, 4, 0]
