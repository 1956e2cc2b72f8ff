"""Logs what changed in a KPI's cycle. At debug level it logs every cycle."""

import logging
from itertools import compress

from sidecar._formatting.text import printable
from sidecar._formatting.units import format_duration
from sidecar._service.status import KpiStatus
from sidecar._sources.series import series_labels

log = logging.getLogger(__name__)

_MOST_NAMED = 3


def note_cycle(before: KpiStatus, after: KpiStatus) -> None:
    name = after.name
    log.debug("%s: %d series reported, in %.2fs", name, after.reporting, after.cycle_duration or 0)
    if after.reason == "no_data" != before.reason:
        log.warning("%s: the query returns nothing; try it in Prometheus", name)
    elif after.reason is None and before.reason in ("backfilling", "no_data"):
        depth = format_duration(after.history_seconds)
        log.info("%s: scoring %d series on %s of history", name, len(after.series), depth)
    elif after.reason != "no_data" and before.reason == "backfilling":
        log.info("%s: not scoring yet. %s", name, after.detail)

    if after.dropped and not before.dropped:
        log.warning(
            "%s: series beyond max_series (%d) are not scored; aggregate the query, or raise it",
            name,
            after.config.max_series,
        )
    was, now = _flagged(before), _flagged(after)
    for change, keys in ("flagged", now - was), ("no longer flagged", was - now):
        if keys:
            log.info("%s: %s %s", name, _named(keys), change)
    if sum(fleet.flag for fleet in after.fleets) > sum(fleet.flag for fleet in before.fleets):
        log.info("%s: many series changed together", name)


def _flagged(status: KpiStatus) -> set[str]:
    return set(compress(status.series.keys, status.series.flag.tolist()))


def _named(keys: set[str]) -> str:
    selectors = [
        "{" + ",".join(f'{name}="{value}"' for name, value in series_labels(key).items()) + "}"
        for key in sorted(keys)[:_MOST_NAMED]
    ]
    text = printable(", ".join(selectors), 400)
    return text if len(keys) <= _MOST_NAMED else f"{text} and {len(keys) - _MOST_NAMED} more"
