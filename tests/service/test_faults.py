"""After each fault, scoring goes on or resumes unaided, a metric says what is wrong, and no label is lost."""

import errno
import os
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.engine import Engine
from sidecar._service.cycle.snapshot import Snapshot
from sidecar._sources.base import SourceError
from sidecar._state.blocks import Blocks
from sidecar._state.folder import KpiState
from sidecar._state.records import HistoryDatabase
from tests.support.grafana import Grafana
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import FAULTS, Reply, wait_for

FLAG, SCORE = "kpi_anomaly_flag", "kpi_anomaly_score"
ERRORS = "kpi_sidecar_query_errors_total"
REASONS = {
    "down": "unreachable",
    "hang": "timeout",
    "drip": "timeout",
    "429": "rate_limited",
    "503": "server_error",
    "html": "bad_reply",
    "half_body": "bad_reply",
    "partial": "partial_data",
}


def inflict(server, fault):
    if fault == "down":
        server.stop()
    server.fault = FAULTS.get(fault)


def cure(server, fault):
    if fault == "down":
        server.start()
    server.fault = None


@pytest.mark.parametrize("fault", REASONS)
def test_a_failed_query_is_stated_and_is_never_a_zero(
    world, prometheus, configure, open_service, advance, fault
):
    key = world.add("orders", traffic("a", NOW - 5 * HOUR))
    kpi = {"name": "orders", "missing": "zero"}
    service = open_service(kpi, url=prometheus.url)
    before = scrape(service).get("kpi_value")

    def set_timeout(seconds):
        configure(kpi, url=prometheus.url, prometheus={"timeout": seconds})
        service.reload()

    set_timeout(0.3 if REASONS[fault] == "timeout" else 30)
    inflict(prometheus, fault)
    advance(service)
    metrics = scrape(service)
    assert (metrics.reason("orders"), metrics.get(ERRORS, reason=REASONS[fault])) == ("query_failed", 1)
    assert metrics.get("kpi_value") == before

    advance(service, seconds=300)
    metrics = scrape(service)
    assert not metrics.find("kpi_value") and not metrics.find(FLAG)
    assert metrics.get("kpi_sidecar_last_scored_timestamp_seconds") == NOW
    assert service.healthy() and service.ready()
    metrics.assert_clean()

    cure(prometheus, fault)
    set_timeout(30)
    advance(service)
    assert scrape(service).reason("orders") is None and scrape(service).get(FLAG) == 0
    assert service.track("orders", key, start=NOW).values.min() > 50


def test_the_loop_starts_without_prometheus_and_finds_it_unaided(world, prometheus, open_service):
    world.add("orders", traffic("a", NOW - 5 * HOUR))
    prometheus.stop()
    service = open_service("orders", url=prometheus.url, run=False)
    service.start()
    wait_for(lambda: scrape(service).reason("orders") == "query_failed")
    assert service.healthy() and not service.ready()
    prometheus.start()
    wait_for(service.ready)
    assert scrape(service).find(SCORE)


def test_a_slow_server_is_waited_for(world, prometheus, open_service, advance):
    world.add("orders", traffic("a", NOW - 5 * HOUR))
    service = open_service("orders", url=prometheus.url)
    prometheus.handler = lambda request: replace(world.answer(request), delay=1.2)
    advance(service)
    assert service.kpi("orders").last_scored == NOW + 60
    assert scrape(service).get("kpi_sidecar_cycle_duration_seconds") >= 1.2


def test_what_prometheus_did_not_scrape_while_it_was_down_is_no_outage(
    world, prometheus, open_service, advance
):
    world.add("orders", traffic("a", NOW - DAY, gaps=[(NOW + 60, NOW + 660)]))
    service = open_service({"name": "orders", "missing": "zero"}, url=prometheus.url)
    prometheus.stop()
    advance(service, 3, seconds=180)
    prometheus.start()
    advance(service, 3)
    assert service.kpi("orders").last_scored == NOW + 720
    assert scrape(service).get(FLAG) == 0 and not service.alerts(since=NOW)


