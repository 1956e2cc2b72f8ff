"""The check that a trained model must pass before it scores: it can still flag a gross departure.

The departure is planted after the end of a series' own history, once on each side that the KPI
watches. So no label, setting or method can leave a KPI with a model that is blind.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import DAY, HOUR, FleetSettings, Settings
from sidecar._domain.track import Track
from sidecar._engine.engine import Engine, can_score
from sidecar._engine.model.classifier import Classifier
from sidecar._formatting.text import counted
from sidecar._kernels.compiled import F32
from sidecar._learning.model import Model, Outcome

_CONTEXT_SECONDS, _CONTEXT_POINTS = 8 * DAY, 12_000  # the most history that is replayed before the departure
_PLANTED_SECONDS, _PLANTED_POINTS = 3 * HOUR, 12  # the departure's least length, on top of `min_duration`
_GROSS = 9  # the departure's size, as a multiple of the series' greatest magnitude or of its range
_LARGEST = 1e37  # fits in a float32
_SERIES_FOR_DEFAULT = 3  # how many series the KPI's default classifier is tried on
_SIDES = {"up": {"rise": 1}, "down": {"drop": -1}, "both": {"rise": 1, "drop": -1}}

_NOT_FINITE = "its scores are not numbers"


@dataclass(frozen=True)
class _Check:
    """One classifier on one series. It may be sent to another process."""

    history: Track
    size: float  # of the departure
    settings: Settings
    classifier: Classifier
    starter: Classifier


def is_scorable(model: Model) -> bool:
    """False if the model holds a NaN, or reads a feature that this release no longer has."""
    kinds = {(each.inputs, each.reads): each for each in model.classifiers}
    return all(map(can_score, kinds.values())) and model.is_finite


def admit(
    outcome: Outcome,
    incumbent: Model,
    tracks: Sequence[Track],
    settings: Settings,
    starter: Classifier,
    run: Run = map,
) -> Outcome:
    """The outcome as it is, or with the previous model in place of one that fails the check.

    The classifiers of `auto` are fitted together, so they are refused together. The papers' methods fit
    a forest for each series, and only the series that fail keep their previous one. A previous model
    must pass the check too; otherwise the starter model takes over.
    """

    def faults_of(model: Model) -> dict[str, str]:
        return _faults(model, tracks, settings, starter, run)

    model = outcome.model
    new = {key: each for key, each in model.by_series.items() if each is not incumbent.by_series.get(key)}
    faults = faults_of(replace(model, by_series=new))
    if not faults:
        return outcome
    key, fault = min(faults.items())
    fault = f"{fault} on {key}" if key not in ("", "{}") else fault
    if model.default:
        sound = is_scorable(incumbent) and not faults_of(incumbent)
        instead = "previous" if sound and incumbent.classifiers else "starter"
        refusal = f"the new model was refused, because {fault}; the {instead} model scores"
        outcome = replace(outcome, model=incumbent if sound else Model(), adopted=not sound, effect="")
        return replace(outcome, reason=refusal, refusal=refusal)
    earlier = Model(by_series={key: each for key, each in incumbent.by_series.items() if key in faults})
    unsound = faults_of(earlier) if is_scorable(earlier) else earlier.by_series
    by_series = {key: each for key, each in model.by_series.items() if key not in faults}
    by_series |= {key: each for key, each in earlier.by_series.items() if key not in unsound}
    # The method forgets the refused series, so that the next training tries them again.
    memory = {
        method: {key: entry for key, entry in entries.items() if key not in faults}
        for method, entries in model.memory.items()
    }
    refusal = (
        f"the new model was refused for {counted(len(faults), 'series')}, because {fault}; "
        "the previous model or the starter model scores there"
    )
    model = replace(model, by_series=by_series, memory=memory)
    return replace(outcome, model=model, reason=f"{refusal}; {outcome.reason}", refusal=refusal)


def _faults(
    model: Model, tracks: Sequence[Track], settings: Settings, starter: Classifier, run: Run
) -> dict[str, str]:
    """What is wrong with the model, by the key of each series on which something is."""
    if not model.is_finite:
        broken = [key for key, each in model.by_series.items() if not Model(each).is_finite]
        if model.default:
            return {"": _NOT_FINITE}
        rest = {key: each for key, each in model.by_series.items() if key not in broken}
        return dict.fromkeys(broken, _NOT_FINITE) | _faults(Model(None, rest), tracks, settings, starter, run)
    of_key: dict[str, list[Track]] = {}
    for track in tracks:
        if np.isfinite(track.values).any():
            of_key.setdefault(track.key, []).append(track)
    classifiers = {key: each for key, each in model.by_series.items() if key in of_key}
    if model.default:
        others = [key for key in of_key if key not in classifiers][:_SERIES_FOR_DEFAULT]
        classifiers |= dict.fromkeys(others, model.default)
    checks = [_check(of_key[key], settings, each, starter) for key, each in classifiers.items()]
    return {key: fault for key, fault in zip(classifiers, run(_fault, checks), strict=True) if fault}


def _check(
    tracks: Sequence[Track], settings: Settings, classifier: Classifier, starter: Classifier
) -> _Check:
    """The size is taken from all of the series' tracks, so the departure exceeds any that was labelled."""
    values = np.concatenate([track.values[np.isfinite(track.values)] for track in tracks]).astype(np.float64)
    size = _GROSS * (max(np.abs(values).max(), np.ptp(values)) or 1.0)
    track = max(tracks, key=lambda each: each.end)
    end = int(track.times[np.isfinite(track.values)][-1])
    history = track.between(end - min(_CONTEXT_SECONDS, _CONTEXT_POINTS * track.step), end)
    # Bounds and `missing` would flag in the model's place, and maintenance would keep any model quiet.
    plain = replace(
        settings,
        step=track.step,
        min_deviation=0.0,
        min_deviation_share=0.0,
        lower_bound=None,
        upper_bound=None,
        missing="ignore" if settings.missing == "alert" else settings.missing,
        fleet=FleetSettings(enabled=False),
        holidays=(),
        maintenance=(),
    )
    return _Check(replace(history, fleet=None), float(size), plain, classifier, starter)


