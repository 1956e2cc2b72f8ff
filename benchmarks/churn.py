"""Days in which every `pod` label is replaced each hour. Memory, disk and series must level off.

The service runs in this process on generated series, with its clock moved a quarter of an hour at a time.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import psutil

from sidecar._config import Config
from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from sidecar._state.folder import StateFolder
from tests.support.running import NOW, Clock, World, disk_use, traffic

STRIDE = HOUR // 4


class Rollouts(World):
    """Each pod lives for an hour, and they are replaced one after another."""

    def __init__(self, pods: int) -> None:
        super().__init__()
        self._pods = pods

    def points(self, query: str, times: np.ndarray) -> list[tuple[dict[str, str], np.ndarray]]:
        self.asked.clear()
        found = []
        for place in range(self._pods):
            first = NOW + place * HOUR // self._pods
            for hour in range(max(0, (times[0] - first) // HOUR), (times[-1] - first) // HOUR + 1):
                name, born = f"web-{hour}-{place}", first + hour * HOUR
                found.append(({"pod": name}, traffic(name, born, born + HOUR)(times)))
        return [(labels, values) for labels, values in found if not np.isnan(values).all()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pods", type=int, default=100)
    parser.add_argument("--days", type=int, default=3)
    options = parser.parse_args()
    clock = Clock()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        kpis = [{"name": "cpu", "query": "cpu", "delay": 0}]
        config = Config.model_validate(
            {"prometheus": {"url": "http://127.0.0.1:1"}, "state_dir": folder, "kpis": kpis}
        )
        print("day  series so far  exported  in the engine  stored  memory MB  disk MB")
        with Service(config, source=Rollouts(options.pods), clock=clock) as service:
            for day in range(1, options.days + 1):
                for _ in range(DAY // STRIDE):
                    clock.time += STRIDE
                    service.run_once(train=False)
                service.run_once()
                exported = service.metrics().count(b"\nkpi_anomaly_flag{")
                tracked = len(service.kpi("cpu").series)
                stored = StateFolder.attach(folder).kpi(config.kpis[0], config.prometheus).history.series()
                disk = disk_use(folder)
                print(
                    f"{day:3}  {24 * day * options.pods:13}  {exported:8}  {tracked:13}"
                    f"  {len(stored):6}  {psutil.Process().memory_info().rss / 1e6:9.0f}  {disk / 1e6:7.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
