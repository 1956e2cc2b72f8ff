"""Builds grafana/dashboards/*.json. After a change here, run `make dashboards`."""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import DataSourceRef
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DashboardLinkType,
    DynamicConfigValue,
    VariableHide,
    VariableRefresh,
    VariableSort,
)

from grafana.panels import PROMETHEUS, Column, colour, graph, in_kpi_unit, listing, note, number, style

FOLDER = Path(__file__).parent / "dashboards"
GRAFANA = DataSourceRef(type_val="grafana", uid="-- Grafana --")
KIND_COLOURS = {
    "anomaly": "red",
    "normal": "green",
    "reviewed": "blue",
    "maintenance": "yellow",
    "changed": "purple",
}
ALERT_TAGS = ["kpi-sidecar", "flagged"]  # the tags of the annotations that `grafana.write_alerts` writes
HOW_TO_LABEL = """
    Hold **Ctrl** (**Cmd** on a Mac) and drag over a graph.
    Type a description, the tag **`kpi:$kpi`** and one of:

    | Tag | Means |
    |---|---|
    | `anomaly` | Something was wrong in this span. |
    | `normal` | Nothing was wrong, so an alert here was a false alarm. |
    | `reviewed` | Every anomaly in this span is marked, so the rest of it is normal. |
    | `maintenance` | Planned work. The sidecar neither alerts on it nor learns from it. |
    | `changed` | The series changed for good, and its new level is normal. |

    Add tags such as `region=eu` to label only some of the series. In a tag's value, write a colon as `%3A`.
"""


def once(expression: str) -> str:
    """Counts replicas once, and keeps a line unbroken when the sidecar restarts."""
    return f"max without (job, instance) ({expression})"


def by_kpi(expression: str) -> str:
    return f"max by (kpi) ({expression})"


def _overlay(name: str, tags: list[str], shade: str) -> dashboard.AnnotationQuery:
    """Shows annotations by tag. Grafana's built-in query only shows those made on the same dashboard."""
    tagged = dashboard.AnnotationTarget().type("tags").tags(tags).match_any(False).limit(500)
    overlay = dashboard.AnnotationQuery().name(name).datasource(GRAFANA).enable(True).icon_color(shade)
    return overlay.target(tagged)


def _board(name: str, title: str, panels: list[Any]) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("KPI sidecar").type(DashboardLinkType.DASHBOARDS).tags(["kpi-sidecar"])
    # Grafana lets people annotate only while this built-in query is enabled.
    built_in = dashboard.AnnotationQuery().name("Annotations & Alerts").type("dashboard").built_in(1)
    board = (
        dashboard.Dashboard(f"KPI sidecar / {title}")
        .uid(f"kpi-sidecar-{name}")
        .tags(["kpi-sidecar"])
        .time("now-24h", "now")
        .refresh("1m")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .link(others.keep_time(True).include_vars(True))
        .annotation(built_in.datasource(GRAFANA).enable(True).hide(True).icon_color("gray"))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    )
    for position, panel in enumerate(panels, start=1):
        board.with_panel(panel.id(position))
    return board


def _score_column(expression: str) -> Column:
    return Column(expression, "none", 2)


