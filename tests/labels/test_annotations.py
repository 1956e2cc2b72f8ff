"""From annotations in Grafana to spans."""

import json
import ssl
import time

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from sidecar._domain.track import Span
from sidecar._labels import grafana as client
from sidecar._labels.events import Event
from sidecar._labels.label import KINDS, Label, Problem, canonical_match
from sidecar._labels.tags import Annotation, match_tags, read_annotation
from sidecar._sources.series import series_key
from tests.support.grafana import Grafana, parse_tags
from tests.support.servers import FAULTS, Reply

T = 1_790_000_040  # a whole minute
EU, US, DB, PATH = KEYS = [
    series_key(labels)
    for labels in (
        {"region": "eu", "service.name": "cart"},
        {"region": "us"},
        {"region": "us", "instance": "db:9100", "url": "http://a:80"},
        {"path": "/a%20b"},
    )
]


def synced(book, kpi="orders"):
    book.sync()
    assert book.status.error == ""
    return book.labels(kpi)


def test_all_five_kinds_become_spans(book, grafana):
    for index, kind in enumerate(KINDS):
        grafana.annotate([kind, "kpi:orders", "deploy"], T + 600 * index, T + 600 * index + 120, "why")
    labels = synced(book)
    assert book.spans("orders", KEYS) == [
        Span(kind, T + 600 * index, T + 600 * index + 120, None, label.id)
        for index, (kind, label) in enumerate(zip(KINDS, labels, strict=True))
    ]
    assert (labels[0].text, labels[0].author, book.labels("errors"), book.problems()) == (
        "why",
        "ana",
        [],
        [],
    )


@pytest.mark.parametrize(
    ("tags", "keys"),
    [
        (["region=eu"], {EU}),
        (['region = "eu"'], {EU}),
        (["region=eu", "region=us"], {EU, US, DB}),
        (["region=us", "instance=db:9100"], {DB}),
        (["exported_instance=db%3A9100", "team=pay"], {DB}),
        (["url=http%3A//a%3A80"], {DB}),
        (["service_name=cart"], {EU}),
        (["path=/a%20b"], {PATH}),
        (["path=/a%2520b"], {PATH}),
    ],
)
def test_tags_narrow_a_label(book, grafana, tags, keys):
    grafana.annotate(["Anomaly", "kpi: Orders", *tags], T)
    synced(book)
    assert [span.keys for span in book.spans("orders", KEYS)] == [keys]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [(10, 170, (60, 120)), (25, 25, (0, 0)), (35, 35, (60, 60)), (40, 50, (60, 60)), (0, 60, (0, 60))],
)
def test_spans_lie_on_the_kpis_grid(open_book, start, end, expected):
    book = open_book()
    book.add("orders", "anomaly", T + start, T + end)
    assert [(span.start - T, span.end - T) for span in book.spans("orders", [])] == [expected]


@pytest.mark.parametrize(
    ("tags", "reason", "kpi", "words"),
    [
        (["anomaly"], "no_kpi", "", "add the tag kpi:NAME"),
        (["anomaly", "kpi=orders"], "no_kpi", "", "with a colon"),
        (["anomaly", "kpi:ordres"], "unknown_kpi", "", "did you mean orders?"),
        (["anomoly", "kpi:orders"], "no_kind", "orders", "add one of the tags anomaly"),
        (["anomaly", "normal", "kpi:orders"], "several_kinds", "orders", "anomaly and normal"),
        (["normal", "kpi:orders", "region!=eu"], "bad_tag", "orders", "no != or =~"),
        (["normal", "kpi:orders", "region="], "bad_tag", "orders", "give both parts"),
        (["anomaly", "kpi:orders", "kpi-sidecar"], "reserved_tag", "orders", "own alerts"),
        (["anomaly", "kpi:orders", "region=mars"], "no_match", "orders", "has region=mars"),
        (["anomaly", "kpi:orders", "url=http://a:80"], "no_match", "orders", "as %3A"),
    ],
)
def test_an_unusable_annotation_is_reported_once_and_not_used(
    book, grafana, caplog, tags, reason, kpi, words
):
    grafana.annotate(tags, T)
    for _ in range(2):
        book.sync()
        (problem,) = book.problems({"orders": KEYS})
    assert (problem.reason, problem.kpi, book.spans("orders", KEYS)) == (reason, kpi, [])
    assert problem.message.startswith("annotation 1: ") and caplog.text.count(words) == 1


