"""The explanation of a point names what kept it from being flagged, or from paging."""

from dataclasses import replace

import numpy as np
import pytest
from starlette.testclient import TestClient

from sidecar._config import KpiConfig
from sidecar._demo.shop import MINUTE, Metric
from sidecar._domain.settings import DAY, HOUR
from sidecar._engine.model.classifier import Exemption, Regions, logit
from sidecar._web import create_app
from tests.support.servers import wait_for
from tests.support.web import NOW, shop_service

DROP = NOW - 5 * HOUR  # at 09:20 UTC every series falls by 70% for ten minutes
DURING, GAP, SERIES = DROP + 5 * MINUTE, NOW - 8 * HOUR, '{"job":"shop"}'
DIP = NOW - 12 * HOUR  # one point that leaves the expected range, but too little to be flagged
KEYS = {
    "plain": {},
    "direction": {"direction": "up"},
    "min_deviation": {"min_deviation": "90%"},
    "min_duration": {"min_duration": "30m"},
    "maintenance": {"maintenance": [{"times": [{"start_time": "09:00", "end_time": "10:00"}]}]},
    "two": {"direction": "up", "min_duration": "30m", "min_deviation": "1%"},
    "adapt_after": {"adapt_after": "1h"},
    "shadow": {"shadow": True},
}


def metric(name, **keys):
    def values(at, _):
        dropped = at.during(DROP - NOW, DAY if name == "adapt_after" else 10 * MINUTE)
        noise = np.where(at.times == DIP, -3.8, at.noise())
        return np.where(at.times == GAP, np.nan, 100 * (1 - 0.7 * dropped) + noise)

    return Metric(KpiConfig(name=name, query=name, delay=0, **keys), 2 * DAY, [{"job": "shop"}], values)


def client(service):
    return TestClient(create_app(service), base_url="http://localhost/api/v1")


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    metrics = [metric(name, **keys) for name, keys in KEYS.items()]
    with shop_service(tmp_path_factory.mktemp("why"), metrics) as service:
        service.run_once(train=False)
        yield service


def explained(service, kpi, time=DURING, series=SERIES):
    reply = client(service).get("/explanation", params={"kpi": kpi, "series": series, "time": time})
    return reply.raise_for_status().json()


@pytest.mark.parametrize(
    ("kpi", "time", "cause", "words"),
    [
        ("direction", DURING, "direction", "Set `direction: both`"),
        ("min_deviation", DURING, "min_deviation", "`min_deviation` is 90%"),
        ("min_duration", DURING, "min_duration", "`min_duration` of 30m"),
        ("maintenance", DURING, "maintenance", "remove the window"),
        ("adapt_after", DROP + 70 * MINUTE, "adapt_after", "flagged for 1h"),
        ("plain", GAP, "missing", "`missing: alert`"),
        ("plain", NOW - 2 * DAY + 2 * MINUTE, "warming_up", "too little history"),
        ("two", DROP - HOUR, "score", "below the threshold"),
    ],
)
def test_the_cause_is_named_with_what_would_change_it(shop, kpi, time, cause, words):
    found = explained(shop, kpi, time)
    assert (found["flag"], found["not_flagged"]["cause"], found["not_paged"]) == (False, cause, None)
    assert words in found["not_flagged"]["text"]


def test_every_setting_that_holds_a_point_back_is_named_and_no_other(shop):
    text = explained(shop, "two")["not_flagged"]["text"]
    assert "`direction" in text and "`min_duration" in text and "min_deviation" not in text


def test_a_point_that_has_recovered_is_not_called_a_departure(shop):
    assert explained(shop, "plain", DROP + 10 * MINUTE)["flag"]
    found = explained(shop, "min_deviation", DROP + 10 * MINUTE)["not_flagged"]
    assert found["cause"] == "min_deviation" and "within its expected range" in found["text"]


@pytest.mark.parametrize(("kpi", "teachable"), [("plain", 1), ("direction", 0), ("min_deviation", 0)])
def test_a_verdict_is_not_advised_where_a_setting_would_still_rule_the_point_out(shop, kpi, teachable):
    found = explained(shop, kpi, DIP)["not_flagged"]
    assert found["cause"] == "score"
    assert ("mark it" in found["text"], f"`{kpi}`" in found["text"]) == (teachable, not teachable)


def test_a_point_that_paged_has_no_cause(shop):
    found = explained(shop, "plain")
    assert (found["flag"], found["not_flagged"], found["not_paged"]) == (True, None, None)


@pytest.mark.parametrize(
    ("kind", "minutes", "cause"),
    [("maintenance", 10, "maintenance"), ("changed", 10, "verdict"), ("normal", 2, "verdict")],
)
def test_a_label_is_named_with_its_author(shop, kind, minutes, cause):
    shop.labels.add("plain", kind, DROP, DROP + minutes * MINUTE, author="ana")
    shop.run_once(train=False)
    found = explained(shop, "plain")["not_flagged"]
    assert found["cause"] == cause and "by ana" in found["text"]


