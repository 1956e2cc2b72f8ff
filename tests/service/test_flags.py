"""A flag ends only on evidence, is never 0 while it is not known, and is not raised by a replay."""

import threading

import numpy as np
import pytest

from sidecar._config import KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.engine import Engine
from sidecar._retraining.feed import ModelFeed
from sidecar._service.cycle.earlier_days import EarlierDays
from sidecar._service.cycle.endings import Endings
from sidecar._service.flags.state import BLIND_TIMEOUT
from sidecar._sources.base import SourceError
from tests.support.running import NOW, noise, scrape, traffic
from tests.support.servers import wait_for

FLAG, FLEET = "kpi_anomaly_flag", "kpi_fleet_anomaly_flag"
BEGAN, OUTAGE = NOW - 3 * DAY, (NOW - 3 * HOUR, NOW + HOUR)


def fail(*_):
    raise SourceError("server_error", "it fails")


def slow_history(_query, start, _end):
    if start < NOW - 4 * HOUR:
        raise SourceError("rate_limited", "old data is slow to come")


def flags(service):
    return {each.labels["what"]: each.value for each in scrape(service).find(FLAG)}


@pytest.fixture
def outage(world):
    for query, name in ("orders", {"__name__": "orders"}), ("edited", {}):
        world.add(query, traffic("a", BEGAN, drops=[OUTAGE]), what="down", **name)
        world.add(query, traffic("b", BEGAN), what="well", **name)


def test_a_flag_outlasts_a_query_edit_while_the_history_is_slow(
    outage, world, configure, open_service, advance
):
    service = open_service("orders")
    (finding,) = scrape(service).find("kpi_anomaly_info")
    world.before_answer = slow_history
    configure({"name": "orders", "query": "edited"})
    service.reload()
    for _ in range(8):
        assert flags(service) == {"down": 1}
        advance(service)
    assert service.kpi("orders").provisional
    world.before_answer = lambda *_: None
    advance(service)
    assert flags(service) == {"down": 1, "well": 0} and scrape(service).find("kpi_anomaly_info") == [finding]


def test_a_first_start_during_a_long_outage_does_not_read_0(outage, world, open_service):
    def oldest_day_is_slow(_query, start, end):
        if start < BEGAN + DAY and end - start > 2 * HOUR:
            raise SourceError("rate_limited", "old data is slow to come")

    world.before_answer = oldest_day_is_slow
    service = open_service("orders")
    assert service.kpi("orders").provisional and flags(service) == {"well": 0}


def test_broken_bounds_never_read_0_at_a_start(outage, world, open_service):
    world.before_answer = slow_history
    service, seen = open_service({"name": "orders", "bounds": {"min": 50}}, run=False), set()
    service.start()
    wait_for(lambda: seen.add(flags(service).get("down")) or 1 in seen)
    assert 0 not in seen


def test_a_first_series_that_appears_during_a_backfill_has_no_earlier_days():
    days = EarlierDays(KpiConfig(name="a", query="a"), [], NOW, lambda *_: np.zeros((0, 76), np.float32))
    unlike, usual = days.compare(["{}"], np.ones((1, 31), np.float32), np.ones(1, np.float32))
    assert (unlike.tolist(), usual.tolist()) == ([True], [False])


def test_a_series_without_a_score_has_no_flag_unless_it_breaks_its_bounds(world, open_service, advance):
    world.add("orders", traffic("a", NOW - 300, drops=[(NOW + 60, NOW + 180)]), what="young")
    service, seen = open_service({"name": "orders", "bounds": {"min": 50}}), []
    for _ in range(6):
        seen.append(flags(service).get("young"))
        advance(service)
    assert seen == [None, 1, 1, 1, 0, 0]


def test_a_flag_outlasts_failing_queries_and_a_restart_until_its_time_out(
    outage, world, open_service, advance
):
    service = open_service("orders")
    world.before_answer = fail
    advance(service, 4, seconds=HOUR)
    assert flags(service) == {"down": 1} and scrape(service).reason("orders") == "query_failed"
    service.stop()
    service = open_service("orders")
    assert flags(service) == {"down": 1}
    advance(service, seconds=BLIND_TIMEOUT)
    assert flags(service) == {}


def test_a_verdict_ends_a_flag_while_queries_fail_and_undo_restores_it(outage, world, open_service, advance):
    service = open_service("orders")
    world.before_answer = fail
    advance(service, seconds=600)
    label = service.labels.add("orders", "normal", OUTAGE[0], NOW)
    advance(service)
    assert flags(service) == {"down": 0}
    service.labels.remove(label.id)
    advance(service)
    assert flags(service) == {"down": 1}


def test_after_a_long_stop_an_old_flag_waits_for_a_score(outage, world, clock, open_service, advance):
    open_service("orders").stop()
    clock.time, world.before_answer = OUTAGE[1] + HOUR, fail
    service = open_service("orders")
    assert flags(service) == {}
    world.before_answer = lambda *_: None
    advance(service)
    assert flags(service) == {"down": 0, "well": 0}


