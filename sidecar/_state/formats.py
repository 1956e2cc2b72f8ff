"""The binary formats of the two kinds of file that hold points.

A *block* holds several hours of every series, stored series by series so that one can be read alone. A *log*
holds the latest writes in order of arrival, so that saving a step takes one append.
"""

import hashlib
import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, I64, Mask
from sidecar._state.files import Damaged

U64 = NDArray[np.uint64]

_BLOCK_MAGIC, _LOG_MAGIC = b"KPB1", b"KPL1"
_HEADER = struct.Struct("<4sIII")  # magic, two sizes, and the checksum of what follows
_CHECK = struct.Struct("<I")  # the checksum of the header
_RECORD = struct.Struct("<qI")  # time of the first step, number of steps
_ENTRY = np.dtype([("hash", "<u8"), ("first", "<u2"), ("count", "<u2"), ("crc", "<u4")])
_POINT, _ROW = np.dtype("<f4"), np.dtype("<u4")


@dataclass(frozen=True)
class Patch:
    """Points that overwrite the stored ones. `values` is [len(keys), steps]."""

    start: int
    keys: Sequence[str]
    values: F32


def hashes_of(keys: Sequence[str]) -> U64:
    digests = (hashlib.blake2b(key.encode(errors="surrogatepass"), digest_size=8).digest() for key in keys)
    return np.frombuffer(b"".join(digests), "<u8")


def extents(present: Mask) -> tuple[I64, I64, I64]:
    """The rows that have a point, with the column of the first and of the last."""
    rows = np.flatnonzero(present.any(axis=1))
    present = present[rows]
    return rows, present.argmax(axis=1), present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)


def write_block(file: BinaryIO, keys: Sequence[str], values: F32) -> None:
    """Write a block. Each row is trimmed to its first and last point, so short-lived series stay small."""
    rows, first, last = extents(~np.isnan(values))
    hashes = hashes_of([keys[row] for row in rows])
    order = np.argsort(hashes)
    rows, first, last = rows[order], first[order], last[order]
    values = np.ascontiguousarray(values, _POINT)
    cuts = [
        values[row, a : b + 1] for row, a, b in zip(rows.tolist(), first.tolist(), last.tolist(), strict=True)
    ]
    index = np.zeros(len(rows), _ENTRY)
    index["hash"], index["first"], index["count"] = hashes[order], first, last - first + 1
    index["crc"] = [zlib.crc32(cut.data) for cut in cuts]
    names = zlib.compress(json.dumps([keys[row] for row in rows]).encode(), 1)
    file.write(_header(_BLOCK_MAGIC, len(rows), len(names), index.tobytes()))
    file.writelines([index.tobytes(), names, *(cut.data for cut in cuts)])


class BlockReader:
    """Raises Damaged if a part that it reads fails its checksum."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        size, self._names_size, crc = _parse_header(_BLOCK_MAGIC, file.read(_HEADER.size + _CHECK.size))
        index = file.read(size * _ENTRY.itemsize)
        if zlib.crc32(index) != crc:
            raise Damaged("its index fails its checksum")
        self._index = np.frombuffer(index, _ENTRY)
        self._names_at = file.tell()
        self.hashes: U64 = np.ascontiguousarray(self._index["hash"])
        self.counts: I64 = self._index["count"].astype(np.int64)

    def keys(self) -> list[str]:
        self._file.seek(self._names_at)
        try:
            return list(json.loads(zlib.decompress(self._file.read(self._names_size))))
        except zlib.error as error:
            raise Damaged("its series' names fail their checksum") from error

    def fill(self, out: F32, hashes: U64, column: int) -> None:
        """Copy the wanted series into `out`, whose first column is the block's `column`."""
        if not len(self.hashes):
            return
        places = np.minimum(np.searchsorted(self.hashes, hashes), len(self.hashes) - 1)
        rows = np.flatnonzero(self.hashes[places] == hashes)
        rows = rows[np.argsort(places[rows])]
        offsets = self._names_at + self._names_size + _POINT.itemsize * (self.counts.cumsum() - self.counts)
        entries = zip(
            rows.tolist(), offsets[places[rows]].tolist(), self._index[places[rows]].tolist(), strict=True
        )
        for row, offset, (_, first, count, crc) in entries:
            begin, stop = max(first, column), min(first + count, column + out.shape[1])
            if begin < stop:
                self._file.seek(offset)
                data = self._file.read(count * _POINT.itemsize)
                if zlib.crc32(data) != crc:
                    raise Damaged("a series fails its checksum")
                out[row, begin - column : stop - column] = np.frombuffer(data, _POINT)[
                    begin - first : stop - first
                ]


def log_record(patch: Patch, numbers: dict[str, int]) -> bytes:
    """Encode a patch for a log. `numbers` has the keys that the log already names, and gains the new ones."""
    new = [key for key in patch.keys if key not in numbers]
    for key in new:
        numbers.setdefault(key, len(numbers))
    names = json.dumps(list(dict.fromkeys(new))).encode()
    rows = np.array([numbers[key] for key in patch.keys], _ROW)
    record = _RECORD.pack(patch.start, patch.values.shape[1])
    body = b"".join([record, names, rows.tobytes(), patch.values.astype(_POINT).tobytes()])
    return _header(_LOG_MAGIC, len(body), len(names), body) + body


class Log:
    """A log's records up to the first bad one. A record cut short by a crash does not count as damage."""

    def __init__(self, data: bytes) -> None:
        self.keys: list[str] = []
        self.records: list[tuple[int, NDArray[np.uint32], F32]] = []  # start, rows of `keys`, values
        self.damage = ""
        try:
            for body, names_size in _bodies(memoryview(data)):
                self._add(body, names_size)
        except Damaged as error:
            self.damage = str(error)

    def _add(self, body: memoryview, names_size: int) -> None:
        start, steps = _RECORD.unpack_from(body)
        at = _RECORD.size + names_size
        self.keys += json.loads(bytes(body[_RECORD.size : at]))
        rows = np.frombuffer(body, _ROW, (len(body) - at) // (_ROW.itemsize + steps * _POINT.itemsize), at)
        values = np.frombuffer(body, _POINT, offset=at + rows.nbytes).reshape(len(rows), steps)
        self.records.append((start, rows, values))


def _bodies(data: memoryview) -> Iterator[tuple[memoryview, int]]:
    size = _HEADER.size + _CHECK.size
    while len(data) >= size:
        length, names_size, crc = _parse_header(_LOG_MAGIC, bytes(data[:size]))
        body, data = data[size : size + length], data[size + length :]
        if len(body) < length:
            return
        if zlib.crc32(body) != crc:
            raise Damaged("a record fails its checksum")
        yield body, names_size


def _header(magic: bytes, size: int, names_size: int, content: bytes) -> bytes:
    header = _HEADER.pack(magic, size, names_size, zlib.crc32(content))
    return header + _CHECK.pack(zlib.crc32(header))


def _parse_header(magic: bytes, data: bytes) -> tuple[int, int, int]:
    header, check = data[: _HEADER.size], data[_HEADER.size :]
    if not header.startswith(magic) or check != _CHECK.pack(zlib.crc32(header)):
        raise Damaged("its header fails its checksum")
    _, size, names_size, crc = _HEADER.unpack(header)
    return size, names_size, crc
