"""Everything that a model is made from. A model is out of date exactly when this value has changed."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from sidecar import __version__
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span
from sidecar._engine.features.pipeline import Pipeline
from sidecar._engine.model.classifier import Classifier
from sidecar._labels.label import Match
from sidecar._learning.model import Model


@dataclass(frozen=True)
class ModelInputs:
    """Plain text, so that it is stored beside the model and compared after a restart or an upgrade."""

    labels: tuple[str, ...]
    history: str  # the history's id, which changes when the query is edited
    settings: str
    starter: str
    features: tuple[str, ...]
    release: str = __version__

    @classmethod
    def of(
        cls, labels: tuple[str, ...], history: str, settings: Settings, starter: Classifier
    ) -> "ModelInputs":
        return cls(labels, history, repr(settings), _checksum(starter), _features())

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "ModelInputs":
        return cls(**{**fields, "labels": tuple(fields["labels"]), "features": tuple(fields["features"])})


def label_texts(spans: Iterable[Span], matchers: Mapping[str, Match]) -> tuple[str, ...]:
    """One text for each label, which changes only if the label does.

    Series are named by the label's matcher, so that pods that come and go do not cause a training.
    """
    return tuple(
        repr((span.id, span.kind, span.start, span.end, matchers.get(span.id) or sorted(span.keys or ())))
        for span in spans
    )


@cache
def _checksum(starter: Classifier) -> str:
    arrays = Model(starter).to_arrays()
    return f"{zlib.crc32(b''.join(array.tobytes() for array in arrays.values())):08x}"


@cache
def _features() -> tuple[str, ...]:
    return Pipeline(Settings()).names
