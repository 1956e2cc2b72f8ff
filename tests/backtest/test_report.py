"""The report, in Chromium."""

import numpy as np

from sidecar._backtest import charts
from tests.support.recordings import LATER_DROPS, with_drops, write_csv
from tests.support.web import chromium

NAME = "<img src=x onerror=alert(1)>"


def test_it_stands_alone_shows_each_part_and_keeps_names_as_text(cli, tmp_path):
    values, labels = with_drops()
    labels[LATER_DROPS[0] :][:2] = "0"
    write_csv(tmp_path / "in" / f"{NAME}.csv", values, labels)
    write_csv(tmp_path / "in" / "flat.csv", np.zeros_like(values))
    assert cli("backtest", tmp_path / "in", "--train-fraction", "0", "--out", tmp_path / "out").code == 0
    address, asked = (tmp_path / "out" / "report.html").as_uri(), []
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: asked.append(message.text))
        page.goto(address)
        assert page.locator("tbody a").all_inner_texts() == [NAME, "flat"]
        assert page.locator("img, script").count() == 0
        for part in (".curve .wanted", ".curve .per-alert", ".curve .actual", ".features li"):
            assert page.locator(part).first.is_visible(), part
        page.get_by_role("link", name=NAME).click()
        for part in ("value", "score", "incident", "true", "false"):
            assert page.locator(f"#s0 > .chart .{part}").is_visible(), part
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert {each.partition("#")[0] for each in asked} == {address}


def test_a_one_point_spike_stays_visible_among_a_hundred_thousand():
    heights = np.full(100_000, 90.0)
    heights[50_050] = 2
    path = charts._envelope(np.arange(100_000) // 100, heights, 3)
    assert "v-88" in path and len(path) < 100
