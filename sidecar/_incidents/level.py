"""Learns, from the verdicts on a group's incidents, how much evidence the group needs for an incident."""

import math
from collections.abc import Callable, Iterable, Sequence

from sidecar._domain.track import Span
from sidecar._incidents.model import Incident, Member

_ROOM = 1.25  # the evidence of two similar incidents differs by about this factor
LOWEST, _HIGHEST = 0.5, 2.5
_PRIOR = 0.5  # doubling or halving the level costs as much as this many mistakes


def learn_level(incidents: Iterable[Incident], spans_of: Callable[[str], Sequence[Span]]) -> float:
    """The level nearest to 1 that raises the incidents marked `anomaly`, and none of those marked `normal`.

    Where verdicts disagree, a miss weighs twice as much as a needless page.
    """
    real, false = [], []
    for incident in incidents:
        kinds = [_kinds(member, spans_of(member.kpi)) for member in incident.members]
        if any("anomaly" in each for each in kinds):
            real.append(incident.evidence / _ROOM)
        elif all(each & {"normal", "reviewed"} for each in kinds):
            false.append(incident.evidence * _ROOM)

    def cost(level: float) -> float:
        mistakes = 2 * sum(each < level for each in real) + sum(each > level for each in false)
        return mistakes + _PRIOR * abs(math.log2(level))

    return min((each for each in (1.0, *real, *false) if LOWEST <= each <= _HIGHEST), key=cost)


def _kinds(member: Member, spans: Sequence[Span]) -> set[str]:
    return {
        span.kind
        for span in spans
        if span.start <= member.end and member.start <= span.end and span.covers(member.key)
    }
