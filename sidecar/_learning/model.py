"""A KPI's trained model, its stored form as plain arrays, and the outcome of a training."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.model.classifier import Classifier, Correction, Exemption, Ramp, Regions, expit
from sidecar._engine.model.forest import Forest


@dataclass(frozen=True)
class Estimate:
    """Accuracy on the KPI's labels, after the duration filter. None where there are too few labels."""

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

    @cached_property
    def is_finite(self) -> bool:
        """False if a weight is NaN, or a tree's output is not finite. Scores would then be NaN."""
        forests: dict[Forest, int] = {}
        # Bounds may be infinite, so only NaN is looked for. No feature's name contains that text.
        weights = json.dumps([_describe(each, forests) for each in self.classifiers])
        return "NaN" not in weights and all(np.isfinite(forest.value).all() for forest in forests)

    @cached_property
    def lent(self) -> Classifier | None:
        """The default classifier without this KPI's budget, for use on the series of another KPI."""
        if self.default is None or self.default.exemption is None:
            return self.default
        return replace(self.default, threshold=float(expit(self.default.exemption.level)), exemption=None)

    def classifier_for(self, key: str, starter: Classifier) -> Classifier:
        return self.by_series.get(key) or self.default or starter

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Forests that several classifiers share are stored once."""
        numbers: dict[Forest, int] = {}
        outline = {
            "default": self.default and _describe(self.default, numbers),
            "by_series": {key: _describe(classifier, numbers) for key, classifier in self.by_series.items()},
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
        """Raises KeyError or ValueError if the arrays do not hold a model."""
        outline = json.loads(arrays["outline"].tobytes())
        parts: list[dict[str, NDArray[Any]]] = [{} for _ in range(outline["forests"])]
        for name in arrays.keys() - {"outline"}:
            number, _, part = name.partition(".")
            if number.isdigit():
                parts[int(number)][part] = arrays[name]
        forests = [Forest.from_arrays(part) for part in parts]

        if rates := outline.get("rates"):
            rates["options"] = tuple(BudgetOption(**option) for option in rates["options"])
        return cls(
            outline["default"] and _build(outline["default"], forests),
            {key: _build(entry, forests) for key, entry in outline["by_series"].items()},
            Estimate(**outline["estimate"]),
            outline["memory"],
            AlertRates(**rates) if rates else None,
        )


def _describe(classifier: Classifier, numbers: dict[Forest, int]) -> dict[str, Any]:
    """The classifier as JSON. A forest is given by its number in `numbers`, and added if it is new."""

    def plain(part: Any) -> Any:
        if isinstance(part, Forest):
            return numbers.setdefault(part, len(numbers))
        if isinstance(part, tuple):
            return list(map(plain, part))
        if is_dataclass(part):
            return {name: plain(value) for name, value in vars(part).items() if value is not None}
        return part.tolist() if isinstance(part, np.ndarray) else part

    return dict(plain(classifier))


def _build(entry: dict[str, Any], forests: Sequence[Forest]) -> Classifier:
    def with_forests(part: dict[str, Any]) -> dict[str, Any]:
        return part | {"forests": tuple(forests[number] for number in part["forests"])}

    def regions(part: dict[str, Any]) -> Regions:
        low, high = (
            np.array(part[end], np.float64).reshape(-1, len(part["names"])) for end in ("low", "high")
        )
        return Regions(tuple(part["names"]), low, high)

    entry = with_forests(entry)
    entry.pop("caps", None)  # an earlier release stored these, for features that no longer exist
    if part := entry.get("correction"):
        own: dict[str, Any] = {
            "ramps": tuple(Ramp(*ramp) for ramp in part["ramps"]),
            "harmless": regions(part["harmless"]),
            "outlasting": regions(part["outlasting"]) if "outlasting" in part else None,
        }
        entry["correction"] = Correction(**with_forests(part) | own)
    if part := entry.get("exemption"):
        entry["exemption"] = Exemption(part["level"], regions(part["regions"]))
    return Classifier(**entry)


@dataclass(frozen=True)
class Outcome:
    """`model` is the one to use from now on. It has new classifiers only if `adopted`."""

    model: Model
    adopted: bool
    reason: str  # in an operator's words
    unused: Mapping[str, str] = field(default_factory=dict)  # why a span taught nothing, by its id
    affected: Mapping[str, list[str]] = field(default_factory=dict)  # each anomaly span's series, by its id
    effect: str = ""  # how its alerts differ from those of the model before
    refusal: str = ""  # why the trained model, or a part of it, was not admitted; `reason` says so too
