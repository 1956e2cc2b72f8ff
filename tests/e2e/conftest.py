from dataclasses import dataclass

import pytest
import yaml

from tests.support.servers import Alertmanager, Prometheus, Webhook, scrape_job
from tests.support.shipped import ALERTS, ROOT

ROUTE = ROOT / "rules/examples/alertmanager.yml"


@dataclass
class Stack:
    prometheus: Prometheus
    alertmanager: Alertmanager
    webhook: Webhook

    def pages(self, status: str = "firing") -> list[dict]:
        """The labels of every alert that reached the webhook."""
        return [alert["labels"] for alert in self.webhook.alerts if alert["status"] == status]


@pytest.fixture
def stack(start, tmp_path):
    """Prometheus and Alertmanager with the shipped rules, scrape settings and route, but shorter waits."""

    def build(history, ports, others=(), group_wait="0s", group_interval="1s", rules=ALERTS, route=ROUTE):
        webhook = start(Webhook())
        routing = yaml.safe_load(route.read_text())
        for each in routing["route"], *routing["route"]["routes"]:
            each |= {"group_wait": group_wait, "group_interval": group_interval}
        for receiver in routing["receivers"]:
            receiver["webhook_configs"] = [
                {"url": f"{webhook.url}/{receiver['name']}", "send_resolved": True}
            ]
        alertmanager = start(Alertmanager(tmp_path, routing))
        (job,) = yaml.safe_load((ROOT / "rules/examples/prometheus.yml").read_text())["scrape_configs"]
        job |= scrape_job(job["job_name"], *ports, scrape_interval="1s")
        prometheus = start(Prometheus(tmp_path, history, [job, *others], [rules], alertmanager))
        return Stack(prometheus, alertmanager, webhook)

    return build