def overview() -> dashboard.Dashboard:
    flag = once("kpi_anomaly_flag")
    flagged_then = once("max_over_time(kpi_anomaly_flag[$__interval]) > 0")

    def while_flagged(metric: str) -> str:
        """A column has one unit, but each row is of another KPI. So each row names its KPI's unit."""
        units = 'label_replace(topk by (kpi) (1, kpi_sidecar_kpi_info), "value_unit", "$1", "unit", "(.*)")'
        return f"({once(metric)} and {flag} > 0) * on (kpi) group_left (value_unit) {units}"

    flagged = {
        "Score": _score_column(while_flagged("kpi_anomaly_score")),
        "Value": Column(while_flagged("kpi_value"), "short", None),
        "Expected": Column(while_flagged("kpi_expected"), "short", None),
    }
    per_kpi = {
        "Series": Column(by_kpi("kpi_sidecar_series")),
        "Flagged": Column(f"sum by (kpi) ({flag})"),
        "Labels": Column(f"sum by (kpi) ({once('kpi_sidecar_labels')})"),
        "Precision": Column(by_kpi("kpi_sidecar_estimated_precision"), "percentunit"),
        "Recall": Column(by_kpi("kpi_sidecar_estimated_recall"), "percentunit"),
    }
    incident_flag = "max by (incident_group) (kpi_incident_flag)"
    incident_score = f"max by (incident_group) (kpi_incident_score) and {incident_flag} > 0"
    incidents_then = "max by (incident_group) (max_over_time(kpi_incident_flag[$__interval])) > 0"
    panels = [
        number(
            "KPIs", "The number of KPIs that are configured.", f"count({by_kpi('kpi_sidecar_step_seconds')})"
        ),
        number(
            "Series",
            "The number of series that are tracked, across all KPIs.",
            f"sum({by_kpi('kpi_sidecar_series')})",
        ),
        number(
            "Incidents",
            "The number of open incidents. It needs `incidents.group_by` in the configuration.",
            f"sum({incident_flag})",
            bad_from=1,
        ),
        number("Flagged now", "The number of series that are anomalous now.", f"sum({flag})", bad_from=1),
        number(
            "Fleet anomalies",
            "The number of fleets in which many series are changing together now.",
            f"sum({once('kpi_fleet_anomaly_flag')})",
            bad_from=1,
        ),
        number(
            "KPIs not scored",
            "These KPIs cannot raise an anomaly alert now. The Health dashboard gives the reason for each.",
            f"sum({by_kpi('kpi_sidecar_not_scoring')}) or vector(0)",
            bad_from=1,
        ),
        listing(
            "Incidents now",
            "Each group of series that has an open incident, with the incident's score.",
            {"Score": _score_column(incident_score)},
            width=8,
        ),
        graph(
            "Incidents",
            "When each group of series had an open incident.",
            {"{{incident_group}}": incidents_then},
            width=16,
        )
        .min(0)
        .decimals(0),
        listing(
            "Flagged now",
            "Each series that is anomalous now. Its value and expected value are in the unit "
            "that `value_unit` names. Click a KPI to see its chart.",
            flagged,
            width=24,
        ),
        graph(
            "Flagged series",
            "How many series of each KPI were flagged.",
            {"{{kpi}}": f"count by (kpi) ({flagged_then})"},
            width=24,
        ),
        listing(
            "KPIs",
            "Precision is the share of alerts that were real, and recall is the share of real anomalies that "
            "raised an alert. Both are estimated from your labels, once there are enough.",
            per_kpi,
            width=16,
        ),
        listing(
            "Accuracy preference",
            "Whether each KPI is estimated to reach the precision and recall in its `accuracy` setting. "
            "The state is `unknown` until there are enough labels.",
            {"Now": Column("max by (kpi, state) (kpi_sidecar_preference) > 0", "bool_yes_no")},
            width=8,
        ),
    ]
    return _board("overview", "Overview", panels).annotation(_overlay("alerts", ALERT_TAGS, "orange"))


def _of_kpi(metric: str, *, peak: bool = False) -> str:
    """The chosen KPI's series. With `peak`, a short spike survives zooming out."""
    selector = f'{metric}{{kpi="$kpi"}}'
    return once(f"max_over_time({selector}[$__interval])" if peak else selector)


def _highest(count: int) -> str:
    peaks = once('max_over_time(kpi_anomaly_score{kpi="$kpi"}[$__range] @ end())')
    return f"topk({count}, {peaks})"


def _band() -> Any:
    """Grafana draws a band between two named lines, so this panel can show only one series."""
    lines = {
        "upper": _of_kpi("kpi_expected_upper"),
        "lower": _of_kpi("kpi_expected_lower"),
        "expected": _of_kpi("kpi_expected"),
        "value": _of_kpi("kpi_value"),
        "flagged": f"{_of_kpi('kpi_value')} and {_of_kpi('kpi_anomaly_flag', peak=True)} > 0",
    }
    return (
        graph(
            "Value and expected band",
            "The value of the series with the highest score in the time range, and the range that was "
            "expected. Red points were flagged. Use the Series filter to see another series.",
            {name: f"{line} and {_highest(1)}" for name, line in lines.items()},
            width=24,
        )
        .height(11)
        .override_by_name("upper", colour("blue") + style(fillBelowTo="lower", fillOpacity=15, lineWidth=0))
        .override_by_name("lower", colour("blue") + style(lineWidth=0))
        .override_by_name("expected", colour("blue"))
        .override_by_name("value", colour("text") + style(lineWidth=2))
        .override_by_name("flagged", colour("red") + style(drawStyle="points", pointSize=7))
    )


