"""The routes of the JSON API that only read. docs/api.md is their reference."""

from collections.abc import Callable
from typing import Any

import anyio
from fastapi import APIRouter, Request, Response

from sidecar import __version__
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY
from sidecar._service.service import Service
from sidecar._web import describe
from sidecar._web.fleet import fleet_of
from sidecar._web.guard import Policy
from sidecar._web.incidents import firing_incidents
from sidecar._web.paging import pages_of
from sidecar._web.past import Past
from sidecar._web.points import points_of
from sidecar._web.protocol import PREFIX, BucketCount, Limit, Pairs, Time, reply
from sidecar._web.review_queue import Suggester, review_queue
from sidecar._web.search import find_series, search_kpis


def reads(service: Service, policy: Callable[[], Policy]) -> APIRouter:
    router = APIRouter(prefix=PREFIX)
    past, suggester = Past(service), Suggester(service)
    # Replays take turns: however many pages are open, they cost scoring at most one core.
    one_replay = anyio.CapacityLimiter(1)

    async def in_turn(work: Callable[[], Any]) -> Response:
        return await anyio.to_thread.run_sync(lambda: reply(work()), limiter=one_replay)

    def period(start: float | None, end: float | None) -> tuple[float, float]:
        last = service.now() if end is None else end
        if start is not None and last < start:
            raise SidecarError("end is before start")
        return last - DAY if start is None else start, last

    @router.get("/status")
    def status(request: Request, kpi: str | None = None) -> Response:
        statuses = service.kpis() if kpi is None else [service.kpi(kpi)]
        return reply(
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
        return reply(find_series(service, kpi, match, search, time, limit))

    @router.get("/search")
    def search(text: str) -> Response:
        return reply({"kpis": search_kpis(service, text)})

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

        return await in_turn(work) if scores else reply(await anyio.to_thread.run_sync(work))

    @router.get("/fleet")
    def fleet(
        kpi: str,
        match: Pairs,
        time: Time,
        start: Time | None = None,
        end: Time | None = None,
        buckets: BucketCount = 300,
    ) -> Response:
        return reply(fleet_of(service, kpi, match, time, *period(start, end), buckets))

    @router.get("/explanation")
    async def explanation(kpi: str, series: str, time: Time) -> Response:
        return await in_turn(lambda: past.explanation(kpi, series, time))

    @router.get("/queue")
    def queue(kpi: str | None = None, limit: Limit = 100) -> Response:
        suggested, suggesting = suggester.latest(kpi and service.kpi(kpi).name)
        return reply(review_queue(service, suggested, kpi, limit) | {"suggesting": suggesting})

    @router.get("/shadow")
    def shadow(kpi: str, limit: Limit = 50) -> Response:
        return reply(pages_of(service, kpi, limit))

    @router.get("/budgets")
    def budgets(kpi: str) -> Response:
        return reply({"rates": service.alert_rates(kpi)})

    @router.get("/labels")
    def labels(kpi: str, series: str | None = None) -> Response:
        return reply({"labels": describe.labels_of(service, kpi, series)})

    return router
