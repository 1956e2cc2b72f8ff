"""KPIs, points and models for the tests of the state folder and of training."""

import resource
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sidecar._config import KpiConfig, PrometheusConfig
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.model.forest import Forest
from sidecar._learning.model import Model
from sidecar._retraining.versions import ModelStore

PROMETHEUS = PrometheusConfig(url="http://127.0.0.1:9")  # never asked
T0 = 1_790_035_200  # a midnight in UTC


def kpi(name="orders", **keys) -> KpiConfig:
    return KpiConfig.model_validate({"name": name, "query": "sum(rate(orders_total[2m]))", **keys})


def noise(series: int, steps: int, seed=0):
    return np.random.default_rng(seed).normal(100, 1, (series, steps)).astype(np.float32)


def keys_of(count: int, label="pod") -> list[str]:
    return [f'{{"{label}":"{number}"}}' for number in range(count)]


def model_with(threshold: float, feature="fleet_rank") -> Model:
    """One tree of one leaf, known by its threshold."""
    zero, leaf = np.zeros(1, np.uint32), np.full(1, np.inf, np.float32)
    forest = Forest((feature,), zero, zero, zero, leaf, zero, np.zeros(1, np.float32))
    return Model(Classifier("features", (forest,), threshold, threshold))


def models_of(state) -> ModelStore:
    return ModelStore(state.path, repairs=True)


def contents(folder: Path) -> dict[Path, bytes]:
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flip_byte(path: Path, at: int) -> bytes:
    data = bytearray(path.read_bytes())
    data[at] ^= 0xFF
    path.write_bytes(data)
    return bytes(data)


@contextmanager
def full_disk(size=0):
    """The kernel refuses to let any file of this process grow past `size`, also for root."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def dask_cluster(folder, workers):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=folder,
        silence_logs=50,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
