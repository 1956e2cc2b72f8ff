"""Assembles the routes, and turns errors into `{"error": ...}`."""

from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from starlette.exceptions import HTTPException

from sidecar._config.values import parse_listen
from sidecar._domain.errors import SidecarError
from sidecar._labels.grafana import GrafanaError
from sidecar._labels.label import UnknownLabel
from sidecar._service.export.exposition import CONTENT_TYPE
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._web import api, verdicts
from sidecar._web.event_routes import event_routes
from sidecar._web.guard import Guard, Policy, error_response
from sidecar._web.incident_routes import incident_routes

# Stated here, because some systems' tables call JavaScript text/plain, which browsers refuse to run.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_STATIC = Path(__file__).with_name("static")


def create_app(service: Service) -> FastAPI:
    def policy() -> Policy:
        web = service.config.web
        return Policy(parse_listen(service.listen)[0], web.token_file, web.protect_reads, web.external_url)

    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for router in (
        _operations(service),
        _page(),
        api.reads(service, policy),
        verdicts.writes(service),
        incident_routes(service),
        event_routes(service),
    ):
        app.include_router(router)
    for kind in (HTTPException, RequestValidationError, SidecarError):
        app.add_exception_handler(kind, _report)
    app.add_middleware(Guard, policy=policy)
    return app


def _operations(service: Service) -> APIRouter:
    """Scrapes and probes are answered on the event loop, so they never wait for a worker thread."""
    router = APIRouter()

    @router.api_route("/metrics", methods=["GET", "HEAD"])
    async def metrics(request: Request) -> Response:
        gzipped = "gzip" in request.headers.get("accept-encoding", "")
        headers = {"Content-Type": CONTENT_TYPE, "Vary": "Accept-Encoding"}
        if gzipped:
            headers["Content-Encoding"] = "gzip"
        return Response(service.metrics(gzipped), headers=headers)

    @router.api_route("/-/healthy", methods=["GET", "HEAD"])
    async def healthy() -> Response:
        return _probe(service.healthy(), "healthy")

    @router.api_route("/-/ready", methods=["GET", "HEAD"])
    async def ready() -> Response:
        return _probe(service.ready(), "ready")

    @router.post("/-/reload")
    def reload() -> Response:
        service.reload()
        return PlainTextResponse("reloaded\n")

    return router


def _probe(passed: bool, word: str) -> Response:
    return PlainTextResponse(f"{word}\n") if passed else PlainTextResponse(f"not {word}\n", 503)


def _page() -> APIRouter:
    router = APIRouter()
    files = {path.name: path for path in _STATIC.iterdir()}

    @router.api_route("/", methods=["GET", "HEAD"])
    async def index() -> Response:
        return FileResponse(_STATIC / "index.html")

    @router.get("/static/{name}")
    async def static(name: str) -> Response:
        path = files.get(name)
        if path is None or path.suffix not in _MEDIA_TYPES:
            raise HTTPException(404)
        return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix])

    return router


async def _report(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return error_response(error)
    if isinstance(error, RequestValidationError):
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
        return error_response(HTTPException(400, "; ".join(faults)))
    status = (
        404 if isinstance(error, NotFound | UnknownLabel) else 502 if isinstance(error, GrafanaError) else 400
    )
    return error_response(HTTPException(status, str(error)))