@pytest.mark.parametrize(
    ("bad", "least_kept"),
    [((NOW + 60, NOW + 120), 2880), ((NOW - DAY, NOW - DAY), 2800), ((0, NOW - DAY), 700)],
)
def test_steps_that_can_never_be_read_are_skipped(world, open_service, advance, bad, least_kept):
    def refuse(_, start, end):
        if start <= bad[1] and end >= bad[0]:
            raise SourceError("bad_query", "many-to-many matching not allowed")

    key = world.add("orders", traffic("a", NOW - 2 * DAY))
    world.before_answer = refuse
    service = open_service("orders")
    advance(service, 20)
    assert service.kpi("orders").last_scored == NOW + 1200
    assert np.isfinite(service.track("orders", key).values).sum() >= least_kept


def test_a_rotated_token_is_used_and_never_shown(tmp_path, world, prometheus, open_service, advance, caplog):
    world.add("orders", traffic("a", NOW - 5 * HOUR))
    valid = "Bearer first-secret"
    prometheus.handler = lambda request: (
        world.answer(request) if request.headers["Authorization"] == valid else Reply(401)
    )
    (tmp_path / "token").write_text("first-secret\n")
    service = open_service("orders", url=prometheus.url, prometheus={"bearer_token_file": "token"})
    valid = "Bearer second-secret"
    advance(service)
    assert scrape(service).get(ERRORS, reason="auth") == 1
    assert "-secret" not in caplog.text + service.kpi("orders").detail

    (tmp_path / "token").write_text("second-secret\n")
    advance(service)
    assert service.kpi("orders").last_scored == NOW + 120


@pytest.mark.parametrize("fault", [*(fault for fault in REASONS if fault != "drip"), "token"])
def test_a_faulty_grafana_costs_no_label_and_no_point(start, tmp_path, world, open_service, advance, fault):
    world.add("orders", traffic("a", NOW - 5 * HOUR, drops=[(NOW + 60, NOW + HOUR)]))
    grafana = start(Grafana(token="old"))
    (tmp_path / "token").write_text("old")
    grafana.annotate(["maintenance", "kpi:orders"], NOW, NOW + HOUR)
    service = open_service(
        "orders", grafana={"url": grafana.url, "token_file": "token", "timeout": 2 if fault == "hang" else 30}
    )
    assert scrape(service).get("kpi_sidecar_grafana_up") == 1

    inflict(grafana, fault)
    grafana.token = "new"
    advance(service, seconds=180)
    metrics = scrape(service)
    assert (metrics.get("kpi_sidecar_grafana_up"), metrics.get(FLAG)) == (0, 0)
    assert service.kpi("orders").last_scored == NOW + 180 and service.problems()

    cure(grafana, fault)
    (tmp_path / "token").write_text("new")
    advance(service)
    assert scrape(service).get("kpi_sidecar_grafana_up") == 1 and len(service.labels.labels()) == 1


