"""A backtest's dataset from a configured KPI: the sidecar's own history, or else Prometheus's."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sidecar._backtest.fetching import fetch_tracks, with_fleets
from sidecar._backtest.grid import Grid
from sidecar._backtest.series import Dataset, InputSeries, OnShare, file_names
from sidecar._config import Config, KpiConfig, PrometheusConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import HISTORY
from sidecar._domain.track import Span, Track
from sidecar._kernels.compiled import F32, F64
from sidecar._labels.book import LabelBook
from sidecar._labels.store import LabelStore
from sidecar._learning.papers.face_value import Placed
from sidecar._learning.truth import point_labels
from sidecar._retraining.material import labelled_history
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_labels
from sidecar._state.files import StateError
from sidecar._state.folder import LABELS_FILE


def read_history(config: Config, kpi: KpiConfig, fraction: float, on_share: OnShare) -> Dataset:
    notes = []
    try:
        tracks, spans = labelled_history(config, kpi)
    except StateError as error:
        notes.append(f"read from Prometheus, as the state folder cannot serve ({error})")
        tracks = _fetch(config.prometheus, kpi, on_share)
        with label_snapshot(config, notes) as book:
            spans = book.spans(kpi.name, [track.key for track in tracks])
    dataset = from_tracks(kpi, tracks, spans, fraction)
    return replace(dataset, notes=[(kpi.name, note) for note in notes] + dataset.notes)


def read_query(
    server: PrometheusConfig, kpi: KpiConfig, warnings: Sequence[str], on_share: OnShare
) -> Dataset:
    """All that Prometheus has of a query that is no KPI yet, and so has no labels."""
    if not (tracks := _fetch(server, kpi, on_share)):
        cures = "; ".join(warnings) or "check its metric and labels"
        raise SidecarError(f"the query gave no points in the last five weeks; {cures}")
    return replace(from_tracks(kpi, tracks, [], 0), notes=[("warning", each) for each in warnings])


def from_tracks(kpi: KpiConfig, tracks: Sequence[Track], spans: Sequence[Span], fraction: float) -> Dataset:
    """The training share ends at the same time for every series, because one label may cover them all."""
    tracks = [track for track in tracks if np.isfinite(track.values).any()]
    if not tracks:
        raise SidecarError(f"KPI {kpi.name} has no points in the last five weeks; try its query with `check`")
    edges = np.array([track.times[np.isfinite(track.values)][[0, -1]] for track in tracks])
    cut = edges.min() + fraction * np.ptp(edges)
    placed = Placed(spans, [track.key for track in tracks])
    labels = [series_labels(track.key).items() for track in tracks]
    shared = set.intersection(*map(set, labels)) if len(labels) > 1 else set()
    names = file_names(kpi.name.replace(".", "_"), map(_title, labels))
    titles = [_title(pair for pair in each if pair not in shared) for each in labels]
    series = [
        _series(name, title or kpi.name, track, placed.spans, cut, every_step=kpi.missing != "ignore")
        for name, title, track in zip(names, titles, tracks, strict=True)
    ]
    last = int(np.ceil(cut / kpi.step) - 1) * kpi.step
    past = [replace(span, end=min(span.end, last)) for span in spans if span.start <= last]
    return Dataset(series, past, unplaced=placed.unplaced)


def _title(labels: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{name}={value}" for name, value in labels)


def _series(
    name: str, title: str, track: Track, spans: Sequence[Span], cut: float, every_step: bool
) -> InputSeries:
    cells = np.flatnonzero(np.isfinite(track.values) | (every_step & np.isnan(track.values)))
    times = track.times[cells]
    first = int(np.searchsorted(times, cut))
    values = _as_written(track.values[cells])
    labels = point_labels(track, spans)[cells]
    return InputSeries(
        name, title, times.astype(np.float64), values, labels, Grid([track], cells, times), first
    )


def _as_written(values: F32) -> F64:
    """Widens the values so that 0.1 stays 0.1, and does not become 0.10000000149."""
    return values.astype(str).astype(np.float64)


def _fetch(server: PrometheusConfig, kpi: KpiConfig, on_share: OnShare) -> list[Track]:
    end = int(time.time() - kpi.delay) // kpi.step * kpi.step
    with closing(PrometheusSource(server)) as source:
        start = source.oldest(kpi, (end - HISTORY) // kpi.step * kpi.step, end)
        return [] if start is None else with_fleets(kpi, fetch_tracks(source, kpi, start, end, on_share))[0]


@contextmanager
def label_snapshot(config: Config, notes: list[str]) -> Iterator[LabelBook]:
    """The labels of the state folder, if there is one, and of Grafana. Neither is written to."""
    with TemporaryDirectory() as scratch:
        if (config.state_dir / LABELS_FILE).exists():
            with closing(LabelStore(config.state_dir)) as store:
                store.backup(Path(scratch, LABELS_FILE))
        with closing(LabelStore(Path(scratch))) as store, closing(LabelBook(store, config)) as book:
            # A sync would send Grafana the changes that wait for it. That is the service's job.
            kept = list(store.kept().values())
            store.update(
                [replace(label, origin="local") for label in kept if label.origin == "pending"],
                [label.id for label in kept if label.origin == "withdrawn"],
            )
            book.sync()
            if book.status.up is False:
                notes.append(f"Grafana's annotations are left out: {book.status.error}")
            yield book
