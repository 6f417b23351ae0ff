"""The columns that a caller asks for, and how they are found among a table's own."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.settings.declaration import comma_parts

_IGNORED = re.compile("[\\s_\\-\ufeff\u200b]+")
_LISTED = 20


@dataclass(frozen=True)
class InputColumn:
    """A column that the caller wants from a table, and the kind of values that it holds.

    `setting` is the flag that an error tells the user to change, such as "--store-col".

    An id may be a key of several columns, which are parsed into one column of text called `name`. They are `parts`, or
    else the names between the commas of `name`, unless the table has a column of that very name.
    """

    name: str
    kind: Literal["id", "time", "number", "label", "any"]
    setting: str
    required: bool = True  # whether the table must have the column
    nullable: bool = False  # whether an id or a time may be blank in a row
    parts: tuple[str, ...] | None = None  # with none at all, every row has the same id
    aliases: tuple[str, ...] = ()  # the names to try in turn where the table lacks `name`

    @property
    def part_names(self) -> tuple[str, ...]:
        """The headers of the columns that the key may be made of. There are none for a plain column."""
        if self.parts is not None:
            return self.parts
        names = comma_parts(self.name)
        return names if self.kind == "id" and len(names) > 1 else ()

    def part(self, number: int) -> "InputColumn":
        """Return one column of the key, under a name that no trimmed header has."""
        return replace(self, name=f" {number} of {self.name}", parts=None, aliases=())


def name_key(name: str) -> str:
    """Normalize a column name for matching, ignoring its case, spaces, hyphens and underscores."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", name)).casefold()


def trimmed(name: str) -> str:
    return name.replace("\ufeff", "").strip()


def find_column(column: InputColumn, headers: Sequence[str], source_name: str) -> int | None:
    """Return a column's position among the headers, or None. An exact spelling wins over a normalized match."""
    alike = [at for at, header in enumerate(headers) if name_key(header) == name_key(column.name)]
    found = [at for at in alike if headers[at] == column.name.strip()] or alike
    if len(found) > 1:
        raise InputError(
            f"{source_name} has {len(found)} columns that could be {quoted(column.name)}: "
            f"{listed([headers[at] for at in found])}. Rename one, or spell it exactly in {column.setting}."
        )
    return found[0] if found else None


def missing_columns(missing: Sequence[InputColumn], headers: Sequence[str], source_name: str) -> InputError:
    """Return the error for columns that a table lacks, suggesting similar headers."""
    by_key = {name_key(header): header for header in headers if header}
    advice = []
    for column in missing:
        key = name_key(column.name)
        near = difflib.get_close_matches(key, by_key, 1, 0.7) or [other for other in by_key if key in other]
        if near:
            advice.append(f"Did you mean {column.setting} {quoted(by_key[near[0]])}?")
        else:
            advice.append(f"Name the column to use for {quoted(column.name)} with {column.setting}.")
    if len(by_key) == 1 and len(missing) > 1:
        advice = ["If these are several columns, pass --separator."]
    names = " or ".join(quoted(column.name) for column in missing)
    return InputError(f"{source_name} has no column {names}. {columns_found(headers)} {' '.join(advice)}")


def empty_table(source_name: str) -> InputError:
    return InputError(f"{source_name} is empty. {columns_found(())} Check the export that wrote it.")


def columns_found(headers: Sequence[str]) -> str:
    named = [header for header in headers if header]
    return f"Columns found: {listed(named) if named else 'none'}."


def listed(names: Sequence[str]) -> str:
    """Quote names and join them for a message, cutting a long list short."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(quoted(name) for name in names[:_LISTED]) + more


def header_score(cells: Sequence[str], columns: Sequence[InputColumn]) -> tuple[int, int]:
    """Score a row as a candidate header: first by the requested columns that it names, then by its filled cells.

    The second count tells a header from a title, which is less full.
    """
    keys = {name_key(cell) for cell in cells[: limits.MAX_COLUMNS]}
    filled = sum(bool(cell.strip()) for cell in cells)
    spellings = ((column.name, *column.part_names, *column.aliases) for column in columns)
    named = sum(any(name_key(name) in keys for name in names) for names in spellings)
    # Once a row names every column, a longer one below it is no better a header.
    return named, 0 if named == len(columns) else filled
