"""The keys of one KPI. Durations are in seconds."""

import hashlib
import json
import re
from typing import Annotated, Literal, NamedTuple, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sidecar._calendar import periods
from sidecar._config import values
from sidecar._config.fields import (
    TEXT_MAP_SCHEMA,
    Headers,
    KeyFault,
    LabelName,
    Number,
    Parsed,
    Section,
    Share,
    Timezone,
    Word,
    count,
    duration,
    listed,
)
from sidecar._config.holidays import HolidaysItem
from sidecar._config.maintenance import MaintenanceWindow
from sidecar._config.servers import PrometheusConfig
from sidecar._domain.role import inferred_role
from sidecar._domain.settings import (
    DAY,
    HISTORY,
    HOUR,
    WEEK,
    Direction,
    FleetSettings,
    Method,
    Missing,
    Preference,
    Role,
    Settings,
)
from sidecar._formatting.text import quoted

Gauge = Literal["score", "threshold", "flag", "value", "expected", "expected_lower", "expected_upper"]

NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")
_PROMQL_STRING = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*+`"""
MAX_QUERY = 65_536
MAX_LABELS = 32
LABEL_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,99}")
RESERVED_LABELS = ("kpi", "job", "instance", "le", "quantile")
_TENANT_HEADERS = ("x-scope-orgid", "thanos-tenant", "accountid", "projectid")
QUERY_TOKEN = re.compile(rf"{_PROMQL_STRING}|#.*|[\w:.]+|\S")


def _name(value: object) -> str:
    if not isinstance(value, str) or not NAME.fullmatch(value.strip()):
        raise ValueError(f"{quoted(value)} cannot name a KPI; use up to 100 ASCII letters, digits, _ . and -")
    return value.strip()


def _query(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("this is not a query; give PromQL as text, in single quotes")
    if len(value) > MAX_QUERY:
        raise ValueError(f"the query is longer than {MAX_QUERY} characters; use a recording rule")
    for token in (found[0] for found in QUERY_TOKEN.finditer(value)):
        if token in ('"', "'", "`"):
            raise ValueError(f"a {token} is not closed; if the query has a #, put it all in single quotes")
        if not token.isascii() and token[0] not in "\"'`#" and not token[0].isalnum():
            raise ValueError(f"PromQL has no {token!a}; type plain quotes and signs in its place")
    return value.strip()


def _tokens(query: str) -> list[str]:
    """The query without its layout and comments. Stored history ids depend on exactly these tokens."""
    return [token for token in QUERY_TOKEN.findall(query) if not token.startswith("#")]


def query_role(query: str) -> Role:
    return inferred_role(_tokens(query[:MAX_QUERY]))


def _texts(noun: str, reserved: tuple[str, ...] = ()) -> BeforeValidator:
    """Validates a mapping whose keys become the names of Prometheus labels."""

    def parse(raw: object) -> object:
        if not isinstance(raw, dict):
            return raw
        if len(raw) > MAX_LABELS:
            raise ValueError(f"there are more than {MAX_LABELS} {noun}s; remove some")
        one = f"{'an' if noun[0] == 'a' else 'a'} {noun}"
        for name, value in raw.items():
            if not LABEL_NAME.fullmatch(name):
                cure = "write `name: value`, with letters, digits and _"
                raise KeyFault(name, f"this is not {one}'s name; {cure}")
            if name in reserved or name.startswith("__"):
                raise KeyFault(name, f"this {noun}'s name is reserved; choose another, such as service")
            if value is not None and (not isinstance(value, str) or len(value) > 1024):
                raise KeyFault(name, f"this is not {one}'s value; use text of up to 1024 characters")
        return {name: value for name, value in raw.items() if value}

    return BeforeValidator(parse)


def _unit(value: object) -> str:
    if not isinstance(value, str) or len(value) > 50 or not value.isprintable():
        raise ValueError(
            "this is not a unit; use one of Grafana's ids, such as percentunit, s, bytes or reqps"
        )
    return value.strip()


def _budget(value: object) -> float:
    if (alerts := values.parse_number(value)) <= 0:
        raise ValueError(f"{quoted(value)} is not above 0; write it like 5, or 0.25 for one a month")
    return alerts


