"""One event has one verdict, and a verdict covers the series that it names."""

import random
import shutil
from dataclasses import replace

import pytest

from sidecar._labels.label import new_label
from sidecar._labels.periods import Period
from sidecar._labels.store import LabelStore
from sidecar._labels.table import read_csv, write_csv
from sidecar._labels.verdicts import Observed
from sidecar._sources.series import series_key, series_labels
from sidecar._state.alerts import Alert
from tests.state.released import FOLDER
from tests.support.servers import FAULTS

T = 1_790_000_040  # a whole minute
API, CANARY, WEB = map(
    series_key, [{"service": "api"}, {"service": "api", "track": "canary"}, {"service": "web"}]
)
KEYS = [API, CANARY, WEB]


def label(kind, first, last, series=API, **more):
    """Times are in minutes. `series` is a key for exactly that series, or a partial match."""
    exact = isinstance(series, str)
    match = series_labels(series) if exact else series
    return new_label(["orders"], kind, T + 60 * first, T + 60 * last, match, exact=exact, **more)


def judge(book, *given, alerts=(), event=None, **more):
    fired = [Alert(0, API, T + 60 * first, T + 60 * last, 1, T, False) for first, last in alerts]
    observed = Observed(KEYS, lambda start, end: [a for a in fired if a.start <= end and a.end >= start])
    return book.judge([label(*given, **more)], lambda _: observed, event)