def test_a_grafana_that_matches_only_whole_tags(book, grafana):
    grafana.is_migrated = True
    grafana.annotate(["anomaly", "kpi:orders"], T)
    grafana.annotate(["anomoly", "kpi:errors"], T)
    book.add("orders", "normal", T + 60, T + 60)
    assert [(each.kind, each.origin) for each in synced(book)] == [
        ("anomaly", "grafana"),
        ("normal", "grafana"),
    ]
    assert [(each.reason, each.kpi) for each in book.problems()] == [("no_kind", "errors")]


def test_events_are_kept_for_showing_and_are_neither_labels_nor_problems(open_book, grafana):
    book = open_book(grafana, event_tags=["deploy", "flag"])
    grafana.annotate(["deploy", "kpi:orders"], T, T + 60, "v2")
    grafana.annotate(["flag", "changed"], T + 600)
    grafana.annotate(["lunch"], T)
    assert (synced(book), book.problems()) == ([], [])
    grafana.fault = FAULTS["503"]
    book.sync()
    assert book.events(T + 30, T + 90) == [Event(T, T + 60, "v2", ("deploy", "kpi:orders"))]
    assert [each.start for each in book.events(T, T + 600)] == [T, T + 600]


def test_seconds_in_place_of_milliseconds_are_reported(book, grafana):
    grafana.annotate(["anomaly", "kpi:orders"], T / 1000)
    assert synced(book) == [] and [each.reason for each in book.problems()] == ["bad_time"]


def test_one_annotation_may_name_two_kpis_and_alert_history_is_not_read(book, grafana):
    grafana.annotate(["maintenance", "kpi:orders", "kpi:errors"], T, dashboardUID="kpis")
    grafana.annotate(["normal", "kpi:orders"], T, alertId=7)
    assert (
        [each.kind for each in synced(book)]
        == [each.kind for each in book.labels("errors")]
        == ["maintenance"]
    )


def test_edits_and_deletions_are_noticed(book, grafana, caplog):
    number = grafana.annotate(["anomaly", "kpi:orders"], T)
    (first,), revision = synced(book), book.revision()
    synced(book)
    assert book.revision() == revision

    grafana.edit(number, end=T + 60, tags=["normal", "kpi:orders"])
    assert [(each.id, each.kind, each.end) for each in synced(book)] == [(first.id, "normal", T + 60)]
    assert book.revision() != revision
    grafana.delete(number)
    with caplog.at_level("INFO"):
        assert synced(book) == []
    assert f"no longer a label in Grafana: normal kpi:orders, from {T} to {T + 60}" in caplog.text


@pytest.mark.parametrize("held", [1, 2, 30])
@pytest.mark.parametrize("shift", [60, 86_400])
def test_editing_the_time_in_grafana_13_moves_the_label(book, grafana, held, shift):
    grafana.is_migrated = True
    numbers = [
        grafana.annotate(["anomaly", "kpi:orders"], T + 600 * n, T + 600 * n + 120) for n in range(held)
    ]
    before = {each.id: each.start for each in synced(book)}
    for n, number in enumerate(numbers):
        grafana.edit(number, T + 600 * n + shift, T + 600 * n + 120 + shift)
    assert {each.id: each.start - shift for each in synced(book)} == before
    assert (book.status.lost, book.vanished()) == (0, [])


