import pytest
from starlette.testclient import TestClient

from sidecar._labels.events import Event
from sidecar._web import create_app
from tests.support.web import DROPS, EU, LAG, LATENCY, NOW, ORDERS, ROLLOUTS, Clock, shop_service

GROUP = "incident_group=instance=eu:9100"


def nearest(api, time):
    (found,) = api.get("/incidents", params={"match": GROUP, "time": time, "limit": 1}).json()["incidents"]
    return api.get("/incident", params={"id": found["id"]}).json()


def test_incidents_are_listed_firing_first_and_then_newest_first(api):
    query = {"match": [GROUP, "severity=warning"], "limit": len(DROPS)}
    found = api.get("/incidents", params=query).json()["incidents"]
    assert [each["start"] for each in found] == pytest.approx(DROPS[::-1], abs=LAG, rel=0)
    assert [each["firing"] for each in found] == [True, False, False]
    assert found[0] in api.get("/status").json()["incidents"]
    assert api.get("/incidents?match=incident_group=other").json() == {"total": 0, "incidents": []}
    assert api.get("/incident?id=nope").status_code == 404


def test_an_incident_has_its_series_in_order_and_what_else_moved_then(api, shop, monkeypatch):
    deploys = [Event(time, time, "v2", ("deploy",)) for time in (DROPS[1] - 600, DROPS[2] - 600)]
    monkeypatch.setattr(shop.labels, "events", lambda a, b: [e for e in deploys if a <= e.start <= b])
    found = nearest(api, DROPS[2])
    assert [(each["kpi"], each["start"], each["series"]["labels"]) for each in found["members"]] == [
        ("orders", DROPS[2], EU),
        ("latency", DROPS[2] + LAG, EU),
    ]
    (rollout,) = found["coincident"]
    assert (rollout["type"], rollout["kpi"]) == ("fleet", "cpu") and rollout["start"] >= ROLLOUTS[1]
    assert [event["start"] for event in found["events"]] == [DROPS[2] - 600]
    assert nearest(api, DROPS[1])["coincident"] == []


def test_a_verdict_labels_each_series_as_one_change(api, shop):
    verdict = {"incident": nearest(api, DROPS[1])["id"], "kind": "anomaly"}
    given, repeated = (api.post("/verdicts", json=verdict) for _ in range(2))
    assert (given.status_code, repeated.status_code, repeated.json()["added"]) == (201, 200, [])
    assert [(*label.kpis, label.start, dict(label.match)) for label in shop.labels.labels()] == [
        ("orders", DROPS[1], EU),
        ("latency", DROPS[1] + LAG, EU),
    ]
    assert [nearest(api, time)["verdicts"] for time in DROPS] == [[], ["anomaly"], []]
    api.delete(f"/changes/{given.json()['change']}").raise_for_status()
    assert shop.labels.labels() == []


def test_a_false_alarm_ends_a_firing_incident_in_the_next_cycle(tmp_path, start):
    clock = Clock()
    service = start(shop_service(tmp_path, [ORDERS, LATENCY], clock, incidents={"group_by": ["instance"]}))
    api = TestClient(create_app(service), base_url="http://localhost/api/v1")
    service.run_once(train=False)
    (firing,) = api.get("/status").json()["incidents"]
    api.post("/verdicts", json={"incident": firing["id"], "kind": "normal"}).raise_for_status()
    clock.time = NOW + 60
    service.run_once(train=False)
    status = api.get("/status").json()
    assert (status["incidents"], [kpi["flagged"] for kpi in status["kpis"]]) == ([], [0, 0])


def test_without_group_by_the_status_says_that_incidents_are_off(tmp_path, start):
    api = TestClient(create_app(start(shop_service(tmp_path, [ORDERS]))), base_url="http://localhost/api/v1")
    assert (api.get("/status").json()["incidents"], api.get("/incidents").json()["total"]) == (None, 0)
