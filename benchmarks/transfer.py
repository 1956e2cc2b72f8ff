"""How far the labels of a few series carry to the rest, as in ADS's Table III."""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.ensemble import IsolationForest

from benchmarks.accuracy import Row, measure_row
from benchmarks.data import Labelled, Measured, figures, load, markdown, markdown_row, measure, unlabelled
from sidecar._domain.settings import Settings
from sidecar._engine.replay import replay
from sidecar._learning.inherit import inherit
from sidecar._learning.metrics import ANOMALY, runs
from sidecar._learning.model import Model
from sidecar._learning.papers.ads import train_ads
from sidecar._learning.papers.rocka import NO_CLUSTER, Clusters, cluster, scale_of
from sidecar._learning.papers.standardised import severities
from sidecar._learning.train import train
from sidecar._starter import load_starter

FRACTION = 0.6
LABELLED = 5
COLUMNS = {
    "Alert F1": "alert_f1",
    "False alerts a series-week": "false_alerts_per_series_week",
    "ADS's measure": "oracle_adjusted_f1",
}


def choose(past: Sequence[Labelled], clusters: Clusters) -> list[Labelled]:
    """The series nearest each centroid in turn, then in no cluster, that have an incident to label."""
    queues = [
        [
            past[index]
            for index in np.argsort(clusters.distances, kind="stable")
            if clusters.labels[index] == label and len(runs(past[index].labels == ANOMALY)[0])
        ]
        for label in [*np.argsort(-clusters.sizes, kind="stable"), NO_CLUSTER]
    ]
    turns = [queue[turn] for turn in range(LABELLED) for queue in queues if turn < len(queue)]
    return turns[:LABELLED]


class Experiment:
    """Everything is chosen and trained on the first part of each series, and measured on the rest."""

    def __init__(self, series: Sequence[Labelled]) -> None:
        self.series, self.starter = series, load_starter()
        self.settings = Settings(step=series[0].track.step)
        self.past = [each.head(each.cut(FRACTION)) for each in series]
        self.clusters = cluster(each.track for each in self.past)
        self.few = choose(self.past, self.clusters)

    def auto(self, labelled: Sequence[Labelled]) -> list[Measured]:
        """As `backtest` would, on a folder in which only these files have labels."""
        names = {each.name for each in labelled}
        row = Row("", lambda each: each if each.name in names else unlabelled(each))
        return measure_row(row, self.series, FRACTION)

    def ads(self, semi_supervised: bool) -> list[Measured]:
        settings, tracks = replace(self.settings, method="ads"), [each.track for each in self.past]
        spans = [span for each in self.few for span in each.spans()]
        return self.judge(train_ads(tracks, spans, settings, semi_supervised=semi_supervised).model, settings)

    def across_kpis(self) -> list[Measured]:
        """Labels can then reach another series only through its cluster."""
        models = {
            each.name: train([each.track], each.spans(), self.settings, self.starter).model
            for each in self.few
        }
        members = [(each.name, each.name) for each in self.series]
        labelled = [(name, name) for name in models]
        heirs = inherit(self.clusters, members, labelled, models, {name: "auto" for name, _ in members})
        own = {name: model.classifier_for(name, self.starter) for name, model in models.items()}
        inherited = {key: each.classifier for (_, key), each in heirs.items()}
        return self.judge(Model(by_series=own | inherited), self.settings)

    def judge(self, model: Model, settings: Settings) -> list[Measured]:
        measured = []
        for each in self.series:
            verdicts = replay(each.track, settings, model.classifier_for(each.name, self.starter))
            measured.append(measure(each, verdicts.score[0], verdicts.flag[0], FRACTION))
        return measured

    def isolation_forest(self, series: Labelled) -> Measured:
        """On ADS's severities, flagging at the labelled series' share of anomalies."""
        cut = series.cut(FRACTION)
        columns, at = severities(series.track, scale_of(series.head(cut).track), self.settings)
        scores = np.zeros(len(series.labels))
        scores[at] = -IsolationForest(random_state=0).fit(columns.T[at < cut]).score_samples(columns.T)
        share = np.mean([np.mean(each.labels == ANOMALY) for each in self.few])
        return measure(series, scores, scores > np.quantile(scores[at[at < cut]], 1 - share), FRACTION)


ROWS: dict[str, tuple[str, Callable[[Experiment], list[Measured]]]] = {
    "none": ("`auto`, no labels", lambda it: it.auto([])),
    "five": ("`auto`, five labelled", lambda it: it.auto(it.few)),
    "all": ("`auto`, all labelled", lambda it: it.auto(it.past)),
    "kpis": ("`auto`, five labelled, each series a KPI of its own", Experiment.across_kpis),
    "ads": ("`ads`, five labelled", lambda it: it.ads(semi_supervised=True)),
    "forest": ("The same without CPLE", lambda it: it.ads(semi_supervised=False)),
    "isolation": ("Isolation Forest", lambda it: [it.isolation_forest(each) for each in it.series]),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.transfer", description=__doc__)
    parser.add_argument("folder", type=Path, help="labelled series of one step")
    parser.add_argument("--limit", type=int, help="use only this many files")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options = parser.parse_args()
    experiment = Experiment(load(options.folder, options.limit))
    alone = np.sum(experiment.clusters.labels == NO_CLUSTER)
    print(f"Clusters of {experiment.clusters.sizes.tolist()}, and {alone} series in none.")
    print(f"Labelled: {', '.join(each.name for each in experiment.few)}.\n")
    print(markdown(["Method", *COLUMNS, "CPU seconds"], []))
    for title, run in (ROWS[name] for name in options.rows):
        before = time.process_time()
        found = figures(run(experiment))
        cells = [f"{found[key]:.3f}" for key in COLUMNS.values()]
        print(markdown_row([title, *cells, round(time.process_time() - before)]), flush=True)


if __name__ == "__main__":
    main()