def test_grafana_13_may_change_the_time_and_the_tags_at_once(book, grafana):
    grafana.is_migrated = True
    _, second, third = (grafana.annotate(["anomaly", "kpi:orders"], T + 600 * n) for n in range(3))
    synced(book)
    grafana.edit(second, T + 60, T + 60, tags=["normal", "kpi:orders"])
    grafana.edit(third, T + 120, T + 120, tags=["anomoly", "kpi:orders"])
    assert [(each.kind, each.start - T) for each in synced(book)] == [("anomaly", 0), ("normal", 60)]
    assert (book.status.lost, book.vanished()) == (0, [])


@pytest.mark.parametrize(("is_migrated", "held"), [(False, 1), (False, 3), (True, 3)])
def test_an_id_that_an_emptied_grafana_uses_again_is_no_edit(book, grafana, is_migrated, held):
    grafana.is_migrated = is_migrated
    for n in range(held):
        grafana.annotate(["anomaly", "kpi:orders"], T + 600 * n)
    synced(book)
    grafana.wipe()
    grafana.annotate(["anomaly", "kpi:orders"], T + 86_400)
    assert [each.origin for each in synced(book)] == ["lost"] * held + ["grafana"]


def test_labels_follow_a_rename(book, open_book, grafana):
    grafana.annotate(["anomaly", "kpi:orders"], T)
    before = synced(book)
    renamed = open_book(grafana, kpis=[{"name": "sales", "query": "a", "previous_names": ["orders"]}])
    assert synced(renamed, "sales") == before


@pytest.mark.parametrize(
    "times",
    [
        lambda n: (T + 60 * n, T + 60 * n),
        lambda n: (T, T),
        lambda n: (T - 60 * n, T + 60 * n),
        lambda n: (T + 60 * (n % 7), T + 60 * (n % 7 + n % 13)),
    ],
    ids=["points", "one time", "nested", "overlapping"],
)
def test_paging_loses_nothing(book, grafana, monkeypatch, times):
    monkeypatch.setattr(client, "PAGE", 10)
    for number in range(95):
        grafana.annotate(["anomaly", "kpi:orders"], *times(number))
    assert {each.remote.id for each in synced(book)} == set(grafana.annotations)
    assert len(grafana.requests) < 20


@pytest.mark.parametrize(
    "is_hidden",
    [lambda n: n % 3 == 0, lambda n: n > 60, lambda n: 5 < n < 90],
    ids=["some", "newest", "most"],
)
def test_paging_goes_on_past_what_grafana_13_hides(book, grafana, monkeypatch, is_hidden):
    monkeypatch.setattr(client, "PAGE", 10)
    grafana.is_migrated, grafana.hidden_dashboards = True, {"secret"}
    for n in range(95):
        grafana.annotate(
            ["anomaly", "kpi:orders"], T + 60 * n, dashboardUID="secret" if is_hidden(n) else "a"
        )
    assert [each.start for each in synced(book)] == [T + 60 * n for n in range(95) if not is_hidden(n)]


def test_paging_asks_grafana_13_for_no_time_far_ahead(book, grafana):
    grafana.is_migrated = True
    grafana.annotate(["maintenance", "kpi:orders"], time.time() + 30 * 86_400)
    assert len(synced(book)) == 1


def test_past_the_limits_the_labels_stay_as_they_were(book, grafana, monkeypatch):
    grafana.annotate(["anomaly", "kpi:orders"], T)
    before = synced(book)
    for number in range(30):
        grafana.annotate(["normal", "kpi:orders"], T + number)
    for limit, value, words in (
        ("MAX_ANNOTATIONS", 20, "more than 20"),
        ("MAX_REPLY_BYTES", 999, "sent over"),
    ):
        monkeypatch.setattr(client, limit, value)
        book.sync()
        assert words in book.status.error and book.labels() == before


