"""Steps that the tests of the review page share."""

import json

from playwright.sync_api import expect

from tests.support.servers import wait_for

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=60_000)


def explained(page):
    expect(page.locator(".review:not([aria-busy]) .figures")).to_be_visible()
    return page.locator(".why")


def drag(page, start, end, button="left"):
    """Across the chart, between two shares of its width."""
    box = page.locator(".plot-area").bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 50)
    page.mouse.down(button=button)
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 60, steps=3)
    page.mouse.up(button=button)


def stored(shop, count):
    wait_for(lambda: len(shop.labels.labels()) == count, f"{count} labels")
    return shop.labels.labels()


def listed(page):
    """The KPI, the labels and the start of each row of the queue."""
    explained(page)
    ids = page.locator(".queue .row").evaluate_all("rows => rows.map((row) => JSON.parse(row.dataset.id))")
    return [(kpi, json.loads(key), start) for _, kpi, key, start in ids]
