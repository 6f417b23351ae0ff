"""Counts and reports the rows that cannot be read."""

import re
from dataclasses import dataclass
from typing import Literal

from atlas_spark.errors import InputError

EXAMPLES = 3


def quoted(value: object, width: int = 60) -> str:
    """Quote a user's value for a message, shortened and with line breaks and control characters escaped."""
    text = str(value)
    text = text if len(text) <= width else text[:width] + "..."
    return '"' + re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda control: repr(control[0])[1:-1], text) + '"'


@dataclass(frozen=True)
class BadRow:
    """One row that cannot be read: what is wrong with it, and where it is."""

    problem: str  # ends the sentence, as in "is not a number"
    value: str | None
    column: str | None = None  # None where the whole line is at fault
    place: str | None = None  # "line 812"
    file: str | None = None  # within a folder

    def describe(self) -> str:
        if self.column is None:
            return f"{quoted(self.value)} {self.problem}"
        if self.value is None or not self.value.strip():
            return f"column {quoted(self.column)} is empty"
        return f"{quoted(self.value)} in column {quoted(self.column)} {self.problem}"

    def where(self) -> list[str]:
        return [part for part in (self.file, self.place) if part]


@dataclass(frozen=True)
class BadRows:
    """The number of rows that cannot be read, with a few examples. Those of several batches add up with `+`."""

    count: int = 0
    examples: tuple[BadRow, ...] = ()
    # A fault that spoils other rows too, so that leaving this one out would not help.
    fatal: str | None = None

    def __add__(self, other: "BadRows") -> "BadRows":
        examples = (self.examples + other.examples)[:EXAMPLES]
        return BadRows(self.count + other.count, examples, self.fatal or other.fatal)

    def settle(self, source_name: str, policy: Literal["fail", "skip"]) -> tuple[str, ...]:
        """Apply the bad-row policy: raise under "fail", and under "skip" return a warning of what was left out."""
        if self.fatal:
            raise InputError(f"{source_name}: {self.fatal}")
        if not self.count:
            return ()
        if policy == "skip":
            rows = "1 bad row was" if self.count == 1 else f"{self.count:,} bad rows were"
            return (f"{source_name}: {rows} left out ({_listed(self.examples)}).",)
        first, *others = self.examples
        opening = f"{', '.join([source_name, *first.where()])}: {first.describe()}."
        if self.count == 1:
            raise InputError(f"{opening} Correct it, or pass --bad-rows skip.")
        raise InputError(
            f"{opening} {self.count:,} rows are bad in all (also {_listed(tuple(others))}). "
            "Correct them, or pass --bad-rows skip."
        )


def _listed(examples: tuple[BadRow, ...]) -> str:
    return "; ".join(
        f"{', '.join(row.where())}: {row.describe()}" if row.where() else row.describe() for row in examples
    )
