"""The incident view and its API, on the demo's chain of services and on a log of 2,000 incidents."""

import re
from dataclasses import replace
from urllib.parse import urlencode

import httpx
import pytest
from playwright.sync_api import expect

from sidecar._demo.run import demo_service
from sidecar._demo.shop import METRICS, MINUTE, SERVICES, Metric
from sidecar._domain.settings import HOUR
from sidecar._events.store import new_event
from sidecar._incidents.model import Incident, Member
from sidecar._sources.series import series_key
from tests.support.pages import PHONE
from tests.support.servers import wait_for
from tests.support.web import MARKUP, NOW, Clock, served

FAULT = NOW - 4 * MINUTE
OLD = NOW - 100 * HOUR  # the newest of the old incidents; they come hourly, on ten hosts by turns


def _queue(at, service):
    """Inventory's queue grows for six minutes before the slowdown, but only a fall can flag it."""
    return (20 + 10 * at.during(-10 * MINUTE, HOUR) * (service == 2)) * (1 + 0.01 * at.noise())


def _disk(at, service):
    """Inventory's disk fills from 30% to 98% in the last eight minutes."""
    return 30 + 0.1 * at.noise() + 68 * (service == 2) * ((at.times - NOW) / (8 * MINUTE) + 1).clip(0, 1)


def _mail(at, _):
    """An unrelated and far worse fault, which began half an hour earlier."""
    return (1 + 500 * at.during(-35 * MINUTE, HOUR)) * (1 + 0.01 * at.noise())


def _old_incident(number):
    start, host = OLD - number * HOUR, f"host-{number % 10}"
    kpi = "disk" if number % 4 else "mail_errors"
    member = Member(kpi, series_key({"instance": host}), start, start + 60, start, True, 2, 1, "")
    labels = {"exported_instance": host, "incident_group": f"instance={host}"}
    return Incident(
        start, start + 60, False, 1, (member,), "", f"instance={host}", labels, shadow=number == 1
    )


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    chain = [replace(each, history=8 * HOUR) for each in METRICS if each.series is SERVICES]

    def metric(name, series, shape, **keys):
        return Metric(
            chain[0].kpi.model_copy(update={"name": name, "query": name, **keys}), 8 * HOUR, series, shape
        )

    metrics = [
        *chain,
        metric("queue", SERVICES, _queue, unit="", direction="down", role="resource"),
        metric("disk", SERVICES, _disk, unit="percent", role="resource"),
        metric("mail_errors", [{"service": "mail"}], _mail, unit=""),
    ]
    with demo_service(tmp_path_factory.mktemp("chain"), "127.0.0.1:9877", NOW, metrics, Clock()) as service:
        wait_for(lambda: service.run_once(train=False) or len(service.incidents.recent(NOW)) == 4)
        service.run_once(train=False)
        service.events.store.add(
            [new_event(MARKUP + " | x", {"service": "inventory"}, NOW - 1200, NOW - 1200)]
        )
        for number in range(2000):
            service.incidents._log.put(_old_incident(number))
        with served(service) as url:
            yield url


@pytest.fixture(scope="module")
def get(site):
    with httpx.Client(base_url=f"{site}/api/v1", timeout=120, trust_env=False) as client:
        yield lambda path, **query: client.get(path, params=query).raise_for_status().json()


@pytest.fixture
def view(visit, site):
    def open_view(**query):
        path = f"/?{urlencode({'view': 'incidents', **query})}"
        return visit(path, site, permissions=["clipboard-read", "clipboard-write"])

    return open_view


def incident_of(get, service):
    return get("/incident", id=get("/incidents", match=f"service={service}")["incidents"][0]["id"])


def test_a_callers_incident_points_to_the_origin_and_its_deploy_and_not_to_an_unrelated_fault(get):
    found = incident_of(get, "frontend")
    assert found["suspects"][0]["group"] == "service=inventory"
    assert {each["group"] for each in found["suspects"][1:]} == {"service=cart", "service=frontend"}
    assert ["service=cart", "service=inventory"] in found["calls"]
    assert found["events"][-1]["text"] == "Deployed inventory 2.7.0"
    assert [each["group"] for each in incident_of(get, "mail")["suspects"]] == ["service=mail"]
    assert incident_of(get, "mail")["events"] == []


def test_a_series_that_was_flagged_throughout_is_among_what_else_happened(get):
    (mail,) = (each for each in incident_of(get, "cart")["coincident"] if each["kpi"] == "mail_errors")
    assert mail["start"] < FAULT - 25 * MINUTE


def test_series_have_their_peak_and_present_value_and_those_that_never_flagged_are_there_too(get):
    found = incident_of(get, "inventory")
    disk = found["members"][0]
    assert (disk["kpi"], disk["peak_time"]) == ("disk", NOW) and disk["value"] < 60
    assert (disk["peak"], disk["present"]) == pytest.approx((98, 98), abs=0.5)
    (queue,) = (each for each in found["moved"] if each["kpi"] == "queue")
    assert (queue["start"], queue["flagged"]) == (NOW - 10 * MINUTE, False)


@pytest.mark.parametrize(
    ("query", "total"),
    [
        ({"search": 'instance="host-3"'}, 200),
        ({"search": "HOST-4 mail_err"}, 100),
        ({"kpi": "mail_errors", "end": OLD}, 500),
        ({"start": OLD - 1999 * HOUR, "end": OLD - 1990 * HOUR}, 10),
        ({"match": "instance=host-3"}, 200),
        ({"match": ["exported_instance=host-3", "instance=sidecar:9877", "severity=warning"]}, 200),
        ({"match": "instance=elsewhere"}, 0),
        ({"match": "unknown=label"}, 0),
    ],
)
def test_incidents_are_found_by_group_kpi_and_date(get, query, total):
    assert get("/incidents", **query, limit=1)["total"] == total


