import time
from urllib.parse import parse_qs, urlsplit

import httpx

from sidecar._config import Config, KpiConfig
from sidecar._sources.series import series_key
from sidecar._web.links import links
from tests.support.servers import Prometheus

KPI = KpiConfig(name="orders", query="orders", labels={"team": "shop"})
START, END = 1_790_000_400, 1_790_004_000


def test_links_use_the_address_that_people_reach_and_hold_no_password():
    servers = {
        "prometheus": {"url": "https://ana:s3cret@prometheus.test/prefix"},
        "grafana": {"url": "http://ana:s3cret@grafana:3000", "external_url": "https://ops.test/grafana"},
    }
    found = links(Config.model_validate(servers), KPI, series_key({"job": "a&b", "odd": "x|y"}), START, END)
    assert "s3cret" not in str(found)
    assert found["prometheus"].startswith("https://prometheus.test/prefix/graph?")
    address, _, query = found["grafana"].partition("?")
    assert address == "https://ops.test/grafana/d/kpi-sidecar-kpi"
    assert parse_qs(query) == {
        "var-kpi": ["orders"],
        "var-series": ["exported_job|=|a&b"],
        "from": [f"{START}000"],
        "to": [f"{END}000"],
    }


def test_prometheus_shows_just_the_linked_series_whatever_its_labels_hold(tmp_path, start):
    values = {"plain": "plain", '"} or $1 \\ é\n': r"\"} or $1 \\ é\n"}
    since = int(time.time()) - 120
    history = [(f'orders{{region="{written}"}}', since, 60, [1, 1]) for written in values.values()]
    prometheus = start(Prometheus(tmp_path, history))
    config = Config.model_validate({"prometheus": {"url": prometheus.url}})
    kpi = KpiConfig(name="orders", query="orders # all regions")
    for value in values:
        labels = {"__name__": "orders", "region": value}
        found = links(config, kpi, series_key(labels), START, END)
        assert found["grafana"] is None
        assert httpx.get(found["prometheus"], trust_env=False, follow_redirects=True).status_code == 200
        (query,) = parse_qs(urlsplit(found["prometheus"]).query)["g0.expr"]
        assert [each["metric"] for each in prometheus.query(query)] == [labels]