@pytest.mark.parametrize("kind", ["normal", "maintenance"])
def test_a_replay_raises_neither_a_series_that_ended_nor_one_with_a_verdict(
    kind, outage, world, configure, open_service, advance
):
    ended = NOW - 5 * HOUR
    world.add(
        "orders", traffic("c", BEGAN, ended, drops=[(ended - 600, ended)]), what="ended", __name__="orders"
    )
    service = open_service("orders")
    service.labels.add("orders", kind, OUTAGE[0], NOW, {"what": "down"})
    advance(service, 2)
    configure({"name": "orders", "timezone": "Asia/Tokyo"})
    service.reload()
    for seconds in 0, 60:
        advance(service, seconds=seconds)
        assert flags(service) == {"down": 0, "well": 0}


def test_a_series_that_ended_during_the_first_backfill_keeps_its_last_point(tmp_path, world, open_service):
    world.add("orders", traffic("a", BEGAN), what="well")
    key = world.add("orders", traffic("b", BEGAN, NOW - 5 * HOUR), what="gone")
    kpi = {"name": "orders", "missing": "alert"}
    service = open_service(kpi, run=False)
    service.start()
    wait_for(service.ready)
    service.stop()
    for cache in "snapshot.npz", "flags.npz":
        next(tmp_path.glob(f"state/**/{cache}")).unlink()
    service = open_service(kpi)
    assert service._runner("orders").state.history.series()[key].last == NOW - 5 * HOUR - 60
    assert flags(service) == {"gone": 1, "well": 0}


def test_a_verdict_ends_a_fleet_event_and_undo_restores_it(world, clock, open_service, advance):
    for pod in range(30):
        world.add(
            "cpu",
            lambda at, pod=pod: np.where(
                at < BEGAN, np.nan, 100 + noise(at, str(pod)) + 25 * (pod < 12) * (at > NOW)
            ),
            pod=str(pod),
        )
    service = open_service("cpu")
    advance(service, 2)
    assert scrape(service).get(FLEET) == 1
    label = service.labels.add("cpu", "normal", NOW + 60, clock.time)
    advance(service, seconds=0)
    assert scrape(service).get(FLEET) == 0
    service.labels.remove(label.id)
    advance(service, seconds=0)
    assert scrape(service).get(FLEET) == 1


@pytest.mark.parametrize("fault", ["folder", "unforeseen"])
def test_a_reload_that_fails_half_way_changes_nothing(
    fault, outage, tmp_path, configure, open_service, advance, monkeypatch
):
    service = open_service("orders")
    before = flags(service)
    configure({"name": "orders", "query": "edited"}, "other")
    if fault == "folder":
        identity = service._file.load().kpi("other").history_id(service.config.prometheus)
        (tmp_path / "state/kpis/other/history" / identity / "records.db").mkdir(parents=True)
    else:
        works = ModelFeed.configure
        monkeypatch.setattr(
            ModelFeed, "configure", lambda *given: works(*given) if len(given[2]) == 1 else 1 / 0
        )
    with pytest.raises(SidecarError):
        service.reload()
    assert flags(service)["down"] == 1
    advance(service, 2)
    assert flags(service) == before and service.kpi("orders").config.query == "orders"
    service.stop()
    assert (
        open_service("orders", run=False).track("orders", service.kpi("orders").series.keys[0]).end
        == NOW + 120
    )


def test_a_half_advanced_engine_is_never_saved(outage, open_service, advance, monkeypatch):
    service = open_service("orders")
    checkpoints, left = service._runner("orders").checkpoints, []
    monkeypatch.setattr(Engine, "advance", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(
        "sidecar._service.cycle.loop.log.exception", lambda *_: left.append(checkpoints.scorer)
    )
    advance(service)
    assert left == [None] and flags(service)["down"] == 1


def test_no_query_runs_under_the_lock_of_the_engine(outage, open_service, advance, monkeypatch):
    service, locked = open_service("orders"), []
    lock: threading.Lock = service._runner("orders").checkpoints.lock
    monkeypatch.setattr(Endings, "inquire", lambda *_: locked.append(lock.locked()))
    advance(service)
    assert locked == [False]


def test_a_kpi_in_shadow_is_scored_and_exports_nothing_that_a_rule_pages_for(outage, open_service):
    service = open_service("orders", "typo", defaults={"shadow": True}, incidents={"group_by": ["what"]})
    metrics = scrape(service)
    assert metrics.get("kpi_shadow_flag", what="down") == 1 and len(metrics.find("kpi_anomaly_score")) == 2
    assert not metrics.find(FLAG) and not metrics.find("kpi_incident_flag")
    assert metrics.reason("typo") == "no_data_in_shadow"
    assert [(each.group, each.shadow) for each in service.incidents.recent(NOW)] == [("what=down", True)]
