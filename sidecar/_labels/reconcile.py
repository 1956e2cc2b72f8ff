"""Brings the local copy in line with what Grafana holds, without following it into a loss."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from sidecar._labels.label import Label, Remote
from sidecar._settings import WEEK

# People delete a few annotations at a time. More than that between two polls is taken for an accident.
FEWEST_LOST = 5
LOST_SHARE = 0.1
ALWAYS_LOST = 20
# Grafana's retention takes the oldest annotations first, and one by one.
EXPIRY_AGE = 2 * WEEK


def reconciled(
    stored: Iterable[Label],
    found: Iterable[Label],
    present: Collection[tuple[int, int]],
    now: float,
    moved: bool,
) -> dict[str, Label]:
    """All the labels to keep, by id.

    `present` has the key of every annotation that was seen, usable or not. `moved` says that this is
    another Grafana than the last time, whose lacking a label is no deletion.
    """
    kept = {label.id: label for label in stored}
    followed = sum(label.origin == "grafana" for label in kept.values())
    matched = _take_in(kept, list(found))
    vanished = []
    for label in list(kept.values()):
        if label.origin == "grafana" and label.id not in matched:
            del kept[label.id]
            if label.remote and label.remote.key not in present:
                vanished.append((label, label.remote))
    is_accident = moved or len(vanished) >= min(ALWAYS_LOST, max(FEWEST_LOST, LOST_SHARE * followed))
    survivors = (remote.created for each in matched if (remote := kept[each].remote))
    oldest = min(survivors, default=None)
    for label, remote in vanished:
        if is_accident or _has_expired(remote, oldest, now):
            kept[label.id] = replace(label, origin="lost")
    return kept


def _take_in(kept: dict[str, Label], found: list[Label]) -> set[str]:
    """A label keeps its id when it is edited, and when it turns up as another annotation."""
    by_remote = {label.remote.key: label for label in kept.values() if label.remote}
    pairs = [(label, by_remote.get(label.remote.key) if label.remote else None) for label in found]
    matched = {old.id for _, old in pairs if old}
    loose = {old.meaning: old for old in kept.values() if old.origin != "local" and old.id not in matched}
    for label, old in pairs:
        if old := old or loose.pop(label.meaning, None):
            same = old.remote and label.remote and old.remote.key == label.remote.key
            remote = old.remote if same else label.remote
            label = replace(label, id=old.id, author=old.author or label.author, remote=remote)
        kept[label.id] = label
        matched.add(label.id)
    return matched


def _has_expired(remote: Remote, oldest_left: int | None, now: float) -> bool:
    is_oldest = oldest_left is None or remote.created < oldest_left
    return is_oldest and now - remote.first_seen >= EXPIRY_AGE
