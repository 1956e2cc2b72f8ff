"""A series' key: its labels as one canonical string. Keys are stored, so their form is fixed."""

import hashlib
from collections.abc import Mapping

import msgspec

_ENCODER = msgspec.json.Encoder(order="sorted")


def series_key(labels: Mapping[str, str]) -> str:
    """The key includes `__name__`. A label with an empty value is left out, as in Prometheus."""
    return _ENCODER.encode({name: value for name, value in labels.items() if value}).decode()


def series_labels(key: str) -> dict[str, str]:
    return msgspec.json.decode(key, type=dict[str, str])


def without_metric_name(key: str) -> str:
    return series_key(series_labels(key) | {"__name__": ""}) if "__name__" in key else key


def rank(text: str) -> bytes:
    """A sort key that looks random, but is the same in every process and release."""
    return hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=8).digest()
