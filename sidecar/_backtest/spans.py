"""A label column as the spans that people would have marked."""

from sidecar._domain.runs import runs
from sidecar._domain.track import Kind, Span
from sidecar._kernels.compiled import I64
from sidecar._learning.metrics import ANOMALY, UNKNOWN, Labels


def spans_of(key: str, times: I64, labels: Labels) -> list[Span]:
    """Known stretches are `reviewed`, and anomalous ones `anomaly`.

    The arrays hold only the points that exist, so a gap in the data does not split a span.
    """
    keys = frozenset([key])
    spans = []
    kind: Kind
    for kind, mask in (("reviewed", labels != UNKNOWN), ("anomaly", labels == ANOMALY)):
        starts, ends = runs(mask)
        for start, end in zip(times[starts].tolist(), times[ends - 1].tolist(), strict=True):
            spans.append(Span(kind, start, end, keys, id=f"{key}:{kind}:{start}"))
    return spans
