"""An event is a change that may explain an incident, such as a deploy. It never teaches or mutes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from sidecar._domain.settings import DAY, HISTORY
from sidecar._labels.grafana import GrafanaClient
from sidecar._labels.label import MAX_TEXT, plain_lines

# Pipelines, exporters and KPIs differ in which of these labels they use for a service's name.
SERVICE_LABELS = ("service", "service_name", "app", "workload", "deployment", "job")
_TAG = re.compile(rf"({'|'.join(SERVICE_LABELS)}|namespace|cluster|instance)\s*[:=]\s*(.+)")


@dataclass(frozen=True, order=True)
class Event:
    """Times are Unix seconds. The field names are stored."""

    start: int
    end: int
    text: str
    tags: tuple[str, ...] = ()  # of a Grafana annotation
    # If this is empty, the event applies to every series.
    match: dict[str, str] = field(default_factory=dict, compare=False)
    source: Literal["api", "metrics", "grafana"] = field(default="api", compare=False)
    id: str = field(default="", compare=False)

    def concerns(self, labels: Mapping[str, str]) -> bool:
        """Whether the event is about the series or the group that has these labels.

        No label may contradict `match`. A service's name counts under any label, so `service=cart` concerns
        `job=cart`, `job=shop/cart` and `pod=cart-0`. Unless both name a service, one common label is enough.
        """
        # An alert has `exported_job` where its series has `job`.
        labels = {**labels, **{name.removeprefix("exported_"): text for name, text in labels.items()}}
        if any(labels.get(name, text) != text for name, text in self.match.items()):
            return False
        services = {text for name, text in self.match.items() if name in SERVICE_LABELS}
        if services & {text.rpartition("/")[2] for text in labels.values()} or services & {*labels.values()}:
            return True
        if services and not labels.keys().isdisjoint((*SERVICE_LABELS, "pod")):
            pod = labels.get("pod", "")
            return any(
                re.fullmatch(rf"{re.escape(each)}(-\w{{6,10}})?-(\w{{5}}|\d+)", pod) for each in services
            )
        return not self.match or not labels.keys().isdisjoint(self.match)


def read_events(grafana: GrafanaClient, tags: tuple[str, ...], now: float) -> list[Event]:
    """The annotations with any of the tags, as far back as points are kept, oldest first.

    A further tag such as `service:cart` says what the event is about.
    """
    found = grafana.find(tags, int(now - HISTORY) * 1000, int(now + DAY) * 1000) if tags else []
    return sorted(
        Event(
            start=each.time // 1000,
            end=each.last // 1000,
            text=plain_lines(each.text or "")[:MAX_TEXT],
            tags=tuple(each.words),
            match=_match_of(each.words),
            source="grafana",
            id=f"grafana-{each.id}",
        )
        for each in found
    )


def _match_of(tags: list[str]) -> dict[str, str]:
    """The `match` that an event's tags give. A name with two values, such as two services, is left out."""
    pairs = {(found[1], found[2]) for tag in tags if (found := _TAG.fullmatch(tag))}
    names = [name for name, _ in pairs]
    return {name: text for name, text in sorted(pairs) if names.count(name) == 1}
