"""Puts together what `init` writes, from Prometheus's metrics or from a team's files."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sidecar._config.model import MAX_KEPT_LABELS
from sidecar._discovery import discover, labels_to_keep, presets
from sidecar._discovery.dependencies import dependencies_query
from sidecar._discovery.offer import Offer, Plan, Section, named_apart
from sidecar._discovery.server import Server
from sidecar._domain.errors import SidecarError
from sidecar._importing import Inputs, imported

# The step that `init` writes for `targets_up`, so that an outage pages sooner. The preset cannot set this
# step itself, because a new step would restart the history of everyone who already uses the preset.
_OUTAGE_STEP = 15


def plan_from_metrics(server: Server, step: int, keep_labels: Sequence[str]) -> Plan:
    kept = _kept(keep_labels, labels_to_keep(server))
    offers = _quick_outages(discover(server, kept), step)
    plan = Plan(named_apart([Section("", offers)]), kept, dependencies_query(server))
    if not plan.used:
        raise SidecarError(
            "Prometheus answers, but has no current metrics to make a KPI of. "
            "If it has just started, wait for a scrape. If it has tenants, name one with --header."
        )
    return plan


def plan_from_files(
    inputs: Inputs, server: Server | None, step: int, keep_labels: Sequence[str], grafana_url: str
) -> Plan:
    """The presets that fit are added as comments, since the imported KPIs probably cover their metrics."""
    kept = _kept(keep_labels, labels_to_keep(server, _words(inputs)) if server else ())
    sections = list(imported(inputs, server, step, kept, grafana_url))
    if not server:
        return Plan(named_apart(sections), kept)
    offers = _quick_outages(presets(server, kept), step)
    if Plan(sections).used:
        remark = "it fits, but your imported KPIs may cover the same"
        offers = [replace(offer, used=False, remark=remark) if offer.used else offer for offer in offers]
    return Plan(named_apart([*sections, Section("the presets", offers)]), kept, dependencies_query(server))


def _quick_outages(offers: list[Offer], step: int) -> list[Offer]:
    quick = {"step": f"{_OUTAGE_STEP}s"} if step > _OUTAGE_STEP else {}
    return [replace(each, entry=each.entry | quick) if each.name == "targets_up" else each for each in offers]


def _kept(given: Sequence[str], found: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*given, *found]))[:MAX_KEPT_LABELS]


def _words(inputs: Inputs) -> list[str]:
    """The words in the queries, among which are the names of their metrics."""
    return [word for query in inputs.queries() for word in re.findall(r"[\w:.]+", query)]
