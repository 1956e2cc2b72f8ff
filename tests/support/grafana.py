"""A stand-in for Grafana's annotations API, with the quirks that its source and manual describe.

It has not been compared with a running Grafana.
"""

import itertools
import json
import re
import threading
import time

from tests.support.scripted import Reply, Request, ScriptedServer

MAX_TAG_BYTES = 500
TAG_COLUMN = 100  # characters of a key, and of a value, in MySQL and PostgreSQL
WEEK_MS = 7 * 86_400_000


def parse_tags(tags: list[str]) -> list[tuple[str, str]]:
    """Only two pieces of a tag survive. Spaces around them, duplicates and empty keys do not."""
    pieces = ([piece.strip() for piece in f"{tag}:".split(":")[:2]] for tag in tags)
    return list(dict.fromkeys((key, value) for key, value in pieces if key))


def _stored_tags(tags: list[str]) -> list[str]:
    return [f"{key}:{value}" if value else key for key, value in parse_tags(tags)]


def _error(status: int, message: str) -> Reply:
    return Reply(status, {"message": message})


class Grafana(ScriptedServer):
    """`annotations` holds the API's rows by id, with times in milliseconds."""

    def __init__(self, token: str | None = None, prefix: str = "", tls=None):
        super().__init__(self._handle, tls=tls)
        self.token = token
        self.prefix = prefix
        self.org_id = 1
        self.can_write = True
        # Grafana 13's new store matches only whole tags, refuses times over a week ahead, gives an annotation
        # a new `created` when its time is edited, and hides annotations after it has applied the limit.
        self.is_migrated = False
        self.hidden_dashboards: set[str] = set()  # their annotations are left out without a word
        self.annotations: dict[int, dict] = {}
        self._ids = itertools.count(1)
        self._lock = threading.RLock()
        self._created = 0

    @property
    def url(self) -> str:
        return super().url + self.prefix

    def annotate(
        self, tags: list[str], start: float, end: float | None = None, text: str = "", **extra
    ) -> int:
        """What a person does in a panel. Times are in seconds."""
        times = {"time": round(start * 1000), "timeEnd": round((start if end is None else end) * 1000)}
        return self._create({**times, "text": text, "tags": tags, "login": "ana", **extra})

    def edit(self, annotation: int, start: float | None = None, end: float | None = None, **changes) -> None:
        """An update stores its tags as they were typed."""
        times = {key: round(at * 1000) for key, at in (("time", start), ("timeEnd", end)) if at is not None}
        with self._lock:
            row, changes = self.annotations[annotation], times | changes
            if self.is_migrated and any(
                changes.get(key, row[key]) != row[key] for key in ("time", "timeEnd")
            ):
                changes["created"] = self._creation_time()
            row |= {**changes, "updated": round(time.time() * 1000)}

    def delete(self, annotation: int) -> None:
        with self._lock:
            del self.annotations[annotation]

    def wipe(self) -> None:
        """A restart with no volume: the annotations are gone, and their ids will be used again."""
        with self._lock:
            self.annotations.clear()
            self._ids = itertools.count(1)

    def _creation_time(self) -> int:
        self._created = max(self._created + 1, round(time.time() * 1000))
        return self._created

    def _create(self, fields: dict) -> int:
        with self._lock:
            number = next(self._ids)
            now = self._creation_time()
            start = fields.get("time") or now
            start, end = sorted((start, fields.get("timeEnd") or start))
            self.annotations[number] = {
                "id": number,
                "created": now,
                "updated": now,
                **fields,
                "time": start,
                "timeEnd": end,
                "tags": _stored_tags(fields.get("tags") or []),
            }
            return number

    def _handle(self, request: Request) -> Reply:
        route = re.fullmatch(rf"{re.escape(self.prefix)}/api/annotations(?:/(\d+))?", request.path)
        if not route:
            return _error(404, "Not found")
        if self.token and request.headers.get("Authorization") != f"Bearer {self.token}":
            return _error(401, "Invalid API key")
        if request.headers.get("X-Grafana-Org-Id", str(self.org_id)) != str(self.org_id):
            return _error(401, "API key does not belong to the requested organization")
        times = (request.json() if request.body else request.params).items()
        latest = max((int(at) for name, at in times if name in ("time", "timeEnd", "to")), default=0)
        if self.is_migrated and latest > time.time() * 1000 + WEEK_MS:
            return _error(400, "time cannot be more than 1 week in the future")
        with self._lock:
            if request.method == "GET" and not route[1]:
                return Reply(
                    body=json.dumps(self._find(request)), headers={"Content-Type": "application/json"}
                )
            if request.method != "GET" and not self.can_write:
                return _error(403, "You'll need additional permissions to perform this action.")
            return self._change(request, int(route[1])) if route[1] else self._post(request.json())

    def _post(self, body: dict) -> Reply:
        if not body.get("text"):
            return _error(400, "Failed to save annotation")
        if len(json.dumps(_stored_tags(body.get("tags") or []), separators=(",", ":"))) > MAX_TAG_BYTES:
            return _error(400, f"tags length exceeds the maximum allowed ({MAX_TAG_BYTES})")
        if any(len(part) > TAG_COLUMN for tag in parse_tags(body.get("tags") or []) for part in tag):
            return _error(500, "Failed to save annotation")
        return Reply(
            body={"message": "Annotation added", "id": self._create({**body, "login": "sa-sidecar"})}
        )

    def _change(self, request: Request, number: int) -> Reply:
        if request.method == "DELETE":
            self.annotations.pop(number, None)
            return Reply(body={"message": "Annotation deleted"})
        if number not in self.annotations:
            return _error(404, "Annotation not found")
        if request.method == "GET":
            return Reply(body=dict(self.annotations[number]))
        blank = {"text": "", "tags": []} if request.method == "PUT" else {}
        given = {
            key: value for key, value in request.json().items() if key in ("text", "tags", "time", "timeEnd")
        }
        self.edit(number, **(blank | given))
        return Reply(body={"message": "Annotation updated"})

    def _find(self, request: Request) -> list[dict]:
        params = request.params

        def is_visible(row: dict) -> bool:
            return row.get("dashboardUID") not in self.hidden_dashboards

        rows = [row for row in self.annotations.values() if self.is_migrated or is_visible(row)]
        start, end = int(params.get("from", 0)), int(params.get("to", 0))
        if start > 0 and end > 0:
            rows = [row for row in rows if row["time"] <= end and row["timeEnd"] >= start]
        if kind := params.get("type"):
            rows = [row for row in rows if bool(row.get("alertId")) == (kind == "alert")]
        if wanted := parse_tags(request.lists.get("tags", [])):
            counts = ((row, _matching_tags(row, wanted, self.is_migrated)) for row in rows)
            match_any = params.get("matchAny") == "true"
            rows = [row for row, count in counts if (count > 0 if match_any else count == len(wanted))]
        # Ties come in no promised order, so each request shuffles them differently.
        salt = len(self.requests)
        rows.sort(key=lambda row: (row["timeEnd"], row["time"], hash((row["id"], salt))), reverse=True)
        page = rows[: int(params.get("limit", 0)) or 100]
        return [{key: value for key, value in row.items() if value} for row in page if is_visible(row)]


def _matching_tags(row: dict, wanted: list[tuple[str, str]], whole: bool) -> int:
    return sum(
        (key, value) in wanted or (not whole and (key, "") in wanted)
        for key, value in parse_tags(row["tags"])
    )
