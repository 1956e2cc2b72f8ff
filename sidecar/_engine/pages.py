"""Per-series arrays kept in pages, so that series come and go without copying all the others."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

State = dict[str, NDArray[Any]]

_PAGE = 256


class Pages:
    """Arrays split into pages of series. Every page but the last is full."""

    def __init__(self, new_state: Callable[[int], State]) -> None:
        self._new_state = new_state
        self.pages: list[State] = []
        self.size = 0

    def grow(self, count: int) -> None:
        while count:
            used = self.size % _PAGE
            added = min(count, _PAGE - used)
            page = self._new_state(added)
            if used:
                page = {name: np.concatenate([old, page[name]]) for name, old in self.pages.pop().items()}
            self.pages.append(page)
            self.size, count = self.size + added, count - added

    def copy_row(self, other: "Pages", source: int, target: int, but: str = "") -> None:
        for name, array in self.pages[target // _PAGE].items():
            if name != but:
                array[target % _PAGE] = other.pages[source // _PAGE][name][source % _PAGE]

    def shrink(self, moves: Mapping[int, int], size: int) -> None:
        """Copy each row in `moves` to the row that it maps to, then keep the first `size` rows."""
        for source, target in moves.items():
            self.copy_row(self, source, target)
        self.pages, self.size = self.pages[: -(-size // _PAGE)], size
        if size % _PAGE:
            self.pages[-1] = {name: array[: size % _PAGE].copy() for name, array in self.pages[-1].items()}

    def slices(self, most: int) -> Iterator[tuple[slice, State]]:
        """Views of at most `most` neighbouring series, with their rows."""
        for number, page in enumerate(self.pages):
            base = number * _PAGE
            size = min(_PAGE, self.size - base)
            for first in range(0, size, most):
                last = min(size, first + most)
                part = page if size <= most else {name: array[first:last] for name, array in page.items()}
                yield slice(base + first, base + last), part

    def snapshot(self) -> State:
        """Records are given as bytes, so that every array has a plain type."""
        return {
            f"{number}/{name}": array.view(np.uint8) if array.dtype.names else array
            for number, page in enumerate(self.pages)
            for name, array in page.items()
        }

    def restore(self, arrays: Mapping[str, NDArray[Any]], size: int) -> None:
        """Raises KeyError or ValueError if the arrays have another layout."""
        self.pages, self.size = [], size
        for first in range(0, size, _PAGE):
            page = {}
            for name, model in self._new_state(1).items():
                array = np.require(arrays[f"{first // _PAGE}/{name}"], requirements=["C", "W", "A"])
                page[name] = np.asarray(array.view(model.dtype) if model.dtype.names else array)
                if (page[name].dtype, page[name].shape) != (
                    model.dtype,
                    (min(_PAGE, size - first), *model.shape[1:]),
                ):
                    raise ValueError(f"{name} has another shape")
            self.pages.append(page)
