"""An evaluation as one HTML page, for a reader who has never used the sidecar."""

from collections.abc import Iterable, Sequence

import numpy as np

from sidecar import __version__
from sidecar._backtest import charts, html
from sidecar._backtest.evaluation import summary
from sidecar._backtest.evaluation.comparison import Comparison, Contender, Limits, end_of, is_about
from sidecar._backtest.evaluation.paging import Page
from sidecar._backtest.figures import moment
from sidecar._backtest.incident_list import ListedIncident, series_values
from sidecar._config import KpiConfig
from sidecar._domain.settings import HOUR, Period
from sidecar._domain.track import Track
from sidecar._formatting.text import counted
from sidecar._incidents.evidence import SeriesId
from sidecar._sources.series import series_labels

_MOST_CHARTS = 30
_MOST_ROWS = 500
_MOST_SOURCES = 8
_LEAST_AROUND = 2 * HOUR  # on each side of an event, in its chart
_METHOD = (
    "A page is a notification of a new alert, grouped as Alertmanager groups them by default. Reminders, "
    "all-clears, silences and alerts of severity info are not counted. Rules' alerts are grouped by name.",
    "A fault is caught if an alert about its service paged, and began during the fault or up to five "
    "minutes after it. An alert that began up to an hour early counts if it was still firing. Time to detect "
    "runs from the listed start to that page.",
    "The sidecar scored each point from earlier points alone, and learnt from no label in this period.",
)


def render(comparison: Comparison) -> str:
    incidents = summary.by_interest(comparison)[:_MOST_ROWS]
    names = {each.key: each.title for each in comparison.contenders}
    legend = html.legend(({"incident": "listed fault"} if incidents else {}) | names)
    sources = (
        html.section(f"{each.title}: what paged most", _sources(each)) for each in comparison.contenders
    )
    files = (f"{each.title}: {each.source}" for each in comparison.contenders)
    return html.document(
        "Alerting evaluation",
        html.paragraph(summary.period(comparison), "quiet"),
        html.paragraph(" ".join(summary.findings(comparison)), "lead"),
        _limits(comparison),
        *(html.paragraph(text, "false") for text in summary.failures(comparison)),
        html.table(summary.totals(comparison), "totals"),
        f'<div class="pair">{_bar_charts(comparison)}</div>',
        html.section("When the pages came", legend, _overview(comparison)),
        html.section(
            "Time to the first page of each fault",
            html.table(summary.incident_table(comparison, incidents), "words", _MOST_CHARTS),
            html.paragraph("Missed faults come first.", "quiet"),
        ),
        f'<div class="pair">{"".join(sources)}</div>',
        html.section("The faults, close up", _incident_charts(comparison, incidents[:_MOST_CHARTS]), legend),
        html.section(
            f"The sidecar's longest pages{' about no listed fault' * bool(incidents)}",
            _page_charts(comparison),
        ),
        html.section(
            "How this was measured",
            html.bullets([*summary.notes(comparison), *_METHOD, *files, f"kpi-sidecar {__version__}"]),
        ),
    )


def _limits(comparison: Comparison) -> str:
    if missed := comparison.missed_limits():
        return html.paragraph(" ".join(missed), "false")
    return html.paragraph("The configuration meets its limits.", "true") * (comparison.limits != Limits())


def _bar_charts(comparison: Comparison) -> str:
    contenders = comparison.contenders
    if len(contenders) == 1:
        return ""
    most = max(each.pages_per_week for each in contenders) or 1
    pages = (
        (f"{each.pages_per_week:,.1f}", each.title, each.pages_per_week / most, each.key)
        for each in contenders
    )
    caught = (
        (f"{each.recall:.0%}", each.title, each.recall, each.key)
        for each in contenders
        if each.recall is not None
    )
    return html.section("Pages a week", html.bars(pages)) + html.section("Faults caught", html.bars(caught))


def _sources(contender: Contender) -> str:
    counts = summary.sources(contender)[:_MOST_SOURCES]
    return html.bars((f"{count:,}", name, count / counts[0][1], contender.key) for name, count in counts)


def _lanes(
    comparison: Comparison, window: Period, incident: ListedIncident | None = None
) -> dict[str, list[int]]:
    """The times of each contender's pages. Given an incident, only those about its service."""

    def fits(page: Page) -> bool:
        return incident is None or any(incident.concerns(alert.values) for alert in page.alerts)

    return {
        each.key: [page.time for page in each.between(*window) if fits(page)]
        for each in comparison.contenders
    }


