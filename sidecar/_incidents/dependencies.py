"""Decides which of the incidents along a chain of calls pages: the one at the likeliest origin.

Whenever the call graph leaves a doubt, an incident pages by itself.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sidecar._incidents.model import Incident, severity_order

ORIGIN_WAIT = 120  # seconds that a caller waits for a callee which has begun to move and has no incident yet
RECOVERY_WAIT = 180  # seconds that a caller has to recover after the origin did
_LEAST_SCRAPE_WAIT, _LONGEST_AWAITED_STEP = 30, 60  # seconds

Call = tuple[str, str]  # a caller's name and its callee's


class CallGraph:
    """The calls between services, without those that lie on a cycle, where no service is the deepest."""

    def __init__(self, calls: Iterable[Call] = ()) -> None:
        self.calls = frozenset(calls)
        self._callees: defaultdict[str, set[str]] = defaultdict(set)
        if not self.calls:
            return
        number = {name: index for index, name in enumerate({name for call in self.calls for name in call})}
        ends = np.array([(number[caller], number[callee]) for caller, callee in self.calls], np.int32)
        matrix = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(number), len(number)))
        _, cycle_of = connected_components(matrix, connection="strong")
        for caller, callee in self.calls:
            if cycle_of[number[caller]] != cycle_of[number[callee]]:
                self._callees[caller].add(callee)

    def callees(self, names: Iterable[str]) -> set[str]:
        return {callee for name in names for callee in self._callees.get(name, ())}

    def downstream(self, names: Mapping[str, Collection[str]]) -> dict[str, set[str]]:
        """For each group in `names`, the others that it calls, directly or through any of those groups."""
        groups_of = defaultdict(set)
        for group, own in names.items():
            for name in own:
                groups_of[name].add(group)
        direct = {
            group: {other for callee in self.callees(own) for other in groups_of.get(callee, ())} - {group}
            for group, own in names.items()
        }
        reached = {group: _reachable(group, direct) for group in names}
        # A group can have several names, so groups may form a cycle although their names do not.
        return {
            group: {each for each in found if group not in reached[each]} for group, found in reached.items()
        }


def _reachable(start: str, direct: Mapping[str, set[str]]) -> set[str]:
    found, waiting = set[str](), [start]
    while waiting:
        new = direct[waiting.pop()] - found
        found |= new
        waiting += new
    return found


def scrape_waits(
    graph: CallGraph, names: Mapping[str, Collection[str]], steps: Iterable[int]
) -> dict[str, int]:
    """How many seconds each group in `names` that calls another waits for a callee that still looks healthy.

    Services are scraped at different moments, so a fault can show in a caller one step before it shows in
    the origin. That is rare at long steps, and a whole such step would be too long to hold a page.
    """
    short = [step for step in steps if step <= _LONGEST_AWAITED_STEP]
    wait, watched = max(_LEAST_SCRAPE_WAIT, *short) if short else 0, set[str]().union(*names.values())
    return {group: wait for group, own in names.items() if graph.callees(own) & watched}


def assign_pages(
    firing: Sequence[Incident],
    graph: CallGraph,
    names: Mapping[str, Collection[str]],
    waits: Mapping[str, int],
    lookup: Callable[[str], Incident | None],
    time: int,
) -> list[Incident]:
    """The `firing` incidents with `paged`, `explained_by` and `severity` as they should be at `time`.

    `names` has the service names of every group that is moving, with an incident or without one yet.
    `waits` comes from `scrape_waits`. `lookup` finds an incident by its id, also one that has ended.
    An incident that has paged stays so.
    """
    downstream, by_group = graph.downstream(names), {each.group: each for each in firing}
    decided = {}
    for incident in firing:
        callees = downstream.get(incident.group, set())
        origins = [by_group[each] for each in callees if each in by_group]
        origins = [each for each in origins if by_group.keys().isdisjoint(downstream[each.group])]
        earlier = lookup(incident.explained_by)
        wait = ORIGIN_WAIT if callees else waits.get(incident.group, 0)
        if earlier and earlier.paged and not earlier.firing and time <= earlier.end + RECOVERY_WAIT:
            decided[incident.id] = incident
        elif origins:
            origin = min(origins, key=lambda each: (each.id != incident.explained_by, each.start, each.group))
            decided[incident.id] = replace(incident, explained_by=origin.id)
        elif incident.paged or (wait and time < incident.start + wait):
            decided[incident.id] = incident
        else:
            decided[incident.id] = replace(incident, paged=True, explained_by="")
    for incident in list(decided.values()):
        if not incident.paged and (origin_now := decided.get(incident.explained_by)):
            severity = max(origin_now.severity, incident.severity, key=severity_order)
            decided[origin_now.id] = replace(origin_now, severity=severity)
    return list(decided.values())


def replay_pages(
    incidents: Sequence[Incident],
    graph: CallGraph,
    names: Mapping[str, Collection[str]],
    steps: Iterable[int],
) -> dict[str, int]:
    """When each past incident would have paged, by its id. One that another page stood for is left out.

    `names` has the service names of every group, and `steps` the step of every KPI.
    """
    waits = scrape_waits(graph, names, steps)
    state = {each.id: replace(each, firing=False, paged=False, explained_by="") for each in incidents}
    times = {time for each in incidents for time in (each.start, each.end + 1, each.end + RECOVERY_WAIT + 1)}
    times |= {each.start + wait for each in incidents for wait in (ORIGIN_WAIT, waits.get(each.group, 0))}
    coming = sorted(incidents, key=lambda each: -each.start)
    near: list[Incident] = []
    paged_at: dict[str, int] = {}
    for time in sorted(times):
        while coming and coming[-1].start <= time + ORIGIN_WAIT:
            near.append(coming.pop())
        for each in near:
            state[each.id] = replace(state[each.id], firing=each.start <= time <= each.end)
        near = [each for each in near if time <= each.end]
        moving = {
            each.group: names[each.group]
            for each in near
            if min((member.start for member in each.members), default=each.start) <= time
            or each.start <= time
        }
        firing = [state[each.id] for each in near if state[each.id].firing]
        for each in assign_pages(firing, graph, moving, waits, state.get, time):
            state[each.id] = each
            if each.paged:
                paged_at.setdefault(each.id, time)
    return paged_at
