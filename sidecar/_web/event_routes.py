"""The routes of the JSON API for deploys and other changes. docs/api.md is their reference."""

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict

from sidecar._events.store import new_event
from sidecar._formatting.text import printable
from sidecar._labels.table import parse_time
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._web.protocol import PREFIX, Limit, Pairs, Time, reply
from sidecar._web.search import wanted_labels


class NewEvent(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    text: str
    match: dict[str, str] = {}
    start: float | str | None = None
    end: float | str | None = None


def event_routes(service: Service) -> APIRouter:
    router = APIRouter(prefix=PREFIX)
    store = service.events.store

    def seconds(given: float | str, name: str) -> float:
        return parse_time(given, "UTC", service.now(), name) if isinstance(given, str) else given

    @router.get("/events")
    def events(match: Pairs, start: Time = 0, end: Time | None = None, limit: Limit = 200) -> Response:
        about = [{name: min(texts) for name, texts in wanted_labels(match).items()}] if match else None
        found = service.events.between(start, float("inf") if end is None else end, about)
        return reply({"total": len(found), "events": found[-limit:]})

    @router.post("/events")
    def add(new: NewEvent) -> Response:
        end = None if new.end is None else seconds(new.end, "end")
        if new.start is None:
            start = service.now() if end is None else min(service.now(), end)
        else:
            start = seconds(new.start, "start")
        event = new_event(new.text, new.match, start, start if end is None else end)
        return reply({"event": event}, 201 if store.add([event]) else 200)

    @router.delete("/events/{name}")
    def remove(name: str) -> Response:
        store.refresh()
        event = next((each for each in store.events if each.id == name and each.source == "api"), None)
        if event is None:
            raise NotFound(f"no event with the id {printable(name)} was posted here")
        store.remove(name)
        return reply({"event": event})

    return router
