"""The folder that the second release left during an incident."""

import json
import shutil

import pytest

from sidecar._service.service import Service
from sidecar._sources.base import SourceError
from tests.state.released_incidents import ENDED, OUTAGE, STOPPED, SURGE, TARGET, world
from tests.support.running import Clock, scrape


@pytest.fixture
def upgraded(start, tmp_path):
    shutil.unpack_archive(TARGET, tmp_path)
    source, clock = world(), Clock(STOPPED + 60)
    return start(Service(tmp_path / "sidecar.yml", source=source, clock=clock, debounce=0)), source, clock


def raised(service, metric="kpi_anomaly_flag"):
    return {each.labels["exported_job"] for each in scrape(service).find(metric) if each.value}


def test_its_flags_and_incidents_go_on_and_nothing_else_is_raised(upgraded, tmp_path):
    service, source, clock = upgraded
    expected = json.loads((tmp_path / "expected.json").read_text())["incidents"]

    def fail(*_):
        raise SourceError("server_error", "not yet")

    assert raised(service) == {"failing", "vanished"}
    for source.before_answer in fail, lambda *_: None, lambda *_: None:
        service.run_once(train=source.before_answer is not fail)
        assert raised(service) == raised(service, "kpi_incident_flag") == {"failing", "vanished"}
        clock.time += 60
    found = [[each.id, each.group, each.start, each.firing] for each in service.incidents.recent()]
    assert all(each in found for each in expected) and sum(firing for *_, firing in found) == 2
    assert service.problems() == [] and [each.text for each in service.labels.labels()] == ["a dip"]

    clock.time = OUTAGE[1] + 1800
    service.run_once(train=False)
    assert raised(service) == raised(service, "kpi_incident_flag") == {"vanished"}


def test_its_two_faults_are_repaired(upgraded):
    service, _, clock = upgraded
    service.run_once()
    assert service._runner("orders").state.history.series()['{"job":"ended"}'].last == ENDED - 60
    clock.time = SURGE[0] + 300
    service.run_once(train=False)
    assert scrape(service).get("kpi_anomaly_flag", kpi="latency") == 1