def _fault(check: _Check) -> str:
    """Empty if the classifier passes. It may miss a departure that the starter model misses too."""
    history, sides = check.history, _SIDES[check.settings.direction]
    rows = [(side, each) for each in (check.classifier, check.starter) for side in sides]
    keys = [str(number) for number in range(len(rows))]
    engine = Engine(check.settings, check.starter)
    engine.add(keys[:1])
    engine.advance(history.start, history.values[None], score=False)
    engine.add(keys[1:])
    for key in keys[1:]:
        engine.start_from(key, keys[0])
    engine.use(lambda key: rows[int(key)][1])
    planted = np.array([_planted(check, sides[side]) for side, _ in rows])
    output = engine.advance(history.end + history.step, planted)
    scored = np.isfinite(output.score)
    for own, side in enumerate(sides):
        of_starter = own + len(sides)
        if (scored[of_starter] & ~scored[own]).any():
            return _NOT_FINITE
        if output.flag[of_starter].any() and not output.flag[own].any():
            return f"it would not flag a gross {side}"
    return ""


def _planted(check: _Check, sign: int) -> F32:
    """The series' last points again, moved far away. They keep their noise, so they do not look frozen."""
    step, values = check.history.step, check.history.values
    length = max(_PLANTED_SECONDS // step, _PLANTED_POINTS) + int(check.settings.min_duration) // step
    last = np.resize(values[np.isfinite(values)][-length:], length).astype(np.float64)
    return np.clip(last + sign * check.size, -_LARGEST, _LARGEST).astype(np.float32)
