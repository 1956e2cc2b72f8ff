"""Updates the local copy of the labels from Grafana, but keeps the labels that Grafana lost by accident."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from sidecar._domain.settings import WEEK
from sidecar._labels.label import Label, Remote

# People delete a few annotations at a time. When a tenth of them vanish between two polls (at least 5, and
# always from 20), that is treated as an accident.
FEWEST_LOST = 5
LOST_SHARE = 0.1
ALWAYS_LOST = 20
# Grafana's retention deletes the oldest annotations one by one. So the oldest label counts as lost, and not
# as deleted, if it vanishes after we have known it for this long.
EXPIRY_AGE = 2 * WEEK


def reconciled(
    stored: Iterable[Label],
    found: Iterable[Label],
    present: Collection[tuple[int, int]],
    now: float,
    moved: bool,
    has_new_store: bool = False,
) -> dict[str, Label]:
    """All the labels to keep, by id. A label whose annotation vanished is kept as `lost` or `deleted`.

    `present` has the key of every annotation that was seen, usable or not. `moved` says that this is a
    different Grafana from the last poll's, so a label that it lacks was not deleted by anyone.
    """
    kept, found = {label.id: label for label in stored}, list(found)
    if not moved:
        kept |= {label.id: label for label in _edited_in_time(kept.values(), found, present, has_new_store)}
    followed = sum(label.origin == "grafana" for label in kept.values())
    matched = _merge(kept, found)
    vanished = []
    for label in [each for each in kept.values() if each.id not in matched]:
        if label.origin == "grafana" and label.remote and label.remote.key not in present:
            vanished.append((label, label.remote))
        # Its annotation is no longer a label, or was never written.
        elif label.origin in ("grafana", "withdrawn"):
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


def _edited_in_time(
    stored: Iterable[Label], found: list[Label], present: Collection[tuple[int, int]], has_new_store: bool
) -> Iterator[Label]:
    """The labels whose annotation's time was edited in Grafana 13, each with its new key.

    Such an edit keeps the annotation's id and gives it a new creation time. An emptied Grafana that uses an
    id again looks the same. So there must be a sign that the database is still the same: another annotation
    is unchanged, or every annotation is still there and this one has the same tags and text.
    """
    followed = [(label, label.remote) for label in stored if label.origin == "grafana" and label.remote]
    created_now = dict(present)
    found_by_id = {label.remote.id: label for label in found if label.remote}
    one_is_unchanged = any(remote.created and remote.key in present for _, remote in followed)
    all_are_there = all(remote.id in created_now for _, remote in followed)

    def was_only_moved(old: Label, new: Label | None) -> bool:
        if new is None or replace(old, start=new.start, end=new.end).meaning != new.meaning:
            return False
        return old.text == new.text and (has_new_store or (old.start <= new.end and new.start <= old.end))

    for label, remote in followed:
        created = created_now.get(remote.id, 0)
        if created > remote.created and (
            one_is_unchanged or (all_are_there and was_only_moved(label, found_by_id.get(remote.id)))
        ):
            yield replace(label, remote=replace(remote, created=created))


def _merge(kept: dict[str, Label], found: list[Label]) -> set[str]:
    """Adds `found` to `kept` and returns their ids. A label that is edited or made again keeps its id."""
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
    """Whether a newer annotation has the same or a lower id, which only happens in a new database."""
    newest = max((remote.key for remote in vanished if remote.created), default=None)
    return newest is not None and any(id_ <= newest[0] and created > newest[1] for id_, created in present)


def _has_expired(remote: Remote, oldest_left: int | None, now: float) -> bool:
    is_oldest = oldest_left is None or remote.created < oldest_left
    return is_oldest and now - remote.first_seen >= EXPIRY_AGE
