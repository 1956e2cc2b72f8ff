"""Adds up one group's evidence over time, and decides when its incident begins and ends."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from sidecar._domain.detections import REASON
from sidecar._domain.track import Span
from sidecar._incidents.evidence import Departure, Point, SeriesId
from sidecar._incidents.model import Incident, Member
from sidecar._incidents.profile import Profile, likeness

HOLD = 0.5  # An open incident continues while it has this share of the evidence that starts one.
NOTABLE = 0.25  # Below this share, the series' profiles are not worth reading.

TOGETHER = 180  # seconds for which a point's weight counts
_FEW, _MANY, _CROWD = 3, 20, 40  # series
_MOVING = 1.0  # the weight of a point that just flags
# The weight of a point that is past the threshold and five to eight band widths from its expected value.
_GROSS = 1.9
_WAIT_A_SERIES, _GROSS_WAIT, _LONGEST_WAIT = 120, 180, 1800  # seconds
_TWIN = 0.95  # two series at least this alike count as one
_MOST_WEIGHED, _MOST_MEMBERS = 48, 100
# An unflagged series with less than this share of the strongest weight is not listed in the incident.
_BYSTANDER = 0.25
_RULES = REASON["bound"], REASON["absent"]

Profiles = Callable[[Sequence[SeriesId], int], list[Profile | None]]


@dataclass
class _Departing:
    """A series from its first departure until it has been quiet for a while."""

    since: int
    latest: Departure
    strongest: Departure  # the strongest departure that still counts
    shown: Point
    raised_at: int | None = None  # None while it is not flagged
    was_flagged: bool = False
    dismissed: bool = False
    is_past: bool = False  # its incident has ended, and it has not departed again
    resumed_at: int | None = None  # when it first departed after its last incident

    @property
    def flagged(self) -> bool:
        return self.raised_at is not None

    @property
    def counts(self) -> bool:
        """Whether the series counts as evidence. Like a flag, weak evidence must last for `min_duration`."""
        lasted = self.latest.point.time - self.since >= self.latest.settings.min_duration
        return self.flagged or (lasted and not self.dismissed)

    def member(self) -> Member:
        member = self.shown.as_member(self.latest.series, self.was_flagged)
        since = self.since if self.resumed_at is None else self.resumed_at
        return replace(member, start=min(since, member.start), end=self.latest.point.time)


class Group:
    """Call `note` with each departure, in order of time for each series, and then call `weigh`.

    The cost depends on how many series depart, not on the size of the group.
    """

    def __init__(self, incident: Incident | None = None) -> None:
        self.incident = incident  # the incident that is firing, if any
        self.evidence = 1.0 if incident else 0.0  # at least 1 while an incident fires
        self._departing: dict[SeriesId, _Departing] = {}

    @property
    def is_quiet(self) -> bool:
        return not self._departing and not self.incident

    @property
    def is_moving(self) -> bool:
        """Whether an incident may begin soon, counting evidence that still waits for `min_duration`."""
        return self.evidence >= NOTABLE or any(
            each.strongest.weight >= _MOVING and not each.dismissed for each in self._departing.values()
        )

    def flag_starts(self) -> dict[SeriesId, int]:
        """When each flag that is up now rose."""
        return {
            series: each.latest.raised_by.time if each.latest.raised_by else each.raised_at
            for series, each in self._departing.items()
            if each.raised_at is not None and each.latest.flagged
        }

    def unseen_flag_starts(self) -> list[int]:
        """When each flag rose that was already up when the group first saw its series."""
        return [
            start for series, start in self.flag_starts().items() if start < self._departing[series].since
        ]

    def note(self, departure: Departure) -> None:
        point, each = departure.point, self._departing.get(departure.series)
        if each is None:
            each = self._departing[departure.series] = _Departing(point.time, departure, departure, point)
        elif departure.weight >= each.strongest.weight or _is_over(each.strongest, point.time):
            each.strongest = departure
        each.latest = departure
        if each.is_past:
            each.is_past, each.resumed_at, each.shown, each.was_flagged = False, point.time, point, False
        if not departure.flagged:
            each.raised_at = None
        elif not each.flagged:
            each.shown, each.was_flagged = departure.raised_by or point, True
            each.raised_at = each.shown.time

    def forget(self, kpi: str) -> None:
        self._departing = {series: each for series, each in self._departing.items() if series[0] != kpi}

    def dismiss(self, kpi: str, spans: Sequence[Span]) -> None:
        """Apply verdicts: a departure that overlaps one of `spans` counts only while it is flagged."""
        for (name, key), each in self._departing.items():
            if name == kpi:
                each.dismissed = any(
                    span.start <= each.latest.point.time and each.since <= span.end and span.covers(key)
                    for span in spans
                )

    def members(self) -> list[Member]:
        """The series that are departing now, except those with a negligible weight."""
        present = [each for each in self._departing.values() if each.flagged or not each.dismissed]
        present = [each for each in present if not each.is_past] or present
        least = _BYSTANDER * max((each.strongest.weight for each in present), default=0)
        return [each.member() for each in present if each.flagged or each.strongest.weight >= least]

    def weigh(
        self,
        time: int,
        size: int,
        profiles: Profiles,
        level: Callable[[], float] = lambda: 1.0,
        clock: Callable[[str], float] | None = None,
    ) -> Incident | None:
        """Weigh the evidence. Returns the incident if one is firing or has just ended.

        `level` gives the evidence that the group needs, as learnt from verdicts. `clock` gives the time up to
        which each KPI is scored, if that is not `time` for all of them.
        """
        self._expire(clock or (lambda _: time))
        counted = [each for each in self._departing.values() if each.counts]
        flagged = [each for each in counted if each.flagged]
        plain, size = _evidence(counted, size, time, profiles)
        evidence = plain / level() if plain >= NOTABLE else plain
        several = len(counted) > 1 and size > 1
        rises = (evidence >= 1 and (several or flagged)) or any(_is_enough(each, size) for each in flagged)
        recovering = size > 1 and any(each.was_flagged and each.strongest.weight for each in counted)
        holds = flagged or recovering or (several and evidence >= HOLD)
        if rises or (holds and self.incident):
            earlier = self.incident or Incident(time, time, True, plain, ())
            self.evidence = max(1.0, evidence)
            self.incident = replace(
                earlier,
                end=max(earlier.end, time),
                evidence=max(earlier.evidence, plain),
                members=joined(earlier.members, self.members()),
            )
            return self.incident
        self.evidence = min(max(evidence, HOLD * bool(flagged)), 0.99)
        ended, self.incident = self.incident, None
        # A verdict on the next incident must not reach back into this one. Weak evidence alone may
        # still grow into the same incident again, so it keeps its start.
        if ended and any(each.flagged for each in ended.members):
            for each in self._departing.values():
                each.is_past = True
        return ended and replace(ended, firing=False)

    def _expire(self, clock: Callable[[str], float]) -> None:
        for series, each in list(self._departing.items()):
            now = clock(series[0])
            if _is_over(each.latest, now):
                del self._departing[series]
                continue
            if now >= each.latest.point.time + each.latest.settings.step:
                each.raised_at = None
            if _is_over(each.strongest, now):
                each.strongest = each.latest


def counts_until(departure: Departure) -> int:
    return departure.point.time + max(TOGETHER, departure.settings.step)


def _is_over(departure: Departure, time: float) -> bool:
    return time >= counts_until(departure)


def _evidence(counted: list[_Departing], size: int, time: int, profiles: Profiles) -> tuple[float, int]:
    """The summed weights as a share of what the group needs, and its size with duplicates counted once."""
    # A large group has more weak departures by chance, so each of them is scaled down.
    share = min(1.0, _CROWD / max(size, 1))
    weighed = sorted(
        ((each.strongest.weight * (1 if each.flagged else share), each.strongest) for each in counted),
        key=lambda pair: (-pair[0], pair[1].series),
    )[:_MOST_WEIGHED]
    plain = sum(weight for weight, _ in weighed) / _needed(size)
    is_slight = plain < NOTABLE and not any(each.flagged for each in counted)
    if is_slight or (len(counted) == 1 and plain < HOLD):
        return plain, size
    found = profiles([departure.series for _, departure in weighed], time)
    weights = [
        weight * (profile.novelty(each.point.value, each.point.expected) if profile else 1)
        for (weight, each), profile in zip(weighed, found, strict=True)
    ]
    order = np.argsort(np.negative(weights), kind="stable")
    alike = likeness([found[number] for number in order])
    size -= int(np.count_nonzero(alike >= _TWIN))
    return float(np.take(weights, order) @ (1 - alike)) / _needed(size), size


def _needed(size: int) -> float:
    return math.log(min(max(size, 2 * _FEW), _MANY))


def _is_enough(flagged: _Departing, size: int) -> bool:
    """Whether one flag is an incident: it breaks `bounds` or `missing`, or has lasted long enough."""
    lasted = flagged.latest.point.time - (flagged.raised_at or 0)
    longest = _GROSS_WAIT if flagged.latest.weight >= _GROSS else _LONGEST_WAIT
    wait = min((size - _FEW) * _WAIT_A_SERIES, longest)
    return flagged.latest.point.reason in _RULES or lasted >= wait


def joined(*parts: Iterable[Member]) -> tuple[Member, ...]:
    """Merge lists of members. Each series appears once, in order of onset, with its first flagged point."""
    members: dict[SeriesId, Member] = {}
    for new in chain(*parts):
        old = members.get((new.kpi, new.key), new)
        shown = min(old, new, key=lambda each: (not each.flagged, each.peak_time))
        members[new.kpi, new.key] = replace(shown, start=min(old.start, new.start), end=max(old.end, new.end))
    kept = sorted(members.values(), key=lambda each: (not each.flagged, each.start))[:_MOST_MEMBERS]
    return tuple(sorted(kept, key=lambda each: (each.start, each.peak_time, each.kpi, each.key)))
