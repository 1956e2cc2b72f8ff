"""Series that must get scores or a stated reason, and series that come and go."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.replay import replay
from tests.support.running import NOW, noise, scrape, traffic
from tests.support.servers import Reply, ScriptedServer, matrix

YOUNG = NOW - 3 * HOUR


def pods(metrics, name="kpi_anomaly_score"):
    return {each.labels["pod"] for each in metrics.find(name)}


def test_a_series_that_misses_nine_points_in_ten_is_scored_and_never_called_dead(
    world, open_service, advance
):
    world.add(
        "rare",
        lambda times: np.where(noise(times, "gaps") > 1.28, traffic("a", NOW - 4 * DAY)(times), np.nan),
    )
    service = open_service("rare")
    seen = set()
    for _ in range(60):
        advance(service)
        metrics = scrape(service)
        seen.add((metrics.get("kpi_anomaly_score") is not None, metrics.reason("rare")))
    assert seen == {(True, None), (False, "usual_gap")}


def test_an_empty_result_is_stated_and_scoring_resumes(world, open_service, advance):
    world.add("orders", traffic("a", NOW - 3 * DAY, gaps=[(NOW + 60, NOW + 600)]))
    service = open_service("orders")
    advance(service, 5)
    metrics = scrape(service)
    assert metrics.reason("orders") == "no_data"
    assert not metrics.find("kpi_value") and not metrics.find("kpi_anomaly_score")

    advance(service, 5)
    metrics = scrape(service)
    assert metrics.reason("orders") is None
    assert metrics.get("kpi_anomaly_score") is not None and metrics.get("kpi_anomaly_flag") == 0


def test_a_ratio_that_is_undefined_every_night_is_not_called_dead(world, open_service, advance):
    nights = [(NOW + 60 - day * DAY, NOW + 6 * HOUR - day * DAY) for day in range(5)]
    world.add("ratio", traffic("a", NOW - 4 * DAY, gaps=nights))
    service = open_service("ratio")
    for _ in range(11):
        advance(service, seconds=HOUR / 2)
        assert scrape(service).reason("ratio") == "usual_gap"


def test_a_query_that_matches_nothing_is_ready_with_its_reason(open_service):
    service = open_service("typo", {"name": "errors", "missing": "zero"})
    assert service.ready()
    assert [scrape(service).reason(name) for name in ("typo", "errors")] == ["no_data", "warming_up"]


@pytest.mark.parametrize(("missing", "value"), [("zero", 0), ("alert", None)])
def test_a_vanished_series_flags_if_missing_says_so(world, open_service, advance, missing, value):
    world.add("orders", traffic("a", NOW - DAY, until=NOW + 1))
    service = open_service({"name": "orders", "missing": missing})
    advance(service, 30)
    metrics = scrape(service)
    assert (metrics.get("kpi_anomaly_flag"), metrics.get("kpi_value")) == (1, value)


def test_native_histograms_are_stated(start, open_service):
    body = matrix()
    body["data"]["result"] = [
        {"metric": {}, "histograms": [[NOW, {"count": "3", "sum": "1", "buckets": []}]]}
    ]
    service = open_service("latency", url=start(ScriptedServer(lambda _: Reply(body=body))).url)
    assert service.ready()
    assert scrape(service).reason("latency") == "native_histograms"
    assert "histogram_quantile" in service.kpi("latency").detail


def test_max_series_keeps_the_same_series_whatever_their_order(world, open_service, advance):
    for number in range(10):
        world.add("cpu", traffic(str(number), YOUNG), pod=str(number))
    kpi = {"name": "cpu", "max_series": 4}
    service = open_service(kpi)
    chosen = pods(scrape(service))
    assert len(chosen) == 4 and scrape(service).get("kpi_sidecar_series_dropped") == 6
    assert "max_series" in service.kpi("cpu").detail

    world.series["cpu"].reverse()
    for number in range(10, 40):
        world.add("cpu", traffic(str(number), NOW + 60), pod=str(number))
    advance(service, 3)
    assert pods(scrape(service)) == chosen
    service.stop()
    assert pods(scrape(open_service(kpi))) == chosen
    assert pods(scrape(open_service(kpi, state_dir="replica"))) == chosen


def test_at_max_series_a_vanished_series_gives_its_place_up(world, open_service, advance):
    world.add("cpu", traffic("a", NOW - DAY, until=NOW + 1), pod="old")
    world.add("cpu", traffic("b", NOW + 60), pod="new")
    service = open_service({"name": "cpu", "max_series": 1})
    advance(service, 5)
    assert scrape(service).get("kpi_sidecar_series_dropped") == 1
    advance(service, 9, seconds=600)
    assert pods(scrape(service)) == {"new"} and scrape(service).get("kpi_sidecar_series_dropped") == 0


def test_replaced_pods_leave_the_metrics_then_the_engine_then_the_history(world, open_service, advance):
    for hour in range(-30, 6):
        world.add("cpu", traffic(str(hour), NOW + hour * HOUR, NOW + (hour + 1) * HOUR), pod=str(hour))
    service = open_service({"name": "cpu", "forget_after": "3h"})
    advance(service, 6 * 5 + 1, seconds=600)

    assert pods(scrape(service), "kpi_anomaly_flag") == {"5"}
    assert len(service.kpi("cpu").series) == 2
    assert len(service.track("cpu", '{"pod":"2"}').values)
    with pytest.raises(Exception, match="has no points"):
        service.track("cpu", '{"pod":"0"}')


def test_a_series_that_returns_scores_as_if_it_had_kept_its_place(world, open_service, advance):
    world.add("jobs", traffic("a", NOW - DAY), pod="steady")
    key = world.add("jobs", traffic("b", NOW - 2 * HOUR, gaps=[(NOW, NOW + 5 * HOUR)]), pod="back")
    service = open_service("jobs")
    advance(service, 4, seconds=HOUR)
    assert key not in service.kpi("jobs").series.keys

    advance(service, 61)
    status = service.kpi("jobs")
    alone = replay(service.track("jobs", key), status.config.settings(), service.classifier("jobs", key))
    assert status.series.score[status.series.row(key)] == pytest.approx(alone.score[0, -1], rel=1e-4)


def test_a_series_is_replayed_when_its_anomaly_labels_change(world, open_service, advance):
    drops = [(NOW - hours * HOUR, NOW - hours * HOUR + 1800) for hours in (5, 12, 19)]
    key = world.add("orders", traffic("a", NOW - 2 * DAY, drops=[*drops, (NOW + 120, NOW + HOUR)]))
    service = open_service("orders")
    for drop in drops:
        service.labels.add("orders", "anomaly", *drop)
    service.run_once()
    advance(service, 2)
    status, track = service.kpi("orders"), service.track("orders", key)
    labelled, unlabelled = (
        replay(track, status.config.settings(), service.classifier("orders", key), spans).score[0, -1]
        for spans in (service.spans("orders"), ())
    )
    assert status.series.score[0] == pytest.approx(labelled) != unlabelled
