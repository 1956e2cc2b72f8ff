import httpx
import pytest

from tests.support.servers import wait_for
from tests.support.web import CPU, ERRORS, LATENCY, ORDERS, served, shop_service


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
