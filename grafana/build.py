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

from grafana.panels import PROMETHEUS, colour, graph, in_kpi_unit, listing, note, number, style

FOLDER = Path(__file__).parent / "dashboards"
GRAFANA = DataSourceRef(type_val="grafana", uid="-- Grafana --")
KIND_COLOURS = {
    "anomaly": "red",
    "normal": "green",
    "reviewed": "blue",
    "maintenance": "yellow",
    "changed": "purple",
}
ALERT_TAGS = ["kpi-sidecar", "flagged"]  # of what `grafana.write_alerts` writes
HOW_TO_LABEL = """
    Hold **Ctrl** (**Cmd** on a Mac) and drag over a graph.
    Type a description, the tag **`kpi:$kpi`** and one of:

    | Tag | Means |
    |---|---|
    | `anomaly` | Something here was wrong. |
    | `normal` | A false alarm. |
    | `reviewed` | Every incident here is marked, so the rest is normal. |
    | `maintenance` | Neither learn nor alert. |
    | `changed` | A new normal starts here. |

    Tags such as `region=eu` narrow it to some series. In a value, write a colon as `%3A`.
"""


def once(expression: str) -> str:
    """Count replicas once, and keep a line whole across a restart."""
    return f"max without (job, instance) ({expression})"


def by_kpi(expression: str) -> str:
    return f"max by (kpi) ({expression})"


def _overlay(name: str, tags: list[str], shade: str) -> dashboard.AnnotationQuery:
    """The built-in query shows only a dashboard's own annotations, whatever tags it is given."""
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


def overview() -> dashboard.Dashboard:
    flag = once("kpi_anomaly_flag")
    flagged_then = once("max_over_time(kpi_anomaly_flag[$__interval]) > 0")
    now = {"Score": "kpi_anomaly_score", "Value": "kpi_value", "Expected": "kpi_expected"}
    flagged = {name: f"{once(metric)} and {flag} > 0" for name, metric in now.items()}
    per_kpi = {
        "Series": by_kpi("kpi_sidecar_series"),
        "Flagged": f"sum by (kpi) ({flag})",
        "Labels": f"sum by (kpi) ({once('kpi_sidecar_labels')})",
        "Precision": by_kpi("kpi_sidecar_estimated_precision"),
        "Recall": by_kpi("kpi_sidecar_estimated_recall"),
    }
    preference = {"Now": "max by (kpi, state) (kpi_sidecar_preference) > 0"}
    incident_flag = "max by (incident_group) (kpi_incident_flag)"
    incidents = {"Score": f"max by (incident_group) (kpi_incident_score) and {incident_flag} > 0"}
    incidents_then = "max by (incident_group) (max_over_time(kpi_incident_flag[$__interval])) > 0"
    panels = [
        number("KPIs", f"count({by_kpi('kpi_sidecar_step_seconds')})"),
        number("Series", f"sum({by_kpi('kpi_sidecar_series')})"),
        number("Incidents", f"sum({incident_flag})", bad_from=1),
        number("Flagged now", f"sum({flag})", bad_from=1),
        number("Fleet events", f"sum({once('kpi_fleet_anomaly_flag')})", bad_from=1),
        number("KPIs not scored", f"sum({by_kpi('kpi_sidecar_not_scoring')}) or vector(0)", bad_from=1),
        listing("Incidents now", incidents, width=8).description("Only with `incidents.group_by`."),
        graph("Incidents", {"{{incident_group}}": incidents_then}, width=16).min(0).decimals(0),
        listing("Flagged now", flagged, width=24),
        graph("Flagged series", {"{{kpi}}": f"count by (kpi) ({flagged_then})"}, width=24),
        listing("KPIs", per_kpi, width=16),
        listing("Accuracy preference", preference, width=8),
    ]
    return _board("overview", "Overview", panels).annotation(_overlay("alerts", ALERT_TAGS, "orange"))


def _own(metric: str, *, peak: bool = False) -> str:
    """The chosen KPI's series. With `peak`, a short spike survives zooming out."""
    selector = f'{metric}{{kpi="$kpi"}}'
    return once(f"max_over_time({selector}[$__interval])" if peak else selector)


def _highest(count: int) -> str:
    peaks = once('max_over_time(kpi_anomaly_score{kpi="$kpi"}[$__range] @ end())')
    return f"topk({count}, {peaks})"


