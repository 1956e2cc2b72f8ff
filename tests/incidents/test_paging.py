"""Which incidents the service exports, under which labels, and what leads their notifications."""

from datetime import UTC, datetime

import pytest

from sidecar._domain.settings import DAY, HOUR
from sidecar._incidents.group import TOGETHER
from sidecar._labels.events import Event
from sidecar._service.service import Service
from sidecar._sources.base import SourceError
from tests.support.running import NOW, Clock, World, scrape, traffic

CALLS = {"calls": {"web": ["cart"], "cart": ["db"]}}
LONG = NOW + 60, NOW + HOUR


class Services:
    """Each job has a KPI of its own name."""

    def __init__(self, start, write_config):
        self.world, self.clock, self._start, self._write = World(), Clock(), start, write_config

    def open(self, drops=(), dependencies=None, **keys):
        for job, own in dict(drops).items():
            self.world.add(job, traffic(job, NOW - 2 * DAY, drops=own), job=job.partition("_")[0])
        kpis = [
            {"name": job, "query": job, "delay": 0} | keys.get(job, {})
            for job in self.world.series
            if job != "graph"
        ]
        incidents = {"group_by": ["job"]} | ({"dependencies": dependencies} if dependencies else {})
        path = self._write(
            {"prometheus": {"url": "http://127.0.0.1:1"}, "incidents": incidents, "kpis": kpis}
        )
        self.service = self._start(Service(path, source=self.world, clock=self.clock))
        self.service.run_once(train=False)
        return self.service

    def after(self, minutes):
        """The start of each exported incident, by job."""
        for _ in range(minutes):
            self.clock.time += 60
            self.service.run_once(train=False)
        found = scrape(self.service).find("kpi_incident_start_timestamp_seconds")
        return {each.labels["exported_job"]: each.value for each in found}

    def notes(self, job):
        found = scrape(self.service).find("kpi_incident_note_info", incident_group=f"job={job}")
        return [each.labels["kpi_note"] for each in sorted(found, key=lambda each: each.value)]


@pytest.fixture
def services(start, write_config):
    return Services(start, write_config)


def test_undo_a_stop_and_failing_queries_keep_the_incident_and_its_start(services):
    service = services.open({"db": [LONG]})
    assert services.after(3) == {"db": LONG[0]}
    label = service.labels.add("db", "normal", LONG[0], services.clock.time)
    assert services.after(3) == {}
    service.labels.remove(label.id)
    assert services.after(1) == {"db": LONG[0]}

    service.stop()
    services.clock.time += 360
    service = services.open()
    assert services.after(1) == {"db": LONG[0]}

    def fail(*_):
        raise SourceError("server_error", "it fails")

    services.world.before_answer = fail
    assert services.after(12) == {"db": LONG[0]}
    assert [(each.start, each.firing) for each in service.incidents.recent(NOW)] == [(LONG[0], True)]


def test_the_next_incident_has_a_start_of_its_own(services):
    services.open({"db": [(NOW + 60, NOW + 240), (NOW + 720, NOW + HOUR)]})
    assert [services.after(minutes) for minutes in (1, 10, 1)] == [{"db": NOW + 60}, {}, {"db": NOW + 720}]


@pytest.mark.parametrize("kpis", [["db"], ["db_a", "db_b"]])
def test_the_next_incident_takes_nothing_from_the_last_however_soon_it_follows(services, kpis):
    """Its members are what a verdict labels, and where the ranking and the notification begin."""
    again = NOW + 600
    service = services.open(dict.fromkeys(kpis, ((NOW + 60, NOW + 420), (again, NOW + HOUR))))
    assert services.after(11) == {"db": again}
    second, first = service.incidents.recent(NOW)
    assert again - first.end <= TOGETHER and {each.start for each in second.members} == {again}
    assert f"starting at {datetime.fromtimestamp(again, UTC):%H:%M}" in services.notes("db")[0]


def test_a_first_start_during_an_outage_gives_its_true_start(services):
    services.clock.time += 1200
    services.open({"db": [LONG]})
    assert services.after(0) == {"db": LONG[0]}


def test_an_incident_carries_the_labels_of_its_kpi_and_reaches_each_team_once(services):
    drops = {"db_a": [LONG], "db_b": [(NOW + 240, NOW + HOUR)], "db_c": [(NOW + 240, NOW + HOUR)], "web": []}
    service = services.open(
        drops, db_a={"labels": {"team": "payments", "tier": "1"}}, db_b={"labels": {"team": "dba"}}
    )
    for minutes, teams in (2, [("payments", "1")]), (4, [("payments", "1"), ("dba", None)]):
        services.after(minutes)
        flags = scrape(service).find("kpi_incident_flag", exported_job="db")
        assert [(each.labels["team"], each.labels.get("tier"), each.value) for each in flags] == [
            (*each, 1) for each in teams
        ]
    scrape(service).assert_clean()


def test_a_chain_pages_once_and_a_caller_that_outlasts_the_origin_pages_later(services):
    short = NOW + 60, NOW + 600
    drops = {"web": [LONG], "cart": [short], "db": [short], "mail": [LONG]}
    service = services.open(drops, CALLS, web={"labels": {"severity": "critical"}})
    service.events.store.add([deploy := Event(NOW - 120, NOW - 120, "db 2.0", match={"job": "db"})])
    assert set(services.after(2)) == {"db", "mail"}
    suspect, suffering, change = services.notes("db")
    assert suspect.startswith("Look here first: job=db is the likeliest suspect. db fell from")
    assert suffering.endswith("job=cart; job=web.") and change.endswith(deploy.text)
    assert scrape(service).get("kpi_incident_severity", exported_job="db", severity="critical")
    assert len(services.notes("mail")) == 1
    assert set(services.after(20)) == {"web", "mail"}
    assert services.notes("web")[1] == "It pages now because it is still wrong after job=db recovered."


def test_an_origin_that_shows_a_step_after_its_callers_is_still_the_only_page(services):
    """That happens when a fault begins between the scrape of the origin and those of its callers."""
    services.open({"web": [LONG], "cart": [LONG], "db": [(NOW + 120, NOW + HOUR)], "mail": [LONG]}, CALLS)
    assert [set(services.after(1)) for _ in range(3)] == [{"mail"}, {"mail", "db"}, {"mail", "db"}]
    assert services.notes("db")[1].endswith("not paged separately: job=cart; job=web.")


def test_an_origin_explains_a_caller_that_has_paged(services):
    services.open({"cart": [LONG], "db": [(NOW + 300, NOW + HOUR)]}, CALLS)
    assert set(services.after(2)) == {"cart"} and set(services.after(4)) == {"cart", "db"}
    assert services.notes("db")[1] == "This probably explains the earlier page for: job=cart."


def test_an_origin_in_shadow_holds_nothing_back(services):
    services.open({"cart": [LONG], "db": [LONG]}, CALLS, db={"shadow": True})
    assert set(services.after(1)) == {"cart"}


def test_a_query_gives_the_calls_and_its_failure_releases_the_callers(services):
    services.world.add("graph", lambda times: 1.0 + 0 * times, client="cart", server="db")
    service = services.open({"cart": [LONG], "db": [LONG]}, {"query": "graph"})
    assert set(services.after(2)) == {"db"} and service.calls() == {("cart", "db")}

    def fail(query, *_):
        if query == "graph":
            raise SourceError("server_error", "it fails")

    services.world.before_answer = fail
    assert set(services.after(1)) == {"cart", "db"} and "incidents.dependencies" in service.problems()[0]
