"""Loads the compiled kernels, or compiles them on the very first start, before a cycle needs them."""

import logging
import threading
from collections.abc import Iterable

import numpy as np

from sidecar._engine.engine import Engine
from sidecar._settings import WEEK, Method, Settings
from sidecar._starter import load_starter

log = logging.getLogger(__name__)

_WORTH_SAYING = 10.0  # seconds


def warm_kernels(methods: Iterable[Method]) -> None:
    notice = threading.Timer(
        _WORTH_SAYING, log.info, ["waiting for the kernels, which only the first start compiles"]
    )
    notice.daemon = True
    notice.start()
    for method in methods:
        settings = Settings(method=method)
        count = settings.fleet.min_series
        engine = Engine(settings, load_starter())
        engine.add([str(number) for number in range(count)])
        engine.advance(WEEK, np.random.default_rng(0).random((count, 90), np.float32))
    notice.cancel()
