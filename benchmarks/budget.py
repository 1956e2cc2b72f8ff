"""How often unlabelled hosts alert, without a budget and with one, as a Markdown table.

Each file is a host, and each of its columns a KPI. The first half sets the budget's threshold, and
alerts are counted on the second. A last replay plants a gross hour in each series.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.accuracy import Row, measure_row
from benchmarks.data import Labelled
from sidecar._domain.settings import HOUR, WEEK, Preference, Settings
from sidecar._learning import metrics

FRACTION = 0.5
_GROSS = 5  # times the series' highest value


def ordinary(series: Labelled) -> Labelled:
    """Every alert on it counts as a false one."""
    return replace(series, labels=np.full(len(series.labels), metrics.NORMAL, np.int8))


def planted(series: Labelled, seed: int) -> Labelled:
    values, labels, width = series.track.values.copy(), series.labels.copy(), HOUR // series.track.step
    first = np.random.default_rng(seed).integers(series.cut(FRACTION), len(values) - width)
    values[first : first + width], labels[first : first + width] = _GROSS * np.nanmax(values), metrics.ANOMALY
    return Labelled(replace(series.track, values=values), labels)


def counted(kpi: Sequence[Labelled], budget: float | None) -> metrics.Counts:
    row = Row("", data.unlabelled, Settings(preference=Preference(alerts_per_week=budget)))
    return sum((counts for counts, _ in measure_row(row, kpi, FRACTION)), metrics.Counts())


def cells(kpi: Sequence[Labelled], budget: float) -> list[str]:
    free, limited = (
        counts.false_alerts / counts.seconds * WEEK for counts in (counted(kpi, None), counted(kpi, budget))
    )
    gross = counted(
        [planted(each, n) for n, each in enumerate(kpi) if np.nanmax(each.track.values) > 0], budget
    )
    weekly = [f"{rate * len(kpi):.1f}" for rate in (free, limited)]
    return [f"{free:.2f}", *weekly, f"{gross.caught} of {gross.incidents}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.budget", description=__doc__)
    parser.add_argument("folder", type=Path, help="files of a timestamp and several metrics")
    parser.add_argument("--budget", type=float, default=10, help="alerts a week, for each KPI")
    options = parser.parse_args(arguments)
    kpis = defaultdict(list)
    for series in data.load(options.folder):
        kpis[series.name.partition("/")[2] or "value"].append(ordinary(series))
    if not kpis:
        parser.error(f"no CSV files in {options.folder}")
    header = [
        "KPI",
        "Alerts a series-week",
        "A week",
        f"With a budget of {options.budget:g}",
        "Gross hours caught",
    ]
    print(data.markdown(header, ([name, *cells(kpi, options.budget)] for name, kpi in kpis.items())))


if __name__ == "__main__":
    main()
