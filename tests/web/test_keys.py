"""Keys and gestures in Chromium store what the user saw and meant, however slow the server is."""

import json
import random
import re

import pytest
from playwright.sync_api import expect

from sidecar._config import KpiConfig
from sidecar._demo.shop import MINUTE, Metric
from sidecar._domain.settings import DAY, HOUR
from sidecar._sources.series import series_key
from tests.support.pages import drag, explained, listed, stored
from tests.support.web import NOW, served, shop_service

API, CANARY = {"service": "api"}, {"service": "api", "track": "canary"}
STARTS = [NOW - hours * HOUR for hours in (2, 6, 11, 17)]  # of the drops in API's requests, newest first
API_LINK = f"/?kpi=requests&series=service%3Dapi&time={STARTS[0] + 60}"
KINDS = {"a": "anomaly", "n": "normal", "m": "maintenance", "c": "changed"}


def _requests(at, place):
    return 100 + at.noise() - 90 * sum(at.during(start - NOW, 6 * MINUTE) for start in STARTS) * (place == 0)


def _errors(at, place):
    return 5 + 0.1 * at.noise() + 50 * at.during(-(4 + 4 * place) * HOUR, 6 * MINUTE)


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    metrics = [
        Metric(KpiConfig(name="requests", query="a", delay=0), 2 * DAY, [API, CANARY], _requests),
        Metric(KpiConfig(name="errors", query="b", delay=0), DAY, [{"zone": "a"}, {"zone": "b"}], _errors),
    ]
    with shop_service(tmp_path_factory.mktemp("keys"), metrics) as service:
        service.run_once(train=False)
        service.suggestions = lambda *_: []
        yield service


@pytest.fixture(scope="module")
def url(scored):
    with served(scored) as address:
        yield address


class SlowServer:
    """Holds back every request of a page until the test lets it through."""

    def __init__(self, page):
        self._page, self._held = page, []
        page.route("**/api/**", lambda route: self._held.append(route))

    def answer_some(self, chance):
        chance.shuffle(self._held)
        for _ in range(chance.randint(0, len(self._held))):
            self._held.pop().continue_()

    def catch_up(self):
        self._page.unroute_all()
        saved(self._page)


def saved(page):
    page.evaluate("import('./static/state.js').then(({ state }) => { window.pageState = state; })")
    page.wait_for_function("() => pageState.unsaved === 0")


def verdicts(shop):
    """Each stored label as its KPI, series and start, with its kind."""
    found = shop.labels.labels()
    return sorted(((*each.kpis, series_key(dict(each.match)), each.start), each.kind) for each in found)


def row_on_show(page):
    ids = page.locator(".queue .row[aria-current]").evaluate_all("rows => rows.map((row) => row.dataset.id)")
    return tuple(json.loads(ids[0])[1:]) if ids else None


@pytest.mark.parametrize("seed", range(3))
def test_random_keys_in_the_queue_act_on_the_row_on_show(visit, shop, seed):
    page, chance = visit("/?view=queue"), random.Random(seed)
    rows = [(kpi, series_key(labels), start) for kpi, labels, start in listed(page)]
    server, current, given = SlowServer(page), rows[0], []
    page.route("**/api/v1/queue*", lambda route: None)  # the list keeps the rows and order of the model below
    for key in ["n", "u", "a", *chance.choices("anmcuuujk", k=25)]:
        page.keyboard.press(key)
        place = rows.index(current) if rows else None
        if key == "u" and given:
            place, current, _ = given.pop()
            rows.insert(place, current)
        elif key in "jk" and rows:
            current = rows[min(max(place + (1 if key == "j" else -1), 0), len(rows) - 1)]
        elif key in KINDS and rows:
            given.append((place, rows.pop(place), KINDS[key]))
            current = rows[place % len(rows)] if rows else None  # after the last row comes the first
        assert row_on_show(page) == current
        server.answer_some(chance)
    server.catch_up()
    assert verdicts(shop) == sorted((row, kind) for _, row, kind in given)


@pytest.mark.parametrize("seed", range(2))
def test_random_keys_on_a_series_leave_the_last_verdict_on_each_alert(visit, shop, seed):
    page, chance = visit(API_LINK), random.Random(seed)
    explained(page)
    server, at, given, actions = SlowServer(page), 0, {}, []
    for key in ["a", "n", "n", "u", *chance.choices("annmxuujk", k=25)]:
        if key in "jk":
            step = 1 if key == "j" else -1
            key, at = (key, at + step) if 0 <= at + step < len(STARTS) else ("Shift", at)
        elif key == "u":
            given = actions.pop()[1] if actions else given
        else:
            if not actions or actions[-1][0] != (at, key):  # the same key again is the same action
                actions.append(((at, key), given))
            given = given | {at: KINDS.get(key)}
        page.keyboard.press(key)
        pressed = page.locator(".verdict[aria-pressed=true]").evaluate_all(
            "all => all.map((b) => b.dataset.id)"
        )
        assert pressed == ([given[at]] if given.get(at) else [])
        server.answer_some(chance)
    server.catch_up()
    wanted = ((("requests", series_key(API), STARTS[at]), kind) for at, kind in given.items() if kind)
    assert verdicts(shop) == sorted(wanted)


