"""Investigates the configured KPIs. It reads Prometheus, or the state folder if Prometheus cannot serve."""

import time
from collections.abc import Sequence
from contextlib import closing, suppress

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._events.log import SHOWN_BEFORE, concerning
from sidecar._events.rollouts import find_rollouts
from sidecar._events.store import EventStore, new_among
from sidecar._investigate.findings import Findings
from sidecar._labels.events import Event
from sidecar._service.incidents.calls import CallWatch
from sidecar._service.investigation import Investigation
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder
from sidecar._state.history import Slab
from sidecar._suspects.movement import baseline_start
from sidecar._suspects.ranking import Calls
from sidecar._suspects.wording import moment

_SERVER_DOWN = ("unreachable", "timeout", "tls")


def investigate_kpis(config: Config, start: float, end: float, calls: Calls, zone: str) -> Findings:
    """A KPI that cannot be read is left out with a note. It is an error only if none has a point."""
    investigation, notes = Investigation(config, start, min(end, time.time())), []
    with closing(PrometheusSource(config.prometheus)) as source:
        down: SourceError | None = None  # a server that is down is not waited for once for each KPI
        read = 0
        for kpi in config.kpis:
            problem = down
            try:
                if not down and _add_queried(investigation, source, kpi):
                    read += 1
                    continue
            except SourceError as error:
                problem, down = error, error if error.reason in _SERVER_DOWN else None
            why = str(problem or f"KPI {kpi.name}: Prometheus has no point in the span")
            if _add_stored(investigation, kpi):
                read += 1
                notes.append(f"{why}; the state folder was read instead")
            else:
                notes.append(f"{why}; left out")
        notes = list(dict.fromkeys(notes))
        if not read:
            span = f"between {moment(start, zone)} and {moment(end, zone)}"
            raise SidecarError("\n".join([f"no KPI has a point {span}; check --start and --end", *notes[:5]]))
        watch = CallWatch(config)
        if not down:
            watch.poll(source, investigation.end)
        if watch.error:
            notes.append(f"incidents.dependencies.query failed, so its calls were not used: {watch.error}")
        suspects = investigation.suspects({*calls, *watch.graph.calls}, zone)
        events = _events(config, None if down else source, start - SHOWN_BEFORE, investigation.end)
    about = [investigation.labels(each.group) for each in suspects]
    return Findings(start, end, suspects, notes, concerning(events, start - SHOWN_BEFORE, end, about or None))


def _add_queried(investigation: Investigation, source: PrometheusSource, kpi: KpiConfig) -> bool:
    first = int(baseline_start(investigation.start, kpi.step)) // kpi.step * kpi.step
    last = int(min(investigation.end, time.time() - kpi.delay)) // kpi.step * kpi.step
    if last < investigation.start:
        return False
    batch = source.fetch(kpi, first, last)
    present = np.isfinite(batch.values).any(axis=0)
    if not present.any():
        return False
    rows = {key: row for row, key in enumerate(batch.keys)}
    known = (
        np.arange(batch.values.shape[1]) >= present.argmax()
    )  # Prometheus may be younger than the baseline

    def read(keys: Sequence[str]) -> Slab:
        return Slab(first, batch.values[[rows[key] for key in keys]], known)

    investigation.add(kpi, batch.keys, read)
    return True


def _add_stored(investigation: Investigation, kpi: KpiConfig) -> bool:
    config = investigation.config
    try:
        history = StateFolder.attach(config.state_dir).kpi(kpi, config.prometheus).history
        if not history.series() or not history.read([], investigation.start, investigation.end).known.any():
            return False
    except StateError:
        return False
    investigation.add_stored(kpi, history)
    return True


def _events(config: Config, source: PrometheusSource | None, start: float, end: float) -> list[Event]:
    events: list[Event] = []
    with suppress(StateError):
        events += EventStore(config.state_dir, repairs=False).events
    with suppress(SourceError):
        events += new_among(find_rollouts(source, start, end, 60), events) if source else []
    return events
