"""Targets that real Prometheus scrapes, and that go away."""

import time

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._service.service import Service
from tests.support.running import noise, scrape
from tests.support.servers import Prometheus, Reply, ScriptedServer, scrape_job, wait_for


def test_a_target_that_dies_flagged_stays_flagged_and_one_that_is_retired_never_flags(
    start, tmp_path, write_config
):
    now = int(time.time())
    times = np.arange(now - HOUR // 2, now + 1)
    counts = {pod: 100 * (times - times[0]) + 3 * noise(times, pod) for pod in ("stays", "retired", "dies")}
    broke_at = [np.inf]

    def expose(_):
        at = time.time()
        extra = {pod: 3 * noise(np.array([int(at)]), pod)[0] for pod in ("stays", "retired", "dies")}
        extra["dies"] += 400 * max(0, at - broke_at[0])
        lines = (
            f'requests_total{{pod="{pod}"}} {100 * (at - times[0]) + extra[pod]}\n' for pod in list(counts)
        )
        return Reply(body="".join(lines))

    target = start(ScriptedServer(expose))
    history = [(f'requests_total{{pod="{pod}"}}', int(times[0]), 1, values) for pod, values in counts.items()]
    job = scrape_job(
        "shop", target.port, metric_relabel_configs=[{"action": "labeldrop", "regex": "job|instance"}]
    )
    prometheus = start(Prometheus(tmp_path, history, [job]))
    kpi = {"name": "requests", "query": "rate(requests_total[12s])", "step": "5s", "delay": "2s"}
    config = {
        "prometheus": {"url": prometheus.url, "scrape_gaps": False},
        # The gap before the first scrape widens the band, and only a fall below it is checked for retirement.
        "kpis": [kpi | {"min_deviation": "40%"}],
    }
    wait_for(lambda: prometheus.query("up offset 15s == 1"), "scrapes to fill the range")
    ahead = [0]
    service = start(Service(write_config(config), clock=lambda: time.time() + ahead[0]))

    def flags():
        service.run_once(train=False)
        return {each.labels["pod"]: each.value for each in scrape(service).find("kpi_anomaly_flag")}

    service.labels.add("requests", "maintenance", now - 20, int(time.time()))  # no scrape had begun
    flags()
    broke_at[0], began = time.time(), time.time()
    del counts["retired"]
    wait_for(lambda: flags()["dies"])
    del counts["dies"]
    wait_for(lambda: flags() and len(scrape(service).find("kpi_value")) == 1)
    assert {alert.key for alert in service.alerts(since=began)} == {'{"pod":"dies"}'}
    ahead[0] = 900
    assert flags()["dies"] == 1 and "retired" not in flags()
