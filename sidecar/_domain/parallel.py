"""The type through which numerical code spreads work, without knowing where it runs."""

from collections.abc import Callable, Iterable
from typing import Any

Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # it behaves like the built-in `map`
