"""CSV files as people save them give the clean file's series, or a message that names the cause."""

from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sidecar._backtest.files import read_files
from sidecar._backtest.grid import find_step, on_grid
from sidecar._backtest.reader import read_csv
from sidecar._csv import table
from sidecar._csv.table import CsvError
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import Settings

TIMES = [1_710_457_080 + 60 * number for number in range(5)]  # 14 March 2024, from 22:58 UTC
VALUES = [1234.5, -0.25, 7.0, 1_000_000.75, 12.125]
LABELS = ["0", "1", "", "0", "0"]


def dated(form, zone=UTC):
    return lambda time: datetime.fromtimestamp(time, zone).strftime(form)


def saved(header="timestamp,value,label", time=str, value=str, label=str, row="{},{},{}", order=range(5)):
    rows = (row.format(time(TIMES[n]), value(VALUES[n]), label(LABELS[n])) for n in order)
    return "\n".join([header, *rows, ""])


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


ISO = dated("%Y-%m-%d %H:%M:%S")
FORMS = {
    "clean": saved(),
    "Windows line ends": saved().replace("\n", "\r\n"),
    "old Mac line ends": saved().replace("\n", "\r"),
    "a byte-order mark": saved().encode("utf-8-sig"),
    "UTF-16 with tabs": saved().replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": saved().encode("utf-16-le"),
    "a legacy code page": saved("Zeit,Größe,label").encode("cp1252"),
    "semicolons and decimal commas": saved("timestamp;value;label", value=german, row="{};{};{}"),
    "quoted thousands": saved(value=lambda value: f'"{value:,}"'),
    "a sep line": "sep=,\n" + saved('"Time","orders","label"', ISO),
    "other names and cases": saved("DateTime, Requests (1/s) ,Is_Anomaly"),
    "another order": saved("label,value,ts", row="{2},{1},{0}"),
    "an index column": saved(",timestamp,value,label", row="9,{},{},{}"),
    "a title": "Orders in March\nDate:,2024-03-20\n\n" + saved(),
    "a total": saved() + "Total,1001254.125,\n",
    "empty rows": saved().replace("\n", "\n\n,,\n"),
    "two exports joined": saved(order=range(3)) + saved(order=range(2, 5)),
    "newest first": saved(order=range(4, -1, -1)),
    "unsorted and repeated": saved(order=[3, 0, 1, 1, 4, 2, 3]),
    "milliseconds": saved(time=lambda time: time * 1000),
    "nanoseconds": saved(time=lambda time: time * 10**9),
    "ISO with Z": saved(time=dated("%Y-%m-%dT%H:%M:%S.000Z")),
    "ISO with an offset": saved(time=dated("%Y-%m-%dT%H:%M:%S%z", ZoneInfo("Asia/Kolkata"))),
    "American dates": saved(time=dated("%m/%d/%Y %I:%M %p")),
    "German dates": saved(time=dated("%d.%m.%Y %H:%M")),
    "a month's name": saved(time=dated("%d %b %Y %H:%M:%S")),
    "a date and a time column": saved("date,time,value,label", dated("%Y-%m-%d,%H:%M")),
    "a spreadsheet's days": saved(time=lambda time: 25569 + time / 86400),
    "labels as words": saved(label={"0": "FALSE", "1": "TRUE", "": "n/a"}.get),
    "labels as floats": saved(label=lambda label: label and f"{label}.0"),
}


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def read(content, zone="UTC"):
    return read_csv(as_bytes(content), "f.csv", zone)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_series(form):
    (series,) = read(FORMS[form]).recordings
    assert (series.times.tolist(), series.values.tolist()) == (TIMES, VALUES)
    assert series.labels.tolist() == [0, 1, -1, 0, 0]


def test_without_a_label_column_all_is_unknown():
    assert read(saved("timestamp,value", row="{},{}")).recordings[0].labels.tolist() == [-1] * 5


@pytest.mark.parametrize("cell", ["", "NaN", "+Inf", "null", "#DIV/0!", "1e999"])
def test_a_cell_without_a_finite_number_is_a_gap(cell):
    values = read(saved().replace(",7.0,", f",{cell},")).recordings[0].values
    assert np.isnan(values).tolist() == [False, False, True, False, False]


def test_grafanas_export_has_a_series_in_each_column_and_a_unit_in_each_cell():
    export = (
        '\ufeffsep=,\r\n"Time","{pod=""a"", zone=""x""}","{pod=""b""}"\r\n'
        "2024-03-14 23:58:00,950 ms,512 KiB\r\n2024-03-14 23:59:00,1.2 s,1.5 MiB\r\n"
    )
    first, second = read(export, "Europe/Berlin").recordings
    assert (first.title, first.times.tolist()) == ('{pod="a", zone="x"}', TIMES[:2])
    assert (*first.values, *second.values) == pytest.approx([0.95, 1.2, 2**19, 1.5 * 2**20])


