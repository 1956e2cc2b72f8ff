import httpx
import pytest

from tests.support.servers import wait_for
from tests.support.web import CPU, ERRORS, LATENCY, ORDERS, chromium, served, shop_service


@pytest.fixture(scope="package")
def scored(tmp_path_factory):
    folder, metrics = tmp_path_factory.mktemp("shop"), [ORDERS, LATENCY, ERRORS, CPU]
    with shop_service(folder, metrics, incidents={"group_by": ["instance"]}) as service:
        service.run_once()
        # The incidents of the past are worked out a group at a time, between cycles.
        wait_for(
            lambda: service.run_once() or sum("eu" in each.group for each in service.incidents.recent()) > 1
        )
        yield service


@pytest.fixture(scope="package")
def url(scored):
    with served(scored) as address:
        yield address


@pytest.fixture
def shop(scored):
    """The scored shop, which is left without labels."""
    yield scored
    for label in scored.labels.labels():
        scored.labels.remove(label.id)


@pytest.fixture
def api(shop, url):
    with httpx.Client(base_url=f"{url}/api/v1", timeout=120, trust_env=False) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser, url, shop):
    """Opens a page. A script's error, a breach of the content policy or a foreign request fails the test."""
    faults, contexts = [], []

    def open_page(path, site=url, **options):
        usual = {"viewport": {"width": 1280, "height": 800}, "timezone_id": "UTC", "locale": "en-GB"}
        contexts.append(browser.new_context(**usual | options))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(site) or faults.append(request.url))
        page.goto(site + path)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
