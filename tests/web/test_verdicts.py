"""Verdicts through the API: whom they cover, what they replace, and who gave them."""

import pytest
from starlette.testclient import TestClient

from sidecar._domain.settings import DAY
from sidecar._labels.label import new_label
from sidecar._web import create_app
from tests.support.web import DROPS, EU, EU_ID, LATENCY, NOW, ORDERS, US, Clock, shop_service

ALERT = {"kpi": "orders", "start": DROPS[1], "end": DROPS[1] + 600}


def kinds(service):
    return [label.kind for label in service.labels.labels()]


@pytest.mark.parametrize("second", [{"series": EU_ID}, {"match": EU}, {"match": {"exported_job": "shop"}}])
def test_a_verdict_replaces_the_last_however_the_series_is_named(api, shop, second):
    api.post("/labels", json=ALERT | {"kind": "anomaly", "series": EU_ID})
    changed = api.post("/labels", json=ALERT | {"kind": "normal"} | second).json()
    assert (kinds(shop), [each["kind"] for each in changed["removed"]]) == (["normal"], ["anomaly"])
    api.delete(f"/changes/{changed['change']}").raise_for_status()
    assert kinds(shop) == ["anomaly"]


@pytest.mark.parametrize("series", [{"series": "eu"}, {"series": EU_ID, "match": US}])
def test_a_series_must_be_named_by_its_id_alone(api, shop, series):
    reply = api.post("/labels", json=ALERT | {"kind": "normal"} | series)
    assert (reply.status_code, "series" in reply.json()["error"], kinds(shop)) == (400, True, [])


@pytest.mark.parametrize(
    ("headers", "author"),
    [
        ({}, ""),
        ({"X-Forwarded-User": "Zoë".encode()}, "Zoë"),
        ({"X-Auth-Request-Email": "ana@example.com"}, "ana@example.com"),
        ({"Remote-User": "ana"}, "ana"),
    ],
)
def test_the_user_whom_a_proxy_names_is_the_author(api, headers, author):
    reply = api.post("/labels", json=ALERT | {"kind": "normal"}, headers=headers)
    assert reply.json()["added"][0]["author"] == author


def test_a_firing_incident_has_one_verdict_which_one_undo_or_a_removal_takes_back(tmp_path, start):
    clock = Clock()
    service = start(shop_service(tmp_path, [ORDERS, LATENCY], clock, incidents={"group_by": ["instance"]}))
    service.run_once(train=False)
    api = TestClient(create_app(service), base_url="http://localhost/api/v1")
    (firing,) = api.get("/status").json()["incidents"]

    def judge(kind):
        body = {"incident": firing["id"], "kind": kind}
        return api.post("/verdicts", json=body, headers={"X-Forwarded-User": "ana"}).json()

    judge("anomaly")
    judge("normal")
    clock.time += 10
    assert (judge("normal")["added"], kinds(service)) == ([], ["normal"] * 2)
    assert {(label.author, label.exact) for label in service.labels.labels()} == {("ana", True)}
    api.delete("/verdicts", params={"incident": firing["id"]}).raise_for_status()
    assert kinds(service) == []

    judge("normal")
    clock.time += 120
    lengthened = judge("normal")
    assert {label.end for label in service.labels.labels()} == {clock.time} and len(kinds(service)) == 2
    api.delete(f"/changes/{lengthened['change']}").raise_for_status()
    assert kinds(service) == []


def test_the_queue_finds_the_one_verdict_among_thousands_of_labels(api, shop):
    others = [
        new_label(["orders"], "normal", NOW - DAY - 60 * n, NOW - DAY - 60 * n, US) for n in range(3000)
    ]
    change = shop.labels.judge([*others, new_label(["orders"], "normal", DROPS[1], DROPS[1], EU)])
    items = api.get("/queue?kpi=orders").json()["items"]
    shop.labels.undo(change)
    waiting = {item["start"] for item in items if item["type"] == "alert" and item["series"]["id"] == EU_ID}
    assert waiting & set(DROPS) == {DROPS[0], DROPS[2]}
