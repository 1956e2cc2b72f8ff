"""How well `backtest --incidents` pages for labelled hosts, beside counting flags, as a Markdown table.

Each file is a host: a column for each metric, and one of labels. Every metric has the role
`resource`, and nothing is learnt from the labels.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks import data
from sidecar._backtest.files import read_files
from sidecar._backtest.incidents import replay_groups
from sidecar._backtest.run import Result
from sidecar._domain.settings import WEEK, Settings
from sidecar._learning import metrics
from sidecar._starter import SHIPPED, load_starter


def replay_host(file: Path, fraction: float, held_out: Path | None) -> Result:
    dataset = replace(read_files([file], Settings(), fraction, grouped=True), spans=[])
    starter = held_out / f"{dataset.series[0].group}.npz" if held_out else SHIPPED
    return next(replay_groups(dataset, Settings(role="resource"), load_starter(starter)))


def cells(hosts: Sequence[Result], least_flags: int | None = None) -> list[str]:
    counts = metrics.Counts()
    for host in hosts:
        flags = host.values >= least_flags if least_flags else host.flags
        labelled = host.times[host.labels != metrics.UNKNOWN]
        counts += metrics.count(host.labels, flags, labelled[-1] - labelled[0])
    shares = counts.f1(), counts.precision() or 0, counts.recall() or 0
    return [*(f"{share:.2f}" for share in shares), f"{counts.false_alerts / counts.seconds * WEEK:.1f}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.incidents", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--from", dest="fraction", type=float, default=0.4, help="the share that is not judged"
    )
    parser.add_argument(
        "--held-out", type=Path, metavar="DIR", help="NAME.npz: a starter trained without NAME"
    )
    options = parser.parse_args(arguments)
    hosts = [replay_host(file, options.fraction, options.held_out) for file in data.files(options.folder)]
    if len(hosts) < 2:
        parser.error(f"{options.folder} needs at least two CSV files")
    rows = [
        ["Any flag", *cells(hosts, 1)],
        ["Two flags", *cells(hosts, 2)],
        ["Incidents", *cells(hosts)],
        ["Incidents, on hosts 1, 3, ...", *cells(hosts[::2])],
        ["Incidents, on hosts 2, 4, ...", *cells(hosts[1::2])],
    ]
    print(data.markdown(["Paging on", "Alert F1", "Precision", "Recall", "False alerts a host-week"], rows))


if __name__ == "__main__":
    main()
