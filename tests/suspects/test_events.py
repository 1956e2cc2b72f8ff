"""Events: what they concern, how they are stored, and how pipelines post them."""

import json
from dataclasses import replace
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from sidecar._config import Config
from sidecar._events.log import EventLog
from sidecar._events.store import EventStore, new_event
from sidecar._labels.events import Event
from sidecar._sources.base import Batch, SourceError
from sidecar._state.backup import back_up, restore
from sidecar._state.files import ArrayFile, StateError, json_array
from tests.support.servers import free_port
from tests.support.web import NOW, Clock, served, shop_service

CART = {"service": "cart"}
ROLLOUT = {"namespace": "shop", "deployment": "cart"}


def annotations(*events):
    return SimpleNamespace(events=lambda *_: list(events))


@pytest.mark.parametrize(
    ("match", "labels", "concerns"),
    [
        ({}, {"job": "cart"}, True),
        (CART, {"service": "cart", "code": "500"}, True),
        (CART, {"service": "db"}, False),
        (CART, {"exported_job": "cart"}, True),
        (CART, {"instance": "a:9100"}, False),
        (CART | {"version": "2"}, {"job": "shop/cart"}, True),
        (CART | {"env": "test"}, CART | {"env": "prod"}, False),
        (ROLLOUT, {"namespace": "shop"}, True),
        (ROLLOUT, {"namespace": "shop", "service": "db"}, False),
        (ROLLOUT, {"namespace": "shop", "exported_job": "db"}, False),
        (ROLLOUT, {"namespace": "shop", "pod": "cart-7d9f8b6c5d-x2z4q"}, True),
        (ROLLOUT, {"namespace": "shop", "pod": "cart-db-0"}, False),
        ({"instance": "a"}, {"exported_instance": "a"}, True),
        ({"job": "cart", "instance": "a"}, {"exported_instance": "b", "exported_job": "cart"}, False),
    ],
)
def test_an_event_concerns_its_service_under_any_label(match, labels, concerns):
    assert Event(0, 0, "v2", match=match).concerns(labels) == concerns


def test_the_most_telling_event_before_an_incident_comes_first(folder):
    everywhere = Event(NOW - 10, NOW - 10, "config push", source="grafana")
    log = EventLog(folder.path, annotations(everywhere), Clock())
    posted = {
        "deploy": (CART, -300),
        "old": (CART, -7200),
        "after": (CART, 60),
        "other": ({"service": "db"}, -5),
    }
    log.store.add(new_event(text, match, NOW + at, NOW + at) for text, (match, at) in posted.items())
    log.store.add([replace(new_event("restart", CART, NOW - 60, NOW - 60), source="metrics")])
    assert [each.text for each in log.just_before(NOW, [CART])] == ["deploy", "restart", "config push"]


def test_shards_share_their_events_and_a_backup_holds_them(folder, tmp_path):
    one, other = EventStore(folder.path), EventStore(folder.path)
    events = [new_event(f"v{n}", CART, NOW + n, NOW + n) for n in range(2)]
    assert (one.add(events[:1]), other.add(events)) == (events[:1], events[1:])
    back_up(folder.path, tmp_path / "backup.zip")
    restore(tmp_path / "backup.zip", tmp_path / "restored", [])
    assert list(map(vars, EventStore(tmp_path / "restored").events)) == list(map(vars, events))


def test_a_file_of_a_newer_format_is_left_untouched(folder):
    path = folder.path / "incidents" / "events.npz"
    ArrayFile(path, True).save({"events": json_array({"format": 2, "events": {"new": "shape"}})})
    before = path.read_bytes()
    with pytest.raises(StateError, match="has format 2"):
        EventStore(folder.path).add([new_event("v2", {}, NOW, NOW)])
    assert path.read_bytes() == before


def test_a_rollout_during_an_outage_of_prometheus_is_found_afterwards_and_only_once(folder):
    class Source:
        down = False

        def fetch(self, kpi, start, end):
            if self.down:
                raise SourceError("unreachable", "down")
            if "build_info" not in kpi.query:
                raise SourceError("bad_query", "this server refuses the other queries")
            is_new = np.arange(start, end + 1, kpi.step) >= NOW + 600
            keys = [json.dumps({"job": "cart", "version": version}) for version in "12"]
            return Batch(keys, np.where([~is_new, is_new], 1, np.nan).astype(np.float32))

    clock, source = Clock(), Source()
    log, config = (
        EventLog(folder.path, annotations(), clock),
        Config(prometheus={"url": "http://127.0.0.1:1"}),
    )
    for clock.time, source.down in ((NOW, False), (NOW + 700, True), (NOW + 3600, False)):
        log.poll(source, config)
    EventLog(folder.path, annotations(), clock).poll(source, config)
    assert [(each.start, each.text) for each in EventStore(folder.path).events] == [
        (NOW + 600, "cart began to run version 2")
    ]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The address of a sidecar that wants a token, and the token's file."""
    folder = tmp_path_factory.mktemp("events")
    (folder / "token").write_text("a-secret-token\n")
    with shop_service(folder, web={"token_file": folder / "token"}) as service, served(service) as url:
        yield url, folder / "token"


@pytest.fixture
def api(guarded):
    headers = {"Authorization": "Bearer a-secret-token"}
    with httpx.Client(
        base_url=f"{guarded[0]}/api/v1", headers=headers, timeout=60, trust_env=False
    ) as client:
        yield client


def test_a_pipeline_posts_an_event_with_the_token_and_a_retry_adds_nothing(cli, guarded, api):
    url, token = guarded
    command = ["event", "cart <b>2</b>", "--match", "service=cart", "--url", url]
    refused = cli(*command)
    assert refused.code == 1 and "--token-file" in refused.err and api.get("/events").json()["total"] == 0
    assert cli(*command, "--token-file", token).code == 0
    again = api.post("/events", json={"text": "cart <b>2</b>", "match": CART})
    (stored,) = api.get("/events?match=job=cart").json()["events"]
    assert (again.status_code, again.json()["event"], stored["start"]) == (200, stored, NOW)
    assert api.get("/events?match=service=db").json()["events"] == []
    assert [api.delete(f"/events/{stored['id']}").status_code for _ in range(2)] == [200, 404]


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ({"match": CART}, "text"),
        ({"text": " "}, "say what changed"),
        ({"text": "x" * 2001}, "2000 characters"),
        ({"text": "\ud800"}, "text"),
        ({"text": "v2", "match": {"service": ""}}, "a name and a value"),
        ({"text": "v2", "start": NOW * 1000}, "Unix seconds"),
        ({"text": "v2", "start": "teatime"}, "is not a time"),
        ({"text": "v2", "start": NOW, "end": NOW - 1}, "ends before it starts"),
        ({"text": "v2", "labels": CART}, "labels"),
    ],
)
def test_a_bad_event_is_refused_with_its_cause(api, body, fault):
    reply = api.post("/events", content=json.dumps(body), headers={"Content-Type": "application/json"})
    assert reply.status_code == 400 and fault in reply.json()["error"]


def test_the_command_says_when_no_sidecar_answers(cli):
    result = cli("event", "v2", "--url", f"http://127.0.0.1:{free_port()}")
    assert result.code == 1 and "cannot reach" in result.err
