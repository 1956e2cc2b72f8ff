import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
from starlette.testclient import TestClient

from sidecar._demo.shop import Metric
from sidecar._domain.detections import REASONS
from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.replay import replay
from sidecar._learning.suggest import Suggestion
from sidecar._web import create_app, fleet, review_queue
from sidecar._web.past import Past
from tests.support.grafana import Grafana
from tests.support.servers import wait_for
from tests.support.web import (
    CPU,
    DROPS,
    EU,
    EU_ID,
    NOW,
    ORDERS,
    ROLLED_OUT,
    ROLLOUTS,
    SPIKE,
    US,
    US_ID,
    Clock,
    shop_service,
)


def read(api, route, **query):
    reply = api.get(f"/{route}", params=query)
    assert reply.status_code == 200, reply.text
    return reply.json()


def mark(api, kind, start, end, kpi="orders", **more):
    return api.post("/labels", json={"kpi": kpi, "kind": kind, "start": start, "end": end, **more})


def spans(api, **query):
    return [
        (each["kind"], each["start"], each["end"])
        for each in read(api, "labels", kpi="orders", **query)["labels"]
    ]


def queued(api, kpi, kind="alert"):
    return [item for item in read(api, "queue", kpi=kpi)["items"] if item["type"] == kind]


def test_status_says_what_is_flagged_and_who_drives_a_fleet_event(api):
    orders, errors, cpu = (read(api, "status", kpi=name)["kpis"][0] for name in ("orders", "errors", "cpu"))
    assert (orders["series"], orders["flagged"], errors["flagged"]) == (2, 1, 0)
    top = orders["top_series"][0]
    assert (top["labels"], top["flag"]) == (EU, True)
    assert top["value"] < 0.5 * top["expected"]
    assert orders["accuracy"]["preference"] == "unknown"
    assert len(cpu["top_series"]) < cpu["series"]
    assert {each["labels"]["pod"] for each in cpu["fleet_events"][0]["drivers"][:6]} == ROLLED_OUT


def test_an_alerts_labels_find_its_series(api):
    def found(*match, **query):
        return [each["labels"] for each in read(api, "series", kpi="orders", match=match, **query)["series"]]

    assert found("exported_instance=us:9100", "team=payments", "severity=warning", "cluster=added") == [US]
    assert found("exported_instance=gone:9100") == []
    assert found("team=payments") == [EU, US]
    assert found(search="US: img") == [US]


def test_the_series_that_drove_a_past_fleet_event_come_first(api):
    found = read(api, "series", kpi="cpu", time=ROLLOUTS[0] + 60)["series"]
    assert {each["labels"]["pod"] for each in found[:6]} == ROLLED_OUT
    quiet = read(api, "series", kpi="cpu", time=ROLLOUTS[0] - HOUR)["series"]
    assert quiet[0]["surprise"] < found[5]["surprise"]


@pytest.mark.parametrize("scores", [True, False])
def test_one_point_survives_five_weeks_in_a_hundred_buckets(api, scores):
    points = read(api, "points", kpi="errors", series="{}", start=0, end=NOW, buckets=100, scores=scores)
    highs = points["value"]["max"]
    assert 100 <= len(highs) <= 101
    assert [i for i, high in enumerate(highs) if high > 10] == [
        (SPIKE - points["start"]) // points["interval"]
    ]
    assert max(highs) == pytest.approx(100, abs=1)
    assert ("flags" in points) == scores


def test_points_come_with_earlier_days_and_the_replays_verdicts(api, shop):
    start, end = DROPS[1] - HOUR, DROPS[1] + HOUR
    points = read(api, "points", kpi="orders", series=EU_ID, start=start, end=end)
    track = shop.track("orders", EU_ID)
    verdicts = replay(track, ORDERS.kpi.settings(), shop.classifier("orders", EU_ID))
    assert (points["start"], points["interval"]) == (start, 60)
    for name, back in (("value", 0), ("yesterday", DAY), ("last_week", 7 * DAY)):
        np.testing.assert_allclose(
            points[name]["min"], track.between(start - back, end - back).values, rtol=1e-6
        )
    for name in ("score", "expected", "lower", "upper"):
        np.testing.assert_allclose(
            points[name], getattr(verdicts, name)[0, track.columns(start, end)], rtol=1e-6
        )
    assert points["flags"][0]["start"] == points["fired"][0]["start"] == DROPS[1]


