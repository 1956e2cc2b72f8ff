"""Renders the text of `/metrics`.

prometheus-client needs a second to render 10,000 series, and gzip needs a tenth of a second. So each KPI's
samples are rendered and compressed once a cycle, and a scrape only joins the pieces.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from sidecar._config import KpiConfig
from sidecar._kernels.compiled import F32, Mask
from sidecar._service.incidents.findings import anomaly_info
from sidecar._service.status import FleetStatus, SeriesTable
from sidecar._sources.naming import LabelTexts
from sidecar._sources.series import series_key

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_HELP = {
    "kpi_anomaly_score": "How anomalous the newest point is, from 0 to 1.",
    "kpi_anomaly_threshold": "The score at which the flag rises.",
    "kpi_anomaly_flag": "1 while the series is anomalous, after the duration filter.",
    "kpi_shadow_flag": "The flag of a series whose KPI is in shadow mode. No alert reads it.",
    "kpi_anomaly_info": "When a flagged series' flag rose, with what it did as a label.",
    "kpi_value": "The newest point.",
    "kpi_expected": "The value that was expected for the newest point.",
    "kpi_expected_lower": "The lower edge of the usual band around the expected value.",
    "kpi_expected_upper": "The upper edge of the usual band around the expected value.",
    "kpi_fleet_surprise": "How unusual the surprise across the series is, in standard deviations.",
    "kpi_fleet_anomaly_flag": "1 while many series of the KPI change together.",
}
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_BLOCK = b"\x03\x00"


@dataclass(frozen=True)
class Piece:
    """Some lines of text, and the same lines as deflate blocks that can be appended to any others."""

    text: bytes
    deflated: bytes

    @classmethod
    def of(cls, text: bytes) -> "Piece":
        # A small window is much quicker to set up, and is enough for lines that repeat their neighbours.
        packer = zlib.compressobj(level=1, wbits=-12, memLevel=5)
        return cls(text, packer.compress(text) + packer.flush(zlib.Z_SYNC_FLUSH))


Samples = Mapping[str, Piece]  # one KPI's, by metric


def heading(name: str, text: str, kind: str = "gauge") -> bytes:
    return f"# HELP {name} {text}\n# TYPE {name} {kind}\n".encode()


_HEADINGS = {name: Piece.of(heading(name, text)) for name, text in _HELP.items()}


class Renderer:
    """Writes one KPI's samples."""

    def __init__(self, kpi: KpiConfig) -> None:
        self._kpi = kpi
        # The last piece of each metric, with the inputs that it was rendered from.
        self._last: dict[str, tuple[object, Piece]] = {}
        self._series, self._groups = LabelTexts(kpi), LabelTexts(kpi)

    def render(self, table: SeriesTable, fleets: Sequence[FleetStatus], scores: bool = True) -> Samples:
        """Render the KPI's metrics. Without `scores`, only the flags are rendered."""
        shadow = self._kpi.shadow
        gauges: dict[str, tuple[str, F32]] = {
            "score": ("kpi_anomaly_score", table.score),
            "threshold": ("kpi_anomaly_threshold", table.threshold),
            "value": ("kpi_value", table.value),
            "expected": ("kpi_expected", table.expected),
            "expected_lower": ("kpi_expected_lower", table.lower),
            "expected_upper": ("kpi_expected_upper", table.upper),
        }
        labels = self._series.of(table.keys)
        samples = {
            name: self._piece(name, labels, values, table.exported)
            for gauge, (name, values) in gauges.items()
            if scores and gauge in self._kpi.export
        }
        name = "kpi_shadow_flag" if shadow else "kpi_anomaly_flag"
        samples[name] = self._piece(name, labels, table.flag, table.exported & table.known)
        if fleets:
            samples |= self._fleet_pieces(fleets, scores)
        if table.flag.any() and not shadow:
            samples["kpi_anomaly_info"] = Piece.of(anomaly_info(self._kpi, table, labels))
        return {name: piece for name, piece in samples.items() if piece.text}

    def _piece(self, name: str, labels: list[bytes], values: F32 | Mask, wanted: Mask) -> Piece:
        """Render one metric, or reuse its last piece. Flags and thresholds seldom change."""
        source = labels, values.tobytes(), wanted.tobytes()
        if name not in self._last or self._last[name][0] != source:
            self._last[name] = source, Piece.of(_lines(name, labels, values, wanted))
        return self._last[name][1]

    def _fleet_pieces(self, fleets: Sequence[FleetStatus], scores: bool) -> dict[str, Piece]:
        labels = self._groups.of([series_key(fleet.labels) for fleet in fleets])
        surprise = np.array([fleet.surprise for fleet in fleets], np.float32)
        flag, known = np.array([(fleet.flag, fleet.known) for fleet in fleets], bool).T
        gauges: dict[str, tuple[F32 | Mask, Mask]] = {
            "kpi_fleet_surprise": (surprise, np.full(len(fleets), scores)),
            "kpi_fleet_anomaly_flag": (flag, known & (not self._kpi.shadow)),
        }
        return {name: self._piece(name, labels, *columns) for name, columns in gauges.items()}


def _lines(name: str, labels: Sequence[bytes], values: F32 | Mask, wanted: Mask) -> bytes:
    wanted = wanted & np.isfinite(values)
    if not wanted.any():
        return b""
    numbers = np.where(values[wanted], b"1", b"0") if values.dtype == bool else values[wanted].astype(bytes)
    rests = map(bytes.__add__, compress(labels, wanted.tolist()), numbers.tolist())
    return name.encode() + f"\n{name}".encode().join(rests) + b"\n"


def assemble(kpis: Sequence[Samples], headed: Samples, health: bytes, gzipped: bool) -> bytes:
    """Build the whole reply, keeping each metric's lines together.

    `headed` already has HELP and TYPE lines.
    """
    pieces = [*_in_order(kpis), *headed.values()]
    return (
        _gzip([*pieces, Piece.of(health)])
        if gzipped
        else b"".join([*(piece.text for piece in pieces), health])
    )


def _in_order(kpis: Sequence[Samples]) -> Iterator[Piece]:
    for name, heading in _HEADINGS.items():
        if pieces := [samples[name] for samples in kpis if name in samples]:
            yield heading
            yield from pieces


def _gzip(pieces: Sequence[Piece]) -> bytes:
    # Compute one checksum for everything, because each call may release the GIL and then wait for it behind
    # the cycles.
    text = b"".join([piece.text for piece in pieces])
    trailer = struct.pack("<II", zlib.crc32(text), len(text) % 2**32)
    return b"".join([_GZIP_HEADER, *(piece.deflated for piece in pieces), _LAST_BLOCK, trailer])
