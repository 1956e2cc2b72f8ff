"""Which incidents along a chain of calls page."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._incidents.dependencies import ORIGIN_WAIT, RECOVERY_WAIT, CallGraph, assign_pages, replay_pages
from sidecar._incidents.model import Incident, Member

CHAIN = [("web", "cart"), ("cart", "db")]
NAMES = {name: {name} for name in ("web", "cart", "db", "mail")}


def incident(group, start=0, end=1000, moved=None, **more):
    member = Member("kpi", "{}", start if moved is None else moved, end, start, True, 1, 0, "")
    return Incident(start, end, True, 1, (member,), id=group, group=group, paged=False, **more)


def pages(calls, *incidents, step=60):
    return replay_pages(incidents, CallGraph(calls), NAMES, [step])


def test_a_chain_pages_for_its_deepest_service_and_an_unrelated_incident_by_itself():
    assert pages(CHAIN, *map(incident, NAMES)) == {"db": 0, "mail": 0}


def test_a_healthy_service_between_two_incidents_keeps_them_apart():
    assert pages(CHAIN, incident("web"), incident("db")) == {"web": 60, "db": 0}


def test_a_caller_waits_longer_for_a_callee_that_has_begun_to_move_than_for_a_quiet_one():
    assert pages(CHAIN, incident("cart"), incident("db", 120, moved=0)) == {"db": 120}
    assert pages(CHAIN, incident("cart"), incident("db", 120)) == {"cart": 60, "db": 120}


@pytest.mark.parametrize(("step", "lag"), [(5, 5), (5, 30), (15, 15), (60, 60)])
@pytest.mark.parametrize("late", [["db"], ["cart"], ["cart", "db"], ["web", "db"]])
def test_a_chain_pages_once_whichever_services_are_scraped_later(step, lag, late):
    incidents = [incident(name, lag * (name in late)) for name in ("web", "cart", "db")]
    assert set(pages(CHAIN, *incidents, step=step)) == {"db"}


def test_a_caller_does_not_wait_for_a_long_step():
    assert pages(CHAIN, incident("cart"), step=300) == {"cart": 0}


def test_a_callee_that_ended_before_it_paged_holds_nothing_back():
    assert pages(CHAIN, incident("web"), incident("cart", end=20)) == {"web": 60}


def test_a_caller_that_outlasts_its_origin_pages_and_one_that_recovers_with_it_does_not():
    found = pages(CHAIN, incident("db"), incident("cart", end=1120), incident("web", end=5000))
    assert found == {"db": 0, "web": 1000 + RECOVERY_WAIT + 1}


@pytest.mark.parametrize("calls", [[*CHAIN, ("db", "web")], [("web", "nobody"), ("nobody", "db")], []])
def test_cycles_and_unknown_names_hold_nothing_back(calls):
    assert pages(calls, incident("web"), incident("cart")) == {"web": 0, "cart": 0}


def test_the_origin_takes_the_highest_severity_and_explains_a_caller_that_has_paged():
    firing = [incident("db"), incident("cart", severity="critical"), replace(incident("web"), paged=True)]
    db, cart, web = assign_pages(firing, CallGraph(CHAIN), NAMES, {}, lambda _: None, 0)
    assert (db.paged, db.severity, db.explained_by) == (True, "critical", "")
    assert [(each.paged, each.explained_by) for each in (cart, web)] == [(False, "db"), (True, "db")]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.lists(st.tuples(*[st.sampled_from([*NAMES, "unknown"])] * 2), max_size=7),
    st.dictionaries(st.sampled_from(list(NAMES)), st.tuples(st.integers(0, 20), st.integers(0, 20))),
)
def test_no_incident_goes_on_for_long_while_nobody_is_paged(calls, spans):
    incidents = {
        name: incident(name, 60 * start, 60 * (start + length)) for name, (start, length) in spans.items()
    }
    paged_at = pages(calls, *incidents.values())
    for each in incidents.values():
        for time in range(each.start + ORIGIN_WAIT, each.end, 60):
            assert any(at <= time <= incidents[name].end + RECOVERY_WAIT for name, at in paged_at.items())