def test_a_range_without_points_is_empty(api):
    for start in (0, NOW + DAY):
        points = read(api, "points", kpi="orders", series=EU_ID, start=start, end=start + HOUR)
        assert points["value"] == {"min": [], "max": []} and points["flags"] == []


def test_an_explanation_gives_the_size_and_side_of_the_drop(api):
    why = read(api, "explanation", kpi="orders", series=EU_ID, time=DROPS[1] + 30)
    assert (why["time"], why["flag"]) == (DROPS[1], True)
    share = round(100 * (1 - why["value"] / why["expected"]))
    assert 60 <= share <= 75
    assert f"{share}% below this time on the last 7 days" in [reason["text"] for reason in why["reasons"]]


def test_a_kept_replay_follows_new_points_and_labels_as_a_fresh_one_would(tmp_path):
    clock, key = Clock(ROLLOUTS[0] - HOUR), '{"pod":"web-0"}'
    with shop_service(tmp_path, [CPU], clock) as service:
        past = Past(service)

        def checked():
            service.run_once(train=False)
            kept, settings = past.replay("cpu", key), CPU.kpi.settings()
            fresh = replay(
                service.track("cpu", key), settings, service.classifier("cpu", key), service.spans("cpu")
            )
            np.testing.assert_allclose(kept.columns["score"], fresh.score[0], atol=1e-5)
            np.testing.assert_array_equal(kept.columns["flag"], fresh.flag[0])
            return kept

        first = checked()
        clock.time = ROLLOUTS[0] + 120
        assert checked() is first and first.columns["flag"][-1]
        service.labels.add("cpu", "maintenance", ROLLOUTS[0] - HOUR, NOW)
        assert not checked().columns["flag"][-1]


def test_a_verdict_takes_an_alert_off_the_queue_but_only_for_its_series(api):
    def waiting():
        return {item["start"] for item in queued(api, "orders") if item["series"]["id"] == EU_ID} & set(DROPS)

    assert waiting() == set(DROPS)
    mark(api, "normal", DROPS[0], DROPS[0] + 600, match=US)
    mark(api, "reviewed", DROPS[0] - HOUR, DROPS[0] + 60, match=EU)  # it ends before the alert does
    assert waiting() == set(DROPS)
    mark(api, "anomaly", DROPS[1], DROPS[1], match=EU)
    mark(api, "reviewed", DROPS[0] - HOUR, DROPS[0] + 2 * HOUR)
    assert waiting() == {DROPS[2]}


def fleet_starts(api):
    return sorted(item["start"] for item in queued(api, "cpu", "fleet"))


def test_a_fleet_event_is_one_item_of_the_queue(api):
    first, second = fleet_starts(api)
    assert (first, second) == pytest.approx(ROLLOUTS, abs=120, rel=0)
    assert not [item for item in queued(api, "cpu") if ROLLOUTS[0] <= item["start"] <= ROLLOUTS[0] + 300]
    mark(api, "anomaly", first, first + 300, "cpu")
    assert fleet_starts(api) == [second]


def test_a_fleet_event_is_found_behind_more_alerts_than_are_read(api, monkeypatch):
    starts = fleet_starts(api)
    monkeypatch.setattr(review_queue, "_ALERTS_READ", 1)
    assert len(starts) > 1 and fleet_starts(api) == starts


def test_a_young_pod_is_explained_with_the_points_of_the_one_that_it_replaced(tmp_path, start):
    def cpu(at, pod):
        alive = (at.times >= NOW) == bool(pod)
        return np.where(alive, 1 + 0.01 * at.noise() + 2 * pod, np.nan)

    clock, pods = Clock(NOW - 120), Metric(CPU.kpi, 2 * DAY, [{"pod": "web-1"}, {"pod": "web-2"}], cpu)
    service = start(shop_service(tmp_path, [pods], clock))
    for _ in range(7):
        clock.time += 60
        service.run_once(train=False)
    api = TestClient(create_app(service), base_url="http://localhost/api/v1")
    points = read(api, "points", kpi="cpu", series='{"pod":"web-2"}')
    assert points["flagged"] and points["history"]["start"] < points["born"] == NOW
    why = read(api, "explanation", kpi="cpu", series='{"pod":"web-2"}', time=clock.time)
    assert why["flag"] and why["reason"] in REASONS[1:] and why["expected"] < 1.5