def test_scoring_does_not_wait_for_grafana(start, world, clock, open_service):
    world.add("orders", traffic("a", NOW - 5 * HOUR))
    grafana = start(Grafana())
    grafana.fault = FAULTS["hang"]
    service = open_service("orders", grafana={"url": grafana.url, "timeout": "1h"}, run=False)
    service.start()
    wait_for(lambda: grafana.requests)
    clock.time += 60
    wait_for(lambda: scrape(service).get("kpi_sidecar_last_scored_timestamp_seconds") == NOW + 60)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_cannot_be_written_is_stated_and_loses_nothing(
    tmp_path, world, open_service, advance, monkeypatch, code
):
    key = world.add("orders", traffic("a", NOW - DAY, drops=[(NOW + 120, NOW + HOUR)]))
    service = open_service("orders")
    really_open = Path.open

    def refusing(path, mode="r", *arguments, **options):
        if set(mode) & set("wax+") and path.is_relative_to(tmp_path / "state"):
            raise OSError(code, os.strerror(code), str(path))
        return really_open(path, mode, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        advance(service, 4)
        metrics = scrape(service)
        assert (metrics.get("kpi_sidecar_state_writable"), metrics.get(FLAG)) == (0, 1)
        assert os.strerror(code) in service.problems()[0]

    advance(service)
    assert scrape(service).get("kpi_sidecar_state_writable") == 1
    service.stop()
    world.series.clear()
    assert np.isfinite(open_service("orders").track("orders", key, start=NOW).values).sum() == 6


@pytest.mark.parametrize("name", ["snapshot.npz", "records.db", "labels.db"])
def test_a_damaged_file_is_set_aside_and_scoring_goes_on(tmp_path, world, open_service, advance, name):
    world.add("orders", traffic("a", NOW - DAY))
    first = open_service("orders")
    first.labels.add("orders", "reviewed", NOW - HOUR, NOW)
    first.stop()
    next(tmp_path.glob(f"state/**/{name}")).write_bytes(rubbish := b"rubbish" * 999)

    service = open_service("orders")
    advance(service)
    assert scrape(service).get("kpi_sidecar_state_damaged_files") == 1 and scrape(service).find(SCORE)
    assert [path.read_bytes() for path in tmp_path.glob("state/**/damaged/*")] == [rubbish]


def test_state_from_a_newer_release_is_refused_untouched(tmp_path, open_service):
    (stamp := tmp_path / "state/format.json").parent.mkdir()
    stamp.write_text('{"format": 999}')
    with pytest.raises(SidecarError, match="upgrade kpi-sidecar"):
        open_service("orders")
    assert list(stamp.parent.iterdir()) == [stamp]


def test_a_second_service_on_one_folder_is_refused(open_service):
    open_service("orders")
    with pytest.raises(SidecarError, match="state"):
        open_service("orders")


def test_late_samples_mend_the_history_and_change_no_score(world, clock, open_service, advance):
    whole = traffic("a", NOW - DAY)

    def late(times):
        """Every third point is absent or partial for three minutes."""
        held = (times > max(NOW, clock.time - 180)) & (times % 180 == 0)
        return whole(times) * np.where(held, np.where(times % 360, np.nan, 0.97), 1)

    key = world.add("orders", late)
    service = open_service("orders")
    advance(service, 9)
    assert not np.array_equal(
        service.track("orders", key, NOW).values, np.float32(whole(NOW + 60 * np.arange(10)))
    )
    advance(service, 6)
    track = service.track("orders", key, NOW, NOW + 600)
    assert_array_equal(track.values, np.float32(whole(track.times)))
    assert scrape(service).get("kpi_value") == pytest.approx(late(np.array([clock.time]))[0], nan_ok=True)
    assert scrape(service).get("kpi_sidecar_late_points_total") >= 2


@pytest.mark.parametrize(
    "slow", [(KpiState, "save_snapshot"), (Blocks, "append"), (HistoryDatabase, "change")]
)
def test_scoring_never_waits_for_the_disk(world, clock, open_service, monkeypatch, slow):
    world.add("orders", traffic("a", NOW - 2 * HOUR, drops=[(NOW + 120, NOW + DAY)]))
    service, work = open_service("orders", run=False), getattr(*slow)
    stuck, released = threading.Event(), threading.Event()

    def hang(*arguments):
        stuck.set()
        released.wait()
        return work(*arguments)

    monkeypatch.setattr(*slow, hang)
    service.start()
    try:
        wait_for(stuck.is_set)
        for clock.time in NOW + 60, NOW + 300, NOW + 600:
            wait_for(lambda: service.kpi("orders").last_scored == clock.time)
        assert scrape(service).get(FLAG) == 1
    finally:
        released.set()
    assert [alert.start for alert in service.alerts(since=NOW)] == [NOW + 120]


def test_a_snapshot_is_of_one_moment_although_the_engine_goes_on():
    live = {"early": np.zeros(2), "late": np.zeros(2)}
    snapshot = Snapshot(live)
    early = snapshot["early"]
    snapshot.detach()
    for array in live.values():
        array += 1
    assert not early.any() and not snapshot["late"].any()


def test_a_fault_that_stops_all_scoring_shows_in_both_probes(world, open_service, advance, monkeypatch):
    world.add("orders", traffic("a", NOW - 2 * HOUR))
    service = open_service("orders", "typo")
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "advance", lambda *_, **__: 1 / 0)
        advance(service, 2)
        assert not service.healthy() and not service.ready()
    advance(service)
    assert service.healthy() and service.ready()


def test_cycles_that_hang_for_good_show_in_the_probes(world, clock, open_service, monkeypatch):
    world.add("orders", traffic("a", NOW - 2 * HOUR))
    service, released = open_service("orders", prometheus={"timeout": 0.1}), threading.Event()
    monkeypatch.setattr("sidecar._service.probes._SILENT_AFTER", 0)
    world.before_answer = lambda *_: released.wait()
    clock.time += 60
    service.start()
    wait_for(lambda: not service.healthy())
    released.set()
    wait_for(service.healthy)
