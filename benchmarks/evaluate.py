"""How long `kpi-sidecar evaluate` takes on 1,000 generated series at a step of one minute.

A real Prometheus stores 100 series. Ten KPIs read them at different offsets, so each of the 100 incident
groups has ten series that do not move together.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

from benchmarks import processes
from benchmarks.processes import cpu_seconds, megabytes, report
from sidecar._domain.settings import DAY
from tests.support.running import traffic
from tests.support.servers import Prometheus

STEP, KPIS = 60, 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--days", type=int, default=14, help="of history; the last 14 are evaluated")
    processes.add_checkout(parser)
    options = parser.parse_args()
    processes.use_checkout(options.checkout)
    now = int(time.time()) // STEP * STEP
    times, drop = np.arange(now - options.days * DAY, now, STEP), (now - DAY, now - DAY + 600)
    history = (
        (
            f'load{{host="h{n}"}}',
            int(times[0]),
            STEP,
            traffic(str(n), 0, drops=[drop] * (n == 0))(times).round(2),
        )
        for n in range(options.series // KPIS)
    )
    with tempfile.TemporaryDirectory() as name, Prometheus(folder := Path(name), history) as server:
        kpis = [{"name": f"kpi{n}", "query": f"load offset {7 * n + 1}m"} for n in range(KPIS)]
        config = {"prometheus": {"url": server.url}, "incidents": {"group_by": ["host"]}, "kpis": kpis}
        (folder / "kpi-sidecar.yml").write_text(yaml.safe_dump(config))
        (folder / "incidents.csv").write_text(f"start,end,service\n{drop[0]},{drop[1]},h0\n")
        began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "sidecar", "evaluate", "--incidents", "incidents.csv"]
        subprocess.run(command, cwd=folder, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        report("Wall time", f"{time.monotonic() - began:.0f} s")
        report("CPU time, with its workers", f"{sum(after[:2]) - sum(before[:2]):.0f} s")
        report("CPU time of Prometheus", f"{cpu_seconds(server._process.pid):.0f} s")
        report("Most memory of one process", megabytes(1024 * after.ru_maxrss))


if __name__ == "__main__":
    main()
