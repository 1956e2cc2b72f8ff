"""`kpi-sidecar backtest --config --kpi` on a KPI's own history and labels."""

import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from sidecar._backtest.history import from_tracks, label_snapshot
from sidecar._config import load
from sidecar._domain.track import Span, Track
from sidecar._labels.book import LabelBook
from sidecar._labels.label import new_label
from sidecar._labels.store import LabelStore
from sidecar._state.folder import StateFolder
from tests.support.grafana import Grafana
from tests.support.recordings import CUT, LATER_DROPS, STEP, TIMES, VALUES, flagged, read_output, with_drops
from tests.support.servers import Prometheus
from tests.support.state import kpi

KPI = {"name": "orders", "query": "orders", "step": STEP, "method": "muninn", "min_deviation": 30}


def total_row(result):
    assert result.code == 0, result.err
    return next(line.split()[1:6] for line in result.out.splitlines() if line.startswith("All"))


def test_it_reads_the_stored_history_and_labels_while_the_service_holds_them(cli, write_config, tmp_path):
    path = write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "state_dir": "state", "kpis": [KPI]})
    config, values = load(path), np.stack([with_drops(0)[0], np.full(VALUES, 0.1, np.float32)])
    with closing(StateFolder.open(config.state_dir)) as folder:
        history = folder.kpi(config.kpi("orders"), config.prometheus).history
        history.write(int(TIMES[0]), ['{"region":"eu"}', '{"region":"us"}'], values)
        with closing(LabelBook(LabelStore(folder.path), config)) as book:
            drop = int(TIMES[LATER_DROPS[0]])
            book.add("orders", "anomaly", drop, drop + STEP)  # each names no series, so is one incident
            book.add("orders", "anomaly", drop + 30 * STEP, drop + 31 * STEP)
        result = cli("backtest", "--config", path, "--kpi", "orders", "--out", tmp_path / "out")
    assert total_row(result) == ["960", "7", "-", "2", "1"]
    assert flagged(tmp_path / "out" / "orders-region_eu.csv") >= set(LATER_DROPS)
    assert set(read_output(tmp_path / "out" / "orders-region_us.csv")["value"]) == {0.1}


def test_with_no_state_it_reads_prometheus_and_grafana_and_leaves_none(cli, write_config, start, tmp_path):
    first = (int(time.time()) // STEP - VALUES - 10) * STEP
    series = [(f'orders{{region="{n}"}}', first, STEP, with_drops(n)[0]) for n in range(2)]
    prometheus, grafana = start(Prometheus(tmp_path, series)), start(Grafana())
    drop = first + int(LATER_DROPS[0]) * STEP
    grafana.annotate(["anomaly", "kpi:orders", "region=0"], drop, drop + STEP)
    grafana.annotate(["normal", "kpi:orders", "region=1"], drop, drop + STEP)
    servers = {"prometheus": {"url": prometheus.url}, "grafana": {"url": grafana.url}}
    path = write_config({**servers, "state_dir": "state", "kpis": [KPI, {"name": "none", "query": "none"}]})

    result = cli("backtest", "--config", path, "--kpi", "orders", "--out", tmp_path / "out")
    assert total_row(result) == ["960", "14", "1", "1", "0"]
    assert not (tmp_path / "state").exists()
    assert "KPI none has no points" in cli("backtest", "--config", path, "--kpi", "none").err


def test_reading_the_labels_sends_grafana_none_of_those_that_wait_for_it(write_config, start):
    grafana = start(Grafana())
    config = load(
        write_config(
            {"prometheus": {"url": "http://127.0.0.1:9"}, "grafana": {"url": grafana.url}, "kpis": [KPI]}
        )
    )
    label = new_label(["orders"], "anomaly", TIMES[0], TIMES[1])
    with closing(LabelStore(StateFolder.prepare(config.state_dir))) as store:
        store.update([replace(label, origin="pending")])
    with label_snapshot(config, []) as book:
        assert [each.id for each in book.labels()] == [label.id] and not grafana.annotations


@pytest.mark.parametrize("kind", ["anomaly", "reviewed", "maintenance"])
def test_training_gets_only_the_part_of_a_label_before_the_cut(kind):
    times = TIMES.tolist()
    track = Track("{}", times[0], STEP, with_drops()[0])
    spans = [Span(kind, times[CUT - 3], times[CUT + 3]), Span(kind, times[CUT], times[-1])]
    material = from_tracks(kpi(step=STEP), [track], spans, 0.5)
    assert material.spans == [Span(kind, times[CUT - 3], times[CUT - 1])]
    assert material.series[0].past()[0].end == times[CUT - 1]