def test_what_the_model_learnt_is_told_from_a_budget(shop, monkeypatch):
    starter, status = shop.classifier("plain", SERIES), shop.kpi("plain")
    deaf = replace(starter, threshold=1 - 1e-9)
    monkeypatch.setattr(shop, "classifier", lambda *_: deaf)
    assert explained(shop, "plain")["not_flagged"]["cause"] == "verdict"

    nowhere = Regions(tuple(sorted(starter.reads))[:1], np.zeros((0, 1)), np.zeros((0, 1)))
    deaf = replace(deaf, exemption=Exemption(logit(starter.threshold), nowhere))
    budgeted = metric("plain", accuracy={"alerts_per_week": 2}).kpi
    monkeypatch.setattr(shop, "kpi", lambda _: replace(status, config=budgeted))
    found = explained(shop, "plain")["not_flagged"]
    assert found["cause"] == "alerts_per_week" and "alerts_per_week: 2" in found["text"]


def test_a_flag_that_only_todays_model_gives_did_not_page(shop, monkeypatch):
    status = replace(shop.kpi("direction"), config=metric("direction").kpi)
    monkeypatch.setattr(shop, "kpi", lambda _: status)
    assert explained(shop, "direction")["not_paged"]["cause"] == "replay"


def test_a_kpi_in_shadow_says_what_would_have_paged(shop):
    found, api = explained(shop, "shadow"), client(shop)
    assert (found["flag"], found["not_flagged"], found["not_paged"]["cause"]) == (True, None, "shadow")
    assert "would have paged" in found["not_paged"]["text"]
    assert DROP in [page["start"] for page in api.get("/shadow?kpi=shadow").json()["pages"]]
    kpis = api.get("/status").json()["kpis"]
    assert {(kpi["role"], kpi["name"]) for kpi in kpis if kpi["shadow"]} == {("service", "shadow")}


def test_evidence_is_not_blamed_before_past_incidents_are_worked_out(tmp_path, start, monkeypatch):
    service = start(shop_service(tmp_path, [metric("plain")], incidents={"group_by": ["job"]}))
    with monkeypatch.context() as busy:
        busy.setattr("sidecar._service.incidents.tracker._PAST_A_STEP", 0)
        service.run_once(train=False)
        assert explained(service, "plain")["not_paged"]["cause"] == "history"
    wait_for(lambda: service.run_once(train=False) or service.incidents.recent(DROP))
    assert explained(service, "plain")["not_paged"] is None


def test_a_link_without_the_shared_labels_leads_with_the_series_that_it_names(tmp_path, start):
    series = [{"cluster": "a", "job": "shop", "track": "canary"}, {"cluster": "a", "job": "shop"}]
    canary_fails = Metric(
        metric("plain").kpi,
        4 * HOUR,
        series,
        lambda at, i: at.noise() + 90 * at.during(-600, HOUR) * (i == 0),
    )
    service = start(shop_service(tmp_path, [canary_fails]))
    service.run_once(train=False)
    for query, expected in ({}, series), ({"match": "job=shop"}, series[::-1]):
        found = client(service).get("/series", params={"kpi": "plain"} | query).json()["series"]
        assert [each["labels"] for each in found] == expected


def test_a_flag_pages_only_through_an_incident_that_was_not_held_back(tmp_path, start, monkeypatch):
    def values(at, place):
        """All series drop together. Before that, each has a blip of its own, each larger than the last."""
        blip = (5 + 2 * place) * at.during(blips[place] - NOW, 3 * MINUTE)
        return 100 - 70 * at.during(DROP - NOW, 10 * MINUTE) - blip + at.noise()

    pods = [{"job": "shop"}, *({"job": "shop", "pod": str(number)} for number in range(17))]
    blips = [DROP - (1 + place) * 30 * MINUTE for place in range(len(pods))]
    metrics = [Metric(metric("plain").kpi, DAY, pods, values)]
    service = start(shop_service(tmp_path, metrics, incidents={"group_by": ["job"]}))
    wait_for(lambda: service.run_once(train=False) or service.incidents.recent(DROP))
    causes = set()
    for alert in service.alerts("plain", blips[-1]):
        raised = any(
            each.start <= alert.end and each.end >= alert.start for each in service.incidents.recent()
        )
        found = explained(service, "plain", alert.start, alert.key)["not_paged"]
        assert found is None if raised else "job=shop" in found["text"]
        causes.add(found and found["cause"])
    assert causes == {None, "evidence"}
    (page,) = (
        each for each in client(service).get("/shadow?kpi=plain").json()["pages"] if each["end"] > DROP
    )
    assert page["incident"]["group"] == "job=shop"

    held = [replace(each, paged=False) for each in service.incidents.recent()]
    monkeypatch.setattr(service.incidents, "recent", lambda *_: held)
    assert explained(service, "plain")["not_paged"]["cause"] == "dependencies"
