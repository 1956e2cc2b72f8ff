"""Turns the movements of series into a ranking of their groups.

A group's score adds its strongest symptom (latency, errors) to its strongest resource (CPU, memory). Along
the call graph, a caller hands most of its symptom to the callees that suffer too. A group that began to move
later than the others loses some of its score.

Request rates count half, and their blame travels the other way, to the caller, because traffic comes from
there. `movement` decides whether a series has moved, and how strongly.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sidecar._suspects.metric import Metric
from sidecar._suspects.movement import Movement, movements
from sidecar._suspects.wording import evidence

Calls = Collection[tuple[str, str]]  # (caller, callee)

_HANDED_ON = 0.7  # the share of its symptom that a caller hands to a callee that suffers as much
_LONGEST_CHAIN = 8  # calls along which blame travels; the limit also ends cycles
_NAMED_SHARE = 0.2  # a callee that takes this share of a caller's symptom is said to explain the caller
_TRAFFIC_WEIGHT = 0.5
_MOST_LISTED = 20  # series of one suspect in its JSON
_LATE_DISCOUNT, _HALF_LATE = 0.25, 300  # a group loses up to 25% for being late, and half that at 5 minutes


@dataclass(frozen=True)
class Suspect:
    group: str
    score: float  # comparable only within one ranking
    evidence: str  # in whole sentences
    onset: float
    series: tuple[Movement, ...]  # those that moved, the strongest first
    symptom_of: tuple[str, ...]  # its callees that suffer too
    explains: tuple[str, ...]  # its callers that suffer too

    def json(self) -> dict[str, Any]:
        """As the command line and the API give it."""
        series = [each.json() for each in self.series[:_MOST_LISTED]]
        return {**vars(self), "score": round(self.score, 3), "series": series}


def rank_suspects(
    metrics: Iterable[Metric], start: float, end: float, calls: Calls = (), zone: str = "UTC"
) -> list[Suspect]:
    """The groups that moved between `start` and `end`, likeliest origin first.

    `calls` are pairs of groups; unknown names and cycles do no harm. The evidence gives times in `zone`.
    """
    moved: dict[str, list[Movement]] = defaultdict(list)
    for metric in metrics:
        for movement in movements(metric, start, end):
            moved[movement.group].append(movement)
    for series in moved.values():
        series.sort(key=lambda each: (-_weight(each), each.title))
    symptom, traffic, resource = (_strongest(moved, kind) for kind in ("symptom", "traffic", "resource"))
    pairs = sorted({(caller, callee) for caller, callee in calls if caller != callee})
    shares = _shares(symptom, pairs)
    blame = _blame(symptom, shares)
    # Traffic is the other way round: it comes from the callers, so a caller's change explains the callee's.
    followed = _shares(traffic, [(callee, caller) for caller, callee in pairs])
    scores = {
        group: max(blame[group], traffic[group] * (1 - sum(followed[group].values()))) + resource[group]
        for group in moved
    }
    onsets = {group: _onset(series) for group, series in moved.items()}
    leading = max(scores.values(), default=0) / 2
    earliest = min((onsets[group] for group in moved if scores[group] >= leading), default=start)
    explained: dict[str, list[str]] = defaultdict(list)
    for caller, callee in pairs:
        if shares[caller].get(callee, 0) >= _NAMED_SHARE:
            explained[callee].append(caller)

    suspects = []
    for group, series in moved.items():
        late = max(0, onsets[group] - earliest)
        score = scores[group] * (1 - _LATE_DISCOUNT * late / (late + _HALF_LATE))
        callees = tuple(callee for callee, share in shares[group].items() if share >= _NAMED_SHARE)
        callers = tuple(explained[group])
        text = evidence(series, callees, callers, zone)
        suspects.append(Suspect(group, score, text, onsets[group], tuple(series), callees, callers))
    return sorted(suspects, key=lambda each: (-each.score, each.group))


def _kind(movement: Movement) -> str:
    if movement.meaning.role == "resource":
        return "resource"
    return "traffic" if movement.meaning.is_traffic and not movement.silent else "symptom"


def _weight(movement: Movement) -> float:
    return movement.strength * (_TRAFFIC_WEIGHT if _kind(movement) == "traffic" else 1)


def _strongest(moved: Mapping[str, list[Movement]], kind: str) -> dict[str, float]:
    """Only the strongest series counts, so that a group gains nothing from having many series."""
    return {
        group: max((_weight(each) for each in series if _kind(each) == kind), default=0)
        for group, series in moved.items()
    }


def _onset(series: list[Movement]) -> float:
    """When the first of a group's main series began to move."""
    main = _weight(series[0]) / 2
    return min(each.onset for each in series if _weight(each) >= main)


def _shares(strength: Mapping[str, float], pairs: Calls) -> dict[str, dict[str, float]]:
    """For each (giver, taker), the share of the giver's departure that the taker's own departure explains.

    Strengths are squared, so a taker that moved half as much explains only a quarter.
    """
    shares: dict[str, dict[str, float]] = defaultdict(dict)
    for giver, taker in pairs:
        if strength.get(giver) and strength.get(taker):
            shares[giver][taker] = (strength[taker] / strength[giver]) ** 2
    for takers in shares.values():
        scale = _HANDED_ON * min(1, max(takers.values())) / sum(takers.values())
        takers.update({taker: share * scale for taker, share in takers.items()})
    return shares


def _blame(symptom: Mapping[str, float], shares: dict[str, dict[str, float]]) -> dict[str, float]:
    """Each group's symptom, plus what its callers hand to it, less what it hands on.

    Callers can at most double a group's symptom: a popular callee must still have moved by itself.
    """
    received: dict[str, float] = defaultdict(float)
    for _ in range(_LONGEST_CHAIN):
        earlier, received = received, defaultdict(float)
        for caller, callees in shares.items():
            for callee, share in callees.items():
                received[callee] += share * (symptom[caller] + earlier[caller])
    return {
        group: (own + min(own, received[group])) * (1 - sum(shares[group].values()))
        for group, own in symptom.items()
    }
