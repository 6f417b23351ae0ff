"""Joins a key of several columns into one id, and splits such ids again.

The id is the text of the parts with a slash between them, as in "12/web". A slash or a backslash inside a part gets a
backslash before it, so that different parts never give the same id.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.reading.cells import Converted, through_distinct
from atlas_spark.reading.values.labels import id_text

ONLY_ID = "all"  # of a key without any column


@dataclass(frozen=True)
class JoinedKey:
    """An id column that the parser makes from other columns of the table, or from none."""

    name: str
    parts: tuple[str, ...]  # the names of the parser's fields
    nullable: bool = False

    def checked(self, converted: dict[str, Converted]) -> dict[str, Converted]:
        """Return the parts of a nullable key, with a blank marked as bad wherever another part is filled."""
        if not self.nullable or not self.parts:
            return {}
        filled = reduce(pc.or_, (pc.is_valid(converted[part].values) for part in self.parts))
        checked = {}
        for part in self.parts:
            values, bad = converted[part]
            lacking = pc.and_(filled, pc.is_null(values))
            checked[part] = Converted(values, lacking if bad is None else pc.or_(bad, lacking))
        return checked

    def ids(self, converted: dict[str, Converted], rows: int) -> pa.Array:
        if not self.parts:
            return pa.repeat(ONLY_ID, rows)
        return join_ids([converted[part].values for part in self.parts])


def join_ids(parts: Sequence[pa.Array]) -> pa.Array:
    """Return the id of each row of the parts, or null where a part is null."""

    def escaped(values: pa.Array) -> Converted:
        return Converted(pc.replace_substring_regex(id_text(values), r"([\\/])", r"\\\1"), None)

    return pc.binary_join_element_wise(*(through_distinct(part, escaped).values for part in parts), "/")


def split_ids(ids: pa.Array, count: int) -> list[pa.Array]:
    """Return the text of each of the `count` parts from which `join_ids` made the ids."""
    if not count:
        return []
    pattern = "/".join(rf"(?P<part{number}>(?:[^\\/]|\\.)*)" for number in range(count))
    parts = pc.extract_regex(ids, f"(?s)^{pattern}$").flatten()
    return [pc.replace_substring_regex(part, r"(?s)\\(.)", r"\1") for part in parts]
