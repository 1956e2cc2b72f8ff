"""Describes a departure in one sentence, which reaches the notification as a label of an info metric."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._config import KpiConfig
from sidecar._formatting.text import printable
from sidecar._formatting.units import format_value
from sidecar._incidents.evidence import Point
from sidecar._incidents.model import Member
from sidecar._service.status import SeriesTable
from sidecar._sources.naming import written
from sidecar._sources.series import series_labels

_LONGEST_NAME = 300  # characters; some servers refuse a label of over 2,048 bytes
_MOST_DESCRIBED = 200  # flagged series of one KPI


def finding(kpi: KpiConfig, member: Member) -> str:
    """`cpu{host="a"} was 97% at 10:02 UTC, above the usual 12%: a sudden change.`"""
    labels = series_labels(member.key)
    pairs = ", ".join(f'{name}="{text}"' for name, text in labels.items() if name != "__name__")
    name = printable(f"{kpi.name}{{{pairs}}}" if pairs else kpi.name, _LONGEST_NAME)
    moment = f"{datetime.fromtimestamp(member.peak_time, ZoneInfo(kpi.timezone)):%H:%M %Z}"
    value, usual = member.value, member.expected
    if value is None:
        return f"{name} had no data at {moment}."
    text = f"{name} was {format_value(value, kpi.unit)} at {moment}"
    if usual is not None:
        side = "above" if value > usual else "below" if value < usual else "like"
        text += f", {side} the usual {format_value(usual, kpi.unit)}"
    return f"{text}: {member.reason}." if member.reason else f"{text}."


def raised_by(table: SeriesTable, row: int) -> Point:
    arrays = table.raised_at, table.raised_value, table.raised_expected, table.raised_reason
    return Point(*(array[row].item() for array in arrays))


def anomaly_info(kpi: KpiConfig, table: SeriesTable, labels: Sequence[bytes]) -> bytes:
    """The lines of `kpi_anomaly_info`. `labels` are those of each row's other metrics."""
    lines = []
    for row in np.flatnonzero(table.flag & table.exported)[:_MOST_DESCRIBED].tolist():
        member = raised_by(table, row).as_member((kpi.name, table.keys[row]), flagged=True)
        text = written({"kpi_finding": finding(kpi, member)})
        lines.append(b"kpi_anomaly_info%b,%b%d\n" % (labels[row][:-2], text[1:], member.start))
    return b"".join(lines)