def _gauges(wanted: tuple[Gauge, ...]) -> tuple[Gauge, ...]:
    """The flag is always exported, because the alerts read it."""
    return tuple(gauge for gauge in get_args(Gauge) if gauge in wanted or gauge == "flag")


def _gauge(value: object) -> object:
    """A gauge may also be given by its metric's name, such as kpi_anomaly_score."""
    return value.removeprefix("kpi_").removeprefix("anomaly_") if isinstance(value, str) else value


class Deviation(NamedTuple):
    size: float = 0.0  # in the series' unit
    share: float = 0.0  # of the expected value


def _deviation(value: object) -> Deviation:
    if isinstance(value, tuple):
        return Deviation(*value)
    amount, is_share = values.parse_amount(value)
    if amount < 0:
        raise ValueError("a size cannot be negative; drop the sign, and use `direction: down` for drops")
    return Deviation(share=amount) if is_share else Deviation(size=amount)


Query = Annotated[str, Parsed(_query, {"type": "string", "maxLength": MAX_QUERY})]
TextMap = Annotated[dict[str, str], TEXT_MAP_SCHEMA]
Name = Annotated[str, Parsed(_name, {"type": ["string", "integer"], "pattern": f"^{NAME.pattern}$"})]


class Accuracy(Section):
    """What steers the threshold."""

    precision: Share = Preference.precision
    """The least share of alerts that should be right, such as 0.66 or 66%."""
    recall: Share = Preference.recall
    """The least share of incidents that should be caught."""
    per: Annotated[Literal["alert", "point"], Word] = Preference.per
    """Whether alerts or single points are counted."""
    alerts_per_week: Annotated[float, Parsed(_budget)] | None = None
    """Raises the threshold until about this many alerts a week fire, in the whole KPI. It needs no label."""


class Bounds(Section):
    """Outside these a series flags, whatever the model says."""

    min: Number | None = None
    """The lowest value that can be normal."""
    max: Number | None = None
    """The highest value that can be normal."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}); swap them")
        return self


class FleetConfig(Section):
    """The test for a fault that is spread over many series."""

    enabled: bool = FleetSettings.enabled
    """Whether the test runs."""
    min_series: Annotated[int, count(2, 1_000_000)] = FleetSettings.min_series
    """How many reporting series a group needs."""
    quantile: Share = FleetSettings.quantile
    """The quantile of the series' surprises that is tested."""
    window: Annotated[int, count(5, 1440)] = FleetSettings.window
    """How many points each series' line is fitted to."""
    group_by: Annotated[tuple[LabelName, ...], Field(max_length=10), listed] = ()
    """Labels that split the series into fleets."""


