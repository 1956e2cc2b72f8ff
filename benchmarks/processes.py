"""Measures the service from outside, so that any version of it can be the one that runs."""

import argparse
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import psutil

PATIENCE = 3600


def add_checkout(parser: argparse.ArgumentParser) -> None:
    here = Path(__file__).parents[1]
    parser.add_argument("--checkout", type=Path, default=here, help="of the version to measure")


def use_checkout(checkout: Path) -> None:
    """Processes that start from now on run that version, with its kernels compiled."""
    os.environ["PYTHONPATH"] = str(checkout.absolute())
    modules = "sidecar._service.kernels", "tests.support.warm"  # the second is the first release's
    module = modules[not (checkout / "sidecar/_service/kernels.py").exists()]
    subprocess.run([sys.executable, "-m", module], cwd=checkout, check=True)


def report(what: str, figure: str) -> None:
    print(f"{what:<72}{figure}", flush=True)


def cpu_seconds(pid: int, with_children: bool = True) -> float:
    process = psutil.Process(pid)
    if not with_children:
        return sum(process.cpu_times()[:2])
    total = sum(process.cpu_times()[:4])
    for child in process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:4])
    return total


def memory(pid: int, field: str = "VmRSS") -> int:
    with suppress(OSError, IndexError):  # it has just ended
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0])
    return 0


def children_memory(pid: int, field: str = "VmRSS") -> int:
    return sum(memory(child.pid, field) for child in psutil.Process(pid).children(recursive=True))


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def scrape_time(http: httpx.Client, url: str) -> float:
    """Until the last byte, compressed as Prometheus asks for it."""
    began = time.perf_counter()
    with http.stream("GET", f"{url}/metrics", headers={"Accept-Encoding": "gzip"}) as reply:
        for _ in reply.raise_for_status().iter_raw():
            pass
    return time.perf_counter() - began


def spread(seconds: list[float]) -> str:
    return "median {:.0f} ms, 99% {:.0f} ms, worst {:.0f} ms".format(
        *1000 * np.quantile(seconds, [0.5, 0.99, 1])
    )
