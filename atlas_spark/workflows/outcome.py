"""What a command has to tell at its end."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Sheet:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[object, ...]]


@dataclass(frozen=True)
class Outcome:
    facts: dict[str, str]
    sheets: list[Sheet] = field(default_factory=list)
    last_words: str = ""