class KpiConfig(Section):
    """A query, and how its series are judged."""

    name: Name
    """Unique. It is the `kpi` label, and the NAME of the tag kpi:NAME."""
    query: Query
    """PromQL. Each series that it returns is scored."""
    # The factory keeps a default out of the schema: `_infer_role` fills the key in from the query.
    role: Annotated[Role, Word] = Field(default_factory=lambda: Settings.role)
    """`service` for what users feel, or `resource` for CPU, disk and so on. By default it is inferred."""
    shadow: bool = False
    """The KPI is scored, shown and learnt from, but it pages nobody."""
    step: Annotated[int, duration(5, HOUR, whole=True)] = Settings.step
    """The time between points, from 5s to 1h."""
    delay: Annotated[float, duration(0, DAY)] = 45.0
    """How far behind now to read. VictoriaMetrics needs more than 30s."""
    timezone: Timezone = Settings.timezone
    """The IANA zone whose clock the daily pattern follows."""
    method: Annotated[Method, Word] = Settings.method
    """`auto`, or a paper's method as published."""
    accuracy: Accuracy = Accuracy()
    min_duration: Annotated[float, duration(0, DAY)] = Settings.min_duration
    """How long a departure must last before it flags, timed like Prometheus's `for`."""
    direction: Annotated[Direction, Word] = Settings.direction
    """Which departures can flag."""
    min_deviation: Annotated[Deviation, Parsed(_deviation)] = Field(default_factory=Deviation)
    """Smaller departures never flag: a size such as 0.5, or a share of the expected value such as 10%."""
    bounds: Bounds = Bounds()
    missing: Annotated[Missing, Word] = Settings.missing
    """What an absent point means. A failed query is not one."""
    adapt_after: Annotated[float, duration(60, HISTORY)] = Settings.adapt_after
    """When a lasting change becomes the new normal."""
    fleet: FleetConfig = FleetConfig()
    holidays: Annotated[tuple[HolidaysItem, ...], Field(max_length=1000), listed] = ()
    """Days that may be quiet: a country or region such as DE-BY, an iCalendar file, or a date."""
    maintenance: Annotated[tuple[MaintenanceWindow, ...], Field(max_length=100), listed] = ()
    """Recurring windows in which nothing flags, and from which nothing is learnt."""
    unit: Annotated[str, Parsed(_unit, {"type": "string", "examples": ["percentunit", "s", "bytes"]})] = ""
    """One of Grafana's unit ids, for the values in notifications and charts."""
    labels: Annotated[TextMap, _texts("label", RESERVED_LABELS)] = Field(default_factory=dict)
    """Copied to the KPI's metrics, for routing in Alertmanager."""
    annotations: Annotated[TextMap, _texts("annotation")] = Field(default_factory=dict)
    """Shown in the KPI's notifications, such as a runbook_url."""
    export: Annotated[
        tuple[Annotated[Gauge, BeforeValidator(_gauge), Word], ...],
        listed,
        AfterValidator(_gauges),
    ] = get_args(Gauge)
    """The gauges that are exported for each series. The flag always is."""
    max_series: Annotated[int, count(1, 1_000_000)] = 10_000
    """Series beyond this many are counted and not scored."""
    # A nightly job's series is absent for up to 25 hours when the clocks go back.
    forget_after: Annotated[float, duration(5, 52 * WEEK)] = 26.0 * HOUR
    """How long a vanished series is remembered."""
    headers: Headers = Field(default_factory=dict)
    """Sent with this KPI's queries, such as a tenant's X-Scope-OrgID."""
    previous_names: Annotated[tuple[Name, ...], Field(max_length=100), listed] = ()
    """Names that it had before, whose labels it keeps."""

    _first_query: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _infer_role(cls, raw: object) -> object:
        if isinstance(raw, dict) and raw.get("role") is None and isinstance(query := raw.get("query"), str):
            return {**raw, "role": query_role(query)}
        return raw

    def keep_history_of(self, query: str | None) -> None:
        """Keeps the history id of `query`, which this KPI's preset had in an earlier release."""
        self._first_query = query

    def settings(self) -> Settings:
        return Settings(
            step=self.step,
            timezone=self.timezone,
            method=self.method,
            role=self.role,
            preference=Preference(**dict(self.accuracy)),
            min_duration=self.min_duration,
            direction=self.direction,
            min_deviation=self.min_deviation.size,
            min_deviation_share=self.min_deviation.share,
            lower_bound=self.bounds.min,
            upper_bound=self.bounds.max,
            missing=self.missing,
            adapt_after=self.adapt_after,
            fleet=FleetSettings(
                self.fleet.enabled, self.fleet.min_series, self.fleet.quantile, self.fleet.window
            ),
            holidays=periods(self.holidays, self.timezone),
            maintenance=tuple(window.interval() for window in self.maintenance),
        )

    def history_id(self, prometheus: PrometheusConfig) -> str:
        """Names the KPI's stored history. It changes with the query, the step and the tenant.

        The query's layout and comments do not count, nor does the server's address: a server that
        moves still holds the same series.
        """
        tokens = _tokens(self._first_query or self.query)
        headers = {
            name.lower(): value for name, value in (*prometheus.headers.items(), *self.headers.items())
        }
        tenant = {name: headers[name].get_secret_value() for name in _TENANT_HEADERS if name in headers}
        return hashlib.sha256(json.dumps([tokens, self.step, tenant]).encode()).hexdigest()[:16]
