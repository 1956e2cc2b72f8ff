"""A KPI that `init` offers, and the configuration that it writes from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from sidecar._sources.prometheus import PrometheusSource
from sidecar._text import printable

_OPTIONS = """\
# To learn from annotations made in Grafana:
# grafana:
#   url: http://localhost:3000
#   token_file: grafana-token

# One page for each workload, host or job, however many of its KPIs depart.
incidents:
  group_by: [[namespace, container], instance, job]

defaults:
  step: {step}  # the time between points; changing it starts a new history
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

    entry: dict[str, str]
    remark: str
    used: bool = True

    @property
    def name(self) -> str:
        return self.entry.get("name") or self.entry["preset"]


def series_count(source: PrometheusSource, query: str) -> int:
    return sum(int(value) for _, value in source.instant(f"count({query})"))


def configuration(connection: Mapping[str, Any], step: str, offers: list[Offer]) -> str:
    """The file's text. `connection` is its `prometheus` section."""
    head = yaml.safe_dump({"prometheus": dict(connection)}, sort_keys=False)
    kpis = "".join(map(_offer_text, offers))
    return f"{head}\n{_OPTIONS.format(step=step)}\nkpis:\n{kpis}\n{_OWN_KPI}"


def entry_lines(entry: Mapping[str, str]) -> list[str]:
    return yaml.safe_dump([dict(entry)], sort_keys=False, width=10_000).splitlines()


def _offer_text(offer: Offer) -> str:
    lines = entry_lines(offer.entry)
    lines[0] += f"  # {printable(offer.remark, 400)}"
    margin = "  " if offer.used else "  # "
    return "".join(f"{margin}{line}\n" for line in lines)
