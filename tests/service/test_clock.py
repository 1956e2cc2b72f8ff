"""A clock that is wrong, or jumps, costs no history and does not stop scoring for long."""

import time
from dataclasses import replace
from datetime import datetime, timedelta
from email.utils import formatdate

import numpy as np
import pytest
from apscheduler.schedulers import base as scheduler_module

from sidecar._domain.settings import DAY, HOUR
from sidecar._service import schedule
from sidecar._service.service import Service
from sidecar._state.folder import StateFolder
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import wait_for

FLAG, SCORE = "kpi_anomaly_flag", "kpi_anomaly_score"


@pytest.mark.parametrize("jump", [-400 * DAY, -HOUR, 300, 400 * DAY])
def test_a_wrong_system_clock_gives_way_to_prometheuss(
    start, world, clock, prometheus, configure, monkeypatch, jump
):
    key = world.add("orders", lambda times: traffic("a", NOW - 5 * HOUR, until=clock.time + 1)(times))
    prometheus.handler = lambda request: replace(
        world.answer(request), headers={"Date": formatdate(clock.time, usegmt=True)}
    )
    error = 5
    monkeypatch.setattr(time, "time", lambda: clock.time + error)
    service = start(
        Service(configure({"name": "orders", "missing": "zero", "delay": 30}, url=prometheus.url))
    )
    for error in 5, jump, jump, 5, 5:
        service.run_once(train=False)
        metrics = scrape(service)
        assert metrics.get("kpi_sidecar_last_scored_timestamp_seconds") == clock.time - 60
        assert (metrics.get("kpi_sidecar_clock_skewed"), metrics.get(FLAG)) == (error == jump, 0)
        clock.time += 60
    track = service.track("orders", key)
    assert track.start == NOW - 5 * HOUR and track.values.min() > 50


def test_a_short_way_back_is_waited_out_and_a_long_one_is_not(world, clock, open_service, advance):
    world.add("orders", traffic("a", NOW - DAY))
    service = open_service("orders")
    advance(service, seconds=-180)
    assert (
        scrape(service).reason("orders") == "clock_behind"
        and scrape(service).get("kpi_sidecar_clock_skewed") == 1
    )
    advance(service, 4)
    assert (service.kpi("orders").last_scored, scrape(service).get("kpi_sidecar_clock_skewed")) == (
        NOW + 60,
        0,
    )

    advance(service, seconds=-5 * HOUR)
    advance(service)
    assert service.kpi("orders").last_scored == clock.time and scrape(service).find(SCORE)


def test_a_visit_to_the_future_by_every_clock_keeps_the_history(world, open_service, advance):
    key = world.add("orders", traffic("a", NOW - DAY, until=NOW + HOUR))
    service = open_service("orders")
    advance(service, seconds=400 * DAY)
    advance(service, seconds=-400 * DAY + 60)
    assert scrape(service).find(SCORE)
    assert np.isfinite(service.track("orders", key).values).sum() == 1442


def test_what_was_read_in_the_future_is_dropped_when_the_clock_comes_back(
    world, clock, open_service, advance
):
    world.add("orders", traffic("a", NOW - DAY, drops=[(NOW + DAY - 600, NOW + 2 * DAY)]))
    service = open_service("orders")
    advance(service, seconds=DAY)
    assert service.alerts(since=NOW + HOUR)
    advance(service, seconds=-DAY + 60)
    stored = StateFolder.attach(service.config.state_dir).kpi(
        service.config.kpis[0], service.config.prometheus
    )
    assert stored.history.end == clock.time and not service.alerts(since=NOW + HOUR)


def test_a_visit_to_the_far_past_deletes_nothing(world, open_service, advance):
    key = world.add("orders", traffic("a", NOW - 10 * DAY))
    service = open_service({"name": "orders", "step": "10m"})
    world.series["orders"] = [({}, traffic("a", NOW))]
    advance(service, seconds=-400 * DAY)
    advance(service, seconds=400 * DAY + 600)
    assert np.isfinite(service.track("orders", key).values).sum() == 10 * 144 + 2


@pytest.mark.parametrize("days", [-400, 400])
def test_the_schedule_outlasts_a_clock_jump(monkeypatch, days):
    class Jumped(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days)

    runs, jobs = [], schedule.Schedule()
    jobs.every(0.05, "count", lambda: runs.append(1))
    jobs.start()
    try:
        wait_for(lambda: runs)
        for module in scheduler_module, schedule:
            monkeypatch.setattr(module, "datetime", Jumped)
        wanted = len(runs) + 5
        wait_for(lambda: len(runs) >= wanted)
    finally:
        jobs.stop()
