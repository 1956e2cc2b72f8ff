"""The review page in Chromium with 500 long-named series, weeks of history, a phone and a path prefix."""

import re

import pytest
from playwright.sync_api import expect

from sidecar._config import KpiConfig
from sidecar._demo.shop import MINUTE, Metric
from sidecar._domain.settings import HOUR
from tests.support.pages import PHONE, explained, listed
from tests.support.web import pod_labels, served, shop_service

PODS = [pod_labels(number) for number in range(500)]
LEAKING, WANTED = PODS[7]["pod"], PODS[321]["pod"]


@pytest.fixture(scope="module")
def pods(tmp_path_factory):
    def memory(at, pod):
        return 500 + at.noise() + 400 * at.during(-5 * MINUTE, HOUR) * (pod == 7)

    kpi = KpiConfig(name="memory", query="a", delay=0, role="resource", shadow=True)
    with shop_service(tmp_path_factory.mktemp("pods"), [Metric(kpi, 4 * HOUR, PODS, memory)]) as service:
        service.run_once(train=False)
        service.suggestions = lambda *_: []
        with served(service) as address:
            yield address


def test_series_go_by_the_label_that_sets_them_apart_and_the_overview_finds_them(visit, pods):
    page = visit("/?view=queue", pods)
    listed(page)
    expect(page.locator(".queue .series-name").first).to_have_text(f"memory pod={LEAKING}")
    page.locator("#to-overview").click()
    expect(page.locator(".flagged .name")).to_have_text(f"pod={LEAKING}")
    expect(page.locator(".kpi")).to_contain_text(re.compile(r"resource.*would have paged \d+ time"))
    page.get_by_label("Filter KPIs").fill("no such pod")
    expect(page.locator(".kpi")).to_have_count(0)
    page.get_by_label("Filter KPIs").fill(f'pod="{WANTED}"')
    expect(page.locator(".kpi")).to_have_count(1)
    page.locator(".hits .row").click()
    expect(page.locator("h1")).to_have_text(f"memory pod={WANTED}")
    expect(page.locator(".review-head")).to_contain_text(re.compile("Shadow.*resource"))
    expect(page.locator(".shadow-list")).to_contain_text(LEAKING)


def test_on_a_phone_the_search_and_its_result_are_on_the_screen(visit, pods):
    page = visit("/?kpi=memory", pods, **PHONE)
    explained(page)
    search, rows = page.get_by_label("Search series"), page.locator(".series-list .row")
    expect(search).to_be_in_viewport(ratio=1)
    search.fill(f"memory pod={WANTED}")
    expect(rows).to_have_count(1)
    expect(rows).to_be_in_viewport(ratio=1)
    rows.tap()
    expect(page.locator("h1")).to_contain_text(WANTED)
    for part in ("h1", ".plot-area"):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_typed_date_stays_when_another_series_is_chosen(visit):
    page = visit("/?kpi=orders")
    explained(page)
    page.get_by_label("Go to a date and time").fill("2026-09-15T12:00")
    for series in ("eu:9100", "us:9100"):
        page.locator(".series-list .row", has_text=series).click()
        expect(page.locator("h1")).to_contain_text(series)
        expect(explained(page).locator(".moment")).to_have_text("At Tue 15 Sept, 12:00 UTC")
        expect(page.locator(".axis-dates")).to_contain_text("15 Sept 2026")
    page.reload()
    expect(explained(page).locator(".moment")).to_have_text("At Tue 15 Sept, 12:00 UTC")


def test_a_path_prefix_works_without_its_slash(visit, pods):
    def proxy(route):
        """Serves the sidecar under /kpis and nowhere else."""
        found = re.fullmatch(rf"{re.escape(pods)}/kpis/?(.*)", route.request.url)
        route.fulfill(response=route.fetch(url=f"{pods}/{found[1]}")) if found else route.abort()

    page = visit("/-/healthy", pods)
    page.route("**/*", proxy)
    page.goto(f"{pods}/kpis?kpi=memory", wait_until="commit")
    expect(page.locator("h1")).to_contain_text(LEAKING)
    assert page.url == f"{pods}/kpis/?kpi=memory"
    page.unroute_all(behavior="ignoreErrors")
