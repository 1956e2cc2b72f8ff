"""Guesses a KPI's role from the names of the metrics in its query.

A `service` KPI measures what users feel, such as traffic, errors and latency, so each anomaly matters.
A `resource` KPI measures what the service runs on, such as CPU or disk, which may have harmless habits.
"""

import re
from collections.abc import Iterator, Sequence

from sidecar._domain.settings import Role

# Exporters and runtimes whose metrics all describe a machine, a container or a process.
_PLATFORM = re.compile(
    r"(node|windows|wmi|machine|container|process|system|host|go|jvm|nodejs|dotnet|python_gc|erlang_vm|dcgm"
    r"|kubelet_volume|kube_(\w+_resource|resourcequota|node_status_(allocatable|capacity)|pod_status_phase))"
    r"(_|$)"
)
_FELT_BY_USERS = re.compile(
    r"up|probe|https?|grpc|rpc|requests?|responses?|errors?|failures?|failed|rejected|timeouts?|latency"
    r"|duration|restarts|oom|unavailable|orders?|payments?|checkouts?|logins?|page"
)
_OF_A_RESOURCE = re.compile(
    r"cpu|gpu|mem|memory|heap|rss|swap|gc|disk|fs|filesystem|storage|volume|io|iops|net|network|load\d*"
    r"|threads|goroutines|fds|connections|clients|numbackends|pool|queue|backlog|lag|locks|keys|cache|blks"
    r"|buffers?|bytes|size|temp|temperature|celsius|watts|utili[sz]ation|usage|saturation|syscalls?"
)
_LABEL_LISTS = ("by", "without", "on", "ignoring", "group_left", "group_right")
_OPERATORS = ("and", "or", "unless", "bool", "offset", "atan2", *_LABEL_LISTS)


def inferred_role(tokens: Sequence[str]) -> Role:
    """The first metric decides, since later ones are usually a divisor or a join for labels.

    This reads tokens, not a syntax tree, so that it also works for dialects such as MetricsQL.
    """
    name = next((name for name in _metric_names(tokens) if not name.endswith("_info")), "")
    if name.count(":") == 2:  # a recording rule is named level:metric:operations
        name = name.split(":")[1]
    name = re.sub(r"[.:]", "_", name.lower())
    words = name.split("_")
    if _PLATFORM.match(name) and "oom" not in words:  # a process that is killed for its memory is no habit
        return "resource"
    if any(map(_FELT_BY_USERS.fullmatch, words)):
        return "service"
    return "resource" if any(map(_OF_A_RESOURCE.fullmatch, words)) else "service"


def _metric_names(tokens: Sequence[str]) -> Iterator[str]:
    closing = ""  # the bracket that ends the list of labels, the matchers or the range being skipped
    for at, token in enumerate(tokens):
        before, after = tokens[max(at - 3, 0) : at], "".join(tokens[at + 1 : at + 2]).lower()
        if closing:
            is_named = "__name__" in before or (before[-1] in "{," and after in "},")
            if closing == "}" and token[0] in "\"'`" and is_named:
                yield token[1:-1]
            closing = "" if token == closing else closing
        elif token in ("{", "["):
            closing = "}" if token == "{" else "]"
        elif token.lower() in _OPERATORS:
            closing = ")" if token.lower() in _LABEL_LISTS and after == "(" else ""
        elif re.match(r"[A-Za-z_:]", token) and after not in ("(", "by", "without"):
            yield token
