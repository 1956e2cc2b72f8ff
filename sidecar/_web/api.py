"""The routes of the JSON API. docs/api.md is their reference, and they are promised for good."""

import secrets
from collections import deque
from collections.abc import Callable
from typing import Annotated, Any

import anyio
import msgspec
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from sidecar import __version__
from sidecar._errors import SidecarError
from sidecar._labels.book import Change
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._settings import DAY
from sidecar._track import Kind
from sidecar._web import describe
from sidecar._web.fleet import fleet_of
from sidecar._web.guard import Policy
from sidecar._web.incidents import describe_incident, firing_incidents, list_incidents, verdict_labels
from sidecar._web.past import Past
from sidecar._web.points import points_of
from sidecar._web.review_queue import Suggester, review_queue
from sidecar._web.search import find_series

_PREFIX = "/api/v1"
_UNDOABLE = 1000
_LAST_TIME = 10**11  # in seconds this is the year 5138, so anything later is in milliseconds

Time = Annotated[float, Field(ge=0, lt=_LAST_TIME)]
Limit = Annotated[int, Query(ge=1, le=1000)]
BucketCount = Annotated[int, Query(ge=1, le=5000)]
Pairs = Annotated[list[str], Query(default_factory=list)]


class Stretch(BaseModel):
    model_config = ConfigDict(extra="forbid")

    kpi: str
    start: Time
    end: Time
    match: dict[str, str] = {}


class NewLabel(Stretch):
    kind: Kind
    text: str = ""


class IncidentVerdict(BaseModel):
    model_config = ConfigDict(extra="forbid")

    incident: str
    kind: Kind


def reads(service: Service, policy: Callable[[], Policy]) -> APIRouter:
    router = APIRouter(prefix=_PREFIX)
    past, suggester = Past(service), Suggester(service)
    # Replays take turns: however many pages are open, they cost scoring at most one core.
    one_replay = anyio.CapacityLimiter(1)

    async def in_turn(work: Callable[[], Any]) -> Response:
        return await anyio.to_thread.run_sync(lambda: _reply(work()), limiter=one_replay)

    def period(start: float | None, end: float | None) -> tuple[float, float]:
        last = service.now() if end is None else end
        if start is not None and last < start:
            raise SidecarError("end is before start")
        return last - DAY if start is None else start, last

    @router.get("/status")
    def status(request: Request, kpi: str | None = None) -> Response:
        statuses = service.kpis() if kpi is None else [service.kpi(kpi)]
        return _reply(
            {
                "version": __version__,
                "time": service.now(),
                "writes": policy().writes(request.headers),
                "label_store": "grafana" if service.config.grafana else "local",
                "problems": service.problems(),
                "incidents": firing_incidents(service),
                "kpis": [describe.kpi(each) for each in statuses],
            }
        )

    @router.get("/series")
    def series(
        kpi: str,
        match: Pairs,
        search: str = "",
        time: Time | None = None,
        limit: Limit = 50,
    ) -> Response:
        return _reply(find_series(service, kpi, match, search, time, limit))

    @router.get("/points")
    async def points(
        kpi: str,
        series: str,
        start: Time | None = None,
        end: Time | None = None,
        buckets: BucketCount = 1000,
        scores: bool = True,
    ) -> Response:
        first, last = period(start, end)

        def work() -> dict[str, Any]:
            return points_of(service, past if scores else None, kpi, series, first, last, buckets)

        return await in_turn(work) if scores else _reply(await anyio.to_thread.run_sync(work))

    @router.get("/fleet")
    def fleet(
        kpi: str,
        match: Pairs,
        time: Time,
        start: Time | None = None,
        end: Time | None = None,
        buckets: BucketCount = 300,
    ) -> Response:
        return _reply(fleet_of(service, kpi, match, time, *period(start, end), buckets))

    @router.get("/explanation")
    async def explanation(kpi: str, series: str, time: Time) -> Response:
        return await in_turn(lambda: past.explanation(kpi, series, time))

    @router.get("/queue")
    def queue(kpi: str | None = None, limit: Limit = 100) -> Response:
        suggested, suggesting = suggester.latest(kpi and service.kpi(kpi).name)
        return _reply(review_queue(service, suggested, kpi, limit) | {"suggesting": suggesting})

    @router.get("/budgets")
    def budgets(kpi: str) -> Response:
        return _reply({"rates": service.alert_rates(kpi)})

    @router.get("/incidents")
    def incidents(match: Pairs, time: Time | None = None, limit: Limit = 100) -> Response:
        return _reply(list_incidents(service, match, time, limit))

    @router.get("/incident")
    def incident(name: Annotated[str, Query(alias="id")]) -> Response:
        return _reply(describe_incident(service, name))

    @router.get("/labels")
    def labels(kpi: str, series: str | None = None) -> Response:
        return _reply({"labels": describe.labels_of(service, kpi, series)})

    return router


def writes(service: Service) -> APIRouter:
    router = APIRouter(prefix=_PREFIX)
    recent: deque[tuple[str, Change]] = deque(maxlen=_UNDOABLE)

    def done(change: Change, status: int = 200) -> Response:
        name = secrets.token_hex(8)
        recent.append((name, change))
        service.labels_changed()
        added, removed = ([describe.label(each) for each in part] for part in (change.added, change.removed))
        return _reply({"change": name, "added": added, "removed": removed}, status)

    @router.post("/labels")
    def add(new: NewLabel) -> Response:
        known = {label.id for label in service.labels.labels(service.kpi(new.kpi).name)}
        label = service.labels.add(new.kpi, new.kind, int(new.start), int(new.end), new.match, new.text)
        # Undoing a repeat must not take away the label that was there before.
        return done(Change([], [])) if label.id in known else done(Change([], [label]), 201)

    @router.post("/verdicts")
    def judge(verdict: IncidentVerdict) -> Response:
        added = service.labels.add_all(verdict_labels(service, verdict.incident, verdict.kind))
        return done(Change([], added), 201 if added else 200)

    @router.delete("/labels/{label_id:path}")
    def remove(label_id: str) -> Response:
        return done(Change([service.labels.remove(label_id)], []))

    @router.post("/unmark")
    def unmark(cut: Stretch) -> Response:
        name = service.kpi(cut.kpi).name
        return done(service.labels.unmark(name, int(cut.start), int(cut.end), cut.match))

    @router.delete("/changes/{name}")
    def undo(name: str) -> Response:
        change = dict(recent.copy()).get(name)
        if change is None:
            raise NotFound(f"no such change: the last {_UNDOABLE} since the sidecar started can be undone")
        service.labels.undo(change)
        return done(Change(removed=change.added, added=change.removed))

    return router


def _reply(content: Any, status: int = 200) -> Response:
    """NaN and infinities, which JSON lacks, become null."""
    return Response(msgspec.json.encode(content), status, media_type="application/json")
