"""Compiles the kernels into Numba's cache, so that parallel test processes do not each do it."""

from typing import get_args

import numpy as np

from sidecar._engine.engine import Engine
from sidecar._engine.fleet import with_fleet
from sidecar._engine.replay import explain, features_of, replay
from sidecar._engine.settings import Method, Settings
from sidecar._engine.track import Track
from sidecar._starter import load_starter

START = 1_700_000_040


def warm():
    values = np.random.default_rng(0).normal(100, 5, (30, 300)).astype(np.float32)
    keys = [str(row) for row in range(len(values))]
    for method in get_args(Method):
        engine = Engine(Settings(method=method), load_starter())
        engine.add(keys)
        engine.advance(START, values[:, :-1])
        engine.advance(engine.next_time, values[:, -1:])

    settings = Settings()
    tracks = [Track(key, START, settings.step, row) for key, row in zip(keys, values, strict=True)]
    track = with_fleet(tracks, settings)[0]
    replay(track, settings, load_starter())
    explain(track, settings, load_starter(), START + 200 * settings.step)
    features_of(track, settings, inputs="severities")


if __name__ == "__main__":
    warm()
