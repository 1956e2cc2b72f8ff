"""Annotations in a stand-in Grafana change what is flagged on points from real Prometheus."""

import pytest

from sidecar._service.service import Service
from tests.support.grafana import Grafana
from tests.support.running import Clock, scrape
from tests.support.servers import Prometheus
from tests.support.stories import BURSTS, NOW, START, STEP, SUBTLE


@pytest.mark.parametrize("story", [BURSTS, SUBTLE], ids=lambda story: story.name)
def test_three_marks_change_the_verdict_and_deleting_them_undoes_it(start, tmp_path, write_config, story):
    prometheus = start(Prometheus(tmp_path, [("orders", START, STEP, story.values)]))
    grafana, clock = start(Grafana()), Clock(NOW)
    kpis = [{"name": name, "query": "orders", "delay": 0} for name in ("marked", "unmarked")]
    config = write_config(
        {"prometheus": {"url": prometheus.url}, "grafana": {"url": grafana.url}, "kpis": kpis}
    )
    service = start(Service(config, clock=clock))

    def flagged_during(event):
        """The KPIs whose flag is up at any scrape."""
        clock.time = event[0] - STEP
        service.run_once(train=False)
        found = set()
        for clock.time in range(event[0], event[1] + 3 * STEP, STEP):
            service.run_once(train=False)
            found |= {each.labels["kpi"] for each in scrape(service).find("kpi_anomaly_flag") if each.value}
        return found

    marks = [grafana.annotate([story.kind, "kpi:marked"], *event) for event in story.marked]
    service.run_once()
    assert scrape(service).get("kpi_sidecar_labels", kpi="marked", kind=story.kind) == 3
    assert flagged_during(story.after_marks) == ({"unmarked"} if story.kind == "normal" else {"marked"})
    assert flagged_during(story.outage) == {"marked", "unmarked"}

    for mark in marks:
        grafana.delete(mark)
    service.run_once()
    assert scrape(service).get("kpi_sidecar_labels", kpi="marked", kind=story.kind) == 0
    assert flagged_during(story.after_deletion) == (
        {"marked", "unmarked"} if story.kind == "normal" else set()
    )
