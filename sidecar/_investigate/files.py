"""Investigates a CSV file whose columns are named SERVICE/METRIC."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sidecar._backtest.files import name_of, read_bytes
from sidecar._backtest.reader import Recording, read_csv
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import decode, printable
from sidecar._investigate.findings import Findings
from sidecar._suspects.metric import Metric, meaning_of
from sidecar._suspects.ranking import Calls, rank_suspects
from sidecar._suspects.wording import moment

_MOST_CALL_BYTES = 16 * 2**20
_CALLS_CURE = 'write a list of [caller, callee] pairs, such as [["frontend", "checkout"]]'


def read_metrics(path: Path, zone: str) -> tuple[list[Metric], list[str]]:
    """The file's metrics, and notes on how it was read. A column with no slash is a group by itself."""
    contents = read_csv(read_bytes(path), printable(str(path)), zone, grouped=True)
    columns: dict[tuple[str, bytes], list[tuple[str, Recording]]] = defaultdict(list)
    for recording in contents.recordings:
        title = recording.title or name_of(path)
        group, _, name = (part.strip() for part in title.partition("/"))
        columns[name or title, recording.times.tobytes()].append((group or title, recording))
    metrics = [
        Metric(
            name=name,
            meaning=meaning_of(name),
            times=series[0][1].times,
            values=np.stack([recording.values for _, recording in series]),
            groups=[group for group, _ in series],
            keys=[recording.title for _, recording in series],
            titles=[name] * len(series),
        )
        for (name, _), series in columns.items()
    ]
    return metrics, list(contents.notes)


def read_calls(path: Path) -> set[tuple[str, str]]:
    shown = printable(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_CALL_BYTES + 1)
    except OSError as error:
        raise SidecarError(f"{shown}: cannot read it: {error.strerror}") from error
    if len(data) > _MOST_CALL_BYTES:
        raise SidecarError(f"{shown}: is larger than {_MOST_CALL_BYTES >> 20} MiB; list each call once")
    try:
        pairs = json.loads(decode(data, shown).text)
    except (ValueError, RecursionError) as error:
        raise SidecarError(f"{shown}: is not JSON ({error}); {_CALLS_CURE}") from None
    if not isinstance(pairs, list):
        raise SidecarError(f"{shown}: is not a list; {_CALLS_CURE}")
    for number, pair in enumerate(pairs, 1):
        if not (isinstance(pair, list) and len(pair) == 2 and all(isinstance(name, str) for name in pair)):
            raise SidecarError(f"{shown}: item {number} is not a pair of names; {_CALLS_CURE}")
    return {(caller, callee) for caller, callee in pairs}


def investigate_file(
    path: Path, metrics: Sequence[Metric], start: float, end: float, calls: Calls, zone: str
) -> Findings:
    times = np.concatenate([each.times for each in metrics])
    covered = f"its rows run from {moment(times.min(), zone)} to {moment(times.max(), zone)}"
    if not ((times >= start) & (times <= end)).any():
        raise SidecarError(f"{printable(str(path))}: has no row between --start and --end; {covered}")
    if times.min() >= start:
        raise SidecarError(
            f"{printable(str(path))}: has no row before --start to compare the span with; {covered}. "
            "Give the time at which the trouble began"
        )
    notes = []
    if calls and {group for each in metrics for group in each.groups}.isdisjoint(set().union(*calls)):
        notes.append("no name in --dependencies is a service of the file, so the call graph was not used")
    return Findings(start, end, rank_suspects(metrics, start, end, calls, zone), notes)
