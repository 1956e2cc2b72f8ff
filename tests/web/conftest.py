import httpx
import pytest

from tests.support.web import CPU, ERRORS, ORDERS, served, shop_service


@pytest.fixture(scope="package")
def scored(tmp_path_factory):
    with shop_service(tmp_path_factory.mktemp("shop"), [ORDERS, ERRORS, CPU]) as service:
        service.run_once()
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