@pytest.mark.parametrize(
    "fault",
    [*FAULTS.values(), Reply(302, headers={"Location": "/login"}), Reply(body=[{"id": "x"}]), None],
    ids=[*FAULTS, "redirect", "odd row", "down"],
)
def test_a_faulty_grafana_loses_no_label_and_is_followed_again(book, open_book, grafana, fault):
    grafana.annotate(["anomaly", "kpi:orders"], T)
    before, impatient = synced(book), open_book(grafana, timeout=0.2)
    grafana.fault = fault
    if fault is None:
        grafana.stop()
    impatient.sync()
    assert (impatient.status.up, impatient.labels()) == (
        False,
        before,
    ) and "Grafana" in impatient.status.error

    grafana.fault = None
    if fault is None:
        grafana.start()
    grafana.annotate(["normal", "kpi:orders"], T)
    assert len(synced(book)) == 2 and book.status.up


def test_the_token_is_read_again_and_never_shown(open_book, grafana, tmp_path, caplog):
    caplog.set_level("DEBUG")
    token = tmp_path / "token"
    grafana.token, grafana.org_id = "new-token", 2
    book = open_book(grafana, token_file=token, org_id=2)
    book.sync()
    assert "grafana.token_file" in book.status.error
    token.write_text("old-token\n")
    grafana.script(Reply(401, {"message": "old-token is revoked"}))
    book.sync()
    assert "401 (<hidden> is revoked)" in book.status.error
    token.write_text("new-token\n")
    assert synced(book) == [] and grafana.requests[-1].headers["X-Grafana-Org-Id"] == "2"
    assert "-token\n" not in caplog.text and "old-token" not in caplog.text


def test_tls(start, open_book, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    grafana = start(Grafana(tls=context))
    for tls, up in (
        ({}, False),
        ({"ca_file": tmp_path / "no"}, False),
        ({"ca_file": tmp_path / "ca.pem"}, True),
    ):
        book = open_book(grafana, tls=tls)
        book.sync()
        assert book.status.up is up and ("grafana.tls" in book.status.error) is not up


TAG_TEXT = st.text(st.sampled_from("a:=%3A ,\"'~!\t\n\xa0ü"), min_size=1, max_size=6)


@given(st.lists(st.tuples(TAG_TEXT | st.just("kpi"), TAG_TEXT), max_size=3))
def test_any_series_survives_grafanas_tags(pairs):
    match = canonical_match(pairs)
    stored = [":".join(filter(None, tag)) for tag in parse_tags(["anomaly", "kpi:a", *match_tags(match)])]
    assert read_annotation(Annotation(1, T * 1000, tags=stored)).match == match


@given(
    st.lists(TAG_TEXT | st.sampled_from([*KINDS, "kpi:a", "kpi", "kpi:"]) | st.text(), max_size=5),
    st.integers() | st.just(T * 1000),
    st.integers() | st.none(),
)
def test_any_annotation_is_a_label_or_a_problem(tags, time, end):
    read = read_annotation(Annotation(1, time, end, tags))
    assert isinstance(read, Problem) or (isinstance(read, Label) and 0 < read.start <= read.end)


ODD = (
    st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.lists(st.text(max_size=3), max_size=2)
)
ROW = {"id": 1, "time": T * 1000, "tags": ["anomaly", "kpi:orders"]}
FIELDS = st.sampled_from([*ROW, "timeEnd", "text", "login", "created"])


@given(
    st.sampled_from([200, 200, 200, 302, 401, 500]),
    st.lists(st.dictionaries(FIELDS, ODD, max_size=2), max_size=2),
    st.integers(0, 200),
    st.binary(max_size=2),
)
def test_any_reply_is_followed_or_reported(book, grafana, status, changes, at, noise):
    body = json.dumps([ROW | each for each in changes]).encode()
    grafana.fault = Reply(status, body[:at] + noise + body[at + len(noise) :])
    before = book.labels()
    book.sync()
    assert book.status.up != bool(book.status.error)
    assert book.status.up or book.labels() == before
