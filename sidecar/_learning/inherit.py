"""Lets a series that nobody labelled use the classifier of a labelled series with the same shape."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sidecar._domain.settings import Method
from sidecar._engine.model.classifier import Classifier
from sidecar._learning.model import Model
from sidecar._learning.papers.ads import lent
from sidecar._learning.papers.rocka import NO_CLUSTER, Clusters
from sidecar._learning.papers.standardised import Scale

SeriesId = tuple[str, str]  # a KPI's name and a series' key
# A model is inherited only if it improved this many series. With fewer, it fits their quirks and
# silences real faults on others.
_LEAST_HELPED = 3


@dataclass(frozen=True, eq=False)
class InheritedClassifier:
    donor: SeriesId
    classifier: Classifier


def inherit(
    clusters: Clusters,
    members: Sequence[SeriesId],
    labelled: Collection[SeriesId],
    models: Mapping[str, Model],
    methods: Mapping[str, Method],
) -> dict[SeriesId, InheritedClassifier]:
    """The series that take a classifier from their cluster. `members` names the clustered tracks.

    A series' own labels come first, then its cluster, then its KPI's model, then the starter model.
    Under `auto` the KPI's model, if there is one, comes before the cluster.
    The donor uses the same method, is in the same KPI if possible, and is nearest to the centroid.
    """
    labelled = set(labelled)
    donors: dict[tuple[int, Method], dict[str, SeriesId]] = defaultdict(dict)
    for index in np.argsort(clusters.distances, kind="stable"):
        kpi, key = member = members[index]
        if member in labelled and kpi in methods and _can_lend(models.get(kpi), key, methods[kpi]):
            donors[clusters.labels[index], methods[kpi]].setdefault(kpi, member)
    recipients = {}
    for member, label, scale in zip(members, clusters.labels, clusters.scales.tolist(), strict=True):
        kpi, key = member
        if label == NO_CLUSTER or member in labelled or kpi not in methods:
            continue
        if methods[kpi] == "auto" and kpi in models and models[kpi].default:
            continue
        offers = donors.get((label, methods[kpi]))
        if not offers or (kpi in offers and key in models[kpi].by_series):  # already taught by its cluster
            continue
        donor = offers.get(kpi) or next(iter(offers.values()))
        if classifier := _lend(models[donor[0]], donor[1], methods[kpi], tuple(scale)):
            recipients[member] = InheritedClassifier(donor, classifier)
    return recipients


def _can_lend(model: Model | None, key: str, method: Method) -> bool:
    return model is not None and _lend(model, key, method, (0.0, 1.0)) is not None


def _lend(model: Model, key: str, method: Method, scale: Scale) -> Classifier | None:
    """Only `ads` and `auto` can: Opprentice's forests use their series' own unit, and Muninn has none."""
    if method == "ads":
        return lent(model, key, scale)
    proved = method == "auto" and model.memory.get("auto", {}).get("helped", 0) >= _LEAST_HELPED
    return model.lent if proved else None


def unlabelled_centroids(
    clusters: Clusters, members: Sequence[SeriesId], labelled: Collection[SeriesId]
) -> dict[SeriesId, int]:
    """The centroid and size of each cluster that has no labelled member."""
    labelled = set(labelled)
    served = {label for member, label in zip(members, clusters.labels, strict=True) if member in labelled}
    sized = enumerate(zip(clusters.centroids, clusters.sizes.tolist(), strict=True))
    return {members[centroid]: size for label, (centroid, size) in sized if label not in served}
