"""Copies of a labelled series as other queries and younger sidecars would have seen it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F64
from sidecar._settings import DAY
from sidecar._track import Track
from training.datasets import Example


def trailing_mean(values: NDArray[Any], width: int) -> F64:
    """Of the points that are there, as `avg_over_time` gives it."""
    known = np.isfinite(values)
    total, count = (
        np.convolve(each, np.ones(width))[: len(values)] for each in (np.where(known, values, 0), known)
    )
    return np.where(known, total / np.maximum(count, 1), np.nan)


def copies(original: Example, seed: int) -> Iterator[Example]:
    yield original
    if original.track.step <= 300:
        yield _resampled(original, 5 if original.track.step <= 60 else 3)
    if original.track.step <= 60:
        yield replace(_resampled(original, 60), variant="hourly")
    if original.track.step <= 60:
        yield _smoothed(original, 5)
        yield _smoothed(original, 2)
    rng = np.random.default_rng(seed)
    length = 8 * DAY // original.track.step
    for first in range(int(rng.integers(length)), len(original.labels) - length, 2 * length):
        start = original.track.start + first * original.track.step
        track = original.track.between(start, start + 8 * DAY - 1)
        yield Example("young", track, original.labels[first : first + len(track.values)])


def _smoothed(example: Example, width: int) -> Example:
    values = trailing_mean(example.track.values, width).astype(np.float32)
    labels = np.where(trailing_mean(example.labels == 1, width) > 0, 1, example.labels).astype(np.int8)
    return Example(f"smoothed{width}", replace(example.track, values=values), labels)


def _resampled(example: Example, width: int) -> Example:
    smooth, track = _smoothed(example, width), example.track
    step = width * track.step
    first = -track.start % step // track.step
    coarse = Track(
        track.key, track.start + first * track.step, step, smooth.track.values[first::width].copy()
    )
    return Example("resampled", coarse, smooth.labels[first::width])
