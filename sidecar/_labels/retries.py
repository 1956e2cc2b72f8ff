"""Retries writes to Grafana in an order that keeps one failing write from blocking the rest."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

from sidecar._labels.grafana import GrafanaError

_MOST_FAILURES = 5  # in one poll, so that a Grafana that refuses every write is not sent thousands

_Item = TypeVar("_Item", bound=Hashable)


class Retries(Generic[_Item]):
    """Grafana, its database or a firewall may refuse one item permanently, with any status."""

    def __init__(self) -> None:
        self.failures: Counter[_Item] = Counter()

    def write(self, items: Iterable[_Item], send: Callable[[_Item], object]) -> None:
        """Sends the items that have failed least first. The first error is raised at the end."""
        self.failures = Counter({item: self.failures[item] for item in items})
        errors: list[GrafanaError] = []
        for item in sorted(self.failures, key=self.failures.__getitem__):
            try:
                send(item)
            except GrafanaError as error:
                self.failures[item] += 1
                errors.append(error)
                if len(errors) == _MOST_FAILURES:
                    break
        if errors:
            raise errors[0]
