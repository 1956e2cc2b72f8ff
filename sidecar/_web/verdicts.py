"""The routes of the JSON API that change labels, and the record of changes that can be undone."""

import secrets
import threading
from collections import OrderedDict
from contextlib import suppress
from typing import Self

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, model_validator
from starlette.datastructures import Headers

from sidecar._config import KpiConfig
from sidecar._domain.track import Kind
from sidecar._formatting.text import printable
from sidecar._labels.book import Change
from sidecar._labels.label import Label, new_label
from sidecar._labels.periods import Period
from sidecar._labels.verdicts import Observed
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._sources.series import series_labels
from sidecar._web import describe
from sidecar._web.protocol import PREFIX, Time, reply

_UNDOABLE = 1000
_ALERTS_READ = 10_000
_LONGEST_USER = 200
# The headers in which authenticating proxies name the user, the most readable first.
_USER_HEADERS = (
    "x-forwarded-preferred-username",
    "x-auth-request-preferred-username",
    "x-forwarded-user",
    "x-auth-request-user",
    "x-webauth-user",
    "remote-user",
    "x-remote-user",
    "x-forwarded-email",
    "x-auth-request-email",
)


class SeriesSpan(BaseModel):
    """A time span of exactly one `series`, or of every series that has the labels in `match`."""

    model_config = ConfigDict(extra="forbid")

    kpi: str
    start: Time
    end: Time
    match: dict[str, str] = {}
    series: str | None = None

    @model_validator(mode="after")
    def _spell_out_series(self) -> Self:
        if self.series is not None:
            if self.match:
                raise ValueError("give either series or match, not both")
            try:
                self.match = series_labels(self.series)
            except ValueError:
                raise ValueError("series must be the id of a series, as GET /series gives it") from None
        return self


class NewLabel(SeriesSpan):
    kind: Kind
    text: str = ""


class IncidentVerdict(BaseModel):
    model_config = ConfigDict(extra="forbid")

    incident: str
    kind: Kind


class RecentChanges:
    """Keeps the latest changes under random ids, so that each can be undone."""

    def __init__(self) -> None:
        self._changes: OrderedDict[str, Change] = OrderedDict()
        self._lock = threading.Lock()

    def record(self, change: Change, may_extend: bool = False) -> str:
        """Returns the change's id.

        Repeating a verdict on an alert that is still firing only lengthens its label. That counts as a part
        of the first change, so that a single undo takes the verdict back.
        """
        with self._lock:
            name = self._extended_by(change) if may_extend else None
            if name is None:
                name = secrets.token_hex(8)
            else:
                first, replaced = self._changes.pop(name), {label.id for label in change.removed}
                kept = [label for label in first.added if label.id not in replaced]
                change = Change(first.removed, kept + change.added)
            self._changes[name] = change
            if len(self._changes) > _UNDOABLE:
                self._changes.popitem(last=False)
            return name

    def get(self, name: str) -> Change:
        if change := self._changes.get(name):
            return change
        raise NotFound(f"no such change: the last {_UNDOABLE} since the sidecar started can be undone")

    def _extended_by(self, change: Change) -> str | None:
        def verdict(label: Label) -> tuple[object, ...]:
            return label.kpis, label.match, label.kind, label.start, label.author

        replaced = {label.id for label in change.removed}
        if not replaced or not set(map(verdict, change.removed)) <= set(map(verdict, change.added)):
            return None
        for name, earlier in reversed(self._changes.items()):
            if replaced <= {label.id for label in earlier.added}:
                return name
        return None


def writes(service: Service) -> APIRouter:
    router = APIRouter(prefix=PREFIX)
    recent = RecentChanges()

    def observe(kpi: KpiConfig) -> Observed:
        try:
            keys = service.kpi(kpi.name).series.keys
        except NotFound:  # another shard scores it
            return Observed()
        return Observed(keys, lambda start, end: service.alerts(kpi.name, start, _ALERTS_READ, until=end))

    def done(change: Change, is_verdict: bool = False) -> Response:
        name = recent.record(change, may_extend=is_verdict)
        service.labels_changed()
        added, removed = ([describe.label(each) for each in part] for part in (change.added, change.removed))
        status = 201 if is_verdict and added else 200
        return reply({"change": name, "added": added, "removed": removed}, status)

    @router.post("/labels")
    def add(new: NewLabel, request: Request) -> Response:
        name, author, exact = service.kpi(new.kpi).name, _user(request.headers), new.series is not None
        label = new_label([name], new.kind, new.start, new.end, new.match, new.text, author, exact)
        return done(service.labels.judge([label], observe), is_verdict=True)

    @router.post("/verdicts")
    def judge(verdict: IncidentVerdict, request: Request) -> Response:
        labels, event = _incident_labels(service, verdict.incident, verdict.kind, _user(request.headers))
        return done(service.labels.judge(labels, observe, event), is_verdict=True)

    @router.delete("/verdicts")
    def retract(incident: str) -> Response:
        labels, event = _incident_labels(service, incident, "normal")
        return done(service.labels.retract(labels, observe, event))

    @router.delete("/labels/{label_id:path}")
    def remove(label_id: str) -> Response:
        return done(Change([service.labels.remove(label_id)], []))

    @router.post("/unmark")
    def unmark(cut: SeriesSpan) -> Response:
        name, match = service.kpi(cut.kpi).name, cut.match if cut.match or cut.series else None
        return done(service.labels.unmark(name, int(cut.start), int(cut.end), match))

    @router.delete("/changes/{name}")
    def undo(name: str) -> Response:
        return done(service.labels.undo(recent.get(name)))

    return router


def _incident_labels(service: Service, name: str, kind: Kind, author: str = "") -> tuple[list[Label], Period]:
    """A label for each of an incident's series over the time that it moved, and the incident's whole span.

    A verdict that calls off a firing incident lasts until now, so that it ends the running alerts.
    """
    incident = service.incidents.get(name)
    if incident is None:
        raise NotFound(f"there is no incident {printable(name)}")
    now = int(service.now()) if incident.firing else 0
    until, text = now if kind != "anomaly" else 0, f"Incident of {printable(incident.group)}"
    configured = {kpi.name for kpi in service.config.kpis}
    labels = [
        new_label(
            [each.kpi], kind, each.start, max(each.end, until), series_labels(each.key), text, author, True
        )
        for each in incident.members
        if each.kpi in configured
    ]
    start = min([incident.start, *(each.start for each in incident.members)])
    return labels, Period(start, max(incident.end, now))


def _user(headers: Headers) -> str:
    """The user whom a proxy names. It is recorded as the label's author, and grants nothing."""
    given = next((headers[name] for name in _USER_HEADERS if headers.get(name)), "")
    with suppress(UnicodeError):
        given = given.encode("latin-1").decode()  # HTTP headers are read as Latin-1, and proxies send UTF-8
    return printable(given, _LONGEST_USER)
