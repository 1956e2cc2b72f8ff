"""The chart's axes, events and pointer, in Chromium."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from sidecar._domain.settings import DAY, HOUR
from sidecar._formatting.units import UNITS, format_value, unit_of
from tests.support.web import MARKUP, NOW, chromium, served, shop_service

ZURICH = ZoneInfo("Europe/Zurich")
# Replaces the page by one chart of a rising series, and records the texts that its canvases are given.
SHOW_CHART = """async ({ start, end, events }) => {
    const { Chart } = await import("./static/chart.js");
    window.written = [];
    CanvasRenderingContext2D.prototype.fillText = (text) => written.push(text);
    window.chart = new Chart((time) => (window.hovered = time));
    chart.element.style.setProperty("--height", "300px");
    document.getElementById("view").replaceWith(chart.element);
    const values = [...Array(100).keys()];
    const [line, interval] = [{ min: values, max: values }, (end - start) / 99];
    const points = {
        start, interval, value: line, yesterday: line, last_week: line, lower: values, upper: values,
        score: values.map(() => 0), threshold: 0.5, flags: [], fired: [], scheduled: [],
        history: { start, end },
    };
    chart.set({ points, step: interval, range: { start, end }, events });
}"""


@pytest.fixture(scope="module")
def zurich(tmp_path_factory):
    with (
        shop_service(tmp_path_factory.mktemp("chart")) as service,
        served(service) as url,
        chromium() as browser,
    ):
        yield browser.new_context(base_url=url, timezone_id="Europe/Zurich", locale="en-GB").new_page()


@pytest.fixture
def page(zurich):
    zurich.goto("/")
    return zurich


def ticks(page, axis, *arguments):
    script = "async ([axis, given]) => (await import('./static/ticks.js'))[axis](...given)"
    return page.evaluate(script, [axis, list(arguments)])


def local(*parts):
    return datetime(*parts, tzinfo=ZURICH).timestamp()


@pytest.mark.parametrize(
    ("start", "length", "dates", "zone"),
    [
        (local(2026, 8, 3, 9), HOUR, r"Mon,? 3 Aug 2026", "Europe/Zurich (CEST)"),
        (local(2025, 12, 31, 22), 6 * HOUR, r"31 Dec 2025.*1 Jan 2026", "Europe/Zurich (CET)"),
        (local(2026, 10, 24), 2 * DAY, r"24.*25 Oct 2026", "Europe/Zurich (CEST, then CET)"),
    ],
)
def test_the_time_axis_names_its_dates_and_zone(page, start, length, dates, zone):
    page.evaluate(SHOW_CHART, {"start": start, "end": start + length, "events": []})
    expect(page.locator(".axis-dates span")).to_have_text([re.compile(dates), zone])


def test_time_ticks_keep_to_round_local_times_when_the_clocks_change(page):
    night = {"start": local(2026, 10, 24, 17), "end": local(2026, 10, 25, 13)}
    assert [tick["text"] for tick in ticks(page, "timeTicks", night, 4)] == [
        "18:00",
        "25 Oct",
        "06:00",
        "12:00",
    ]
    autumn = {"start": local(2026, 9, 10), "end": local(2026, 12, 10)}
    assert [tick["text"] for tick in ticks(page, "timeTicks", autumn, 4)] == ["1 Oct", "1 Nov", "1 Dec"]


def test_every_range_has_a_few_time_ticks(page):
    for length in (10 * 3**power for power in range(14)):
        times = [tick["at"] for tick in ticks(page, "timeTicks", {"start": NOW, "end": NOW + length}, 10)]
        assert 2 <= len(times) <= 11 and times == sorted(set(times)), length


@pytest.mark.parametrize(
    ("limits", "unit", "texts"),
    [
        ([0.19, 0.31], "s", ["200 ms", "250 ms", "300 ms"]),
        ([0.9 * 2**30, 2.1 * 2**30], "bytes", ["1 GiB", "1.5 GiB", "2 GiB"]),
        ([0.99945, 1.00005], "percentunit", ["99.96%", "99.98%", "100%"]),
        ([1000.2, 1001.1], "none", ["1,000.25", "1,000.5", "1,000.75", "1,001"]),
        ([-0.7, 0.7], "none", ["-0.5", "0", "0.5"]),
    ],
)
def test_value_ticks_are_round_in_their_unit_and_exact(page, limits, unit, texts):
    assert [tick["text"] for tick in ticks(page, "valueTicks", limits, 4, unit_of(unit)._asdict())] == texts


def test_the_page_writes_every_unit_as_the_server_does(page):
    names = [name for name, unit in UNITS.items() if not unit.is_date] + ["si:mW", "prefix:x", "orders"]
    values = [0, 1, 0.42, -17.3, 999.9]
    script = """async ([units, values]) => {
        const { amount } = await import("./static/format.js");
        return units.map((unit) => values.map((value) => amount(value, unit)));
    }"""
    written = page.evaluate(script, [[unit_of(name)._asdict() for name in names], values])
    expected = {name: [format_value(value, name) for value in values] for name in names}
    expected["percentunit"][-1] = "100K%"  # from 10,000 up, the page shortens a number to save room
    assert dict(zip(names, written, strict=True)) == expected
    date = page.evaluate(script, [[unit_of("dateTimeAsIso")._asdict()], [NOW * 1000]])
    assert date == [["21 Sept 2026, 16:20:00"]]


def test_events_in_view_are_named_and_the_pointer_gives_their_whole_text(page):
    events = [
        {"start": NOW - DAY, "end": NOW - DAY, "text": "out of view"},
        {"start": NOW + HOUR, "end": NOW + HOUR, "text": "checkout v42"},
        {"start": NOW + 2 * HOUR, "end": NOW + 3 * HOUR, "text": MARKUP * 3},
    ]
    page.evaluate(SHOW_CHART, {"start": NOW, "end": NOW + 4 * HOUR, "events": events})
    written = page.evaluate("written")
    assert "checkout v42" in written and "out of view" not in written
    assert any(text.startswith(MARKUP[:10]) and text.endswith("…") for text in written)

    area, scores = page.locator(".plot-area"), page.locator(".scores").bounding_box()
    box = area.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 2.5 / 4, scores["y"] + 20)  # the scores take the pointer too
    assert area.get_attribute("title").endswith(MARKUP * 3)
    assert page.evaluate("hovered") == pytest.approx(NOW + 2.5 * HOUR, abs=30)