def _band() -> Any:
    """A band is drawn between two named lines, so it can show one series only."""
    lines = {
        "upper": _own("kpi_expected_upper"),
        "lower": _own("kpi_expected_lower"),
        "expected": _own("kpi_expected"),
        "value": _own("kpi_value"),
        "flagged": f"{_own('kpi_value')} and {_own('kpi_anomaly_flag', peak=True)} > 0",
    }
    return (
        graph(
            "Value and expected band",
            {name: f"{line} and {_highest(1)}" for name, line in lines.items()},
            width=24,
        )
        .description("The series with the highest score in the time range. Choose another with Series.")
        .height(11)
        .override_by_name("upper", colour("blue") + style(fillBelowTo="lower", fillOpacity=15, lineWidth=0))
        .override_by_name("lower", colour("blue") + style(lineWidth=0))
        .override_by_name("expected", colour("blue"))
        .override_by_name("value", colour("text") + style(lineWidth=2))
        .override_by_name("flagged", colour("red") + style(drawStyle="points", pointSize=7))
    )


def _score() -> Any:
    lines = {
        "score": _own("kpi_anomaly_score", peak=True),
        "threshold": _own("kpi_anomaly_threshold"),
        "flag": _own("kpi_anomaly_flag", peak=True),
    }
    return (
        graph("Score and flag", {name: f"{line} and {_highest(1)}" for name, line in lines.items()}, width=24)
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
        "surprise": f"max({_own('kpi_fleet_surprise', peak=True)})",
        "flag": f"max({_own('kpi_fleet_anomaly_flag', peak=True)})",
    }
    panels = [
        in_kpi_unit(_band()),
        _score(),
        note("To label", HOW_TO_LABEL),
        listing("Highest scores in the time range", {"Score": f"sort_desc({_highest(10)})"}),
        in_kpi_unit(graph("Those series", {"__auto": f"{_own('kpi_value')} and {_highest(10)}"})),
        graph("Fleet", fleet)
        .description("Only for a KPI with enough series.")
        .override_by_name(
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
        number("Sidecars", "count(kpi_sidecar_build_info)"),
        number("Refused reloads", "sum(1 - kpi_sidecar_config_last_reload_successful)", bad_from=1),
        number("Unwritable state", "sum(1 - kpi_sidecar_state_writable)", bad_from=1),
        number("Damaged files", "sum(kpi_sidecar_state_damaged_files)", bad_from=1),
        number("Wrong clocks", "sum(kpi_sidecar_clock_skewed)", bad_from=1),
        number("Cut off from Grafana", "sum(1 - kpi_sidecar_grafana_up)", bad_from=1),
        listing("Health alerts", {"Firing": firing}),
        listing("Not scored", {"Now": "max by (kpi, reason) (kpi_sidecar_not_scoring) > 0"}),
        graph(
            "Age of the last score",
            {"{{kpi}}": by_kpi("time() - kpi_sidecar_last_scored_timestamp_seconds")},
            unit="s",
        ),
        graph(
            "Cycle time, as a share of the step",
            {"{{kpi}}": by_kpi("kpi_sidecar_cycle_duration_seconds / kpi_sidecar_step_seconds")},
            unit="percentunit",
        ),
        graph("Query errors in ten minutes", {"{{kpi}}: {{reason}}": errors}),
        graph(
            "History read",
            {"{{kpi}}": "min by (kpi) (kpi_sidecar_backfill_progress_ratio)"},
            unit="percentunit",
        ),
        graph(
            "Series",
            {
                "{{kpi}} reporting": by_kpi("kpi_sidecar_series_reporting"),
                "{{kpi}} dropped": f"{by_kpi('kpi_sidecar_series_dropped')} > 0",
            },
        ),
        graph(
            "Training failures in an hour",
            {"{{kpi}}": by_kpi("increase(kpi_sidecar_training_failures_total[1h])")},
        ),
        graph(
            "Labels",
            {
                "{{kind}}": f"sum by (kind) ({once('kpi_sidecar_labels')})",
                "unusable: {{reason}}": f"sum by (reason) ({once('kpi_sidecar_labels_unusable')})",
                "lost by Grafana": "max(kpi_sidecar_grafana_annotations_lost)",
            },
        ),
        graph(
            "Time since Grafana was read",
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
