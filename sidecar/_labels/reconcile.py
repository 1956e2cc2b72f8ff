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
    """All the labels to keep, by id. None that vanished is dropped.

    `present` has the key of every annotation that was seen, usable or not. `moved` says that this is
    another Grafana than the last time, whose lacking a label is no deletion.
    """
    kept = {label.id: label for label in stored}
    followed = sum(label.origin == "grafana" for label in kept.values())
    matched = _take_in(kept, list(found))
    vanished = []
    for label in [each for each in kept.values() if each.id not in matched]:
        if label.origin == "grafana" and label.remote and label.remote.key not in present:
            vanished.append((label, label.remote))
        elif label.origin in ("grafana", "withdrawn"):  # edited into something else, or never written
            del kept[label.id]
    is_accident = (
        moved
        or len(vanished) >= min(ALWAYS_LOST, max(FEWEST_LOST, LOST_SHARE * followed))
        or _ids_began_again([remote for _, remote in vanished], present)
    )
    survivors = (remote.created for each in matched if (remote := kept[each].remote))
    oldest = min(survivors, default=None)
    for label, remote in vanished:
        is_lost = is_accident or _has_expired(remote, oldest, now)
        kept[label.id] = replace(label, origin="lost" if is_lost else "deleted")
    return kept


def _take_in(kept: dict[str, Label], found: list[Label]) -> set[str]:
    """A label keeps its id when it is edited, and when it turns up as another annotation."""
    by_remote = {label.remote.key: label for label in kept.values() if label.remote}
    pairs = [(label, by_remote.get(label.remote.key) if label.remote else None) for label in found]
    matched = {old.id for _, old in pairs if old}
    unmatched = (old for old in kept.values() if old.origin != "local" and old.id not in matched)
    loose = {old.meaning: old for old in sorted(unmatched, key=lambda old: old.in_use)}
    for label, old in pairs:
        if old := old or loose.pop(label.meaning, None):
            same = old.remote and label.remote and old.remote.key == label.remote.key
            remote = old.remote if same else label.remote
            origin = old.origin if old.origin == "withdrawn" else label.origin
            label = replace(label, id=old.id, author=old.author or label.author, remote=remote, origin=origin)
        kept[label.id] = label
        matched.add(label.id)
    return matched


def _ids_began_again(vanished: list[Remote], present: Collection[tuple[int, int]]) -> bool:
    """Only a new database gives a later annotation an id that is no higher."""
    newest = max((remote.key for remote in vanished if remote.created), default=None)
    return newest is not None and any(id_ <= newest[0] and created > newest[1] for id_, created in present)


def _has_expired(remote: Remote, oldest_left: int | None, now: float) -> bool:
    is_oldest = oldest_left is None or remote.created < oldest_left
    return is_oldest and now - remote.first_seen >= EXPIRY_AGE
