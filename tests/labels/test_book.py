"""Making, changing and keeping labels, with Grafana and without."""

import pytest

from sidecar._labels.alerts import MAX_ALERTS_A_KPI
from sidecar._labels.grafana import GrafanaError
from sidecar._labels.label import LabelError, UnknownLabel, new_label
from sidecar._sources.series import series_key
from tests.support.grafana import Grafana
from tests.support.servers import FAULTS, Reply

T = 1_790_000_040  # a whole minute
DAY = 86_400
EU = series_key({"region": "eu", "instance": "db:9100"})


def mark(grafana, count, kind="anomaly"):
    return [
        grafana.annotate([kind, "kpi:orders"], T + 600 * number, text="by ana") for number in range(count)
    ]


def origins(book):
    book.sync()
    return [label.origin for label in book.labels()]


def said(book):
    return [(label.id, label.meaning) for label in book.labels()]


def minutes(book, kpi="orders"):
    return [(span.kind, (span.start - T) // 60, (span.end - T) // 60) for span in book.spans(kpi, [EU])]


def before_the_first_post(grafana, action):
    """Has something happen between a client's look at Grafana and its write."""
    handle, waiting = grafana.handler, [action]

    def handler(request):
        if request.method == "POST" and waiting:
            waiting.pop()()
        return handle(request)

    grafana.handler = handler


@pytest.fixture(params=["local", "grafana"])
def either(request, open_book, grafana):
    return open_book(grafana if request.param == "grafana" else None)


class TestLoss:
    @pytest.mark.parametrize(("held", "deleted", "lost"), [(3, 3, 0), (5, 5, 5), (100, 9, 0), (300, 20, 20)])
    def test_a_few_deletions_hold_and_many_are_a_loss(self, book, grafana, held, deleted, lost):
        numbers = mark(grafana, held)
        book.sync()
        for number in numbers[:deleted]:
            grafana.delete(number)
        book.sync()
        assert (book.status.lost, len(book.labels())) == (lost, held - deleted + lost)

    @pytest.fixture
    def wiped(self, book, grafana, caplog):
        mark(grafana, 6)
        book.sync()
        before = said(book)
        grafana.wipe()
        assert origins(book) == ["lost"] * 6 and said(book) == before
        assert "6 annotations vanished" in caplog.text
        return book

    def test_a_reused_id_does_not_overwrite_a_lost_label(self, wiped, open_book, grafana):
        assert grafana.annotate(["normal", "kpi:orders"], T + DAY) == 1
        assert origins(open_book(grafana)) == ["lost"] * 6 + ["grafana"]

    def test_a_loss_can_be_accepted(self, wiped):
        assert (wiped.forget_lost(), origins(wiped), wiped.status.lost) == (6, [], 0)

    def test_lost_labels_are_written_back_once_and_replicas_find_them(self, book, open_book, grafana):
        mark(grafana, 6)
        replica = open_book(grafana, "replica")
        assert origins(book) == origins(replica)
        before = said(book)
        grafana.wipe()
        assert origins(book) == origins(replica) == ["lost"] * 6
        assert len(book.resend_lost()) == len(replica.resend_lost()) == 6
        assert origins(book) == origins(replica) == ["grafana"] * 6
        assert [row["text"] for row in grafana.annotations.values()] == ["by ana"] * 6
        assert said(book) == said(replica) == before

    @pytest.mark.parametrize("held", [1, 4])
    def test_the_few_labels_of_an_emptied_grafana_can_be_brought_back(self, book, open_book, grafana, held):
        mark(grafana, held)
        book.sync()
        before = [(each.id, each.meaning, each.text) for each in book.labels()]
        grafana.wipe()
        assert origins(book) == []
        restarted = open_book(grafana)
        restarted.resend_lost()
        assert [(each.id, each.meaning, each.text) for each in restarted.labels()] == before
        assert len(grafana.annotations) == held and restarted.vanished() == []

    def test_ids_that_begin_again_show_that_even_a_few_were_lost(self, book, grafana):
        mark(grafana, 2)
        book.sync()
        grafana.wipe()
        grafana.annotate(["normal", "kpi:orders"], T + DAY)
        assert origins(book) == ["lost", "lost", "grafana"]

    def test_undoing_an_accident_leaves_out_what_was_deleted_before_it(self, book, grafana):
        wrong, *_ = mark(grafana, 7)
        book.sync()
        grafana.delete(wrong)
        book.sync()
        grafana.wipe()
        book.sync()
        assert [len(book.resend_lost()) for _ in range(3)] == [6, 1, 0]

    def test_annotations_that_were_hidden_for_a_while_come_back(self, book, grafana):
        for number in mark(grafana, 6):
            grafana.edit(number, dashboardUID="kpis")
        book.sync()
        grafana.hidden_dashboards = {"kpis"}
        assert origins(book) == ["lost"] * 6
        grafana.hidden_dashboards = set()
        assert origins(book) == ["grafana"] * 6

    def test_grafanas_retention_does_not_eat_old_labels_one_by_one(self, book, open_book, grafana):
        oldest, _, third = mark(grafana, 3)
        book.sync()
        grafana.delete(oldest)
        grafana.delete(third)
        assert origins(open_book(grafana, clock=lambda: T + 30 * DAY)) == ["lost", "grafana"]

    def test_another_grafana_lacking_a_label_is_no_deletion(self, book, open_book, grafana, start):
        mark(grafana, 1)
        book.sync()
        assert origins(open_book(start(Grafana()))) == ["lost"]

    def test_removing_never_deletes_a_stranger_that_took_the_id(self, book, grafana):
        label = book.add("orders", "anomaly", T, T)
        grafana.wipe()
        mark(grafana, 1)
        book.remove(label.id)
        assert list(grafana.annotations) == [1]


class TestAdding:
    def test_a_label_goes_to_grafana_and_holds_at_once(self, book, grafana):
        label = book.add("orders", "normal", T, T + 60, {"instance": "db:9100"}, "a test")
        assert book.spans("orders", [EU])[0].keys == {EU}
        assert grafana.annotations[1]["tags"] == ["normal", "kpi:orders", "instance=db%3A9100"]
        book.sync()
        assert [each.id for each in book.labels()] == [label.id]
        book.remove(label.id)
        assert (grafana.annotations, origins(book)) == ({}, [])

    def test_the_same_label_is_not_made_twice(self, either):
        assert either.add("orders", "normal", T, T) == either.add("orders", "normal", T, T, text="again")
        assert len(origins(either)) == 1

    def test_it_waits_for_a_grafana_that_is_down_or_refuses(self, book, open_book, grafana):
        grafana.fault = FAULTS["503"]
        label = book.add("orders", "normal", T, T)
        grafana.fault, grafana.can_write = None, False
        restarted = open_book(grafana)
        assert origins(restarted) == ["pending"] and minutes(restarted) == [("normal", 0, 0)]
        assert restarted.status.up and "Editor" in restarted.status.error
        grafana.can_write = True
        assert origins(restarted) == ["grafana"] and restarted.labels()[0].id == label.id

    def test_a_write_whose_answer_was_lost_is_not_repeated(self, book, grafana):
        handle = grafana.handler
        grafana.handler = lambda request: handle(request) and Reply(502)
        assert book.add("orders", "normal", T, T).origin == "pending"
        grafana.handler = handle
        assert origins(book) == ["grafana"] and len(grafana.annotations) == 1

    @pytest.mark.parametrize("answer_is_lost", [False, True])
    def test_a_label_removed_on_its_way_to_grafana_stays_removed(
        self, book, open_book, grafana, answer_is_lost
    ):
        grafana.fault = FAULTS["503"]
        label = book.add("orders", "normal", T, T)
        grafana.fault, handle = None, grafana.handler
        if answer_is_lost:
            grafana.handler = lambda request: (handle(request), Reply(502))[request.method == "POST"]
        before_the_first_post(grafana, lambda: open_book(grafana).remove(label.id))
        assert origins(book) == []
        grafana.handler = handle
        assert (origins(open_book(grafana)), grafana.annotations, book.vanished()) == ([], {}, [])

    def test_the_removal_of_a_waiting_label_can_be_undone(self, book, grafana):
        grafana.fault = FAULTS["503"]
        book.restore(book.remove(book.add("orders", "normal", T, T).id))
        grafana.fault = None
        assert origins(book) == ["grafana"] and len(grafana.annotations) == 1

    @pytest.mark.parametrize("refusal", [Reply(500, {"message": "Failed"}), Reply(403, "<h1>Blocked</h1>")])
    def test_labels_that_are_always_refused_block_no_other_write(self, open_book, grafana, refusal):
        book, handle = open_book(grafana, write_alerts=True), grafana.handler
        grafana.handler = lambda request: refusal if b"poison" in request.body else handle(request)
        book.add_all(new_label(["orders"], "normal", T + n, T + n, text="poison" * (n < 7)) for n in range(8))
        for text in ("poison", "fine"):
            book.note_alert("orders", series_key({"pod": text}), T, T)
        book.sync()
        assert origins(book) == ["pending"] * 7 + ["grafana"] and str(refusal.status) in book.status.error
        assert {row["tags"][-1] for row in grafana.annotations.values()} == {"kpi:orders", "pod=fine"}

    def test_a_label_made_during_a_poll_is_not_taken_for_deleted(self, book, open_book, grafana):
        other, handle, made = open_book(grafana), grafana.handler, []

        def handler(request):
            grafana.handler, reply = handle, handle(request)
            made.append(other.add("orders", "normal", T, T))
            return reply

        grafana.handler = handler
        book.sync()
        assert [each.id for each in book.labels()] == [made[0].id]

    def test_two_writers_of_one_label_leave_one_annotation(self, book, open_book, grafana):
        before_the_first_post(grafana, lambda: open_book(grafana, "replica").add("orders", "normal", T, T))
        book.add("orders", "normal", T, T)
        assert origins(book) == ["grafana"] and list(grafana.annotations) == [1]

    @pytest.mark.parametrize("match", [{"path": "x" * 96}, dict.fromkeys("abcdef", "x" * 90)])
    def test_tags_too_long_for_grafana_stay_local(self, book, grafana, match):
        book.add("orders", "normal", T, T, match)
        assert origins(book) == ["local"] and not grafana.annotations

    def test_a_removal_that_grafana_cannot_hear_is_refused(self, book, grafana):
        label = book.add("orders", "normal", T, T)
        grafana.fault = FAULTS["503"]
        with pytest.raises(GrafanaError):
            book.remove(label.id)
        assert book.labels() == [label]

    @pytest.mark.parametrize(
        ("arguments", "words"),
        [
            (("order", "normal", T, T), "did you mean orders"),
            (("orders", "anomoly", T, T), "did you mean anomaly"),
            (("orders", "normal", T, T - 1), "ends before it starts"),
            (("orders", "normal", T * 1000, T * 1000), "Unix seconds"),
            (("orders", "normal", float("nan"), T), "Unix seconds"),
            (("orders", "normal", T, T, {"a": ""}), "neither part empty"),
            (("orders", "normal", T, T, (), "x" * 2001), "2000 characters"),
            (("orders", "normal", T, T, (), "\ud800"), "valid text"),
        ],
    )
    def test_bad_input_is_refused(self, open_book, arguments, words):
        with pytest.raises(LabelError, match=words):
            open_book().add(*arguments)

    def test_an_unknown_id(self, open_book):
        with pytest.raises(UnknownLabel, match="labels list"):
            open_book().remove("nope")


class TestUnmarking:
    @pytest.mark.parametrize(
        ("cut", "left"),
        [
            ((4, 6), [(0, 3), (7, 10)]),
            ((0, 6), [(7, 10)]),
            ((10, 20), [(0, 9)]),
            ((-5, 10), []),
            ((11, 12), [(0, 10)]),
        ],
    )
    def test_a_span_is_cut_out_and_comes_back(self, either, cut, left):
        either.add("orders", "anomaly", T - 20, T + 620, {"region": "eu"})
        before = said(either)
        change = either.unmark("orders", T + 60 * cut[0], T + 60 * cut[1])
        either.sync()
        assert minutes(either) == [("anomaly", *each) for each in left]
        either.undo(change)
        either.sync()
        assert said(either) == before

    def test_other_series_kinds_and_kpis_are_left_alone(self, book, grafana):
        grafana.annotate(["anomaly", "kpi:orders", "kpi:errors"], T, T + 600)
        grafana.annotate(["anomaly", "kpi:orders", "region=us"], T, T + 600)
        grafana.annotate(["reviewed", "kpi:orders"], T, T + 600)
        book.sync()
        book.unmark("orders", T, T + 600, {"region": "eu"}, ["anomaly"])
        book.sync()
        assert {(each.kind, each.match) for each in book.labels("orders")} == {
            ("anomaly", (("region", "us"),)),
            ("reviewed", ()),
        }
        assert minutes(book, "errors") == [("anomaly", 0, 10)]

    def test_nothing_changes_if_grafana_is_down(self, book, grafana):
        label = book.add("orders", "anomaly", T, T + 600)
        grafana.fault = FAULTS["503"]
        with pytest.raises(GrafanaError):
            book.unmark("orders", T + 120, T + 180)
        assert book.labels() == [label]


class TestOwnAlerts:
    @pytest.fixture
    def writer(self, open_book, grafana):
        return open_book(grafana, write_alerts=True)

    def test_they_are_not_written_unless_asked_for(self, book, grafana):
        book.note_alert("orders", EU, T, T)
        assert (origins(book), grafana.annotations) == ([], {})

    @pytest.mark.parametrize("verdict", ["anomaly", "normal"])
    def test_one_tag_judges_one_and_until_then_it_is_no_label(self, writer, grafana, verdict):
        for end in (T, T + 120):
            writer.note_alert("orders", EU, T, end, "41% below")
            writer.sync()
        (row,) = grafana.annotations.values()
        assert "kpi-sidecar" in row["tags"] and row["text"].startswith("41% below")
        assert (origins(writer), writer.problems()) == ([], [])

        grafana.edit(row["id"], tags=[*row["tags"], verdict])
        writer.note_alert("orders", EU, T, T + 300)
        assert origins(writer) == origins(writer) == ["grafana"]
        assert minutes(writer) == [(verdict, 0, 2)] and len(grafana.annotations) == 1

    def test_replicas_and_restarts_write_an_alert_once(self, writer, open_book, grafana):
        replica = open_book(grafana, "replica", write_alerts=True)
        writer.note_alert("orders", EU, T, T + 60)
        replica.note_alert("orders", EU, T + 60, T + 60)
        before_the_first_post(grafana, replica.sync)
        writer.sync()
        restarted = open_book(grafana, write_alerts=True)
        for key, start in ((EU, T), (None, T), (EU, T + 3600)):
            restarted.note_alert("orders", key, start, start + 180)
        restarted.sync()
        assert [row["timeEnd"] // 1000 - T for row in grafana.annotations.values()] == [180, 180, 3780]

    def test_they_wait_out_an_outage_and_never_flood(self, writer, grafana):
        for number in range(500):
            writer.note_alert("orders", series_key({"pod": str(number)}), T, T)
        grafana.fault = FAULTS["503"]
        writer.sync()
        grafana.fault = None
        writer.sync()
        assert len(grafana.annotations) == MAX_ALERTS_A_KPI
