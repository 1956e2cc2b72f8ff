"""Compiles the kernels into Numba's cache, so that parallel test processes do not each do it."""

from typing import get_args

import numpy as np

from sidecar._engine.fleet import with_fleet
from sidecar._engine.replay import explain, features_of, replay
from sidecar._service.cycle.warm import warm_kernels
from sidecar._settings import Method, Settings
from sidecar._starter import load_starter
from sidecar._track import Track

START = 1_700_000_040


def warm():
    warm_kernels(get_args(Method))

    settings = Settings()
    values = np.random.default_rng(0).random((settings.fleet.min_series, 300), np.float32)
    tracks = [Track(str(number), START, settings.step, row) for number, row in enumerate(values)]
    track = with_fleet(tracks, settings)[0]
    replay(track, settings, load_starter())
    explain(track, settings, load_starter(), START + 200 * settings.step)
    features_of(track, settings, inputs="severities")


if __name__ == "__main__":
    warm()
