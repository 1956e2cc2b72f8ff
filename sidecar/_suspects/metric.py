"""The ranking's input: the series of one metric, and what the metric's name says about it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sidecar._domain.role import inferred_role
from sidecar._domain.settings import Direction, Role
from sidecar._kernels.compiled import F64

_ERRORS = re.compile(r"errs?|errors?|fail(ed|ures?)?|faults?|timeouts?|5xx|restarts")
_LATENCY = re.compile(r"lat|latency|duration|delay|rtt|p\d\d+")
_SUCCESS = re.compile(r"availability|success(ful|es)?|uptime|apdex")
_TRAFFIC = re.compile(r"reqs?|requests?|calls|hits|[rqt]ps|throughput|traffic|workload")


@dataclass(frozen=True)
class Meaning:
    """What a departure of a metric says about the health of its service."""

    role: Role = "service"
    harmful: Direction = "both"
    is_traffic: bool = False  # traffic follows the callers, so its departure says little about the callee
    counts_errors: bool = False  # such a series often does not exist until the first error


@dataclass(frozen=True, eq=False)
class Metric:
    """`values[s, i]` is the value of series `s` at `times[i]`, or NaN if the series had none then.

    Leave out the times at which the query failed: here, NaN means that a series really was absent.
    """

    name: str
    meaning: Meaning
    times: F64  # ascending Unix seconds
    values: F64
    groups: Sequence[str]  # the group of each series
    keys: Sequence[str]  # what identifies each series to the caller
    titles: Sequence[str]  # what a sentence calls each series
    unit: str = ""


def meaning_of(name: str, role: Role | None = None, direction: Direction = "both") -> Meaning:
    """Reads a name such as `checkout_errors` or `CpuUsage`. A configured role or direction wins."""
    words = [word.lower() for word in re.findall(r"\d?[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])", name)]
    role = role or inferred_role(["_".join(words) or "unnamed"])
    if role == "resource":
        return Meaning(role, direction)
    errors, latency, success, traffic = (
        any(map(pattern.fullmatch, words)) for pattern in (_ERRORS, _LATENCY, _SUCCESS, _TRAFFIC)
    )
    if not (errors or latency or success):
        return Meaning(role, direction, is_traffic=traffic)
    if direction == "both":
        direction = "up" if errors or latency else "down"
    return Meaning(role, direction, counts_errors=errors and not latency)