def test_a_verdict_covers_only_its_series_and_can_be_changed_or_removed_after_a_reload(visit, shop):
    page = visit(API_LINK)
    explained(page)
    page.keyboard.press("a")
    stored(shop, 1)
    assert shop.labels.spans("requests", [series_key(CANARY)]) == []
    page.reload()
    expect(page.get_by_role("button", name="Real anomaly")).to_have_attribute("aria-pressed", "true")
    page.keyboard.press("n")
    expect(page.locator(".toast")).to_contain_text("This replaces anomaly")
    assert stored(shop, 1)[0].kind == "normal"
    page.reload()
    page.get_by_role("button", name="Remove verdict").click()
    stored(shop, 0)


def test_all_series_holds_for_quick_presses_and_ends_with_its_kpi(visit, shop):
    page = visit("/?view=queue")
    kpis = [kpi for kpi, _, _ in listed(page)]
    assert kpis[:5] == ["requests", "errors", "requests", "errors", "requests"] and kpis[5] == "requests"
    page.get_by_label("Labels apply to").select_option("All series")
    server = SlowServer(page)
    page.keyboard.type("nnjj")
    page.get_by_label("Labels apply to").select_option("All series")
    page.keyboard.type("nn")
    server.catch_up()
    newest_first = [(*each.kpis, bool(each.match)) for each in reversed(shop.labels.labels())]
    assert newest_first == [("requests", False), ("errors", True), ("requests", False), ("requests", False)]


def test_a_click_on_the_queues_chart_explains_a_point_and_the_queue_still_advances(visit, shop):
    page = visit("/?view=queue&kpi=requests")
    first, second, *_ = listed(page)
    page.locator(".plot-area").click(position={"x": 40, "y": 40})
    expect(page.locator(".why-not")).to_contain_text("below the threshold")
    expect(page.locator(".moment")).to_contain_text("outside the selection")
    page.keyboard.press("n")
    assert (stored(shop, 1)[0].start, row_on_show(page)[2]) == (first[2], second[2])


def test_holding_u_undoes_one_verdict_and_a_message_undoes_the_one_that_it_names(visit, shop):
    page = visit("/?view=queue&kpi=requests")
    listed(page)
    page.keyboard.type("nnn")
    for _ in range(5):
        page.keyboard.down("u")
    page.keyboard.up("u")
    saved(page)
    expect(page.locator(".toast")).to_contain_text(re.compile("Undone: Marked normal: .*03:20"))
    assert [each.start for each in stored(shop, 2)] == [STARTS[1], STARTS[0]]

    server = SlowServer(page)
    page.keyboard.type("am")
    expect(page.locator(".toast")).to_contain_text("Marked maintenance")
    page.locator(".toast button").dispatch_event("click")
    server.catch_up()
    assert [each.kind for each in shop.labels.labels()] == ["anomaly", "normal", "normal"]


def test_a_key_after_a_drag_corrects_the_dragged_span(visit, shop):
    page = visit("/?kpi=requests&series=track%3Dcanary")
    explained(page)
    drag(page, 0.2, 0.3)
    (dragged,) = stored(shop, 1)
    page.keyboard.press("m")
    saved(page)
    assert [(each.kind, each.start, each.end) for each in shop.labels.labels()] == [
        ("maintenance", dragged.start, dragged.end)
    ]


def test_a_row_compares_with_the_expected_value_and_the_card_names_its_moment_and_zone(visit):
    def expect_more(route):
        """The errors rise from 5 to 55, which is a drop if 200 were expected."""
        points = route.fetch().json()
        route.fulfill(json=points | {"expected": [200] * len(points["expected"])})

    page = visit("/-/healthy", timezone_id="Europe/Berlin")
    page.route("**/points?*buckets=90*", expect_more)
    page.goto(page.url.replace("-/healthy", "?view=queue&kpi=errors"))
    expect(page.locator(".queue .row").first).to_contain_text(re.compile(r"Down to [\d.]+, expected 200"))
    expect(explained(page).locator(".moment")).to_have_text(re.compile(r"At Mon 21 Sept, 12:2\d CEST"))
    page.unroute_all(behavior="ignoreErrors")
    for view in ("#to-overview", "#to-incidents"):
        page.locator(view).click()
        expect(page.locator("#zone")).to_contain_text("Europe/Berlin")
