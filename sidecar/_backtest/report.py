"""A backtest as one HTML page, with no script and nothing to load."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sidecar import __version__
from sidecar._backtest import charts, figures, html
from sidecar._backtest.figures import Summary
from sidecar._backtest.run import Result
from sidecar._domain.detections import REASONS
from sidecar._domain.runs import runs
from sidecar._domain.settings import Settings
from sidecar._formatting.text import counted
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN

MAX_CHARTS = 200

_ALERTS_LISTED = 50
_CLOSE_UPS = 3
_AROUND = 60  # rows on each side of a close-up


def render(summary: Summary) -> str:
    results, settings = summary.results, summary.settings
    ordered = figures.worst_first(results)
    left_out = len(ordered) - MAX_CHARTS
    pair = (
        html.section("Precision and recall", _curve(results, settings) if summary.labelled else ""),
        html.section("Why the alerts fired", _reasons(results)),
        html.section(
            "What other budgets would have given in the training share", html.table(figures.budgets(summary))
        ),
    )
    order = "mistakes" if summary.labelled else "alerts"
    return html.document(
        summary.title or f"Backtest of {counted(len(results), summary.subject)}",
        html.code(summary.query),
        html.paragraph(f"{_period(summary)} kpi-sidecar {__version__}, method {settings.method}.", "quiet"),
        _tiles(summary),
        html.paragraph(" ".join(figures.conclusions(summary))),
        html.bullets(summary.remarks),
        html.section(
            "What would have alerted", html.table(figures.strongest_alerts(summary, _ALERTS_LISTED), "words")
        ),
        f'<div class="pair">{"".join(pair)}</div>',
        html.section(f"Each {summary.subject}, most {order} first", _overview(ordered, summary)),
        _chart_legend(summary),
        *(_series(number, result, summary) for number, result in enumerate(ordered[:MAX_CHARTS])),
        f"<p>The other {left_out:,} are in the table and the CSV files.</p>" * (left_out > 0),
    )


def _period(summary: Summary) -> str:
    zone = summary.settings.timezone
    first = figures.moment(min(result.times[0] for result in summary.results), zone)
    last = figures.moment(max(result.times[-1] for result in summary.results), zone)
    return f"This report covers {first} to {last}. Times are in {zone}."


def _chart_legend(summary: Summary) -> str:
    judged = {"incident": "labelled fault", "true": "true alert", "false": "false alert"}
    names = {**judged, "unjudged": "alert in unlabelled time"} if summary.labelled else {"unjudged": "alert"}
    if summary.settings.holidays:
        names["holiday"] = "holiday"
    if summary.settings.maintenance:
        names["maintenance"] = "maintenance"
    return html.legend(names | {"score": "score, with its threshold dashed"})


def _figures(results: Sequence[Result], summary: Summary) -> dict[str, str]:
    delay = {"Time to detect": figures.time_to_detect(results)} if summary.labelled else {}
    return summary.figures(results) | delay


def _tiles(summary: Summary) -> str:
    pairs = _figures(summary.results, summary).items()
    return f'<dl class="tiles">{"".join(f"<div><dt>{a}</dt><dd>{b}</dd></div>" for a, b in pairs)}</dl>'


def _curve(results: Sequence[Result], settings: Settings) -> str:
    counts = figures.total(results)
    if not counts.incidents or not figures.knows_normal(results):
        return "<p>The curve needs both anomalous and normal labels after the training share.</p>"
    names = {
        "per-alert": "per alert",
        "per-point": "per point",
        "wanted": "your target",
        "actual": "this run",
    }
    return (
        charts.precision_recall(charts.sweep(results), counts, settings.preference)
        + html.legend(names)
        + '<p class="quiet">The lines show what each threshold on the scores would give. The dot shows what '
        "was flagged. It may lie off the lines, because flags also depend on how long a departure lasts.</p>"
    )


def _reasons(results: Sequence[Result]) -> str:
    """How many alerts had each reason, in the words that a notification uses."""
    counts = Counter(
        REASONS[result.why[figures.peak_of(result, start, end)]]
        for result in results
        if result.why is not None
        for start, end in zip(*metrics.alerts(result.flags), strict=True)
    )
    most = max(counts.values(), default=1)
    return html.bars(
        (f"{counted(count, 'alert')}:", reason, count / most, "score")
        for reason, count in counts.most_common()
    )


def _overview(ordered: Sequence[Result], summary: Summary) -> str:
    rows = []
    for result in ordered:
        aucpr = (
            {"AUCPR": f"{result.ranking.aucpr:.2f}" if result.ranking else "-"} if summary.labelled else {}
        )
        rows.append({summary.subject.title(): result.series.title, **_figures([result], summary), **aucpr})
    return html.table([list(rows[0]), *(list(row.values()) for row in rows)], links=MAX_CHARTS)


def _series(number: int, result: Result, summary: Summary) -> str:
    counts, zone = result.counts, summary.settings.timezone
    facts = f"step {result.series.step}s, alerts {counts.alerts:,}"
    if (result.labels != UNKNOWN).any():
        facts += f", false {counts.false_alerts:,}, faults caught {counts.caught:,} of {counts.incidents:,}"
    close_ups = "".join(
        f"<figure><figcaption>{what} at {figures.moment(result.times[row], zone)}</figcaption>"
        + charts.timeline(result, slice(max(0, row - _AROUND), row + _AROUND), 2 * _AROUND, summary)
        + "</figure>"
        for what, row in _worth_a_look(result)
    )
    details = f'<details><summary>Close-ups</summary><div class="three">{close_ups}</div></details>'
    title = html.text(result.series.title)
    return (
        f'<section class="series" id="s{number}"><h3>{title} <small>{facts}</small></h3>'
        f"{charts.timeline(result, slice(None), 900, summary)}{details if close_ups else ''}</section>"
    )


def _worth_a_look(result: Result) -> list[tuple[str, int]]:
    """Where the close-ups are: at the longest event of each kind, mistakes first, then the next longest."""
    incidents, alerts = runs(result.labels == ANOMALY), metrics.alerts(result.flags)
    judged = metrics.judge(result.labels, *alerts)
    kinds = {
        "Missed or late": (incidents, ~metrics.caught(result.flags, *incidents)),
        "False alert": (alerts, judged == NORMAL),
        "Alert": (alerts, judged == UNKNOWN),
        "True alert": (alerts, judged == ANOMALY),
    }
    found = []
    for what, ((starts, ends), chosen) in kinds.items():
        longest = starts[chosen][np.argsort((starts - ends)[chosen], kind="stable")[:_CLOSE_UPS]]
        found += [(rank, what, row) for rank, row in enumerate(longest.tolist())]
    apart: list[tuple[str, int]] = []
    for _, what, row in sorted(found, key=lambda each: each[0]):
        if all(abs(row - other) > _AROUND for _, other in apart):
            apart.append((what, row))
    return apart[:_CLOSE_UPS]