def test_paging_reaches_every_incident_once(get):
    pages = [get("/incidents", end=OLD, limit=1000, offset=offset)["incidents"] for offset in (0, 1000, 2000)]
    assert [each["start"] for page in pages for each in page] == [OLD - n * HOUR for n in range(2000)]


def test_the_view_leads_with_the_suspect_and_copies_the_incident_as_markdown(view):
    page = view(group="service=cart", time=NOW)
    expect(page.locator("h1")).to_have_text("service=cart")
    expect(page.locator(".look-first")).to_contain_text(
        re.compile("Look here first.*service=inventory.*2.7.0")
    )
    expect(page.locator(".call-graph .first text")).to_have_text("1. inventory")
    expect(page.locator(".members canvas").first).to_have_attribute(
        "aria-label", re.compile(r"from [\d.]+ ms to")
    )
    expect(page.locator(".coincident")).to_contain_text(MARKUP)
    expect(page.locator(".coincident")).not_to_contain_text("No other series")
    page.get_by_role("button", name="Copy as Markdown").click()
    expect(page.locator(".toast")).to_contain_text("Copied")
    markdown = page.evaluate("navigator.clipboard.readText()")
    assert re.findall("^#+ (.*)", markdown, re.M) == [
        "Incident: service=cart",
        "Suspects",
        "Timeline",
        "Peaks",
        "Events",
    ]
    assert "1. **service=inventory**" in markdown and "Verdict: none yet" in markdown
    assert r"\<img" in markdown and r"\| x |" in markdown


@pytest.mark.parametrize(
    "link", [{"group": "service=nothing"}, {"group": "service=cart", "time": OLD}, {"group": "x"}]
)
def test_a_link_that_fits_no_incident_opens_none(view, link):
    page = view(**link)
    expect(page.get_by_role("heading", name="No incident fits this link")).to_be_visible()
    expect(page.get_by_role("button", name="False alarm")).to_have_count(0)
    writes = []
    page.on("request", lambda request: request.method == "GET" or writes.append(request.url))
    page.keyboard.press("n")
    page.locator(".incident-list .row").first.click()
    expect(page.get_by_role("button", name="False alarm")).to_be_visible()
    assert writes == []


def test_the_list_is_searched_and_paged_and_marks_shadow_incidents(view):
    page = view()
    page.get_by_label("Search incidents").fill("host-1")
    expect(page.locator(".incident-list")).to_contain_text("1\N{EN DASH}50 of 200")
    expect(page.locator(".incident-list .row").first).to_contain_text("Shadow")
    page.get_by_role("button", name="Older").click()
    expect(page.locator(".incident-list")).to_contain_text("51\N{EN DASH}100 of 200")
    for field in ("From date", "To date"):
        page.get_by_label(field).fill("2026-07-01")
    expect(page.locator(".incident-list .row")).to_contain_text(["1 Jul"] * 2)


def test_the_list_says_which_incidents_were_held_back(view):
    rows = view().locator(".incident-list .row")
    expect(rows.filter(has_text="Not paged")).to_have_count(2)
    expect(rows.filter(has_text="service=inventory")).not_to_contain_text("Not paged")


def test_the_overview_lists_held_back_incidents_last_and_says_so(visit, site):
    page = visit("/", site)
    expect(page.locator(".card.incident")).to_have_count(4)
    held = ["Not paged" in text for text in page.locator(".card.incident").all_inner_texts()]
    assert held == [False, False, True, True]
    expect(page.locator(".kpi", has_text="disk")).to_contain_text("Role: resource")


def test_a_reload_stays_on_the_incident_that_was_judged(view):
    page = view()
    expect(page.get_by_role("button", name="False alarm")).to_be_visible()
    group = page.locator("h1").inner_text()
    # The write is refused, so that the other tests keep their incidents.
    page.route("**/verdicts", lambda route: route.abort())
    page.keyboard.press("n")
    expect(page).to_have_url(re.compile(re.escape(urlencode({"group": group}))))
    page.reload()
    expect(page.locator("h1")).to_have_text(group)


def test_any_span_can_be_investigated(view):
    page = view(view="investigate", start=NOW - 36 * MINUTE, end=NOW - 25 * MINUTE)
    expect(page.locator(".first-suspect")).to_have_text("service=mail")
    page.get_by_label("From").fill("2026-09-21T11:00")
    page.get_by_label("To", exact=True).fill("2026-09-21T11:10")
    page.get_by_role("button", name="Investigate").click()
    expect(page.locator(".look-first")).to_contain_text("there is no suspect")


def test_every_series_of_a_wide_incident_is_listed_on_a_phone(tmp_path, start, visit):
    pods = [{"service": "web", "pod": f"web-frontend-{n:03}-{'x' * 60}"} for n in range(130)]
    kpi = METRICS[0].kpi.model_copy(update={"name": "memory", "step": 60})
    wide = Metric(kpi, 4 * HOUR, pods, lambda at, _: 100 + at.noise() + 200 * at.during(-600, HOUR))
    service = start(demo_service(tmp_path, "127.0.0.1:9877", NOW, [wide], Clock()))
    wait_for(lambda: service.run_once(train=False) or service.incidents.recent(NOW))
    page = visit("/?view=incidents", start(served(service)), **PHONE)
    expect(page.locator(".members .row")).to_have_count(len(pods))
    expect(page.locator(".review-head")).to_contain_text(f"{len(pods)} series")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    page.get_by_role("button", name="Find another incident").tap()
    expect(page.get_by_label("Search incidents")).to_be_in_viewport()