def test_a_series_comes_with_its_fleets_events(api):
    events = read(api, "points", kpi="cpu", series='{"pod":"web-1"}')["fleet_events"]
    assert [(each["start"], each["labels"]) for each in events] == [
        (start, {}) for start in fleet_starts(api)
    ]
    assert events and read(api, "points", kpi="orders", series=EU_ID)["fleet_events"] == []


def test_a_fleet_is_drawn_whole_or_by_a_sample_with_the_series_that_drove_the_event(api, monkeypatch):
    def drawn():
        start = ROLLOUTS[0]
        return read(api, "fleet", kpi="cpu", time=start + 60, start=start - 600, end=start + 540)

    whole = drawn()
    assert (whole["total"], whole["drivers"], len(whole["series"])) == (30, 6, 30)
    for each in whole["series"]:
        moved = np.mean(each["values"][10:]) - np.mean(each["values"][:10]) > 0.1
        assert each["driver"] == moved == (each["labels"]["pod"] in ROLLED_OUT)
    monkeypatch.setattr(fleet, "_MOST_LINES", 10)
    assert [each["driver"] for each in drawn()["series"]] == [True] * 2 + [False] * 8
    assert read(api, "fleet", kpi="cpu", time=0, start=0, end=60)["series"] == []


def test_points_say_whether_their_own_series_is_flagged(api):
    assert [read(api, "points", kpi="orders", series=key)["flagged"] for key in (EU_ID, US_ID)] == [
        True,
        False,
    ]


def test_points_come_with_the_holidays_and_maintenance_in_their_range(api):
    saturday = 1_789_776_000
    found = read(api, "points", kpi="errors", series="{}", start=NOW - 3 * DAY)["scheduled"]
    assert {tuple(each.values()) for each in found} == {
        ("holiday", saturday, saturday + DAY - 1),
        ("maintenance", saturday + 26 * HOUR, saturday + 28 * HOUR - 1),
    }


def test_questions_come_first_and_one_about_an_alert_is_asked_as_that_alert(shop):
    questions = [
        Suggestion("orders", US_ID, NOW - DAY, NOW, "review", "Typical.", 3),
        Suggestion("orders", EU_ID, DROPS[0] + 60, DROPS[0] + 120, "judge", "Only just flagged.", 2),
        Suggestion("orders", US_ID, DROPS[0], DROPS[0], "judge", "Nearly flagged.", 1),
    ]
    items = review_queue.review_queue(shop, questions, "orders", 2)["items"]
    assert [(item["type"], item["start"], item["reason"]) for item in items] == [
        ("alert", DROPS[0], "Only just flagged."),
        ("doubt", DROPS[0], "Nearly flagged."),
        ("alert", DROPS[2], None),
        ("alert", DROPS[1], None),
        ("review", NOW - DAY, "Typical."),
    ]


def test_the_queue_does_not_wait_for_suggestions_and_then_has_them(api, shop, monkeypatch):
    wait_for(lambda: not read(api, "queue", kpi="orders")["suggesting"], "earlier suggestions")
    release = threading.Event()
    doubt = Suggestion("errors", "{}", NOW - HOUR, NOW - HOUR, "judge", "Nearly flagged.", 1)
    monkeypatch.setattr(shop, "suggestions", lambda *_: [doubt] * release.wait(60))
    early = read(api, "queue", kpi="orders")
    release.set()
    assert early["suggesting"] and early["items"]
    wait_for(lambda: [item["reason"] for item in queued(api, "errors", "doubt")] == [doubt.reason])
    mark(api, "normal", doubt.start, doubt.end, "errors")
    assert queued(api, "errors", "doubt") == []


