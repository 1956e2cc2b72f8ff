"""Keeps a KPI's flags across restarts, and recovers them from a release that did not store them."""

import logging
import zipfile
from contextlib import suppress

import msgspec
import numpy as np

from sidecar._config import KpiConfig
from sidecar._service.flags.state import Flag, FlagState
from sidecar._state.files import Arrays, StateError, array_json
from sidecar._state.folder import KpiState

log = logging.getLogger(__name__)

BRIDGED = 300  # seconds for which the rules of every release keep an alert up while the sidecar is stopped
_FORMAT = 1
# A series' row in the snapshots of the last release that had no file of flags.
_OLD_ROW = np.dtype(
    {
        "names": ["last", "raised_at", "value", "expected", "reason", "vanished"],
        "formats": ["i8", "i8", "f4", "f4", "u1", "?"],
        "offsets": [8, 40, 72, 76, 117, 120],
        "itemsize": 123,
    }
)


class _Stored(msgspec.Struct):
    format: int
    saved_at: float
    series: dict[str, Flag]
    fleets: dict[str, Flag]


def encode(flags: FlagState, now: float) -> Arrays:
    text = msgspec.json.encode(_Stored(_FORMAT, now, flags.series, flags.fleets))
    return {"flags": np.frombuffer(text, np.uint8)}


def load_flags(kpi: KpiConfig, state: KpiState, now: float) -> FlagState:
    """Load the stored flags. An unreadable file is logged, and the engine then raises the flags again."""
    history = state.history
    was_watching = history.settled is not None and history.settled == history.end
    watched_until = min(now - kpi.delay, history.settled or 0) if was_watching else now - kpi.delay
    try:
        stored = state.flags.load(_parse) or _from_alert_log(kpi, state)
    except StateError as error:
        log.warning("%s: its flags from before the restart are not known: %s", kpi.name, error)
        return FlagState({}, {}, watched_until)
    return FlagState(
        stored.series, stored.fleets, watched_until, confirmed=abs(now - stored.saved_at) <= BRIDGED
    )


def _parse(arrays: Arrays) -> _Stored:
    stored = msgspec.json.decode(arrays["flags"].tobytes(), type=_Stored)
    if stored.format != _FORMAT:
        raise ValueError(f"it has format {stored.format}")
    return stored


def _from_alert_log(kpi: KpiConfig, state: KpiState) -> _Stored:
    """Recover flags from the alert log: an alert that reaches the last stored step was still firing."""
    stored = _Stored(_FORMAT, 0, {}, {})
    if (last := state.history.settled) is not None:
        stored.saved_at = last + kpi.delay
        for alert in state.alerts.between(last, limit=2 * kpi.max_series):
            flags, key = (stored.fleets, alert.key or "{}") if alert.fleet else (stored.series, alert.key)
            flags[key] = Flag(alert.start, alert.end)
        stored.series |= _from_old_snapshot(state, last, set(stored.series))
    return stored


def _from_old_snapshot(state: KpiState, last: int, flagged: set[str]) -> dict[str, Flag]:
    """Recover each flag's first point, and the series that vanished while flagged, from a snapshot."""
    with suppress(OSError, KeyError, ValueError, zipfile.BadZipFile), np.load(state.snapshot_path) as arrays:
        outline = array_json(arrays["scorer"])
        if outline["shape"][0] == 2 and outline["newest"] == last:
            rows = arrays["slots"].view(_OLD_ROW).tolist()
            return {
                key: Flag(raised_at, last if key in flagged else seen, _number(value), _number(usual), reason)
                for key, (seen, raised_at, value, usual, reason, vanished) in zip(
                    array_json(arrays["outline"])["keys"], rows, strict=True
                )
                if vanished or key in flagged
            }
    return {}


def _number(value: float) -> float | None:
    return value if np.isfinite(value) else None
