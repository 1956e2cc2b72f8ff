"""A KPI's model, the one before it, and what the last training said. They change together, in one file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from sidecar._learning.model import Model, Outcome
from sidecar._state.files import (
    ArrayFile,
    Arrays,
    StateError,
    array_json,
    json_array,
    under_prefix,
    with_prefix,
)
from sidecar._state.locks import holding

_SLOTS = ("current", "previous")


@dataclass(frozen=True)
class ModelVersion:
    """A model with no classifier stands for the starter model."""

    model: Model = field(default_factory=Model)
    trained_at: float | None = None
    reason: str = ""


@dataclass(frozen=True)
class Report:
    """Of the last training, whether or not its model was adopted."""

    at: float | None = None
    revision: str = ""  # of the labels
    settings: str = ""  # a digest
    again_at: int | None = None  # when the history reaches this time, a label has more to teach
    adopted: bool = False
    reason: str = ""
    unused: Mapping[str, str] = field(default_factory=dict)
    affected: Mapping[str, list[str]] = field(default_factory=dict)
    labelled: list[str] = field(default_factory=list)  # series, so that a restart knows the donors at once


@dataclass(frozen=True)
class ModelVersions:
    current: ModelVersion = field(default_factory=ModelVersion)
    previous: ModelVersion | None = None
    report: Report = field(default_factory=Report)
    rolled_back: bool = False  # holds while the labels' revision is the report's

    def after(self, outcome: Outcome, report: Report) -> "ModelVersions":
        """The shelf once a training has ended."""
        report = replace(
            report,
            adopted=outcome.adopted,
            reason=outcome.reason,
            unused=outcome.unused,
            affected=outcome.affected,
        )
        if outcome.adopted and (is_learned(outcome.model) or is_learned(self.current.model)):
            return ModelVersions(ModelVersion(outcome.model, report.at, outcome.reason), self.current, report)
        return ModelVersions(replace(self.current, model=outcome.model), self.previous, report)


def is_learned(model: Model) -> bool:
    return bool(model.default or model.by_series)


class ModelStore:
    """The service saves and the command line rolls back, each under a lock."""

    def __init__(self, folder: Path, repairs: bool) -> None:
        self._file = ArrayFile(folder / "models.npz", repairs)
        self._lock = folder / "models.lock"
        self._kpi = folder.name

    def version(self) -> object:
        return self._file.version()

    def load(self) -> ModelVersions:
        return self._file.load(_parse) or ModelVersions()

    def save(self, shelf: ModelVersions, version: object) -> object | None:
        """Returns the new version; or None, having saved nothing, if the file is no longer at `version`."""
        with holding(self._lock):
            if self.version() != version:
                return None
            self._file.save(_arrays(shelf))
            return self.version()

    def roll_back(self) -> ModelVersions:
        """Swap the two models. Doing it twice undoes it."""
        with holding(self._lock):
            shelf = self.load()
            if shelf.previous is None:
                raise StateError(f"KPI {self._kpi} has no earlier model: it has not adopted one yet")
            shelf = ModelVersions(shelf.previous, shelf.current, shelf.report, not shelf.rolled_back)
            self._file.save(_arrays(shelf))
        return shelf


def _arrays(shelf: ModelVersions) -> Arrays:
    outline: dict[str, object] = {"report": vars(shelf.report), "rolled_back": shelf.rolled_back}
    arrays: Arrays = {}
    for slot, edition in zip(_SLOTS, (shelf.current, shelf.previous), strict=True):
        if edition is not None:
            outline[slot] = {"trained_at": edition.trained_at, "reason": edition.reason}
            arrays |= with_prefix(slot, edition.model.to_arrays())
    return {"outline": json_array(outline), **arrays}


def _parse(arrays: Arrays) -> ModelVersions:
    outline = array_json(arrays["outline"])
    editions = {
        slot: ModelVersion(Model.from_arrays(under_prefix(slot, arrays)), **outline[slot])
        for slot in _SLOTS
        if slot in outline
    }
    return ModelVersions(
        editions["current"], editions.get("previous"), Report(**outline["report"]), outline["rolled_back"]
    )
