"""Decodes a range query's JSON into one array, without keeping a Python object for each point."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Literal

import msgspec
import numpy as np

from sidecar._kernels.compiled import F32, F64
from sidecar._runtime.http import UNREADABLE
from sidecar._sources.base import SourceError
from sidecar._sources.replies import not_the_api
from sidecar._sources.series import series_key

MAX_SERIES = 1_000_000
MAX_CELLS = 50_000_000
MAX_LABEL_BYTES = 65_536
_USUAL_LABEL_BYTES = 512
_MAX_SERIES_POINTS = 30_000  # more than is ever asked for
_CHUNK_BYTES = 2**19  # points are decoded this many bytes at a time
_ABSENT = msgspec.Raw(b"null")
_NULL_BYTES = len(_ABSENT)  # a list of points is longer than this, unless it is empty


class _Series(msgspec.Struct, gc=False):
    metric: msgspec.Raw
    values: msgspec.Raw = _ABSENT
    histograms: msgspec.Raw = _ABSENT


class _Data(msgspec.Struct, rename="camel"):
    result_type: Literal["matrix"]
    result: list[_Series] | None


class _Reply(msgspec.Struct):
    data: _Data


_REPLY = msgspec.json.Decoder(_Reply)
_LABELS = msgspec.json.Decoder(dict[str, str])
_NUMBERS = msgspec.json.Decoder(list[float], strict=False)


@dataclass(frozen=True, eq=False)
class Matrix:
    keys: list[str]
    values: F32
    histograms: int  # how many series had native histograms, which are left out


def decode_matrix(body: bytes | bytearray, start: int, step: int, points: int) -> Matrix:
    _check_size(body.count(b'"metric"'), 1)
    try:
        result = _REPLY.decode(body).data.result or []
        floats = [series for series in result if len(series.values) > _NULL_BYTES]
        _check_size(len(floats), points)
        keys = _keys([bytes(series.metric) for series in floats])
        values = np.full((len(keys), points), np.nan, np.float32)
        row = 0
        for chunk in _chunks(floats):
            _fill_rows(chunk, values[row : row + len(chunk)], start, step)
            row += len(chunk)
    except UNREADABLE:
        raise not_the_api(body) from None
    if len(set(keys)) < len(keys):
        raise SourceError("bad_query", "two series have the same labels; aggregate them with sum by (...)")
    histograms = sum(len(each.histograms) > _NULL_BYTES for each in result) if b'"histograms"' in body else 0
    return Matrix(keys, values, histograms)


def joined(parts: list[Matrix]) -> Matrix:
    """Joins the matrices of consecutive time ranges into one."""
    if len(parts) == 1:
        return parts[0]
    rows: dict[str, int] = {}
    places = [[rows.setdefault(key, len(rows)) for key in part.keys] for part in parts]
    points = sum(part.values.shape[1] for part in parts)
    _check_size(len(rows), points)
    values, column = np.full((len(rows), points), np.nan, np.float32), 0
    for part, place in zip(parts, places, strict=True):
        values[place, column : column + part.values.shape[1]] = part.values
        column += part.values.shape[1]
    return Matrix(list(rows), values, max((part.histograms for part in parts), default=0))


def _check_size(series: int, points: int) -> None:
    if series > MAX_SERIES or series * points > MAX_CELLS:
        raise SourceError("too_large", f"{series} series are too many to read; aggregate with sum by (...)")


def _keys(metrics: list[bytes]) -> list[str]:
    if (longest := max(map(len, metrics), default=0)) > MAX_LABEL_BYTES:
        raise SourceError("bad_query", "a series' labels are longer than 64 KiB; drop some with sum by (...)")
    return list(map(_remembered_key if longest <= _USUAL_LABEL_BYTES else _key, metrics))


def _key(metric: bytes) -> str:
    return series_key(_LABELS.decode(metric))


_remembered_key = lru_cache(maxsize=2**15)(_key)  # the same series come back at every step


def _chunks(result: list[_Series]) -> Iterator[list[bytes]]:
    """The series' points, about `_CHUNK_BYTES` at a time."""
    points = [series.values for series in result]
    size = max(1, _CHUNK_BYTES // max(map(len, points), default=1))
    for first in range(0, len(points), size):
        yield list(map(bytes, points[first : first + size]))


def _fill_rows(chunk: list[bytes], out: F32, start: int, step: int) -> None:
    """Each item of `chunk` is one series' `[[time,"value"],...]`, and fills one row of `out`."""
    counts = [points.count(b"[") - 1 for points in chunk]
    flat = b",".join(compress(chunk, counts)).translate(None, b"[]")
    if max(counts) > _MAX_SERIES_POINTS or flat.count(b",") != max(0, 2 * sum(counts) - 1):
        raise ValueError("the points are not pairs")
    times, values = _numbers(flat).reshape(-1, 2).T
    rows = np.repeat(np.arange(len(chunk)), counts)
    with np.errstate(over="ignore", invalid="ignore"):
        columns = np.rint((times - start) / step)
        if not (np.abs(times - start - columns * step) < 0.01).all():
            raise SourceError(
                "bad_reply", "the points are not at the times asked for; check any caching proxy"
            )
        wanted = (columns >= 0) & (columns < out.shape[1])  # a query frontend may widen the range
        out[rows[wanted], columns[wanted].astype(np.intp)] = values[wanted]


def _numbers(flat: bytes) -> F64:
    try:
        numbers = _NUMBERS.decode(b"[" + flat.replace(b'"+Inf"', b'"Inf"') + b"]")
    except msgspec.ValidationError:  # forms that JSON does not have, such as "+1"
        numbers = [float(each.strip().strip(b'"')) for each in flat.split(b",")]
    return np.array(numbers, np.float64)
