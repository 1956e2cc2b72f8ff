"""Series that vanish, and series that take the place of others."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.siblings import role_of
from sidecar._engine.replay import replay
from sidecar._service.cycle.windows import still_scraped, summed_seconds
from tests.support.running import NOW, noise, scrape, traffic
from tests.support.servers import Prometheus

FLAG, SCORE, CHURNING = "kpi_anomaly_flag", "kpi_anomaly_score", "kpi_sidecar_series_churning"


def flagged(service, label="pod"):
    return {each.labels[label] for each in scrape(service).find(FLAG) if each.value}


@pytest.fixture
def dies_flagged(world, open_service, advance):
    world.add("cpu", traffic("a", NOW - DAY), pod="web-1")
    world.add("cpu", traffic("b", NOW - DAY, NOW + 300), pod="web-2")
    shape = traffic("c", NOW - DAY, drops=[(NOW + 60, NOW + 300)], gaps=[(NOW + 300, NOW + 5 * HOUR)])
    world.add("cpu", shape, pod="db-0")
    service = open_service("cpu")
    advance(service, 6)
    advance(service, 2, seconds=600)
    assert flagged(service) == {"db-0"} and not scrape(service).find("kpi_value", pod="db-0")
    return service


def test_a_series_that_vanishes_flagged_stays_so_until_it_is_back(dies_flagged, open_service, advance):
    advance(dies_flagged, seconds=3 * HOUR)
    dies_flagged.stop()
    service = open_service("cpu")
    assert flagged(service) == {"db-0"}
    advance(service, seconds=2 * HOUR)
    assert scrape(service).get(FLAG, pod="db-0") == 0


def test_a_verdict_ends_the_flag_of_a_vanished_series(dies_flagged, advance):
    dies_flagged.labels.add("cpu", "normal", NOW + 60, NOW + 300, {"pod": "db-0"})
    advance(dies_flagged)
    assert scrape(dies_flagged).get(FLAG, pod="db-0") == 0


@pytest.mark.parametrize(("successor", "left"), [("db-1", set()), ("web-3", {"db-0"})])
def test_so_does_a_healthy_replacement_of_its_own_workload(
    dies_flagged, world, clock, advance, successor, left
):
    world.add("cpu", traffic("d", clock.time + 60), pod=successor)
    advance(dies_flagged, 2, seconds=420)
    assert flagged(dies_flagged) == left


def add_hourly_pods(world, label="pod", levels=lambda _: 1, count=3):
    """Each generation lives an hour, and the newest is born at NOW + 60."""
    for hour in range(-30, 1):
        for place in range(count):
            name, born = f"web-{hour + 30}f7-{place}", NOW + 60 + hour * HOUR
            shape, level = traffic(name, born, born + HOUR), levels((hour, place))
            world.add("cpu", lambda times, shape=shape, level=level: level * shape(times), **{label: name})


@pytest.mark.parametrize(("level", "flags"), [(1, 0), (1.5, 3)])
def test_pods_that_live_an_hour_are_scored_and_a_bad_rollout_flags(
    world, open_service, advance, level, flags
):
    add_hourly_pods(world, levels=lambda pod: level if pod[0] == 0 else 1)
    service = open_service("cpu")
    assert not flagged(service) and not service.alerts(since=NOW - 12 * HOUR)
    advance(service, 5)
    metrics = scrape(service)
    assert (len(metrics.find(SCORE)), len(flagged(service)), metrics.get(CHURNING)) == (3, flags, 0)
    track = service.remembered_track("cpu", key := '{"pod":"web-30f7-0"}')
    alone = replay(track, service.kpi("cpu").config.settings(), service.classifier("cpu", key))
    assert (
        track.start < NOW - 20 * HOUR and np.isfinite(alone.score[0, -1]) and alone.flag[0, -1] == bool(flags)
    )


def test_pods_with_levels_of_their_own_do_not_flag_for_being_new(world, open_service, advance):
    add_hourly_pods(world, levels=lambda pod: np.random.default_rng(np.abs(pod)).uniform(0.5, 2), count=8)
    service = open_service("cpu")
    for _ in range(5):
        advance(service, seconds=180)
        assert not flagged(service)


@pytest.mark.parametrize(
    "labels", [({"region": "eu"}, {"region": "mars"}), ({"pod": "web-1"}, {"pod": "db-1"})]
)
def test_a_new_series_of_another_kind_starts_afresh(world, open_service, advance, labels):
    world.add("cpu", traffic("a", NOW - DAY), **labels[0])
    world.add("cpu", lambda times: traffic("b", NOW + 60)(times) / 10, **labels[1])
    service = open_service("cpu")
    advance(service, 5)
    assert scrape(service).find("kpi_value", **labels[1])
    assert not scrape(service).find(FLAG, **labels[1]) and not scrape(service).find(SCORE, **labels[1])


def test_churn_that_has_no_siblings_is_stated_with_its_cure(world, open_service, advance):
    add_hourly_pods(world, label="session")
    service = open_service("cpu")
    advance(service, 5)
    assert scrape(service).get(CHURNING) == 1 and "sum without" in service.kpi("cpu").detail


def test_pods_of_a_workload_share_a_role():
    pods = "web-7d9c6b5f4-x2kqp", "web-58f6cdbbf-bzrtw", "web-0", "web-gtxzq"
    assert len({role_of({"pod": pod, "instance": pod, "job": "a"}) for pod in pods}) == 1
    assert role_of({"pod": "web-worker-0"}) != role_of({"pod": "web-0"})


def test_the_query_for_what_still_exists():
    query = 'sum by (pod) (rate(a{x="rate(b[9m])"}[2m])) / max_over_time(b[1h]) + rate(c[10m:1m])'
    asked = still_scraped(query)
    assert summed_seconds(query) == 120 and asked.startswith('sum by (pod) ((a{x="rate(b[9m])"} unless ')
    assert asked.endswith(") / max_over_time(b[1h]) + rate(c[10m:1m])")


def counter(pod, born, until, rate=10):
    times = np.arange(born, until, 15)
    return f'requests_total{{pod="{pod}"}}', born, 15, np.cumsum(15 * (rate + noise(times, pod) / 2))


def test_on_prometheus_a_rate_that_begins_or_ends_is_no_incident_and_a_bad_rollout_is(
    start, tmp_path, open_service, advance
):
    """The only pod is replaced every hour: five times in the backfill, twice live, and then by a bad one."""
    births = range(NOW - 5 * HOUR + 70, NOW + 3 * HOUR, HOUR)
    history = [
        counter(f"web-{born}", born, born + HOUR + 30, 3 if born == births[-1] else 10) for born in births
    ]
    prometheus = start(Prometheus(tmp_path, history))
    service = open_service({"name": "requests", "query": "rate(requests_total[3m])"}, url=prometheus.url)
    assert scrape(service).find(SCORE)
    for _ in range(2):
        advance(service, 7)
        assert scrape(service).find(SCORE) and not flagged(service)
        advance(service, seconds=HOUR - 7 * 60)
    advance(service, 7)
    assert flagged(service) == {f"web-{births[-1]}"} and len(service.alerts(since=NOW - 3 * HOUR)) == 1


def test_a_recorded_rate_that_sinks_as_its_pod_is_retired_is_not_held(world, open_service, advance):
    world.add("pod:requests:rate5m", traffic("a", NOW - DAY), pod="web-1")
    world.add(
        "pod:requests:rate5m", traffic("b", NOW - DAY, NOW + 240, drops=[(NOW + 60, NOW + 240)]), pod="web-2"
    )
    service = open_service({"name": "requests", "query": "pod:requests:rate5m"})
    advance(service, 12)
    assert not flagged(service)
