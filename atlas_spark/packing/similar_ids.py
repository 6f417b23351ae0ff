"""Warns of ids that a reader would take for one, though they count as two."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.joined_keys import join_ids
from atlas_spark.reading.values.labels import id_text


def similar_ids(noun: str, texts: pa.Array, columns: Sequence[pa.Array]) -> list[str]:
    """Return a warning if some ids differ only by case, by spaces at their ends or by invisible characters.

    `texts` are the distinct ids, and `columns` the one or more columns of their key.
    """
    if not any(pa.types.is_string(column.type) for column in columns):
        return []
    looks = join_ids([_look(id_text(column)) for column in columns])
    counts = pc.value_counts(looks)
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if not len(shared):
        return []
    one, other = (_visible(text) for text in texts.filter(pc.equal(looks, shared[0]))[:2].to_pylist())
    more = f" There are {len(shared):,} such sets of ids." if len(shared) > 1 else ""
    return [
        f"The {noun}s {one} and {other} differ only by case or by spaces, and count as two.{more} "
        f"If they are one {noun}, spell them alike."
    ]


def _look(texts: pa.Array) -> pa.Array:
    visible = pc.replace_substring_regex(texts, r"\p{Cf}", "")  # zero-width spaces, joiners and byte-order marks
    return pc.utf8_lower(pc.utf8_trim_whitespace(pc.replace_substring_regex(visible, r"[\s\p{Z}]+", " ")))


def _visible(text: str) -> str:
    return quoted("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text))
