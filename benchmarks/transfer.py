"""How far the labels of a few series carry to the rest, as in ADS's Table III."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.ensemble import IsolationForest

from benchmarks.data import Labelled, Measured, figures, load, markdown, measure
from sidecar._engine.classifier import Classifier
from sidecar._engine.replay import replay
from sidecar._engine.settings import Method, Settings
from sidecar._engine.track import Span, Track
from sidecar._learning.ads import train_ads
from sidecar._learning.inherit import inherit
from sidecar._learning.metrics import ANOMALY, runs
from sidecar._learning.model import Model
from sidecar._learning.rocka import NO_CLUSTER, Clusters, cluster, scale_of
from sidecar._learning.standardised import severities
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
        self._measured: dict[tuple[str, Classifier, Method], Measured] = {}

    def rows(self) -> Iterator[tuple[str, Callable[[], list[Measured]]]]:
        yield "No labels", lambda: self.judge(Model())
        yield "`auto`, five labelled", lambda: self.judge(self.auto(self.few))
        yield "`auto`, all labelled", lambda: self.judge(self.auto(self.past))
        yield "`auto`, five labelled, each series a KPI of its own", self.across_kpis
        yield "`ads`, five labelled", lambda: self.judge(self.ads(semi_supervised=True), "ads")
        yield "The same without CPLE", lambda: self.judge(self.ads(semi_supervised=False), "ads")
        yield "Isolation Forest", lambda: [self.isolation_forest(each) for each in self.series]

    def auto(self, labelled: Sequence[Labelled]) -> Model:
        return train(_tracks(labelled), _spans(labelled), self.settings, self.starter).model

    def ads(self, semi_supervised: bool) -> Model:
        settings = replace(self.settings, method="ads")
        return train_ads(
            _tracks(self.past), _spans(self.few), settings, semi_supervised=semi_supervised
        ).model

    def across_kpis(self) -> list[Measured]:
        """Labels can then reach another series only through its cluster."""
        models = {each.name: self.auto([each]) for each in self.few}
        members = [(each.name, each.name) for each in self.series]
        labelled = [(name, name) for name in models]
        heirs = inherit(self.clusters, members, labelled, models, {name: "auto" for name, _ in members})
        own = {name: model.classifier_for(name, self.starter) for name, model in models.items()}
        return self.judge(Model(by_series=own | {key: each.classifier for (_, key), each in heirs.items()}))

    def judge(self, model: Model, method: Method = "auto") -> list[Measured]:
        return [
            self._replay(each, model.classifier_for(each.name, self.starter), method) for each in self.series
        ]

    def _replay(self, series: Labelled, classifier: Classifier, method: Method) -> Measured:
        case = series.name, classifier, method
        if case not in self._measured:
            verdicts = replay(series.track, replace(self.settings, method=method), classifier)
            self._measured[case] = measure(series, verdicts.score[0], verdicts.flag[0], FRACTION)
        return self._measured[case]

    def isolation_forest(self, series: Labelled) -> Measured:
        """On ADS's severities, flagging at the labelled series' share of anomalies."""
        cut = series.cut(FRACTION)
        columns, at = severities(series.track, scale_of(series.head(cut).track), self.settings)
        scores = np.zeros(len(series.labels))
        scores[at] = -IsolationForest(random_state=0).fit(columns.T[at < cut]).score_samples(columns.T)
        share = np.mean([np.mean(each.labels == ANOMALY) for each in self.few])
        return measure(series, scores, scores > np.quantile(scores[at[at < cut]], 1 - share), FRACTION)


def _tracks(series: Sequence[Labelled]) -> list[Track]:
    return [each.track for each in series]


def _spans(series: Sequence[Labelled]) -> list[Span]:
    return [span for each in series for span in each.spans()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="labelled series of one step")
    parser.add_argument("--limit", type=int, help="use only this many files")
    parser.add_argument("--only", default="", help="run only the rows whose name holds this text")
    options = parser.parse_args()
    experiment = Experiment(load(options.folder, options.limit))
    alone = np.sum(experiment.clusters.labels == NO_CLUSTER)
    print(f"Clusters of {experiment.clusters.sizes.tolist()}, and {alone} series in none.")
    print(f"Labelled: {', '.join(each.name for each in experiment.few)}.\n")
    rows = []
    for name, run in experiment.rows():
        if options.only in name:
            before = time.process_time()
            found = figures(run())
            seconds = round(time.process_time() - before)
            rows.append([name, *(f"{found[key]:.3f}" for key in COLUMNS.values()), seconds])
    print(markdown(["Method", *COLUMNS, "CPU seconds"], rows))


if __name__ == "__main__":
    main()
