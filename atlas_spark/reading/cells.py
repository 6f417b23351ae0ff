"""Operations on Arrow arrays of raw cells, and the extra columns that say where each row came from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# No trimmed name starts with a space, so these cannot clash with a user's column.
PLACE = " place"  # the line or row, from 1
FILE = " file"  # the file within a folder
BROKEN = " broken"  # the text of a line that could not be split into cells
NOTES = (PLACE, FILE, BROKEN)

# What programs write for "no value". These count as missing even in an id column.
NULL_WORDS = ("", "NULL", "null", "\\N", "NaN", "nan", "#N/A", "N/A", "n/a", "<NA>")
# What counts as missing among numbers, in lower case. Among ids, "NA" may be North America.
MISSING_WORDS = (
    *("", "null", "\\n", "nan", "#n/a", "n/a", "<na>", "na", "n.a.", "none", "nat", "#nv"),
    *("-", "--", "\u2013", "\u2014", ".", "?"),
)


class Converted(NamedTuple):
    """The parsed values of a column, and a mask of the cells that could not be read."""

    values: pa.Array
    bad: pa.Array | None  # true for each cell that could not be read; None spares a mask where none is


def flat(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array, without chunks or dictionary encoding. Nothing is copied if it is one already."""
    if isinstance(values, pa.ChunkedArray):
        if pa.types.is_dictionary(values.type):
            values = pa.chunked_array([flat(chunk) for chunk in values.chunks], plain_type(values.type))
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if values.offset and not pa.types.is_primitive(values.type):  # PyArrow 14's if_else misreads sliced text
        values = pa.concat_arrays([values])
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_float16(values.type):  # PyArrow 14 cannot cast it
        return pa.array(values.to_numpy(zero_copy_only=False).astype(np.float64), from_pandas=True)
    return values.cast(plain_type(values.type)) if values.type != plain_type(values.type) else values


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return an Arrow type without dictionary encoding, mapping string and unsigned variants to Spark's types."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_large_string(kind) or pa.types.is_null(kind) or str(kind) == "string_view":
        return pa.string()
    if pa.types.is_unsigned_integer(kind) and kind != pa.uint64():
        return pa.int64()
    return kind


def trues(mask: pa.Array) -> int:
    """Count the true values of a mask.

    PyArrow 14's own `true_count` crashes the process on some kernels' results.
    """
    return int(pc.sum(mask, min_count=0).as_py())


def falses(mask: pa.Array) -> int:
    return int(len(mask) - mask.null_count - trues(mask))


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_whole(values: pa.Array) -> pa.Array:
    """Return a mask of the floats that are integers, and small enough to have been kept exactly."""
    return pc.and_(pc.equal(pc.floor(values), values), pc.less_equal(pc.abs(values), 2.0**53))


def is_missing(text: pa.Array) -> pa.Array:
    """Return a mask of the text cells that are null or one of `MISSING_WORDS`."""
    words = pc.ascii_lower(pc.utf8_trim_whitespace(text))
    return pc.or_(pc.is_null(text), pc.is_in(words, pa.array(MISSING_WORDS)))


def through_distinct(values: pa.Array, convert: Callable[[pa.Array], Converted]) -> Converted:
    """Convert each distinct value once. A sales table repeats a few values millions of times."""
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    distinct, bad = convert(encoded.dictionary)
    rows_bad = bad.take(encoded.indices) if bad is not None and trues(bad) else None
    return Converted(distinct.take(encoded.indices), rows_bad)


def numbered(table: pa.Table, first: int = 1) -> pa.Table:
    """Append the `PLACE` column, which numbers the rows from `first`."""
    return table.append_column(PLACE, pa.array(np.arange(first, first + table.num_rows)))
