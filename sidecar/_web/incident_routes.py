"""The routes of the JSON API for incidents and suspects. docs/api.md is their reference."""

import time as clock
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, Query, Response

from sidecar._config.values import parse_timezone
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable
from sidecar._incidents.model import Incident
from sidecar._service.investigation import DEFAULT_SPAN, zone_of
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._web.describe import Json
from sidecar._web.incident_detail import analyse_incident, describe_incident
from sidecar._web.incident_suspects import investigate_span
from sidecar._web.incidents import IncidentFilter, list_incidents
from sidecar._web.protocol import PREFIX, Limit, Pairs, Time, reply

_ANALYSIS_LASTS = 30  # seconds; the page asks every few seconds, and history may still be arriving


def incident_routes(service: Service) -> APIRouter:
    router = APIRouter(prefix=PREFIX)
    one_at_a_time = anyio.CapacityLimiter(1)  # so that open pages cost scoring at most one core

    async def in_turn(work: Callable[[], Any]) -> Response:
        return await anyio.to_thread.run_sync(lambda: reply(work()), limiter=one_at_a_time)

    def find(name: str) -> Incident:
        if incident := service.incidents.get(name):
            return incident
        raise NotFound(f"there is no incident {printable(name)}")

    def known_zone(zone: str | None) -> str:
        """A browser may name a zone that this machine lacks. Every time in the evidence names its zone."""
        try:
            return parse_timezone(zone) if zone else zone_of(service.config)
        except ValueError:
            return zone_of(service.config)

    @lru_cache(maxsize=16)
    def analysis(name: str, zone: str, _version: object) -> Json:
        return analyse_incident(service, find(name), zone)

    @router.get("/incidents")
    def incidents(
        match: Pairs,
        search: Annotated[str, Query(max_length=1000)] = "",
        kpi: str | None = None,
        start: Time | None = None,
        end: Time | None = None,
        time: Time | None = None,
        limit: Limit = 100,
        offset: Annotated[int, Query(ge=0)] = 0,
    ) -> Response:
        return reply(
            list_incidents(service, IncidentFilter(match, search, kpi, start, end), time, limit, offset)
        )

    @router.get("/incident")
    async def incident(name: Annotated[str, Query(alias="id")], zone: str | None = None) -> Response:
        def work() -> Json:
            found = find(name)
            version = found.end, found.members, found.explained_by, clock.monotonic() // _ANALYSIS_LASTS
            return describe_incident(service, found, analysis(name, known_zone(zone), version))

        return await in_turn(work)

    @router.get("/suspects")
    async def suspects(start: Time, end: Time | None = None, zone: str | None = None) -> Response:
        last = start + DEFAULT_SPAN if end is None else end
        if last < start:
            raise SidecarError("end is before start")
        return await in_turn(lambda: investigate_span(service, start, last, known_zone(zone)))

    return router
