import pytest

from sidecar._config import Config
from sidecar._labels.book import LabelBook
from sidecar._labels.store import LabelStore
from tests.support.grafana import Grafana


@pytest.fixture
def grafana(start):
    return start(Grafana(prefix="/grafana"))


@pytest.fixture
def open_book(tmp_path):
    """Opening the same folder again is a restart; another folder is a replica."""

    def opened(grafana=None, folder="state", kpis=None, clock=lambda: 1_790_100_000, **keys) -> LabelBook:
        config = Config.model_validate(
            {
                "prometheus": {"url": "http://127.0.0.1:9090"},
                "grafana": grafana and {"url": grafana.url, **keys},
                "kpis": kpis
                or [
                    {"name": "orders", "query": "a", "labels": {"team": "pay"}},
                    {"name": "errors", "query": "b"},
                ],
            }
        )
        return LabelBook(LabelStore(tmp_path / folder), config, clock)

    return opened


@pytest.fixture
def book(open_book, grafana):
    return open_book(grafana)