def _score() -> Any:
    lines = {
        "score": _of_kpi("kpi_anomaly_score", peak=True),
        "threshold": _of_kpi("kpi_anomaly_threshold"),
        "flag": _of_kpi("kpi_anomaly_flag", peak=True),
    }
    return (
        graph(
            "Score and flag",
            "How anomalous each point of the series above was, from 0 to 1. The series is flagged once its "
            "score has passed the threshold, unless a setting such as `min_duration` holds the flag back.",
            {name: f"{line} and {_highest(1)}" for name, line in lines.items()},
            width=24,
        )
        .min(0)
        .max(1)
        .height(6)
        .override_by_name("threshold", colour("orange") + style(lineStyle={"fill": "dash", "dash": [8, 8]}))
        .override_by_name(
            "flag", colour("red") + style(lineWidth=0, fillOpacity=20, lineInterpolation="stepAfter")
        )
    )


def kpi() -> dashboard.Dashboard:
    fleet = {
        "surprise": f"max({_of_kpi('kpi_fleet_surprise', peak=True)})",
        "flag": f"max({_of_kpi('kpi_fleet_anomaly_flag', peak=True)})",
    }
    panels = [
        in_kpi_unit(_band()),
        _score(),
        note("To label", "The sidecar learns from annotations that have these tags.", HOW_TO_LABEL),
        listing(
            "Highest scores in the time range",
            "The ten series of this KPI whose score, from 0 to 1, rose highest.",
            {"Score": _score_column(f"sort_desc({_highest(10)})")},
        ),
        in_kpi_unit(
            graph(
                "Series with the highest scores",
                "The values of the ten series in the table of highest scores.",
                {"__auto": f"{_of_kpi('kpi_value')} and {_highest(10)}"},
            )
        ),
        graph(
            "Fleet",
            "How unusual this KPI's series are as a group, in standard deviations. The flag is 1 while many "
            "of them change together. The panel is empty if the KPI has too few series.",
            fleet,
        ).override_by_name(
            "flag", [*colour("red"), DynamicConfigValue("max", 1), *style(axisPlacement="right")]
        ),
    ]
    board = _board("kpi", "KPI", panels)
    board.with_variable(
        dashboard.QueryVariable("kpi")
        .label("KPI")
        .datasource(PROMETHEUS)
        .query("label_values(kpi_sidecar_step_seconds, kpi)")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )
    board.with_variable(dashboard.AdHocVariable("series").label("Series").datasource(PROMETHEUS))
    board.with_variable(
        dashboard.QueryVariable("unit")
        .datasource(PROMETHEUS)
        .query('label_values(kpi_sidecar_kpi_info{kpi="$kpi"}, unit)')
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .hide(VariableHide.HIDE_VARIABLE)
    )
    for kind, shade in KIND_COLOURS.items():
        board.annotation(_overlay(kind, [kind, "kpi:$kpi"], shade))
    return board.annotation(_overlay("alerts", [*ALERT_TAGS, "kpi:$kpi"], "orange"))


