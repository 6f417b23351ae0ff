"""The summary that a command prints at its end: some facts, and some small tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Sheet:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[object, ...]]


@dataclass(frozen=True)
class Outcome:
    facts: dict[str, str]
    sheets: list[Sheet] = field(default_factory=list)
    last_words: str = ""