def test_a_column_may_name_each_rows_series():
    text = "Series,Time,Value\n" + "".join(f"{s},{t},{ord(s)}\n" for s in "ab" for t in TIMES)
    assert {each.title: each.values.tolist() for each in read(text).recordings} == {
        "a": [97] * 5,
        "b": [98] * 5,
    }


@pytest.mark.parametrize("change", [1_711_846_800, 1_729_990_800], ids=["spring", "autumn"])
def test_local_times_run_on_evenly_across_a_clock_change(change):
    times, local = range(change - 7200, change + 7200, 900), dated("%F %T", ZoneInfo("Europe/Berlin"))
    text = "time,value\n" + "".join(f"{local(time)},{time % 7}\n" for time in times)
    assert read(text, "Europe/Berlin").recordings[0].times.tolist() == list(times)


def test_of_rows_with_one_time_the_first_counts_and_any_marks_an_anomaly():
    contents = read(saved() + f"{TIMES[0]},99,1\n")
    assert (contents.recordings[0].values[0], contents.recordings[0].labels[0]) == (VALUES[0], 1)
    assert contents.notes == [
        "ignored rows that repeat a time with another value: 1, from 2024-03-14T22:58:00Z"
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "f.csv: found no rows of a time and a value"),
        (saved(value=lambda _: ""), "f.csv: has no values"),
        (saved().replace("7.0", "about 7"), "f.csv:4: column 'value': 'about 7' is not a number"),
        (saved().replace(",1\n", ",2\n"), "f.csv:3: column 'label': '2' is no label"),
        (saved(time=dated("01/02/2024 %H:%M")), "the day or the month may come first"),
        ("time;value\n1710457080;1.234\n1710457140;987\n", "'.' may mark decimals or thousands"),
        (saved(value=german), "f.csv:2: has 4 cells under a header of 3"),
        (saved().replace("7.0", "7 kg").replace("-0.25", "3 s"), "is not in the unit of the rows above"),
        (saved().replace(str(TIMES[1]), "soon"), "f.csv:3: column 'timestamp': 'soon' is not a time"),
        (saved("time,a,b,label", row="{0},{1},{1},{2}"), "not clear which values the column 'label' labels"),
        (saved().partition("\n")[2], "f.csv: has no header"),
        ("time,value\n" + "".join(f"{TIMES[0]},{n}\n" for n in range(20)), "19 of 20 rows repeat a time"),
        (b"\x89PNG\r\n\x1a\n\0\0", "it is a binary file"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_the_cause(content, message):
    with pytest.raises(CsvError) as refusal:
        read(content)
    assert message in str(refusal.value)


def test_too_many_cells_are_refused(monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 10)
    with pytest.raises(CsvError, match="more than 10 cells"):
        read(FORMS["a title"])


def test_jittered_scrape_times_each_get_a_step_of_their_own():
    times = TIMES[0] + 29 + 60 * np.arange(500) + np.random.default_rng(0).uniform(-3, 3, 500)
    values = np.arange(500.0)
    (track,) = on_grid("s", times, values, find_step(times)).tracks
    assert track.step == 60
    assert_array_equal(track.values, values)


def test_a_stray_time_does_not_fill_decades_with_gaps():
    grid = on_grid("s", np.array([0.0, *TIMES]), np.ones(6), 60)
    assert [len(track.values) for track in grid.tracks] == [1, 5]


PIECES = [
    *',;\t|"\n\r.-+:/e%#(',
    *["", "0", "nan", "inf", "1e999", "9" * 30, "²", "٣", "24:00", "+99:99", " PM", "sep=", "time", "label"],
    *["0001-01-01", "9999-12-31 23:59", "31.02.2024", "20240230", "99999999999", " ms", "\0", "\ufeff"],
]
edits = st.tuples(
    st.integers(0, 250), st.integers(0, 20), st.sampled_from(PIECES).map(str.encode) | st.binary()
)


@settings(max_examples=400)
@given(st.sampled_from(list(FORMS)), st.lists(edits, min_size=1, max_size=4), st.booleans())
def test_a_damaged_file_gives_ordered_series_or_one_of_our_errors(tmp_path, form, edits, local):
    content, path = as_bytes(FORMS[form]), tmp_path / "f.csv"
    for at, length, piece in edits:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + length :]
    path.write_bytes(content)
    with suppress(SidecarError):
        for series in read_files([path], Settings(timezone="Europe/Berlin" if local else "UTC"), 0.5).series:
            assert (np.diff(series.times) > 0).all() and np.isfinite(series.values).any()
            assert len(series.times) == len(series.labels) == len(series.grid.cells) > series.first
