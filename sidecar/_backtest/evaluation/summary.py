"""An evaluation's result as sentences, tables and JSON. The terminal and the report share them."""

from collections import Counter
from collections.abc import Callable

import msgspec

from sidecar._backtest.evaluation.comparison import Comparison, Contender
from sidecar._backtest.figures import moment
from sidecar._backtest.html import Cells
from sidecar._backtest.incident_list import ListedIncident
from sidecar._config.kpi import Bounds
from sidecar._domain.settings import DAY
from sidecar._formatting.text import counted
from sidecar._formatting.units import format_duration

_JSON_VERSION = 1
_NOISIEST_SHOWN = 5


def period(comparison: Comparison) -> str:
    start, end = comparison.period
    first, last = (moment(time, comparison.zone) for time in comparison.period)
    length = (
        f"{(end - start) / DAY:.1f} days".replace(".0 ", " ")
        if end - start >= 2 * DAY
        else _rounded(end - start)
    )
    return f"This is a replay of {length}, from {first} to {last} ({comparison.zone}). Nothing was sent."


def findings(comparison: Comparison) -> list[str]:
    """One sentence for each contender."""
    sentences = []
    for each in comparison.contenders:
        sentence = f"{each.title} would have sent {counted(len(each.pages), 'page')}"
        if comparison.incidents:
            sentence += f" and caught {len(each.caught):,} of {counted(len(comparison.incidents), 'fault')}"
        sentences.append(f"{sentence}.")
    return sentences


def notes(comparison: Comparison) -> list[str]:
    own = [f"{each.title}: {note}" for each in comparison.contenders for note in each.replay.notes]
    return [*filter(None, map(_noisiest, comparison.contenders)), *comparison.notes, *own]


def _noisiest(contender: Contender) -> str:
    """Pages are named after groups, but it is a KPI that the reader can change."""
    pages = Counter(
        name
        for page in contender.other_pages
        for name in sorted({name for alert in page.alerts for name, _ in alert.series})
    )
    bounded = {kpi.name for kpi, _ in contender.replay.series.values() if kpi.bounds != Bounds()}
    shown = [
        f"{name} ({counted(count, 'page')}{', and it has `bounds`' * (name in bounded)})"
        for name, count in pages.most_common(_NOISIEST_SHOWN)
        if count > 1
    ]
    which = "pages about no listed fault" if contender.incidents else "pages"
    return f"{contender.title}: the KPIs in the most {which} are {', '.join(shown)}." if shown else ""


def failures(comparison: Comparison) -> list[str]:
    return [f"{each.title}: {text}" for each in comparison.contenders for text in each.replay.failures]


def totals(comparison: Comparison) -> Cells:
    """A row for each measure, and a column for each contender."""
    several, count = len(comparison.contenders) > 1, len(comparison.incidents)
    measures: dict[str, Callable[[Contender], str]] = {
        "Pages": lambda each: f"{len(each.pages):,}",
        "Pages a week": lambda each: f"{each.pages_per_week:,.1f}",
    }
    if count:
        measures["Pages about no listed fault"] = lambda each: f"{len(each.other_pages):,}"
        measures["Faults caught"] = lambda each: f"{len(each.caught):,} of {count:,}"
        if several:
            measures["Faults that only it caught"] = lambda each: f"{len(comparison.only_caught(each)):,}"
        measures["Time to detect (median)"] = lambda each: _delay(each.time_to_detect, "-")
    elif several:
        measures["Pages that only it sent"] = lambda each: f"{len(comparison.only_paged(each)):,}"
    rows = [[name, *map(measure, comparison.contenders)] for name, measure in measures.items()]
    return [["", *(each.title for each in comparison.contenders)], *rows]


def by_interest(comparison: Comparison) -> list[ListedIncident]:
    """First the incidents that the configuration missed, then those that another contender missed."""
    return sorted(
        comparison.incidents, key=lambda incident: [incident in each.caught for each in comparison.contenders]
    )


def incident_table(comparison: Comparison, incidents: list[ListedIncident]) -> Cells:
    """How long each contender took to page for each incident."""
    described = any(each.text for each in incidents)
    rows = [
        [moment(incident.start, comparison.zone), incident.service or "any"]
        + [_delay(each.delay(incident), "missed") for each in comparison.contenders]
        + [incident.text] * described
        for incident in incidents
    ]
    titles = [each.title for each in comparison.contenders]
    return [["Fault", "Service", *titles, *["Description"] * described], *rows] if rows else []


def sources(contender: Contender) -> list[tuple[str, int]]:
    """The KPIs, groups or rules that paged, with their numbers of pages, the most first."""
    return Counter(page.group for page in contender.pages).most_common()


def _delay(seconds: float | None, otherwise: str) -> str:
    if seconds is None:
        return otherwise
    return f"{_rounded(-seconds)} early" if seconds < 0 else _rounded(seconds)


def _rounded(seconds: float) -> str:
    return format_duration(round(seconds) if seconds < 600 else round(seconds / 60) * 60)


def as_json(comparison: Comparison) -> bytes:
    """Times are Unix seconds."""

    def row(incident: ListedIncident) -> dict[str, object]:
        return {name: getattr(incident, name) for name in ("line", "start", "end", "service", "text")}

    results = {
        each.key: {
            "source": each.source,
            "pages": len(each.pages),
            "pages_per_week": round(each.pages_per_week, 3),
            "other_pages": len(each.other_pages),
            "incidents": len(comparison.incidents),
            "caught": len(each.caught),
            "recall": each.recall,
            "time_to_detect": each.time_to_detect,
            "only_caught": [row(incident) for incident in comparison.only_caught(each)],
            "missed": [row(incident) for incident in comparison.incidents if incident not in each.caught],
            "sent": [{"time": page.time, "group": page.group} for page in each.pages],
            "failures": each.replay.failures,
        }
        for each in comparison.contenders
    }
    content = {
        "version": _JSON_VERSION,
        "start": comparison.period[0],
        "end": comparison.period[1],
        "results": results,
        "missed_limits": comparison.missed_limits(),
        "notes": notes(comparison),
    }
    return msgspec.json.format(msgspec.json.encode(content)) + b"\n"
