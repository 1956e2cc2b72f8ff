"""The review page in Chromium, against the real service."""

import re
from dataclasses import replace
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from sidecar._domain.settings import HOUR
from sidecar._labels.events import Event
from sidecar._retraining.kpi_model import TrainingStatus
from tests.support.pages import PHONE, drag, explained, listed, stored
from tests.support.servers import wait_for
from tests.support.web import (
    DROPS,
    EU,
    MARKUP,
    NOW,
    ORDERS,
    ROLLED_OUT,
    ROLLOUTS,
    RUNBOOK,
    served,
    shop_service,
)

EU_LINK = "/?kpi=orders&series=exported_instance%3Deu%3A9100"
PAINTED_COLUMNS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const columns = new Set();
    for (let i = 3; i < data.length; i += 4) if (data[i]) columns.add((i >> 2) % canvas.width);
    return [...columns];
}"""


@pytest.fixture
def unasked(shop, api, monkeypatch):
    """The queue holds only alerts, newest first."""
    monkeypatch.setattr(shop, "suggestions", lambda *_: [])
    for path in ("/queue", "/queue?kpi=orders"):
        wait_for(lambda path=path: not any(item["reason"] for item in api.get(path).json()["items"]))


def test_from_the_overview_to_the_reason_to_a_verdict_and_a_new_model(visit, shop):
    page = visit("/")
    expect(page.locator("h1")).to_contain_text("firing")
    fleet = page.locator(".flagged", has_text="Fleet anomaly")
    assert {name.removeprefix("pod=") for name in fleet.locator(".name").all_inner_texts()} <= ROLLED_OUT
    page.locator(".flagged", has_text="orders").get_by_role("link").click()
    expect(explained(page)).to_contain_text(re.compile(r"\d\d% below"))

    page.keyboard.press("a")
    (label,) = stored(shop, 1)
    assert (label.kind, label.start, label.end, dict(label.match)) == ("anomaly", DROPS[2], NOW, EU)
    expect(page.get_by_role("button", name="Real anomaly")).to_have_attribute("aria-pressed", "true")
    shop.run_once()
    expect(page.locator(".model")).to_contain_text(shop.kpi("orders").training.message, ignore_case=True)
    expect(page.locator(".toast.lasting")).to_contain_text("orders: ")
    page.get_by_role("button", name="Undo the last verdict").click()
    stored(shop, 0)
    shop.run_once()


def test_an_alerts_link_selects_it_and_keys_step_through_the_others(visit):
    labels = ["exported_instance=eu:9100", "exported_job=shop", "team=payments", "severity=warning"]
    page = visit("/?" + urlencode({"kpi": "orders", "time": DROPS[1] + 200, "series": labels}, doseq=True))
    expect(explained(page)).to_contain_text("21 Sept, 05:20")
    page.keyboard.press("j")
    expect(explained(page)).to_contain_text("20 Sept, 08:20")
    alert = page.locator(".alert-list .row", has_text="21 Sept, 05:20")
    expect(alert).not_to_contain_text("No longer flags")
    alert.click()
    expect(explained(page)).to_contain_text("21 Sept, 05:20")
    page.keyboard.press("m")
    expect(alert).to_contain_text("No longer flags")

    page = visit(f"/?kpi=cpu&time={ROLLOUTS[0] + 60}")
    expect(page.locator(".series-list h2")).to_have_text("Moved most at that time")
    expect(explained(page).locator("h2")).to_have_text("Fleet anomaly")
    assert page.locator("h1 .series").inner_text().removeprefix("pod=") in ROLLED_OUT
    expect(page.locator(".legend")).to_contain_text("Fleet of 30")


def test_drag_marks_each_kind_right_drag_unmarks_and_undo_takes_both_back(visit, shop):
    page = visit(EU_LINK)
    explained(page)
    for tool in range(5):
        page.keyboard.press(str(tool + 1))
        drag(page, 0.1 + 0.15 * tool, 0.2 + 0.15 * tool)
    marked = stored(shop, 5)
    assert [label.kind for label in marked] == ["anomaly", "normal", "reviewed", "maintenance", "changed"]
    assert [label.end - label.start for label in marked] == pytest.approx([0.6 * HOUR] * 5, abs=60)

    drag(page, 0.16, 0.13, button="right")
    # A cut adds and then removes, so a count of labels alone does not say that it is over.
    wait_for(lambda: marked[0] not in shop.labels.labels(), "the cut")
    left, right, *_ = stored(shop, 6)
    assert (left.start, right.end) == (marked[0].start, marked[0].end) and right.start - left.end > 600
    page.keyboard.press("Control+z")
    wait_for(lambda: shop.labels.labels() == marked, "the undo")
    page.get_by_role("button", name="Remove: Changed").click()
    assert stored(shop, 4) == marked[:4]


def test_arrow_keys_move_and_zoom_so_that_a_span_needs_no_mouse(visit, shop):
    page = visit(EU_LINK)
    explained(page)
    for key in ["v", "r", "ArrowLeft", "ArrowLeft", "v", "m", "ArrowUp", "ArrowUp", "v", "n"]:
        page.keyboard.press(key)
    by_kind = {label.kind: label for label in stored(shop, 3)}
    assert by_kind["reviewed"].start - by_kind["maintenance"].start == pytest.approx(3 * HOUR, abs=60)
    assert by_kind["normal"].end - by_kind["normal"].start == pytest.approx(1.5 * HOUR, abs=60)


def test_a_spike_of_one_point_is_drawn_in_five_weeks(visit):
    page = visit("/?kpi=errors")
    explained(page)
    page.get_by_role("button", name="All", exact=True).click()
    # The share of the width at which the upper third of the chart has strongly coloured pixels.
    spike = """() => {
        const [over, canvas] = [".plot-area", ".values canvas"].map((part) => document.querySelector(part));
        const pen = canvas.getContext("2d");
        const row = pen.getImageData(over.offsetLeft, canvas.height / 3, over.clientWidth, 1).data;
        const strong = (x) => row[4 * x + 3] > 150 && Math.abs(row[4 * x] - row[4 * x + 2]) > 90;
        const found = [...Array(over.clientWidth).keys()].filter(strong);
        return found.length > 0 && found.length < 10 && found[0] / over.clientWidth;
    }"""
    expect(page.locator(".legend")).to_contain_text(re.compile("Maintenance.*Holiday"))
    expected = 0.03 + 0.94 * 15 / 35
    wait_for(lambda: page.evaluate(spike) == pytest.approx(expected, abs=0.01), "the spike at its place")


def test_one_key_judges_each_item_of_the_queue_and_undo_brings_it_back(visit, shop, unasked):
    page = visit("/?view=queue&kpi=orders")
    for key, following in (("a", "21 Sept, 05:20"), ("n", "20 Sept, 08:20"), ("u", "21 Sept, 05:20")):
        explained(page)
        page.keyboard.press(key)
        expect(page.locator(".why .card-head")).to_contain_text(following)
    assert [(label.kind, label.start) for label in stored(shop, 1)] == [("anomaly", DROPS[2])]


def test_quick_verdicts_each_land_on_their_own_row_before_anything_has_loaded(visit, shop, unasked):
    page = visit("/?view=queue")
    rows, held = listed(page)[:5], []
    assert len({kpi for kpi, _, _ in rows}) > 1
    page.route("**/api/**", lambda route: held.append(route))
    for key in "nnanm":
        page.keyboard.press(key)
    page.unroute_all()  # which lets those that were held go on
    kinds = ["normal", "normal", "anomaly", "normal", "maintenance"]
    given = [(label.kind, (*label.kpis, dict(label.match), label.start)) for label in stored(shop, 5)]
    assert sorted(given, key=lambda each: rows.index(each[1])) == list(zip(kinds, rows, strict=True))


def test_a_verdict_that_is_not_saved_says_so_and_its_row_comes_back(visit, shop, unasked):
    page = visit("/?view=queue&kpi=orders")
    first, second, *rest = listed(page)
    page.route("**/api/v1/labels", lambda route: route.abort(), times=1)
    page.keyboard.type("nn")
    expect(page.locator(".toast")).to_contain_text(["Not saved", "Marked normal"])
    assert (stored(shop, 1)[0].start, listed(page)) == (second[2], [first, *rest])


def test_rows_say_which_alerts_the_model_would_no_longer_give(visit, shop, unasked, monkeypatch):
    page = visit("/?view=queue&kpi=orders", viewport={"width": 1280, "height": 1400})  # every row on screen
    listed(page)
    deaf = replace(shop.classifier("orders", "{}"), threshold=2.0)
    taught = replace(shop.kpi("orders"), training=TrainingStatus(trained_at=NOW, message="learnt"))
    expect(page.locator(".queue .tag")).to_have_count(0)
    monkeypatch.setattr(shop, "classifier", lambda *_: deaf)
    monkeypatch.setattr(shop, "kpi", lambda _: taught)
    expect(page.locator(".queue .tag")).to_have_text(["No longer flags"] * len(listed(page)))


def test_each_row_of_the_queue_has_a_chart_and_says_what_happened(visit, unasked):
    page = visit("/?view=queue")
    for kpi, words in (("orders", r"Down to [\d.]+ req/s, expected [\d.]+ req/s"), ("cpu", "6 of 30 series")):
        row = page.locator(".queue .row", has_text=kpi).first
        expect(row).to_contain_text(re.compile(words))
        assert len(row.locator("canvas").evaluate(PAINTED_COLUMNS)) > 30


def test_the_badge_is_of_the_series_on_show_beside_its_links_and_annotations(visit):
    page = visit(EU_LINK)
    head = page.locator(".review-head")
    expect(head.locator(".badge")).to_have_text("Flagged now")
    expect(head.get_by_role("link", name="Runbook")).to_have_attribute("href", RUNBOOK)
    expect(head.get_by_role("link", name="Prometheus")).to_have_attribute("href", re.compile("eu%3A9100"))
    expect(head).to_contain_text(f"Owner: {MARKUP}")
    assert page.locator("a[href^=javascript]").count() == 0
    page.locator(".series-list .row", has_text="us:9100").click()
    expect(head.locator(".badge")).to_have_text("Normal now")
    expect(head).to_contain_text("1 other series flagged")


def test_long_labels_of_the_y_axis_fit_a_phone(visit):
    page = visit("/?kpi=errors", **PHONE)
    explained(page)
    expect(page.get_by_role("link", name="Prometheus")).to_be_visible()  # it comes with the points
    assert 0 < min(page.locator(".values canvas").evaluate(PAINTED_COLUMNS)) < 10
    lefts = {page.locator(part).bounding_box()["x"] for part in (".plot-area", ".navigator")}
    assert len(lefts) == 1


def test_a_notifications_link_opens_its_incident_and_one_key_judges_it(visit, shop, monkeypatch):
    deploy = Event(DROPS[1] - 300, DROPS[1] - 300, MARKUP, ("deploy",))
    monkeypatch.setattr(shop.labels, "events", lambda *_: [deploy])
    labels = ["incident_group=instance=eu:9100", "severity=warning"]
    page = visit("/?" + urlencode({"view": "incidents", "time": DROPS[1], "group": labels}, doseq=True))
    expect(page.locator(".review-head")).to_contain_text("21 Sept, 05:20")
    lanes = page.locator(".members .row")
    expect(lanes).to_contain_text(
        [re.compile(r"orders.*req/s, usually"), re.compile(r"\+2 min.*latency.* ms")]
    )
    boxes = [lane.locator("canvas").bounding_box() for lane in lanes.all()]
    assert len({(box["x"], box["width"]) for box in boxes}) == 1
    expect(page.locator(".coincident")).to_contain_text("Coincidence")
    expect(page.locator(".coincident .row")).to_contain_text(MARKUP)
    assert shop.labels.labels() == []

    page.keyboard.press("n")
    assert {(*label.kpis, label.kind) for label in stored(shop, 2)} == {
        ("orders", "normal"),
        ("latency", "normal"),
    }
    expect(page.get_by_role("button", name="False alarm")).to_have_attribute("aria-pressed", "true")
    page.keyboard.type("nu")
    stored(shop, 0)

    page.keyboard.type("an")
    expect(page.locator(".toast")).to_contain_text("This replaces anomaly")
    assert [label.kind for label in shop.labels.labels()] == ["normal"] * 2
    page.reload()
    page.get_by_role("button", name="Remove verdict").click()
    stored(shop, 0)


def test_the_page_says_what_budgets_would_give(visit, shop):
    page = visit(EU_LINK)
    page.get_by_role("button", name="What would a budget give?").click()
    rates = shop.alert_rates("orders")
    expect(page.locator(".budget td").first).to_have_text(f"{rates.options[0].budget:g}")
    assert float(page.locator(".budget b").inner_text()) == pytest.approx(rates.per_week, rel=0.05)


def test_the_page_tells_of_scores_on_little_history_and_of_short_lived_series(visit, shop, monkeypatch):
    early = replace(shop.kpi("errors"), provisional=True, progress=0.25, history_seconds=4 * HOUR)
    churning = replace(shop.kpi("cpu"), churning=True, detail="Aggregate pod away.")
    monkeypatch.setattr(shop, "kpis", lambda: [early, churning])
    monkeypatch.setattr(shop, "kpi", lambda _: early)
    page = visit("/")
    expect(page.locator(".kpi", has_text="cpu").locator(".note.warn")).to_have_text("Aggregate pod away.")
    page.locator(".kpi", has_text="Scoring, history 25% read").click()
    expect(page.locator(".model")).to_contain_text("4 h of history")


def test_label_values_and_annotation_text_stay_text(visit, shop):
    shop.labels.add("orders", "normal", NOW - HOUR, NOW - HOUR, text=MARKUP, author="<b>ana</b>")
    page = visit("/?" + urlencode({"kpi": "orders", "series": f"exported_job={MARKUP}"}))
    for part in ("h1", ".series-list", ".labels"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    expect(page.locator(".review-head code")).to_have_text('orders{note="<b>"}')
    assert page.locator("main img, .labels b").count() == 0
    expect(visit("/?" + urlencode({"kpi": "<img src=x>"})).locator(".notice")).to_contain_text("<img src=x>")


def test_a_phone_fits_every_view_and_a_tap_judges(visit, shop, unasked):
    page = visit("/", color_scheme="dark", **PHONE)
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(16, 19, 24)"
    page.get_by_role("button", name="Switch between light and dark").tap()
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(245, 246, 248)"
    for link in (".flagged:has-text('orders') a", "#to-queue"):
        page.locator(link).wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.locator(link).tap()
        explained(page)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    expect(page.locator("#keys-button")).to_be_hidden()
    page.get_by_role("button", name="False alarm").tap()
    assert stored(shop, 1)[0].kind == "normal"
    page.locator("#to-incidents").tap()
    expect(page.locator(".members canvas").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_the_token_is_asked_for_once_and_then_reads_and_writes(visit, tmp_path, start):
    (tmp_path / "token").write_text("s3cret\n")
    web = {"token_file": tmp_path / "token", "protect_reads": True}
    service = start(shop_service(tmp_path, [ORDERS], web=web))
    service.run_once(train=False)
    page = visit(EU_LINK, start(served(service)))
    page.get_by_label("Token", exact=True).fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That token was refused.")).to_be_visible()
    page.get_by_label("Token", exact=True).fill("s3cret")
    page.keyboard.press("Enter")
    explained(page)
    page.keyboard.press("n")
    assert stored(service, 1)[0].kind == "normal"
