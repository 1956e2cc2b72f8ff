"""`kpi-sidecar labels`, and labels as CSV."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._labels.label import KINDS, LabelError, new_label
from sidecar._labels.table import parse_time, read_csv, write_csv
from tests.support.servers import FAULTS, Reply, ScriptedServer, matrix

NOON = 1_772_366_400  # 2026-03-01T12:00:00Z
CLEAN = (
    "kpi,kind,start,end,series,text\n"
    "orders,anomaly,2026-03-01T12:00:00Z,2026-03-01T12:30:00Z,city=Zürich,outage\n"
    "orders,changed,2026-03-20T12:00:00Z,,,\n"
)


def read(text: str | bytes, encoding=None):
    data = text if isinstance(text, bytes) else text.encode()
    return read_csv(data, "a.csv", lambda _: "Europe/Berlin", encoding)


@pytest.fixture
def labels(cli, write_config, start):
    series = [{"region": region, "tier": "web"} for region in ("eu-west", "us-east")]
    prometheus = start(
        ScriptedServer(
            lambda asked: Reply(body=matrix((each, [(int(asked.params["end"]), 1)]) for each in series))
        )
    )

    def run(*arguments, grafana=None, state="state"):
        config = {
            "prometheus": {"url": prometheus.url},
            "grafana": grafana and {"url": grafana.url},
            "state_dir": state,
            "kpis": [
                {"name": "orders", "query": "a", "timezone": "Europe/Berlin"},
                {"name": "errors", "query": "b"},
            ],
        }
        return cli("labels", *arguments, "--config", write_config(config))

    return run


ADD = ("add", "--kpi", "orders", "--kind", "anomaly", "--start", "2026-03-01 13:00")


def test_add_list_and_remove_reach_a_running_service(labels, open_book):
    running = open_book()
    assert "No labels yet" in labels("list").out
    added = labels(*ADD, "--end", NOON + 600, "--series", "region=eu", "--text", "[red]a\x1b[2J\nb")
    (label,) = running.labels("orders")
    assert (label.start, label.end, label.match) == (NOON, NOON + 600, (("region", "eu"),))
    assert label.id in added.out and "No labels" in labels("list", "--kpi", "errors").out
    assert labels("list").out.splitlines()[1].split() == [
        *(label.id, "orders", "anomaly", "2026-03-01T12:00:00Z", "2026-03-01T12:10:00Z"),
        *("local", "region=eu", "[red]a\\x1b[2J\\nb"),
    ]
    assert labels("remove", label.id, "nope").code == 1 and running.labels() == [label]
    assert labels("remove", label.id).code == 0 and running.labels() == []


def test_a_new_verdict_replaces_the_old_one_and_names_its_user(labels, open_book, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "ana")
    first = open_book().add("orders", "normal", NOON, NOON + 600, {"region": "eu-west"})
    added = labels(*ADD, "--end", NOON + 660, "--series", "region=eu-west", "--exact")
    (label,) = open_book().labels()
    assert (label.kind, label.author, label.exact) == ("anomaly", "ana", True)
    assert f"overrules label {first.id}: normal" in added.out and "match:exact" in labels("list").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("add", "--kpi", "orders"), "--start"),
        ((*ADD, "--lost"), "--lost alone"),
        ((*ADD, "--series", "eu"), "LABEL=VALUE"),
        ((*ADD, "--end", "yesterday-ish"), "--end: 'yesterday-ish' is not a time"),
        (("list", "--kpi", "order"), "did you mean orders?"),
        (("remove",), "ids, or --lost"),
        (("import", "absent.csv"), "cannot read absent.csv"),
        (("export", "absent/a.csv"), "cannot write absent/a.csv"),
    ],
)
def test_mistakes_are_explained(labels, arguments, words):
    result = labels(*arguments)
    assert result.code != 0 and words in result.err


@pytest.mark.parametrize(
    ("series", "nearest"),
    [("region=eu-wets", "region=eu-west"), ("regoin=us-east", "region=us-east"), ("region=eu-west", None)],
)
def test_a_mistyped_series_is_added_with_a_warning_that_names_the_nearest(labels, series, nearest):
    result = labels(*ADD, "--series", series, "--series", "tier=web")
    assert result.code == 0 and series in labels("list").out
    assert f"the nearest is {nearest} tier=web" in result.err if nearest else not result.err


def test_a_deleted_annotation_is_listed_apart_and_can_be_brought_back(labels, grafana):
    labels(*ADD, "--text", "outage", grafana=grafana)
    grafana.wipe()
    listed = labels("list", grafana=grafana)
    assert "outage" not in listed.out and "labels add --lost" in listed.err
    assert "outage" in labels("list", "--lost", grafana=grafana).out
    assert "Added 1 label again" in labels("add", "--lost", grafana=grafana).out
    assert [row["text"] for row in grafana.annotations.values()] == ["outage"]


def test_labels_move_to_another_sidecar_and_importing_twice_adds_nothing(labels, tmp_path):
    labels(*ADD, "--series", "url=http://a:80/b,c", "--text", "=1+1")
    labels("export", tmp_path / "a.csv")
    assert "Imported 1 label; 0 existed" in labels("import", tmp_path / "a.csv", state="other").out
    assert "Imported 0 labels; 1 existed" in labels("import", tmp_path / "a.csv", state="other").out
    assert labels("export", state="other").out == labels("export").out and "'=1+1" in labels("export").out


def test_a_faulty_file_imports_nothing(labels, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace("changed", "chnaged"), encoding="utf-8")
    assert "a.csv:3: 'chnaged' is not a kind" in labels("import", tmp_path / "a.csv").err
    assert "No labels" in labels("list").out


def test_with_grafana(labels, grafana, tmp_path):
    rows = [f"orders,normal,{NOON + 600 * number}" for number in range(6)]
    (tmp_path / "a.csv").write_text("\n".join(["kpi,kind,start", *rows]))
    grafana.fault = FAULTS["503"]
    assert "yet to take 6 labels" in labels("import", tmp_path / "a.csv", grafana=grafana).out
    grafana.fault = None
    assert labels("list", grafana=grafana).out.count(" grafana ") == len(grafana.annotations) == 6
    grafana.wipe()
    assert (
        "Added 6 labels again" in labels("add", "--lost", grafana=grafana).out
        and len(grafana.annotations) == 6
    )
    grafana.wipe()
    assert "Removed 6 labels" in labels("remove", "--lost", grafana=grafana).out
    assert "in Grafana" in labels(*ADD, grafana=grafana).out and len(grafana.annotations) == 1


@pytest.mark.parametrize(
    "text",
    ["now", "2026-03-01T12:00:00Z", "2026-03-01 13:00", "2026-03-01T07:00-05:00", str(NOON), f"{NOON}000"],
)
def test_times(text):
    assert parse_time(text, "Europe/Berlin", NOON, "--start") == NOON


def test_relative_and_ambiguous_times():
    assert {parse_time(each, "UTC", NOON, "--end") for each in ("now-2h", "-2h", "2 hours ago")} == {
        NOON - 7200
    }
    assert parse_time("Now + 2h", "UTC", NOON, "--end") == NOON + 7200
    for text in ("now-1M", "2026-10-25 02:30", "2026-03-29 02:30", "01/02/2026 10:00", "2026", "2h"):
        with pytest.raises(LabelError, match="--end: "):
            parse_time(text, "Europe/Berlin", NOON, "--end")


@pytest.mark.parametrize(
    ("saved", "encoding"),
    [
        (CLEAN.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"), None),
        (CLEAN.replace(",", "\t").encode("utf-16"), None),
        (CLEAN.encode("cp1252"), "cp1252"),
        (f"sep=,\nOur labels\n\n{CLEAN},,,\n\n", None),
        (CLEAN.replace("kpi,kind,start", '"KPI", Kind ,Start'), None),
        ('"Remarks, if any",' + CLEAN.replace("\no", "\nask Ana,o"), None),
        (
            CLEAN.replace("2026-03-01T12", "01/03/2026 13")
            .replace("2026-03-20T12", "20/03/2026 13")
            .replace("0Z", "0")
            .replace("01/03/2026 13:30:00", "2026-03-01 13:30"),
            None,
        ),
    ],
    ids=["excel", "utf-16", "code page", "title", "header", "extra column", "local times"],
)
def test_files_as_people_save_them(saved, encoding):
    assert [each.meaning for each in read(saved, encoding)] == [each.meaning for each in read(CLEAN)]


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (CLEAN.encode("cp1252"), "a.csv:2: .* give --encoding"),
        ("a,b\n1,2", "found no header"),
        (CLEAN.replace("series", "sereis"), "a.csv:1: the column 'sereis' is unknown"),
        (CLEAN.replace("end", "End time"), "the column 'endtime' is unknown; name it end"),
        (CLEAN.replace("text", "kind"), "the column 'kind' is repeated"),
        (CLEAN.replace("outage", "a,b"), "a.csv:2: there are more cells than columns"),
        (CLEAN.replace("outage", '"outage'), "a.csv:2: not CSV"),
        (CLEAN.replace("orders,changed", ",changed"), "a.csv:3: '' is not a KPI's name"),
        ("kpi,kind,start\na,normal,1.77237E+09", "a.csv:2: .* is not an exact time"),
        ("kpi,kind,start\na,normal,01/02/2026 10:00", "a.csv:2: .* is ambiguous"),
        ("kpi,kind,start\na,normal,2026-10-25 02:30", "when the clocks change in Europe/Berlin"),
    ],
)
def test_an_ambiguous_file_is_refused(saved, words):
    with pytest.raises(LabelError, match=words):
        read(saved)


TEXT = st.text("=+-@'\" ,;\t\r\n{}%:aü", max_size=6)


@given(
    st.sampled_from(KINDS),
    st.integers(0, 7 * 10**9),
    st.dictionaries(*[TEXT.filter(bool)] * 2, max_size=2),
    TEXT,
    TEXT,
)
def test_any_label_round_trips_and_no_cell_is_a_formula(kind, start, match, text, author):
    label = new_label(["orders", "errors"], kind, start, start + 60, match, text, author)
    written = write_csv([label])
    assert read(written) == [label]
    cells = [cell for row in csv.reader(io.StringIO(written)) for cell in row]
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 22),
    st.text('0129-:TZ+,"\n e.n', max_size=12) | st.text(max_size=3),
)
def test_any_file_is_read_or_refused(at, cut, noise):
    try:
        assert all(each.start <= each.end for each in read(CLEAN[:at] + noise + CLEAN[at + cut :]))
    except LabelError as error:
        assert str(error).startswith("a.csv")


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"09-+:.TZe /w", "now", " ago", "2026-03-01", "9" * 30]), max_size=6))
def test_any_time_is_read_or_refused(pieces):
    try:
        assert isinstance(parse_time("".join(pieces), "Europe/Berlin", NOON, "--start"), int)
    except LabelError as error:
        assert str(error).startswith("--start: ")
