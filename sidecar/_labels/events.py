"""Annotations that are shown beside an incident, such as deploys. They teach nothing."""

from dataclasses import dataclass

from sidecar._labels.grafana import GrafanaClient
from sidecar._labels.label import MAX_TEXT, plain_lines
from sidecar._settings import DAY, HISTORY


@dataclass(frozen=True, order=True)
class Event:
    start: int
    end: int
    text: str
    tags: tuple[str, ...]


def read_events(grafana: GrafanaClient, tags: tuple[str, ...], now: float) -> list[Event]:
    """Those with any of the tags, as far back as points are kept, oldest first."""
    found = grafana.find(tags, int(now - HISTORY) * 1000, int(now + DAY) * 1000) if tags else []
    return sorted(
        Event(
            each.time // 1000, each.last // 1000, plain_lines(each.text or "")[:MAX_TEXT], tuple(each.words)
        )
        for each in found
    )
