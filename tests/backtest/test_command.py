"""`kpi-sidecar backtest` on files."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sidecar._backtest.files import read_files
from sidecar._domain.settings import Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._starter import load_starter
from tests.support.blocks import seasonal
from tests.support.recordings import (
    CUT,
    LATER_DROPS,
    STEP,
    TIMES,
    flagged,
    read_output,
    with_drops,
    write_csv,
)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def backtest(cli, tmp_path):
    """Gives the folder of results."""

    def run(*arguments, out="out"):
        result = cli("backtest", *arguments, "--out", out)
        assert result.code == 0, result.err
        return tmp_path / out

    return run


def csv_files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def test_it_writes_what_the_engine_says_of_each_row_after_the_training_share(backtest, tmp_path):
    values, _ = with_drops()
    values[700:705] = np.nan
    write_csv(tmp_path / "in" / "orders.v2.csv.gz", values)
    (tmp_path / "in" / "notes.json").write_text("{}")
    out = backtest("in", "--train-fraction", "0.25")

    assert sorted(path.name for path in out.iterdir()) == ["orders.csv", "report.html"]
    assert re.match(
        r"timestamp,value,score,flag\n\d+,[\d.]+,[\d.e-]+,[01]\n", (out / "orders.csv").read_text()
    )
    rows, kept = read_output(out / "orders.csv"), ~np.isnan(values) & (np.arange(len(values)) >= 240)
    verdicts = replay(Track("orders", int(TIMES[0]), STEP, values), Settings(), load_starter())
    assert_array_equal(rows["timestamp"], TIMES[kept])
    assert_array_equal(rows["value"].astype(np.float32), values[kept])
    assert_allclose(rows["score"], verdicts.score[0, kept], atol=1e-8)
    assert_array_equal(rows["flag"], verdicts.flag[0, kept])


@pytest.mark.parametrize("method", ["auto", "opprentice", "ads", "muninn"])
def test_each_method_ranks_the_drops_high_and_never_sees_later_labels_or_points(backtest, tmp_path, method):
    values, labels = with_drops()
    first = backtest(write_csv(tmp_path / "s.csv", values, labels), "--method", method) / "s.csv"
    scores = read_output(first)["score"]
    assert scores[LATER_DROPS - CUT].min() > np.quantile(scores, 0.8)

    labels[CUT:] = np.where(labels[CUT:] == "1", "", "1")
    values[-50:] *= 3
    second = backtest(write_csv(tmp_path / "s.csv", values, labels), "--method", method, out="again")
    assert_array_equal(read_output(second / "s.csv")[:-50], read_output(first)[:-50])


def test_empty_labels_are_the_same_as_no_column(backtest, tmp_path):
    values, labels = with_drops()
    write_csv(tmp_path / "absent.csv", values)
    write_csv(tmp_path / "empty.csv", values, np.full_like(labels, ""))
    written = csv_files(backtest("absent.csv", "empty.csv"))
    assert written["absent.csv"] == written["empty.csv"]


def test_only_filled_labels_of_the_training_share_become_spans(tmp_path):
    values, labels = with_drops()
    labels[:] = ""
    labels[10:30], labels[20:22], labels[100], labels[CUT - 2 :] = "0", "1", "1", "1"
    spans = read_files([write_csv(tmp_path / "s.csv", values, labels)], Settings(), 0.5).spans
    found = {(span.kind, *np.searchsorted(TIMES, [span.start, span.end]).tolist()) for span in spans}
    both = {(kind, *edges) for kind in ("anomaly", "reviewed") for edges in [(100, 100), (CUT - 2, CUT - 1)]}
    assert found == {("reviewed", 10, 29), ("anomaly", 20, 21), *both}


def test_a_later_label_does_not_reach_training_through_a_gap_at_the_cut(tmp_path):
    values, labels = with_drops()
    values[CUT - 5 : CUT + 5], spans = np.nan, []
    for labels[CUT + 5] in "01":
        path = write_csv(tmp_path / "s.csv", values, labels)
        spans.append(read_files([path], Settings(missing="alert"), 0.5).spans)
    assert spans[0] == spans[1]


def test_the_summary_counts_against_later_labels_and_shows_no_count_without_any(cli, tmp_path, write_config):
    values, labels = with_drops()
    labels[LATER_DROPS[0] :][:2], labels[LATER_DROPS[1] :][:20], labels[-5] = "0", "", "1"
    write_csv(tmp_path / "in" / "marked.csv", values, labels)
    write_csv(tmp_path / "in" / "bare.csv", values)
    kpi = {"name": "k", "query": "k", "method": "muninn", "min_deviation": 30}
    config = write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "kpis": [kpi]})
    result = cli("backtest", "in", "--config", config, "--kpi", "k")
    rows = {line.split()[0]: line.split()[1:] for line in result.out.splitlines() if line.strip()}
    assert len(LATER_DROPS) == 7
    assert rows["marked"] == ["480", "7", "1", "6", "1", "0.83", "0.83", "0.83"]
    assert rows["bare"] == ["480", "7", *"------"]
    assert "per alert, is met" in result.out and "which precision leaves out: 8" in result.out


def test_precision_is_not_claimed_where_no_alert_could_have_been_false(cli, tmp_path):
    values, labels = with_drops()
    path = write_csv(tmp_path / "s.csv", values, np.where(labels == "1", "1", ""))
    result = cli("backtest", path, "--method", "muninn")
    assert re.search(r"\ns +480 +\d+ +- +7 +0 +- +1.00 +-\n", result.out)
    assert "cannot be measured" in result.out


def test_a_kpis_settings_apply_to_files_and_flags_override_them(backtest, tmp_path, write_config):
    values, _ = with_drops()
    values[900:903] = np.nan
    path = write_csv(tmp_path / "s.csv", values)
    kpi = {"name": "k", "query": "k", "direction": "up", "missing": "alert", "min_duration": "6h"}
    config = "--config", write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "kpis": [kpi]})
    assert not flagged(backtest(path, *config, "--kpi", "k") / "s.csv")
    found = flagged(backtest(path, *config, "--kpi", "k", "--min-duration", "0s") / "s.csv")
    assert found >= {900, 901, 902} and not found & set(LATER_DROPS)


def test_the_default_configuration_is_read_only_for_a_kpi(backtest, tmp_path, write_config):
    path = write_csv(tmp_path / "s.csv", with_drops()[0])
    kpi = {"name": "k", "query": "k", "direction": "up"}
    write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "kpis": [kpi]}, "kpi-sidecar.yml")
    assert LATER_DROPS[0] in flagged(backtest(path, "--method", "muninn") / "s.csv")
    assert LATER_DROPS[0] not in flagged(backtest(path, "--method", "muninn", "--kpi", "k") / "s.csv")


def test_time_to_detect_runs_from_an_incidents_start_to_its_first_flag(cli, tmp_path):
    values, labels = with_drops()
    labels[LATER_DROPS - 1], labels[LATER_DROPS[0] - 3 :][:3], labels[-5] = "1", "1", "1"
    values[LATER_DROPS[0] - 3 :][:3] = values[LATER_DROPS[0] - 51 :][:3]
    write_csv(tmp_path / "s.csv", values, labels)
    result = cli("backtest", "s.csv", "--method", "muninn")
    assert "a median of 30m, and at most 1h30m, for the 7 of 8 faults that flagged" in result.out
    assert "nothing was sent" in result.out
    assert "<dt>Time to detect</dt><dd>30m</dd>" in (tmp_path / "backtest" / "report.html").read_text()


def test_questions_are_about_unanswered_rows_of_the_training_share(backtest, tmp_path):
    def ask():
        out = backtest(write_csv(tmp_path / "s.csv", values, labels), "--questions", "3")
        return json.loads((out / "questions.json").read_text())

    values, labels = with_drops()
    labels[:] = ""
    asked = ask()
    assert len(asked) == 3 and all(set(each) == {"series", "start", "end"} for each in asked)
    assert all(each["series"] == "s" and each["start"] <= each["end"] < TIMES[CUT] for each in asked)
    labels[(asked[0]["start"] <= TIMES) & (asked[0]["end"] >= TIMES)] = "1"
    assert all(each["end"] < asked[0]["start"] or each["start"] > asked[0]["end"] for each in ask())


def test_with_incidents_a_file_is_one_group_however_it_was_saved(backtest, tmp_path):
    columns = np.stack([seasonal(20, STEP, seed).round(2) for seed in range(3)])
    columns[:2, 800:804], columns[1:, 700] = 1, np.nan
    rows = [",".join(map(str, row)).replace("nan", "") + ",0" for row in zip(TIMES, *columns, strict=True)]
    text = "\n".join(["timestamp,cpu,value,disk,label", *rows])
    (tmp_path / "clean.csv").write_text(text)
    (tmp_path / "saved.csv").write_text(text.replace(",", ";").replace(".", ","))
    out = backtest("clean.csv", "saved.csv", "--incidents")
    written, rows = csv_files(out), read_output(out / "clean.csv")
    assert written.keys() == {"clean.csv", "saved.csv"} and written["clean.csv"] == written["saved.csv"]
    assert_array_equal(rows["timestamp"], TIMES[CUT:])
    assert rows[801 - CUT][["value", "flag"]].tolist() == (2, 1)
    assert "Backtest of 2 groups" in (out / "report.html").read_text()


def test_times_without_a_zone_are_read_in_the_one_given(backtest, tmp_path):
    (tmp_path / "s.csv").write_text("time,value\n2024-03-01 09:00,5\n")
    out = backtest("s.csv", "--timezone", "Asia/Tokyo")
    assert read_output(out / "s.csv").tolist() == [(1_709_251_200, 5, 0, 0)]


def test_columns_become_files_whose_names_stay_in_the_folder(backtest, tmp_path):
    (tmp_path / "s.csv").write_text("time,../up,=A1,=a1\n1709251200,1,2,3\n1709251260,1,2,3\n")
    assert sorted(csv_files(backtest("s.csv"))) == ["s-A1.csv", "s-a1-3.csv", "s-up.csv"]


def test_workers_and_dask_give_the_same_files(backtest, tmp_path):
    from distributed import LocalCluster

    for seed in range(2):
        write_csv(tmp_path / "in" / f"s{seed}.csv", *with_drops(seed))
    alone = csv_files(backtest("in", "--workers", "1"))
    assert len(alone) == 2
    assert csv_files(backtest("in", "--workers", "2", out="local")) == alone
    address = {
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, silence_logs=50, **address
    ) as cluster:
        assert csv_files(backtest("in", "--scheduler", cluster.scheduler_address, out="dask")) == alone
        assert cluster.scheduler.n_tasks >= 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["s.csv", "in"], "would both be written to s.csv"),
        (["s.csv", "--out", "."], "s.csv would be overwritten"),
        (["s.csv", "--out", "s.csv"], "cannot write it"),
        (["s.csv", "nowhere.csv"], "nowhere.csv: cannot read it"),
        (["empty"], "holds no .csv or .csv.gz file"),
        (["cut.csv.gz", "book.csv"], "copy it again\nbook.csv: is a workbook"),
        (["s.csv", "--train-fraction", "1"], "give a share from 0 to below 1"),
        (["s.csv", "--train-fraction", "nan"], "give a share from 0 to below 1"),
        (["s.csv", "--timezone", "Mars/Olympus"], "--timezone"),
        (["s.csv", "--config", "a.yml"], "give --config and --kpi together"),
        (["s.csv", "--kpi", "k"], "there is no kpi-sidecar.yml here"),
        (["s.csv", "--alerts-per-week", "0"], "--alerts-per-week: '0' is not above 0"),
        (["s.csv", "--incidents", "--questions", "1"], "cannot go with --questions"),
        ([], "give CSV files or folders"),
    ],
)
def test_a_mistake_is_refused_with_its_cause_before_anything_is_written(cli, tmp_path, arguments, message):
    original = write_csv(tmp_path / "s.csv", *with_drops()).read_bytes()
    packed = write_csv(tmp_path / "in" / "s.old.csv.gz", *with_drops()).read_bytes()
    (tmp_path / "cut.csv.gz").write_bytes(packed[:100])
    (tmp_path / "book.csv").write_bytes(b"PK\x03\x04")
    (tmp_path / "empty").mkdir()
    result = cli("backtest", *arguments)
    assert result.code != 0 and message in result.err
    assert (tmp_path / "s.csv").read_bytes() == original and not (tmp_path / "backtest").exists()
