import numpy as np

from sidecar._learning.suggest import Scored, suggest
from sidecar._track import Span, Track


def scored(key, peaks, kpi="cpu", **more):
    scores = np.full(3 * 1440, 0.01, np.float32)
    for point, peak in peaks.items():
        scores[point : point + 3] = peak
    return Scored(kpi, Track(key, 0, 60, scores), 0.5, **more)


def test_spans_nearest_the_threshold_come_first_and_three_at_most():
    found = suggest([scored("a", {100: 0.99, 200: 0.52, 300: 0.4, 400: 0.1, 500: 0.8})])
    assert [(each.start // 60, each.end // 60) for each in found] == [(200, 202), (300, 302), (500, 502)]
    assert (
        found[1].reason == "Nearly reached the threshold (score 0.40 against 0.50), and nobody has judged it."
    )


def test_what_is_labelled_is_not_asked_again():
    spans = [Span("normal", 6000, 6060), Span("anomaly", 12000, 12060, frozenset({"other"}))]
    assert [each.start for each in suggest([scored("a", {100: 0.5, 200: 0.5}, spans=spans)])] == [12000]


def test_one_incident_across_a_kpi_is_asked_once():
    series = [scored("a", {100: 0.6}), scored("b", {101: 0.5}), scored("c", {100: 0.7}, kpi="disk")]
    assert [each.key for each in suggest(series)] == ["b", "c"]


def test_the_centroid_of_a_big_cluster_leads_with_its_eventful_day():
    series = [
        scored("a", {100: 0.5}),
        scored("b", {3000: 0.99}, stands_for=40),
        scored("c", {}, stands_for=6),
    ]
    first, second = suggest(series, limit=2)
    assert (first.key, first.kind, second.key) == ("b", "review", "c")
    assert first.start <= 3000 * 60 < first.end and "40 series" in first.reason


def test_a_series_that_was_never_scored_is_not_suggested():
    tracks = [Track("a", 0, 60, np.full(count, np.nan, np.float32)) for count in (0, 100)]
    assert suggest(Scored("cpu", track, 0.5, stands_for=9) for track in tracks) == []
