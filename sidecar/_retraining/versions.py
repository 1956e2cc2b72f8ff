"""A KPI's model, the one before it, and what the last training said. They change together, in one file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

from sidecar._learning.model import Model, Outcome
from sidecar._retraining.inputs import ModelInputs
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
    """What the last training reported, whether or not its model was adopted."""

    at: float | None = None
    inputs: ModelInputs | None = None
    again_at: int | None = None  # when the history reaches this time, a label has more to teach
    adopted: bool = False
    reason: str = ""
    effect: str = ""
    refusal: str = ""  # why the trained model, or a part of it, was not admitted
    unused: Mapping[str, str] = field(default_factory=dict)
    affected: Mapping[str, list[str]] = field(default_factory=dict)
    labelled: list[str] = field(default_factory=list)  # series, so that a restart knows the donors at once


@dataclass(frozen=True)
class ModelVersions:
    current: ModelVersion = field(default_factory=ModelVersion)
    previous: ModelVersion | None = None
    report: Report = field(default_factory=Report)
    rolled_back: bool = False  # a rollback lasts until the labels differ from the report's

    def after(self, outcome: Outcome, report: Report) -> "ModelVersions":
        """The versions once a training has ended."""
        before, now = self.report.inputs, report.inputs
        same_labels = before is not None and now is not None and before.labels == now.labels
        report = replace(
            report,
            adopted=outcome.adopted,
            reason=outcome.reason,
            effect=self.report.effect if same_labels else outcome.effect,
            refusal=outcome.refusal,
            unused=outcome.unused,
            affected=outcome.affected,
        )
        if outcome.adopted and (outcome.model.classifiers or self.current.model.classifiers):
            # A rollback should undo the last change of the inputs, and not only the last routine training.
            previous = self.previous if self.previous and now and now == before else self.current
            return ModelVersions(ModelVersion(outcome.model, report.at, outcome.reason), previous, report)
        return ModelVersions(replace(self.current, model=outcome.model), self.previous, report)


class ModelStore:
    """The service saves and the command line rolls back, each under a lock."""

    def __init__(self, folder: Path, repairs: bool = False) -> None:
        self._file = ArrayFile(folder / "models.npz", repairs)
        self._lock = folder / "models.lock"
        self._kpi = folder.name

    def version(self) -> object:
        return self._file.version()

    def load(self) -> ModelVersions:
        return self._file.load(_parse) or ModelVersions()

    def save(self, versions: ModelVersions, version: object) -> object | None:
        """Returns the new version; or None, having saved nothing, if the file is no longer at `version`."""
        with holding(self._lock):
            if self.version() != version:
                return None
            self._file.save(_arrays(versions))
            return self.version()

    def roll_back(self) -> ModelVersions:
        """Swap the two models. Doing it twice undoes it."""
        with holding(self._lock):
            versions = self.load()
            if versions.previous is None:
                raise StateError(f"KPI {self._kpi} has no earlier model: it has not adopted one yet")
            versions = ModelVersions(
                versions.previous, versions.current, versions.report, not versions.rolled_back
            )
            self._file.save(_arrays(versions))
        return versions


def _arrays(versions: ModelVersions) -> Arrays:
    outline: dict[str, object] = {"report": asdict(versions.report), "rolled_back": versions.rolled_back}
    arrays: Arrays = {}
    for slot, each in zip(_SLOTS, (versions.current, versions.previous), strict=True):
        if each is not None:
            outline[slot] = {"trained_at": each.trained_at, "reason": each.reason}
            arrays |= with_prefix(slot, each.model.to_arrays())
    return {"outline": json_array(outline), **arrays}


def _parse(arrays: Arrays) -> ModelVersions:
    outline = array_json(arrays["outline"])
    found = {
        slot: ModelVersion(Model.from_arrays(under_prefix(slot, arrays)), **outline[slot])
        for slot in _SLOTS
        if slot in outline
    }
    # Older files have digests in place of `inputs`, and therefore count as out of date.
    report = {
        each.name: outline["report"][each.name] for each in fields(Report) if each.name in outline["report"]
    }
    report["inputs"] = report.get("inputs") and ModelInputs.from_json(report["inputs"])
    return ModelVersions(found["current"], found.get("previous"), Report(**report), outline["rolled_back"])
