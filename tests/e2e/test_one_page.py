"""Real Prometheus and Alertmanager with the example route, through the disturbances of an outage."""

from pathlib import Path

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from tests.support.running import NOW, Clock, traffic
from tests.support.servers import FAULTS, Reply, ScriptedServer, wait_for

RELEASED = Path(__file__).parents[1] / "released/rules"
OUTAGES = [(NOW + 60, NOW + 1500), (NOW + 1980, NOW + HOUR)]


def stored(job, drops=()):
    times = np.arange(NOW - 2 * DAY, NOW + 2 * HOUR, 60)
    return f'orders{{job="{job}"}}', int(times[0]), 60, traffic(job, 0, drops=drops)(times)


class Deployment:
    """A sidecar that keeps its address across restarts, and reads Prometheus through a faulty proxy."""

    def __init__(self, start, stack, write_config, history, **shipped):
        self.clock, self.service, self._start, self._write = Clock(), None, start, write_config
        self.exporter = start(ScriptedServer(self._scrape))
        self.servers = stack(history, [self.exporter.url.removeprefix("http://")], **shipped)
        self.proxy = start(ScriptedServer(upstream=self.servers.prometheus.url))

    def configure(self, incidents=(), **keys):
        kpi = {"name": "orders", "query": "orders", "delay": 0} | keys
        top = {"prometheus": {"url": self.proxy.url}, "incidents": {"group_by": "job", **dict(incidents)}}
        self.path = self._write(top | {"kpis": [kpi]})

    def restart(self):
        service, self.service = self.service, None
        if service:
            service.stop()
            self.evaluated()
        self.service = self._start(Service(self.path, clock=self.clock))

    def run_until(self, time):
        for moment in range(int(self.clock.time), time + 1, 60):
            self.clock.time = moment
            self.service.run_once(train=False)
        self.evaluated()

    def evaluated(self):
        """Waits until the rules have seen a scrape that is newer than this call."""
        scrapes = len(self.exporter.requests)
        wait_for(lambda: len(self.exporter.requests) >= scrapes + 3, "three scrapes")

    def sent(self, status):
        return [each for each in self.servers.webhook.alerts if each["status"] == status]

    def _scrape(self, _):
        service = self.service
        return Reply(body=service.metrics()) if service else Reply(503)


@pytest.mark.parametrize(
    "shipped",
    [{}, {"rules": RELEASED / "alerts.yml", "route": RELEASED / "alertmanager.yml"}],
    ids=["today's", "released"],
)
def test_a_disturbed_outage_is_one_page_and_one_resolution(start, stack, write_config, shipped):
    sidecar = Deployment(start, stack, write_config, [stored("db", OUTAGES), stored("web")], **shipped)
    sidecar.configure(labels={"team": "payments"})
    sidecar.restart()
    sidecar.run_until(NOW + 180)
    wait_for(lambda: sidecar.sent("firing"), "the page")

    sidecar.configure(query="sum by (job) (orders)", labels={"team": "payments"})
    sidecar.service.reload()
    sidecar.evaluated()
    sidecar.run_until(NOW + 300)
    sidecar.restart()
    sidecar.proxy.fault = FAULTS["503"]
    sidecar.run_until(NOW + 900)
    sidecar.proxy.fault = None
    sidecar.run_until(NOW + 1200)
    assert [each["status"] for each in sidecar.servers.webhook.alerts] == ["firing"]

    sidecar.run_until(OUTAGES[1][0] - 60)
    wait_for(lambda: sidecar.sent("resolved"), "the resolution")
    sidecar.run_until(OUTAGES[1][0] + 60)
    wait_for(lambda: len(sidecar.sent("firing")) == 2, "the second page")
    assert len(sidecar.sent("resolved")) == 1
    assert {request.path for request in sidecar.servers.webhook.requests} == {"/payments"}


def test_a_second_incident_is_sent_within_the_group_interval(start, stack, write_config):
    outages = [(NOW + 60, NOW + 180), (NOW + 600, NOW + HOUR)]
    sidecar = Deployment(start, stack, write_config, [stored("db", outages)], group_interval="5m")
    sidecar.configure()
    sidecar.restart()
    sidecar.run_until(NOW + 120)
    sidecar.run_until(NOW + 660)
    wait_for(lambda: len(sidecar.sent("firing")) == 2, "both pages")
    assert [each["labels"]["incident_start"] for each in sidecar.sent("firing")] == [
        str(each[0]) for each in outages
    ]


def test_a_chain_is_one_page_that_leads_with_its_origin(start, stack, write_config):
    history = [stored(job, OUTAGES) for job in ("web", "cart", "db")]
    sidecar = Deployment(start, stack, write_config, history)
    sidecar.configure({"dependencies": {"calls": {"web": ["cart"], "cart": ["db"]}}})
    sidecar.restart()
    sidecar.run_until(NOW + 300)
    (page,) = wait_for(lambda: sidecar.sent("firing"), "the page")
    first, second, _ = page["annotations"]["description"].splitlines()
    assert first.startswith("Look here first: job=db") and second.endswith("job=cart; job=web.")
    assert [each["labels"]["alertname"] for each in sidecar.servers.prometheus.alerts()].count(
        "KpiIncident"
    ) == 1


def test_shadow_raises_no_alert_under_the_released_rules(start, stack, write_config):
    sidecar = Deployment(start, stack, write_config, [stored("db", OUTAGES)], rules=RELEASED / "alerts.yml")
    sidecar.configure(shadow=True)
    sidecar.restart()
    sidecar.run_until(NOW + 300)
    assert sidecar.servers.prometheus.query("kpi_shadow_flag == 1")
    assert [each for each in sidecar.servers.prometheus.alerts() if each["state"] == "firing"] == []