def _overview(comparison: Comparison) -> str:
    spans = [(each.start, end_of(each)) for each in comparison.incidents]
    return charts.page_timeline(
        comparison.period, spans, _lanes(comparison, comparison.period), comparison.zone
    )


def _incident_charts(comparison: Comparison, incidents: Sequence[ListedIncident]) -> str:
    config, figures = comparison.config, []
    values = {name: series_values(kpi, track.key) for name, (kpi, track) in config.replay.series.items()}
    for number, incident in enumerate(incidents):
        span = incident.start, end_of(incident)
        alerts = [alert for page in config.caught.get(incident, ()) for alert in page.alerts]
        paged = [name for alert in alerts if is_about(alert, incident) for name in alert.series]
        own = [name for name in paged or values if incident.concerns(values[name])]
        caught = [each.title.lower() for each in comparison.contenders if incident in each.caught]
        title = f"{incident.service or 'Any service'}, {moment(incident.start, comparison.zone)}"
        catchers = " and ".join(filter(None, [", ".join(caught[:-1]), *caught[-1:]]))
        outcome = f"Caught by {catchers}." if caught else "Nothing caught it."
        figures.append(
            _figure(comparison, f"s{number}", title, f"{outcome} {incident.text}", span, own, incident)
        )
    return f'<div class="three">{"".join(figures)}</div>' if figures else ""


def _page_charts(comparison: Comparison) -> str:
    def span(page: Page) -> Period:
        return min(alert.start for alert in page.alerts), max(alert.end for alert in page.alerts)

    pages = sorted(comparison.config.other_pages, key=lambda page: span(page)[0] - span(page)[1])
    figures = []
    for number, page in enumerate(sorted(pages[: _MOST_CHARTS // 2], key=lambda page: page.time)):
        series = [name for alert in page.alerts for name in alert.series]
        title = f"{page.group}, {moment(page.time, comparison.zone)}"
        figures.append(
            _figure(
                comparison,
                f"p{number}",
                title,
                f"{counted(len(series), 'series')} took part.",
                span(page),
                series,
            )
        )
    return f'<div class="three">{"".join(figures)}</div>' if figures else ""


def _figure(
    comparison: Comparison,
    anchor: str,
    title: str,
    remark: str,
    span: Period,
    candidates: Iterable[SeriesId],
    incident: ListedIncident | None = None,
) -> str:
    """A chart of the candidate series that moved most during `span`, with each contender's pages under it."""
    around = max(_LEAST_AROUND, span[1] - span[0])
    window = span[0] - around, min(comparison.period[1], span[1] + around)
    series = (comparison.config.replay.series[name] for name in candidates)
    visible = [
        (kpi, part) for kpi, track in series if np.isfinite((part := track.between(*window)).values).any()
    ]
    kpi, track = max(visible, key=lambda each: _movement(each[1], span), default=(None, None))
    shown = _series_name(kpi, track) if kpi and track else "No KPI has a series of this service at that time."
    chart = charts.page_timeline(
        window,
        [span] * bool(incident),
        _lanes(comparison, window, incident),
        comparison.zone,
        track,
        kpi.unit if kpi else "",
    )
    return (
        f'<figure id="{anchor}"><h3>{html.text(title)}</h3><figcaption>{html.text(remark)}</figcaption>'
        f"{chart}<figcaption>{html.text(shown)}</figcaption></figure>"
    )


def _movement(track: Track, span: Period) -> float:
    """How far the series went during `span`, against its spread before."""
    parts = track.between(track.start, span[0] - 1).values, track.between(*span).values
    before, during = (each[np.isfinite(each)].astype(np.float64) for each in parts)
    if not len(before) or not len(during):
        return 0.0
    level = np.median(before)
    return float(np.abs(during - level).max() / (np.abs(before - level).mean() + 0.01 * abs(level) + 1e-12))


def _series_name(kpi: KpiConfig, track: Track) -> str:
    pairs = [f"{name}={value}" for name, value in series_labels(track.key).items() if name != "__name__"]
    return f"{kpi.name}: {', '.join(pairs)}" if pairs else kpi.name