def health() -> dashboard.Dashboard:
    errors = "max by (kpi, reason) (increase(kpi_sidecar_query_errors_total[10m]))"
    of_health = 'alertname=~"Kpi.+", alertname!~".+Anomaly|KpiIncident"'
    firing = f'count by (alertname, kpi) (ALERTS{{alertstate="firing", {of_health}}})'
    panels = [
        number(
            "Sidecars",
            "The number of sidecar processes that Prometheus scrapes.",
            "count(kpi_sidecar_build_info)",
        ),
        number(
            "Refused reloads",
            "Sidecars that refused a changed configuration and still run the old one. Their log says why.",
            "sum(1 - kpi_sidecar_config_last_reload_successful)",
            bad_from=1,
        ),
        number(
            "Unwritable state",
            "Sidecars that cannot write their state folder. They go on scoring, but cannot save.",
            "sum(1 - kpi_sidecar_state_writable)",
            bad_from=1,
        ),
        number(
            "Damaged files",
            "Files in the state folders that could not be read and were set aside.",
            "sum(kpi_sidecar_state_damaged_files)",
            bad_from=1,
        ),
        number(
            "Wrong clocks",
            "Sidecars whose clock differs from Prometheus's by over 10 seconds, or has gone backwards.",
            "sum(kpi_sidecar_clock_skewed)",
            bad_from=1,
        ),
        number(
            "Cut off from Grafana",
            "Sidecars whose last attempt to read Grafana's annotations failed.",
            "sum(1 - kpi_sidecar_grafana_up)",
            bad_from=1,
        ),
        listing(
            "Health alerts",
            "The firing alerts about the sidecar itself. docs/troubleshooting.md says what to do about each.",
            {"Firing": Column(firing)},
        ),
        listing(
            "Not scored",
            "Each KPI that has no scored series now, with the reason. docs/troubleshooting.md has the cures.",
            {"Now": Column("max by (kpi, reason) (kpi_sidecar_not_scoring) > 0", "bool_yes_no")},
        ),
        graph(
            "Age of the last score",
            "How old each KPI's newest scored point is. It should stay near the KPI's step plus its delay. "
            "A line that keeps rising means that scoring has stopped.",
            {"{{kpi}}": by_kpi("time() - kpi_sidecar_last_scored_timestamp_seconds")},
            unit="s",
        ),
        graph(
            "Cycle time, as a share of the step",
            "How long it takes to query and score a KPI, compared with its step. Above 100% it falls behind.",
            {"{{kpi}}": by_kpi("kpi_sidecar_cycle_duration_seconds / kpi_sidecar_step_seconds")},
            unit="percentunit",
        ),
        graph(
            "Query errors in ten minutes",
            "Failed queries to Prometheus, by KPI and reason.",
            {"{{kpi}}: {{reason}}": errors},
        ),
        graph(
            "History read",
            "How much of each KPI's history has been read from Prometheus since the sidecar started.",
            {"{{kpi}}": "min by (kpi) (kpi_sidecar_backfill_progress_ratio)"},
            unit="percentunit",
        ),
        graph(
            "Series",
            "How many series of each KPI have a current point, and how many are ignored because the KPI "
            "has more than its `max_series`.",
            {
                "{{kpi}} reporting": by_kpi("kpi_sidecar_series_reporting"),
                "{{kpi}} dropped": f"{by_kpi('kpi_sidecar_series_dropped')} > 0",
            },
        ),
        graph(
            "Training failures in an hour",
            "Failed attempts to train a KPI's model on its labels. The previous model stays in use.",
            {"{{kpi}}": by_kpi("increase(kpi_sidecar_training_failures_total[1h])")},
        ),
        graph(
            "Labels",
            "The labels in use by kind, the annotations that cannot be used as labels by reason, and the "
            "labels that Grafana lost and the sidecar still uses.",
            {
                "{{kind}}": f"sum by (kind) ({once('kpi_sidecar_labels')})",
                "unusable: {{reason}}": f"sum by (reason) ({once('kpi_sidecar_labels_unusable')})",
                "lost by Grafana": "max(kpi_sidecar_grafana_annotations_lost)",
            },
        ),
        graph(
            "Time since Grafana was read",
            "How long ago each sidecar last read the annotations. Expect about `grafana.poll_interval`.",
            {"{{instance}}": "time() - kpi_sidecar_grafana_last_sync_timestamp_seconds"},
            unit="s",
        ),
    ]
    return _board("health", "Health", panels)


def _text(board: dashboard.Dashboard) -> str:
    """The SDK puts every link and toggle in a menu that only the newest Grafanas have."""
    content = json.loads(JSONEncoder().encode(board.build()))
    for control in (*content["links"], *content["annotations"]["list"]):
        del control["placement"]
    return json.dumps(content, indent=2, sort_keys=True) + "\n"


def dashboards() -> dict[str, str]:
    """The text of each file."""
    return {f"{board.__name__}.json": _text(board()) for board in (overview, kpi, health)}


if __name__ == "__main__":
    for file, content in dashboards().items():
        (FOLDER / file).write_text(content)
