"""A KPI that `init` offers, and the configuration file that it writes from the offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import yaml

from sidecar._check.groups import fitting_item, half_fits
from sidecar._formatting.text import printable

# The candidates for `group_by`, narrowest first. The usual ones are written even if no series fits them yet.
_GROUPS = (
    ("namespace", "container"),
    ("exported_job",),
    ("service_name",),
    ("service.name",),
    ("instance",),
    ("job",),
    ("service",),
    ("app",),
    ("namespace",),
    ("kpi",),
)
_USUAL_GROUPS = (("namespace", "container"), ("instance",), ("job",))

_GRAFANA = """\
# To learn from annotations made in Grafana:
# grafana:
#   url: http://localhost:3000
#   token_file: grafana-token
"""
_DEFAULTS = """\
defaults:
  step: {step}  # the time between points; changing it starts a new history
  # shadow: true  # score, show and learn, but page nobody
  # timezone: Europe/Berlin  # the zone that your daily patterns follow; without it, UTC
  # holidays: DE-BY  # a country or region, a calendar file, or dates
"""
_OWN_KPI = """\
  # Your own KPIs need only a name and a query. Try one first with `kpi-sidecar preview QUERY`.
  # - name: checkouts
  #   query: sum by (region) (rate(checkouts_total[2m]))
  #   unit: reqps
"""


@dataclass(frozen=True)
class Offer:
    """A KPI's entry. One that is not `used` is written as a comment."""

    entry: dict[str, Any]
    remark: str
    used: bool = True
    label_sets: frozenset[frozenset[str]] = frozenset()  # the names of its series' labels, if they are known
    optional: dict[str, Any] = field(default_factory=dict)  # keys that are written as comments

    @property
    def name(self) -> str:
        return self.entry.get("name") or self.entry["preset"]


@dataclass(frozen=True)
class Skipped:
    """A panel or a rule that gave no KPI."""

    name: str
    reason: str


@dataclass(frozen=True)
class Section:
    """The offers that came from one place, such as a dashboard."""

    title: str
    offers: list[Offer]
    skipped: list[Skipped] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """What goes into the file."""

    sections: list[Section]
    keep_labels: Sequence[str] = ()
    dependencies_query: str | None = None

    @property
    def used(self) -> list[Offer]:
        return [offer for section in self.sections for offer in section.offers if offer.used]


def named_apart(sections: list[Section]) -> list[Section]:
    """Makes the names unique, ignoring case and including commented KPIs. An enabled KPI keeps its name."""
    offers = [offer for section in sections for offer in section.offers]
    taken: set[str] = set()
    numbers: dict[str, int] = {}  # the last number that was tried after each name
    renamed: dict[int, Offer] = {}
    for offer in sorted(offers, key=lambda offer: not offer.used):
        name = offer.name
        while name.lower() in taken:
            numbers[offer.name] = numbers.get(offer.name, 1) + 1
            name = f"{offer.name}_{numbers[offer.name]}"
        taken.add(name.lower())
        renamed[id(offer)] = (
            replace(offer, entry={**offer.entry, "name": name}) if name != offer.name else offer
        )
    return [replace(each, offers=[renamed[id(offer)] for offer in each.offers]) for each in sections]


def configuration(connection: Mapping[str, Any], step: str, plan: Plan) -> str:
    """The file's text. `connection` is its `prometheus` section."""
    parts = [yaml.safe_dump({"prometheus": dict(connection)}, sort_keys=False), _GRAFANA]
    if plan.keep_labels:
        parts.append(
            f"# Presets keep these labels when they aggregate.\nkeep_labels: {_flow(plan.keep_labels)}\n"
        )
    items = [item[0] if len(item) == 1 else list(item) for item in _group_by(plan)]
    incidents = "# One page for each workload, host or job, however many of its KPIs are anomalous.\n"
    incidents += f"incidents:\n  group_by: {_flow(items)}\n"
    if plan.dependencies_query:
        incidents += "  # Which service calls which, so that a fault that crosses services pages once.\n"
        incidents += f"  dependencies:\n    query: {_flow([plan.dependencies_query])[1:-1]}\n"
    kpis = "\n".join(_section_text(section) for section in plan.sections if section.offers or section.skipped)
    return "\n".join([*parts, incidents, _DEFAULTS.format(step=step), f"kpis:\n{kpis}", _OWN_KPI])


def entry_lines(entry: Mapping[str, Any]) -> list[str]:
    return yaml.safe_dump([dict(entry)], sort_keys=False, width=100_000, allow_unicode=True).splitlines()


def _group_by(plan: Plan) -> list[Sequence[str]]:
    """Items that fit every series in use. Where series have a team, their groups have it too, for routing."""
    series = {
        labels.union(offer.entry.get("labels", ())) for offer in plan.used for labels in offer.label_sets
    }
    with_team = [("team", *item) for item in _GROUPS] if "team" in plan.keep_labels else []
    choices = [*with_team, *_GROUPS]
    needed = {fitting_item(choices, labels) for labels in series}
    usual = {*_USUAL_GROUPS, ("team", "instance"), ("team", "job")}
    return [item for item in choices if item in needed or (item in usual and not half_fits(item, series))]


def _flow(items: Sequence[object]) -> str:
    return yaml.safe_dump(list(items), default_flow_style=True, width=100_000).strip()


def _section_text(section: Section) -> str:
    lines = [f"  # From {printable(section.title, 400)}"] if section.title else []
    for offer in sorted(section.offers, key=lambda offer: not offer.used):
        first, *rest = entry_lines(offer.entry)
        rest += [f"  # {line[2:]}" for line in entry_lines(offer.optional) if offer.optional]
        margin = "  " if offer.used else "  # "
        lines += [margin + line for line in (f"{first}  # {printable(offer.remark, 400)}", *rest)]
    lines += [
        f"  # Skipped {printable(each.name)}: {printable(each.reason, 400)}"
        for each in dict.fromkeys(section.skipped)
    ]
    return "".join(f"{line}\n" for line in lines)
