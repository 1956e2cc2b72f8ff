"""What training gives back for one KPI, and its form as plain arrays."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.classifier import Classifier
from sidecar._engine.forest import Forest


@dataclass(frozen=True)
class Estimate:
    """Accuracy on held-out labels, after the duration filter. None where there are too few."""

    precision: float | None = None
    recall: float | None = None
    preference: Literal["met", "unmet", "unknown"] = "unknown"


@dataclass(frozen=True)
class BudgetOption:
    budget: float
    per_week: float  # the alerts that it would have given
    threshold: float


@dataclass(frozen=True)
class AlertRates:
    """Alerts a week, for the whole KPI over its recent history."""

    per_week: float  # at the threshold in use
    unbudgeted: float
    options: tuple[BudgetOption, ...] = ()


@dataclass(frozen=True, eq=False)
class Model:
    """A KPI's classifiers. Where it has none for a series, the starter model scores it."""

    default: Classifier | None = None
    by_series: Mapping[str, Classifier] = field(default_factory=dict)
    estimate: Estimate = Estimate()
    memory: Mapping[str, Any] = field(default_factory=dict)  # JSON that a method keeps between trainings
    rates: AlertRates | None = None  # if the KPI has a budget

    @property
    def classifiers(self) -> list[Classifier]:
        return [each for each in (self.default, *self.by_series.values()) if each]

    def classifier_for(self, key: str, starter: Classifier) -> Classifier:
        return self.by_series.get(key) or self.default or starter

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Forests that several classifiers share are stored once."""
        numbers: dict[Forest, int] = {}

        def describe(classifier: Classifier) -> dict[str, Any]:
            forests = [numbers.setdefault(forest, len(numbers)) for forest in classifier.forests]
            return {**vars(classifier), "forests": forests}

        outline = {
            "default": self.default and describe(self.default),
            "by_series": {key: describe(classifier) for key, classifier in self.by_series.items()},
            "estimate": asdict(self.estimate),
            "memory": self.memory,
            "rates": self.rates and asdict(self.rates),
            "forests": len(numbers),
        }
        arrays: dict[str, NDArray[Any]] = {"outline": np.frombuffer(json.dumps(outline).encode(), np.uint8)}
        for forest, number in numbers.items():
            arrays |= {f"{number}.{name}": array for name, array in forest.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Model":
        """Raises KeyError or ValueError if the arrays are no model."""
        outline = json.loads(arrays["outline"].tobytes())
        parts: list[dict[str, NDArray[Any]]] = [{} for _ in range(outline["forests"])]
        for name in arrays.keys() - {"outline"}:
            number, _, part = name.partition(".")
            if number.isdigit():
                parts[int(number)][part] = arrays[name]
        forests = [Forest.from_arrays(part) for part in parts]

        def build(entry: dict[str, Any]) -> Classifier:
            return Classifier(**{**entry, "forests": tuple(forests[number] for number in entry["forests"])})

        if rates := outline.get("rates"):
            rates["options"] = tuple(BudgetOption(**option) for option in rates["options"])
        return cls(
            outline["default"] and build(outline["default"]),
            {key: build(entry) for key, entry in outline["by_series"].items()},
            Estimate(**outline["estimate"]),
            outline["memory"],
            AlertRates(**rates) if rates else None,
        )


@dataclass(frozen=True)
class Outcome:
    """`model` is the one to use from now on. It has new classifiers only if `adopted`."""

    model: Model
    adopted: bool
    reason: str  # in an operator's words
    unused: Mapping[str, str] = field(default_factory=dict)  # why a span taught nothing, by its id
    affected: Mapping[str, list[str]] = field(default_factory=dict)  # each anomaly span's series, by its id
    effect: str = ""  # how its alerts differ from those of the model before
