"""The events that were posted or found in metrics, kept in the state folder."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from sidecar._domain.errors import SidecarError
from sidecar._labels.events import Event
from sidecar._labels.label import LATEST_TIME, MAX_PAIRS, MAX_TEXT, plain_lines
from sidecar._state.files import ArrayFile, Arrays, StateError
from sidecar._state.folder import INCIDENTS
from sidecar._state.locks import LOCKS, holding

_FORMAT = 1
_MOST_KEPT = 5000  # of each source, so that a crash loop's restarts never push a deploy out
_SAME_ROLLOUT = 120  # seconds; queries at different steps may place one rollout this far apart


class _Stamp(msgspec.Struct):
    format: int


class _Stored(_Stamp):
    events: list[Event] = []


def new_event(text: str, match: Mapping[str, str], start: float, end: float) -> Event:
    """Checks what a pipeline sent. Sending the same again gives the same id, so a retry adds nothing."""
    words = [text, *match, *match.values()]
    if not text.strip():
        raise SidecarError('text: say what changed, such as "checkout 1.4.2 deployed"')
    if any(len(each) > MAX_TEXT for each in words):
        raise SidecarError(f"an event's text and labels are limited to {MAX_TEXT} characters each")
    if any("\0" in each or each != each.encode(errors="replace").decode() for each in words):
        raise SidecarError("an event's text and labels must be valid text; remove the broken character")
    if len(match) > MAX_PAIRS or not all(words):
        raise SidecarError(f"match: give up to {MAX_PAIRS} labels, each with a name and a value")
    if not (0 <= start <= LATEST_TIME and 0 <= end <= LATEST_TIME):
        raise SidecarError("an event's times must be between 1970 and 2200; give Unix seconds")
    if end < start:
        raise SidecarError("the event ends before it starts; swap its start and end")
    return with_id(Event(int(start), int(end), plain_lines(text).strip(), match=dict(sorted(match.items()))))


def with_id(event: Event) -> Event:
    return replace(event, id=hashlib.sha256(msgspec.json.encode(event)).hexdigest()[:12])


class EventStore:
    """Shards that share a state folder share the file. It lies beside the incidents, so backups hold it."""

    def __init__(self, folder: Path, repairs: bool = True) -> None:
        self.events: Sequence[Event] = ()  # oldest first; replaced whole, so any thread may read it
        self._file = ArrayFile(folder / INCIDENTS / "events.npz", repairs)
        self._lock_file, self._lock = folder / LOCKS / "events", threading.RLock()
        self._version: object = None
        self._format = _FORMAT
        self.refresh()

    def refresh(self) -> None:
        """Load the events that another process has saved."""
        with self._lock:
            if (version := self._file.version()) != self._version:
                stored = self._file.load(_parse) or _Stored(_FORMAT)
                self._version, self._format, self.events = version, stored.format, stored.events

    def add(self, events: Iterable[Event]) -> list[Event]:
        """Add events, and return those that were new. If saving fails, this raises and adds nothing."""
        added: list[Event] = []

        def extend(known: list[Event]) -> list[Event]:
            added.extend(new_among(events, known))
            return known + added

        self._change(extend)
        return added

    def remove(self, name: str) -> None:
        self._change(lambda known: [each for each in known if each.id != name])

    def _change(self, edit: Callable[[list[Event]], list[Event]]) -> None:
        with self._lock, holding(self._lock_file):
            self.refresh()
            if self._format != _FORMAT:
                raise StateError(
                    f"{self._file.path} has format {self._format}, and this release reads format {_FORMAT}; "
                    "it was left untouched: upgrade kpi-sidecar"
                )
            edited = sorted(edit(list(self.events)))
            kept = [[each for each in edited if each.source == source] for source in ("api", "metrics")]
            events = sorted(each for part in kept for each in part[-_MOST_KEPT:])
            if events != list(self.events):
                text = msgspec.json.encode(_Stored(_FORMAT, events))
                self._file.save({"events": np.frombuffer(text, np.uint8)})
                self._version, self.events = self._file.version(), events


def new_among(events: Iterable[Event], known: Iterable[Event]) -> Iterator[Event]:
    by_text: dict[str, list[Event]] = defaultdict(list)
    for each in known:
        by_text[each.text].append(each)
    for event in events:
        if not any(_is_repeat(event, each) for each in by_text[event.text]):
            by_text[event.text].append(event)
            yield event


def _is_repeat(event: Event, known: Event) -> bool:
    if event.source == known.source == "metrics" and event.match == known.match:
        return abs(event.start - known.start) <= _SAME_ROLLOUT
    return event.id == known.id


def _parse(arrays: Arrays) -> _Stored:
    text = arrays["events"].tobytes()
    version = msgspec.json.decode(text, type=_Stamp).format
    return msgspec.json.decode(text, type=_Stored) if version == _FORMAT else _Stored(version)