def said(book, key=API):
    spans = (span for span in book.spans("orders", KEYS) if span.covers(key))
    return sorted((span.kind, (span.start - T) // 60, (span.end - T) // 60) for span in spans)


@pytest.fixture(params=["local", "grafana"])
def either(request, open_book, grafana):
    return open_book(grafana if request.param == "grafana" else None)


A, N = ("anomaly", 0, 10), ("normal", 0, 10)
BOTH = "both"


@pytest.mark.parametrize(
    ("old", "new", "alerts", "left"),
    [
        pytest.param(A, N, [], [N], id="a correction"),
        pytest.param(N, A, [], [A], id="the opposite correction"),
        pytest.param(A, ("maintenance", 0, 10), [], [("maintenance", 0, 10)], id="another kind"),
        pytest.param(("changed", 0, 10), A, [], [A], id="from changed"),
        pytest.param(A, ("normal", -3, 14), [], [("normal", -3, 14)], id="loose edges"),
        pytest.param(("anomaly", 0, 0), ("normal", 0, 40), [], [("normal", 0, 40)], id="the same start"),
        pytest.param(("anomaly", 0, 1), ("normal", 0, 300), [(0, 300)], [("normal", 0, 300)], id="it grew"),
        pytest.param(A, ("normal", 0, 300), [(0, 10)], BOTH, id="a wide normal from the same minute"),
        pytest.param(A, ("normal", -60, 60), [(0, 10)], BOTH, id="a wide normal"),
        pytest.param(A, ("reviewed", -60, 60), [], BOTH, id="a wide review"),
        pytest.param(A, ("reviewed", 0, 10), [], BOTH, id="a review confirms"),
        pytest.param(("normal", -60, 60), A, [], BOTH, id="an anomaly in a wide normal"),
        pytest.param(A, ("normal", 10, 20), [], BOTH, id="the next event"),
        pytest.param(("reviewed", 0, 360), ("maintenance", 120, 480), [], BOTH, id="long spans that overlap"),
        pytest.param(N, ("anomaly", -60, 60), [], [("anomaly", -60, 60)], id="a loose anomaly"),
        pytest.param(("anomaly", -60, 60), N, [(0, 10)], [N], id="the only alert of a loose anomaly"),
        pytest.param(
            ("anomaly", -60, 60),
            N,
            [(0, 10), (40, 50)],
            [("anomaly", -60, -1), ("anomaly", 11, 60), N],
            id="one of its alerts",
        ),
    ],
)
def test_what_a_new_label_leaves_of_an_old_one_and_that_undo_restores_it(either, old, new, alerts, left):
    judge(either, *old)
    change = judge(either, *new, alerts=alerts)
    either.sync()
    assert said(either) == sorted([old, new] if left is BOTH else left)
    either.undo(change)
    either.sync()
    assert said(either) == [old]


def test_any_sequence_of_verdicts_on_growing_alerts_leaves_the_last_on_each(open_book):
    book, chance, last = open_book(), random.Random(20), {}
    for length in range(60):
        key, first = chance.choice(KEYS), chance.choice([0, 100])
        last[key, first] = (
            chance.choice(["anomaly", "normal", "maintenance", "changed"]),
            first,
            first + length,
        )
        judge(book, *last[key, first], key)
        for key in KEYS:
            assert said(book, key) == sorted(verdict for (each, _), verdict in last.items() if each == key)


def test_a_verdict_on_an_incident_replaces_one_that_lasted_as_long_as_the_incident(open_book):
    judge(book := open_book(), "normal", 0, 120)
    judge(book, "anomaly", 0, 1, event=Period(T, T + 7200))
    assert said(book) == [("anomaly", 0, 1)]


def test_an_exact_label_leaves_out_series_with_more_labels_and_a_partial_match_does_not(either):
    judge(either, *A)
    judge(either, "normal", 100, 110, {"service": "api"})
    either.sync()
    assert said(either, CANARY) == [("normal", 100, 110)] and said(either) == [A, ("normal", 100, 110)]
    assert either.unmark("orders", T, T + 600, series_labels(CANARY)).removed == []


def test_a_replica_reads_from_grafana_that_a_label_is_exact(book, open_book, grafana):
    judge(book, *A)
    (replica := open_book(grafana, "replica")).sync()
    assert (said(replica), said(replica, CANARY)) == ([A], [])


def test_an_alert_that_is_judged_in_grafana_covers_only_its_series(open_book, grafana):
    book = open_book(grafana, write_alerts=True)
    book.note_alert("orders", API, T, T + 600)
    book.sync()
    (row,) = grafana.annotations.values()
    grafana.edit(row["id"], tags=[*row["tags"], "anomaly"])
    book.sync()
    assert (said(book), said(book, CANARY)) == ([A], [])


def test_a_false_alarm_on_one_series_takes_just_that_series_out_of_an_anomaly_on_all(open_book):
    judge(book := open_book(), *A, {})
    judge(book, *N)
    assert [said(book, key) for key in KEYS] == [[N], [A], [A]]
    assert [span.kind for span in book.spans("orders", [API])] == ["normal"]


def test_a_verdict_on_all_series_corrects_the_same_selection_but_keeps_other_anomalies(open_book):
    judge(book := open_book(), *A)
    judge(book, "anomaly", 2, 9, WEB)
    judge(book, *N, {})
    assert (said(book), said(book, WEB)) == ([N], [("anomaly", 2, 9), N])


def test_a_verdict_can_be_corrected_while_grafana_is_down(book, grafana):
    judge(book, *A)
    grafana.fault = FAULTS["503"]
    judge(book, *N)
    assert said(book) == [N]
    grafana.fault = None
    book.sync()
    assert said(book) == [N] and [row["tags"][0] for row in grafana.annotations.values()] == ["normal"]


def test_undoing_a_verdict_that_was_corrected_since_does_not_bring_back_an_older_one(open_book):
    judge(book := open_book(), *A)
    second = judge(book, *N)
    judge(book, "maintenance", 0, 10)
    book.undo(second)
    assert said(book) == [("maintenance", 0, 10)]


def test_a_longer_label_keeps_the_text_of_the_one_that_it_replaces(open_book):
    judge(book := open_book(), *A, text="disk full")
    judge(book, "anomaly", 0, 12)
    assert [(each.end, each.text) for each in book.labels()] == [(T + 720, "disk full")]


def test_an_import_corrects_stored_verdicts_and_keeps_all_of_its_own_rows(open_book):
    judge(book := open_book(), *A)
    rows = [label(*N), label("anomaly", 100, 110), label("normal", 100, 110, {"service": "api"})]
    read = read_csv(write_csv(rows).encode(), "labels.csv", lambda _: "UTC")
    assert (len(book.add_all(read)), book.add_all(read)) == (3, [])
    assert sorted(book.labels(), key=str) == sorted(rows, key=str)


def test_released_labels_keep_their_meaning_beside_exact_ones(tmp_path):
    shutil.unpack_archive(FOLDER / "1.zip", tmp_path)
    state_dir = next(tmp_path.rglob("labels.db")).parent
    released = dict(LabelStore(state_dir).all())
    assert released and not any(each.exact for each in released.values())
    exact = replace(label(*A), id="new")
    LabelStore(state_dir).update([exact])
    assert LabelStore(state_dir).all() == released | {"new": exact}
