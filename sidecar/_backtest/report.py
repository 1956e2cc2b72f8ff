"""A backtest as one HTML page, with no script and nothing to load."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from html import escape
from importlib.resources import files

import numpy as np

from sidecar import __version__
from sidecar._backtest import charts, figures
from sidecar._backtest.figures import Cells, Summary
from sidecar._backtest.run import Result
from sidecar._engine.decision.wording import describe_feature
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from sidecar._runs import runs
from sidecar._settings import Settings
from sidecar._text import counted, printable

MAX_CHARTS = 200

_ALERTS_LISTED = 50
_CLOSE_UPS = 3
_AROUND = 60  # rows on each side of a close-up


def render(summary: Summary) -> str:
    results, settings = summary.results, summary.settings
    ordered = figures.worst_first(results)
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    left_out = len(ordered) - MAX_CHARTS
    title = f"Backtest of {counted(len(results), summary.subject)}"
    sections = {
        "Precision and recall": summary.labelled and _curve(results, settings),
        "What raised the alerts": summary.subject == "series" and _features(results, settings),
        "What other budgets would have given in the training share": _table(figures.budgets(summary)),
    }
    pair = "".join(f"<section><h2>{name}</h2>{body}</section>" for name, body in sections.items() if body)
    alerts = _table(figures.strongest_alerts(summary, _ALERTS_LISTED), "words")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title><style>{style}</style></head><body>
<h1>{title}</h1>
<p class="quiet">kpi-sidecar {__version__}, method {settings.method}. Times are in {_text(settings.timezone)}.
All that follows is about the time after any training share.</p>
{_tiles(summary)}
<p>{_text(" ".join(figures.conclusions(summary)))}</p>
<ul class="quiet">{"".join(f"<li>{_text(remark)}</li>" for remark in summary.remarks)}</ul>
<div class="pair">{pair}</div>
{f"<h2>What would have alerted</h2>{alerts}" if alerts else ""}
<h2>Each {summary.subject}, most {"mistakes" if summary.labelled else "alerts"} first</h2>
{_overview(ordered, summary)}
{_chart_legend(summary)}
{"".join(_series(number, result, summary) for number, result in enumerate(ordered[:MAX_CHARTS]))}
{f"<p>The other {left_out:,} are in the table and the CSV files.</p>" * (left_out > 0)}
</body></html>
"""


def _text(text: str) -> str:
    return escape(printable(text, 1000))


def _legend(**names: str) -> str:
    entries = (f'<span><i class="{key.replace("_", "-")}"></i>{text}</span>' for key, text in names.items())
    return f'<p class="legend">{"".join(entries)}</p>'


def _chart_legend(summary: Summary) -> str:
    judged = {"incident": "labelled incident", "true": "true alert", "false": "false alert"}
    names = {**judged, "unjudged": "alert in unlabelled time"} if summary.labelled else {"unjudged": "alert"}
    if summary.settings.holidays:
        names["holiday"] = "holiday"
    if summary.settings.maintenance:
        names["maintenance"] = "maintenance"
    return _legend(**names, score="score, with its threshold dashed")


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
    return (
        charts.precision_recall(charts.sweep(results), counts, settings.preference)
        + _legend(per_alert="per alert", per_point="per point", wanted="your preference", actual="this run")
        + '<p class="quiet">The lines move one threshold over the scores. The dot is what was flagged, '
        "after the hold level and the duration filter, so it may lie off them.</p>"
    )


def _features(results: Sequence[Result], settings: Settings) -> str:
    if settings.method == "muninn":
        return "<p>Muninn's test reads one thing: the distance from this time on earlier days.</p>"
    shares: Counter[str] = Counter()
    for result in results:
        shares.update(result.reasons)
    raised: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for name, share in shares.items():
        raised[describe_feature(name)].append((share, name))
    sums = {topic: total for topic, each in raised.items() if (total := sum(s for s, _ in each)) > 0}
    if not sums:
        return "<p>No score crossed its threshold.</p>"
    rows = []
    for topic in sorted(sums, key=sums.__getitem__, reverse=True)[:8]:
        names = ", ".join(name for share, name in sorted(raised[topic], reverse=True)[:3] if share > 0)
        rows.append(
            f"<li><b>{sums[topic] / sum(sums.values()):.0%}</b> {_text(topic)} <small>{_text(names)}</small>"
            f'<i style="width:{sums[topic] / max(sums.values()):.0%}"></i></li>'
        )
    note = "Shares of the model's own contributions, where scores crossed the threshold."
    return f'<ol class="features">{"".join(rows)}</ol><p class="quiet">{note}</p>'


def _table(rows: Cells, kind: str = "", links: int = 0) -> str:
    """The first `links` rows lead to their charts."""
    if not rows:
        return ""
    cells = [[_text(text) for text in row] for row in rows[1:]]
    for number, row in enumerate(cells[:links]):
        row[0] = f'<a href="#s{number}">{row[0]}</a>'
    head = "".join(f"<th>{text}</th>" for text in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in cells)
    return (
        f'<div class="scroll {kind}"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    )


def _overview(ordered: Sequence[Result], summary: Summary) -> str:
    rows = []
    for result in ordered:
        aucpr = (
            {"AUCPR": f"{result.ranking.aucpr:.2f}" if result.ranking else "-"} if summary.labelled else {}
        )
        rows.append({summary.subject.title(): result.series.title, **_figures([result], summary), **aucpr})
    return _table([list(rows[0]), *(list(row.values()) for row in rows)], links=MAX_CHARTS)


def _series(number: int, result: Result, summary: Summary) -> str:
    counts, zone = result.counts, summary.settings.timezone
    facts = f"step {result.series.step}s, alerts {counts.alerts:,}"
    if (result.labels != UNKNOWN).any():
        facts += (
            f", false {counts.false_alerts:,}, incidents caught {counts.caught:,} of {counts.incidents:,}"
        )
    close_ups = "".join(
        f"<figure><figcaption>{what} at {figures.moment(result.times[row], zone)}</figcaption>"
        + charts.timeline(result, slice(max(0, row - _AROUND), row + _AROUND), 2 * _AROUND, summary)
        + "</figure>"
        for what, row in _worth_a_look(result)
    )
    details = f'<details><summary>Close-ups</summary><div class="three">{close_ups}</div></details>'
    return (
        f'<section class="series" id="s{number}"><h3>{_text(result.series.title)} <small>{facts}</small></h3>'
        f"{charts.timeline(result, slice(None), 900, summary)}{details if close_ups else ''}</section>"
    )


def _worth_a_look(result: Result) -> list[tuple[str, int]]:
    """The first row of the longest of each kind of event, mistakes first; then of the next longest."""
    incidents, alerts = runs(result.labels == ANOMALY), metrics.alerts(result.flags)
    verdicts = metrics.judge(result.labels, *alerts)
    kinds = {
        "Missed or late": (incidents, ~metrics.caught(result.flags, *incidents)),
        "False alert": (alerts, verdicts == NORMAL),
        "Alert": (alerts, verdicts == UNKNOWN),
        "True alert": (alerts, verdicts == ANOMALY),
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
