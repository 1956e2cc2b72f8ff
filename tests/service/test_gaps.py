"""A restart of Prometheus bends every `rate()`, and must page nobody."""

import math

import numpy as np
import pytest

from sidecar._config import KpiConfig, PrometheusConfig
from sidecar._domain.settings import DAY, HOUR
from sidecar._service.cycle.gaps import SCRAPE_AGE, Gap, ScrapeWatches, distorted, find_gaps
from sidecar._sources.prometheus import PrometheusSource
from tests.support.running import NOW, noise, scrape, traffic
from tests.support.servers import FAULTS, Prometheus, Reply, ScriptedServer

SCRAPES = np.arange(NOW - DAY + 4, NOW + 3 * HOUR, 15)
KPIS = [
    {"name": "short", "query": "sum(rate(orders_total[1m]))", "missing": "alert"},
    {"name": "long", "query": "sum(rate(orders_total[5m]))"},
]


def ages(scrapes, start=NOW, end=NOW + 1800):
    times = np.arange(start, end + 1, 5)
    found = times - scrapes[np.searchsorted(scrapes, times, side="right") - 1]
    return np.where(found > 300, np.nan, found).astype(np.float32)


@pytest.mark.parametrize(("seconds", "sidecar_too"), [(45, False), (420, False), (HOUR, True)])
def test_a_gap_in_the_scrapes_flags_nothing_and_a_drop_after_it_does(
    start, tmp_path, clock, open_service, advance, seconds, sidecar_too
):
    drop = NOW + seconds + 1200
    orders = np.cumsum((1500 + 15 * noise(SCRAPES, "a")) * np.where(drop < SCRAPES, 0.2, 1)).round()
    scraped = np.where(abs(SCRAPES - (NOW + 80 + seconds / 2)) < seconds / 2, np.nan, 1)
    history = [("orders_total", int(SCRAPES[0]), 15, orders * scraped), ("up", int(SCRAPES[0]), 15, scraped)]
    proxy = start(ScriptedServer(upstream=start(Prometheus(tmp_path, history)).url))
    service = open_service(*KPIS, url=proxy.url)
    if sidecar_too:
        service.stop()
        clock.time += seconds + 60  # both are back, but `delay` keeps the first scrapes out of sight
        service = open_service(*KPIS, url=proxy.url)

    flags = []
    while clock.time + 60 <= drop:
        flags += [each.value for each in scrape(service).find("kpi_anomaly_flag")]
        proxy.fault = FAULTS["503"] if NOW < clock.time < NOW + seconds - 60 else None
        advance(service)
    assert flags and not any(flags) and not service.alerts(since=NOW + 60)
    assert [status.reason for status in service.kpis()] == [None, None]
    advance(service, 6)
    assert [each.value for each in scrape(service).find("kpi_anomaly_flag")] == [1, 1]


@pytest.mark.parametrize(
    ("interval", "offsets"), [(1, [0]), (15, [0]), (60, [0, 4, 9]), (60, range(60)), (300, [7])]
)
def test_no_pattern_of_scrapes_is_a_gap_even_if_they_arrive_late(interval, offsets):
    scrapes = np.add.outer(np.arange(NOW - 600, NOW + HOUR, interval), offsets).ravel()
    assert find_gaps(NOW, ages(scrapes)) == find_gaps(NOW, ages(scrapes) + 100) == []


def test_only_the_edges_of_a_range_are_distorted():
    (gap,) = find_gaps(NOW, ages(SCRAPES[(SCRAPES < NOW + 610) | (SCRAPES > NOW + 660)]))
    assert gap == Gap(NOW + 604, NOW + 664)
    times = NOW + 60 * np.arange(30)

    def minutes(query):
        return np.flatnonzero(distorted([gap], query, times, np.zeros(30, bool))).tolist()

    assert minutes('queue_length{note="[5m] a:b"}') == [11]
    assert (
        minutes("rate(a[5m])")
        == minutes("job:a:rate5m")
        == minutes("avg_over_time(a[5m:1m])")
        == [11, 15, 16]
    )


def test_of_many_targets_all_are_asked_only_where_a_sample_shows_a_gap(start, tmp_path):
    """Prometheus stops for a minute at 600. At 2400 every target is replaced, which is no gap."""
    times = np.arange(NOW - 300, NOW + 2700, 30)

    def target(number):
        at = times + number % 30 - NOW
        scraped = (abs(at - 630) > 30) & ((at < 2400) == (number < 200))
        return (
            f'up{{instance="[fd00::{number}]:80"}}',
            int(times[0]) + number % 30,
            30,
            np.where(scraped, 1, np.nan),
        )

    proxy = start(ScriptedServer(upstream=start(Prometheus(tmp_path, map(target, range(400)))).url))
    watches = ScrapeWatches(PrometheusSource(PrometheusConfig(url=proxy.url)))
    kpi = KpiConfig(name="a", query="a")
    found = [watches.recent(kpi, at, scored_before=True) for at in range(NOW + 1800, NOW + 2660, 60)]
    assert found[0] == [Gap(NOW + 599, NOW + 665)] and found[-1] == []
    of_all = [each.params for each in proxy.requests if each.params["query"] == SCRAPE_AGE]
    assert sum(int(each["end"]) - int(each["start"]) for each in of_all) < 120


def test_scrapes_that_never_resume_do_not_stop_the_scoring():
    times = NOW + 60 * np.arange(1, 30)
    assert times[distorted([Gap(NOW, math.inf)], "rate(a[2m])", times, np.ones(29, bool))].max() == NOW + 300


def test_a_server_that_refuses_the_question_is_scored_all_the_same(start, world, open_service, advance):
    world.add("orders", traffic("a", NOW - 3 * HOUR))
    server = start(
        ScriptedServer(
            lambda asked: Reply(500) if asked.params["query"] == SCRAPE_AGE else world.answer(asked)
        )
    )
    service = open_service("orders", url=server.url)
    advance(service)
    assert service.kpi("orders").last_scored == NOW + 60 and not service.kpi("orders").query_errors