def test_every_write_can_be_undone(api):
    start, end = NOW - 3 * HOUR, NOW - HOUR
    added = mark(api, "maintenance", start, end, match=EU)
    assert added.status_code == 201
    whole = [("maintenance", start, end)]
    assert (spans(api, series=EU_ID), spans(api, series=US_ID)) == (whole, [])

    repeated = mark(api, "maintenance", start, end, match=EU).json()
    cut = api.post(
        "/unmark", json={"kpi": "orders", "start": start + 600, "end": end - 600, "match": EU}
    ).json()
    (_, first, before), (_, after, last) = spans(api)
    assert (first, last) == (start, end) and start < before < start + 600 and end - 600 < after < end
    for change in (cut, repeated):
        api.delete(f"/changes/{change['change']}").raise_for_status()
        assert spans(api) == whole

    removed = api.delete(f"/labels/{added.json()['added'][0]['id']}").json()
    assert spans(api) == []
    api.delete(f"/changes/{removed['change']}").raise_for_status()
    assert spans(api) == whole
    api.delete(f"/changes/{added.json()['change']}").raise_for_status()
    assert spans(api) == []


def test_labels_go_to_grafana_when_there_is_one(tmp_path, start):
    grafana = start(Grafana())
    service = start(shop_service(tmp_path, [ORDERS], grafana={"url": grafana.url}))
    api = TestClient(create_app(service), base_url="http://localhost/api/v1")
    change = mark(api, "normal", NOW - 600, NOW, match={"job": "shop"}).json()["change"]
    assert [set(each["tags"]) for each in grafana.annotations.values()] == [
        {"normal", "kpi:orders", "job=shop"}
    ]
    api.delete(f"/changes/{change}").raise_for_status()
    assert grafana.annotations == {}


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/status?kpi=nope", 404, "nope"),
        ("/points?kpi=orders&series=nope", 404, "nope"),
        ("/points?kpi=errors&series={}&buckets=1000000", 400, "buckets"),
        ("/points?kpi=errors&series={}&start=nan", 400, "start"),
        ("/points?kpi=errors&series={}&start=20&end=10", 400, "end is before start"),
        ("/explanation?kpi=errors&series={}&time=5", 404, "begin after"),
        ("/explanation?kpi=errors&series={}&time=1790000000000", 400, "time"),
        ("/series?kpi=orders&match=region", 400, "LABEL=VALUE"),
        ("/labels?kpi=orders&series=nope", 404, "nope"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(api, path, status, cause):
    reply = api.get(path)
    assert (reply.status_code, cause in reply.json()["error"]) == (status, True), reply.text


def test_a_bad_write_is_refused_and_changes_nothing(api):
    assert "kind" in mark(api, "odd", NOW, NOW).json()["error"]
    assert "mach" in mark(api, "normal", NOW, NOW, mach=EU).json()["error"]
    assert mark(api, "normal", NOW, NOW - 60).status_code == 400
    assert mark(api, "normal", NOW, NOW, "nope").status_code == 404
    assert [api.delete(path).status_code for path in ("/labels/nope", "/changes/nope")] == [404, 404]
    assert spans(api) == []


def test_scrapes_and_probes_are_answered_while_every_worker_is_busy(shop, url, monkeypatch):
    waiting, release = threading.Semaphore(0), threading.Event()
    workers = 40  # the size of AnyIO's pool

    def stuck():
        waiting.release()
        release.wait(60)
        return []

    monkeypatch.setattr(shop, "problems", stuck)
    with (
        httpx.Client(base_url=url, timeout=30, trust_env=False) as client,
        ThreadPoolExecutor(workers) as pool,
    ):
        try:
            for _ in range(workers):
                pool.submit(client.get, "/api/v1/status")
                assert waiting.acquire(timeout=30)
            assert [client.get(path).status_code for path in ("/metrics", "/-/healthy", "/-/ready")] == [
                200
            ] * 3
        finally:
            release.set()


@pytest.mark.filterwarnings("ignore:Duplicate Operation ID")  # a route that takes GET and HEAD
def test_the_reference_lists_just_the_routes_that_exist(shop):
    paths = {path: verbs for path, verbs in create_app(shop).openapi()["paths"].items() if "/api/" in path}
    existing = {(verb.upper(), re.sub(r"{.*}", "ID", path)) for path in paths for verb in paths[path]}
    reference = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+) (/api/\S+)`", reference, re.MULTILINE)) == existing
