"""Scores from the newest hours while the older weeks are read, and readiness meanwhile."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sidecar._domain.settings import DAY, HOUR
from sidecar._service.cycle import loop
from sidecar._sources.base import SourceError
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import wait_for

FLAG, SCORE = "kpi_anomaly_flag", "kpi_anomaly_score"
BEGAN = NOW - 9 * DAY


@pytest.fixture
def backfill(world):
    """Holds the reading of the oldest day until it is set."""
    released = threading.Event()
    world.before_answer = lambda _query, start, _end: start > BEGAN + DAY or released.wait()
    yield released
    released.set()


def nightly(seed):
    """With a job that begins at the same time each day, two minutes from now."""
    return lambda times: traffic(seed, BEGAN)(times) + 400 * ((times - NOW - 120) % DAY < 1200)


def by_series(service, name):
    return {each.labels["what"]: each.value for each in scrape(service).find(name)}


def step_to(service, clock, time):
    clock.time = time
    wait_for(lambda: service.kpi("orders").last_scored == time)


def test_it_scores_at_once_flags_an_outage_but_no_daily_job_and_ends_as_if_read_in_order(
    world, clock, open_service, backfill
):
    world.add("orders", nightly("a"), what="job")
    key = world.add("orders", traffic("b", BEGAN, drops=[(NOW + 120, NOW + HOUR)]), what="outage")
    service = open_service("orders", run=False)
    service.start()
    step_to(service, clock, NOW)
    metrics = scrape(service)
    assert len(metrics.find(SCORE)) == 2 and metrics.reason("orders") is None
    assert (
        metrics.get("kpi_sidecar_history_seconds") == 2 * HOUR
        and "2h of history" in service.kpi("orders").detail
    )
    assert metrics.get("kpi_sidecar_backfill_progress_ratio") == 0 and not service.ready()

    for time in range(NOW + 60, NOW + 301, 60):
        step_to(service, clock, time)
        assert by_series(service, FLAG)["job"] == 0
        assert by_series(service, SCORE)["job"] < by_series(service, "kpi_anomaly_threshold")["job"]
    assert by_series(service, FLAG)["outage"] == 1 and service.track("orders", key).end == clock.time
    assert [alert.key for alert in service.alerts()] == [key]

    backfill.set()
    wait_for(service.ready)
    in_order = open_service("orders", state_dir="in order")
    assert not service.kpi("orders").provisional and service.kpi("orders").history_seconds > 9 * DAY
    for name in SCORE, FLAG, "kpi_expected":
        assert by_series(service, name) == by_series(in_order, name)
    assert_array_equal(service.track("orders", key).values, in_order.track("orders", key).values)


def test_a_backfill_that_was_interrupted_fills_what_lies_before_the_newest_hours(
    world, clock, open_service, backfill
):
    key = world.add("orders", traffic("a", BEGAN))
    first = open_service("orders", run=False)
    first.start()
    step_to(first, clock, NOW)
    first.stop()
    backfill.set()
    track = open_service("orders").track("orders", key)
    assert track.start == BEGAN and np.isfinite(track.values).all()


def test_while_the_history_is_replayed_it_scores_and_an_old_flag_stays_up(
    tmp_path, world, clock, open_service, monkeypatch
):
    world.add("orders", traffic("a", NOW - 3 * DAY, drops=[(NOW - 5 * HOUR, NOW + HOUR)]), what="down")
    world.add("orders", traffic("b", NOW - 3 * DAY), what="well")
    open_service("orders").stop()
    next(tmp_path.glob("state/**/snapshot.npz")).unlink()
    released, read = threading.Event(), loop.stored_batches

    def slowly(history, start, end):
        if start < NOW - DAY:
            released.wait()
        return read(history, start, end)

    monkeypatch.setattr(loop, "stored_batches", slowly)
    service = open_service("orders", run=False)
    service.start()
    try:
        step_to(service, clock, NOW + 60)
        assert by_series(service, FLAG) == {"down": 1, "well": 0} and len(by_series(service, SCORE)) == 2
    finally:
        released.set()
    wait_for(service.ready)
    assert by_series(service, FLAG) == {"down": 1, "well": 0}


@pytest.mark.parametrize("reason", ["server_error", "bad_query"])
def test_an_error_in_the_first_backfill_is_not_readiness(world, open_service, reason):
    def fail(_query, start, end):
        if start < end:
            raise SourceError(reason, "no")

    world.add("orders", traffic("a", NOW - DAY))
    world.before_answer = fail
    service = open_service("orders")
    assert scrape(service).reason("orders") == "query_failed" and not service.ready()
    world.before_answer = lambda *_: None
    service.run_once(train=False)
    assert service.ready() and scrape(service).find(SCORE)


def test_one_kpi_that_keeps_failing_does_not_hold_the_others_readiness_back(world, open_service, monkeypatch):
    def fail(query, *_):
        if query == "slow":
            raise SourceError("timeout", "no")

    world.add("orders", traffic("a", NOW - DAY))
    world.before_answer = fail
    service, alone = open_service("orders", "slow"), open_service("slow", state_dir="alone")
    assert not service.ready()
    monkeypatch.setattr("sidecar._service.probes._GIVEN_UP_AFTER", 0)
    assert service.ready() and not alone.ready()
