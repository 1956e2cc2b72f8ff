"""What verdicts on a group's incidents teach it: one number, the evidence that it needs."""

import math
from collections.abc import Callable, Iterable, Sequence

from sidecar._incidents.model import Incident, Member
from sidecar._track import Span

_ROOM = 1.25  # two of a kind differ by about this much
LOWEST, _HIGHEST = 0.5, 2.0
_PRIOR = 0.5  # mistakes that it costs to double or halve the level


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
