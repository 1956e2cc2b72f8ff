"""The evidence against a suspect, in sentences."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from sidecar._formatting.text import printable
from sidecar._formatting.units import format_value
from sidecar._suspects.movement import Movement

_MOST_NAMED = 3


def evidence(series: Sequence[Movement], callees: Sequence[str], callers: Sequence[str], zone: str) -> str:
    """Names the strongest series, the strongest of the other role, and the neighbours that suffer too."""
    other_role = [each for each in series if each.meaning.role != series[0].meaning.role]
    text = describe(series[0], zone)
    if other_role:
        text += f". Also, {describe(other_role[0], zone)}"
    text += "."
    if callees:
        text += f" This may be a symptom: it calls {_listed(callees)}, which moved too."
    elif callers:
        text += f" That may explain {_listed(callers)}, which call{'s' * (len(callers) == 1)} it."
    return text


def describe(movement: Movement, zone: str) -> str:
    """`latency rose from 20 ms to 310 ms, starting at 10:02:00 UTC`."""
    title = printable(movement.title)
    since = f"{datetime.fromtimestamp(movement.onset, ZoneInfo(zone)):%H:%M:%S %Z}"
    if movement.peak is None or movement.usual is None:
        return f"{title} stopped reporting at {since}"
    usual, peak = (format_value(each, movement.unit) for each in (movement.usual, movement.peak))
    verb = "rose" if movement.peak > movement.usual else "fell"
    return f"{title} {verb} from {usual} to {peak}, starting at {since}"


def moment(time: float, zone: str) -> str:
    return f"{datetime.fromtimestamp(time, ZoneInfo(zone)):%Y-%m-%d %H:%M:%S %Z}"


def _listed(groups: Sequence[str]) -> str:
    names = [printable(group) for group in groups[:_MOST_NAMED]]
    if len(groups) > _MOST_NAMED:
        names.append(f"{len(groups) - _MOST_NAMED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
