"""Gathers the small batches in which rows are read into groups that are worth one pass of array code."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def gathered(batches: Iterable[T], rows: int, rows_in: Callable[[T], int]) -> Iterator[list[T]]:
    """Yield groups of at least so many rows, and then the rest."""
    group, count = [], 0
    for batch in batches:
        group.append(batch)
        if (count := count + rows_in(batch)) >= rows:
            yield group
            group, count = [], 0
    if group:
        yield group
