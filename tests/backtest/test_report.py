"""The report, in Chromium."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._backtest import charts, figures
from sidecar._domain.settings import Settings
from sidecar._learning import metrics
from tests.support.recordings import DROPS, TIMES, with_drops, write_csv
from tests.support.web import chromium

NAME = "<img src=x onerror=alert(1)>"


def test_it_stands_alone_shows_each_part_and_keeps_names_as_text(cli, tmp_path, write_config):
    values, labels = with_drops()
    labels[DROPS[1] :][:2] = "0"
    write_csv(tmp_path / "in" / f"{NAME}.csv", values, labels)
    write_csv(tmp_path / "in" / "flat.csv", np.zeros_like(values))
    holiday, window = (
        str(np.datetime64(int(TIMES[400]), "s"))[:10],
        {"start_time": "00:00", "end_time": "01:00"},
    )
    kpi = {"name": "k", "query": "k", "unit": NAME, "holidays": holiday, "maintenance": {"times": window}}
    keys = "--kpi", "k", "--config", write_config({"prometheus": {"url": "http://a"}, "kpis": [kpi]})
    assert (
        cli("backtest", tmp_path / "in", "--train-fraction", "0", "--out", tmp_path / "out", *keys).code == 0
    )
    address, asked = (tmp_path / "out" / "report.html").as_uri(), []
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: asked.append(message.text))
        page.goto(address)
        assert page.locator("tbody a").all_inner_texts() == [NAME, "flat"]
        assert page.locator("img, script").count() == 0
        for part in (".curve .wanted", ".curve .per-alert", ".curve .actual", ".bars li"):
            assert page.locator(part).first.is_visible(), part
        page.get_by_role("link", name=NAME).click()
        for part in ("value", "score", "incident", "true", "false", "holiday", "maintenance"):
            assert page.locator(f"#s0 > .chart .{part}").is_visible(), part
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert {each.partition("#")[0] for each in asked} == {address}


def test_the_strongest_alerts_have_the_highest_peak_and_a_small_series_worst():
    def result(title, usual, peaks):
        values = np.full(1000, float(usual))
        values[20 : 20 * len(peaks) + 1 : 20] = peaks
        series, flags = SimpleNamespace(title=title, step=60), values != usual
        arrays = {"times": 60.0 * np.arange(1000), "expected": np.full(1000, usual), "why": flags.astype(int)}
        return SimpleNamespace(series=series, values=values, flags=flags, scores=flags * 1.0, **arrays)

    results = [result("large", 100, [900, *[500] * 30]), result("small", 1, [9])]
    rows = figures.strongest_alerts(figures.Summary(results, Settings(), []), 2)
    assert [(row[1], row[3]) for row in rows[1:]] == [("large", "900"), ("small", "9")]


def test_a_one_point_spike_stays_visible_among_a_hundred_thousand():
    heights = np.full(100_000, 90.0)
    heights[50_050] = 2
    path = charts._envelope(np.arange(100_000) // 100, heights, 3)
    assert path == "M0 90l499,0,1,-88,0,88,499,0"


@given(
    st.lists(
        st.tuples(st.sampled_from([-1, 0, 1]), st.floats(0, 1), st.integers(1, 25)), min_size=1, max_size=20
    )
)
@settings(max_examples=25)
def test_the_curve_counts_as_if_it_looked_at_every_point(stretches):
    marks, levels, lengths = zip(*stretches, (0, 0, 1), strict=True)
    labels, scores = np.repeat(marks, lengths).astype(np.int8), np.repeat(levels, lengths)
    one = SimpleNamespace(labels=labels, scores=scores)
    plain = [metrics.count(labels, scores >= threshold) for threshold in charts._THRESHOLDS]
    assert charts.sweep([one, one]) == [counts + counts for counts in plain]
