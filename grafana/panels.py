"""The kinds of panel that the dashboards use. Each takes a title and a description."""

import inspect
from string import ascii_uppercase
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, text, timeseries
from grafana_foundation_sdk.models.common import BigValueColorMode, BigValueGraphMode, DataSourceRef
from grafana_foundation_sdk.models.dashboard import (
    DataTransformerConfig,
    DynamicConfigValue,
    Threshold,
    ThresholdsMode,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

PROMETHEUS = DataSourceRef(type_val="prometheus", uid="${datasource}")
KPI_LINK = "/d/kpi-sidecar-kpi?var-kpi=${__data.fields.kpi}&${datasource:queryparam}&${__url_time_range}"


class Column(NamedTuple):
    """A table's column. By default it holds a count."""

    expression: str
    unit: str = "locale"
    decimals: int | None = 0


def style(**settings: Any) -> list[DynamicConfigValue]:
    """Overrides for one series, by the names of Grafana's `custom` field settings."""
    return [DynamicConfigValue(f"custom.{name}", value) for name, value in settings.items()]


def colour(name: str) -> list[DynamicConfigValue]:
    return [DynamicConfigValue("color", {"mode": "fixed", "fixedColor": name})]


def _query(expression: str, position: int) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(PROMETHEUS).expr(expression).ref_id(ascii_uppercase[position])


def number(
    title: str, about: str, expression: str, *, bad_from: float | None = None, unit: str = "none"
) -> stat.Panel:
    """A single number, which turns red when it reaches `bad_from`."""
    steps = [Threshold(color="text")]
    if bad_from is not None:
        steps = [Threshold(color="green"), Threshold(value=bad_from, color="red")]
    return (
        stat.Panel()
        .title(title)
        .description(about)
        .datasource(PROMETHEUS)
        .with_target(_query(expression, 0).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
        .color_mode(BigValueColorMode.VALUE)
        .graph_mode(BigValueGraphMode.NONE)
        .unit(unit)
        .no_value("n/a")
        .span(4)
        .height(4)
    )


def graph(
    title: str, about: str, lines: dict[str, str], *, unit: str = "short", width: int = 12
) -> timeseries.Panel:
    """A line for each legend and expression. The legend `__auto` shows a series' labels."""
    targets = [
        _query(expression, position).legend_format(legend).range()
        for position, (legend, expression) in enumerate(lines.items())
    ]
    return (
        timeseries.Panel()
        .title(title)
        .description(about)
        .datasource(PROMETHEUS)
        .targets(targets)
        .interval("1m")  # `$__interval` must be long enough to contain a scrape
        .legend(common.VizLegendOptions().show_legend(True))
        .unit(unit)
        .span(width)
        .height(8)
    )


def in_kpi_unit(panel: timeseries.Panel) -> timeseries.Panel:
    """Gives a panel the chosen KPI's unit.

    A panel's unit cannot be a variable, but it can come from a query. This query selects no series, so the
    dashboard's Series filter cannot empty it.
    """
    query = _query('label_replace(vector(1), "unit", "$unit", "", "")', 0).ref_id("unit")
    options = {
        "configRefId": "unit",
        "applyTo": {"id": "byType", "options": "number"},
        "mappings": [{"fieldName": "unit", "handlerKey": "unit"}],
    }
    return panel.with_target(query.format(PromQueryFormat.TABLE).instant()).with_transformation(
        DataTransformerConfig(id_val="configFromData", options=options)
    )


def listing(title: str, about: str, columns: dict[str, Column], *, width: int = 12) -> table.Panel:
    """A table with a row for each label set. `columns` is keyed by heading."""
    targets = [
        _query(column.expression, position).format(PromQueryFormat.TABLE).instant()
        for position, column in enumerate(columns.values())
    ]
    # Grafana numbers the value columns only when there are several.
    fields = [f"Value #{letter}" for letter in ascii_uppercase] if len(columns) > 1 else ["Value"]
    tidy = {"excludeByName": {"Time": True}, "renameByName": dict(zip(fields, columns, strict=False))}
    panel = (
        table.Panel()
        .title(title)
        .description(about)
        .datasource(PROMETHEUS)
        .targets(targets)
        .with_transformation(DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(DataTransformerConfig(id_val="organize", options=tidy))
        .override_by_name("kpi", [DynamicConfigValue("links", [{"title": "This KPI", "url": KPI_LINK}])])
        .no_value("-")
        .span(width)
        .height(8)
    )
    for heading, (_, unit, decimals) in columns.items():
        settings = {"unit": unit} | ({} if decimals is None else {"decimals": decimals})
        panel.override_by_name(heading, [DynamicConfigValue(*setting) for setting in settings.items()])
    return panel


def note(title: str, about: str, markdown: str) -> text.Panel:
    return text.Panel().title(title).description(about).content(inspect.cleandoc(markdown)).span(12).height(8)
