"""Reads ids and labels without changing them, warns of damaged ids, and gives the text by which ids are joined."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import NULL_WORDS, Converted, falses, flat, is_missing, is_whole, through_distinct, trues

# Bytes that could not be decoded all look alike, so two ids that have them could merge.
GARBLED = "[\\x00\ufffd]"
FLOAT_CODE = r"^(0|[1-9]\d*)\.0$"


@dataclass(frozen=True)
class TypedLabels:
    """Reads ids or labels from a typed column as they are, except that floats may be cast to integers."""

    type: pa.DataType
    required: bool

    def problem(self, cell: str) -> str:
        return "is not a whole number like the others" if pa.types.is_integer(self.type) else "cannot be an id"

    def __call__(self, cells: pa.Array) -> Converted:
        given = cells
        if pa.types.is_floating(cells.type):
            cells = cells.cast(pa.float64())
            given = pc.if_else(pc.is_nan(cells), None, cells)
            usable = is_whole(cells) if pa.types.is_integer(self.type) else pc.is_finite(cells)
            cells = pc.if_else(usable, cells, None)
        elif pa.types.is_string(cells.type) and _may_have_blanks(cells):
            blank = pc.or_(pc.equal(pc.binary_length(cells), 0), pc.ascii_is_space(cells))
            given = cells = pc.if_else(blank, None, cells) if trues(blank) else cells
        values = cells if cells.type == self.type else cells.cast(self.type)
        if not values.null_count:
            return Converted(values, None)
        absent = pc.is_null(values)
        return Converted(values, absent if self.required else pc.and_(absent, pc.is_valid(given)))


@dataclass(frozen=True)
class WrittenLabels:
    """Reads ids or labels from a file's text, trimming the padding around them.

    If the codes are `numeric`, NA or a dash counts as missing. `floats` says that they were all written like 7.0.
    """

    required: bool
    numeric: bool = False
    floats: bool = False
    type = pa.string()

    def problem(self, cell: str) -> str:
        garbled = re.search(GARBLED, cell)
        return "has bytes that are not text (see --encoding)" if garbled else "stands for a missing value"

    def __call__(self, cells: pa.Array) -> Converted:
        if pa.types.is_timestamp(cells.type):  # as UTC, since PyArrow 14 cannot print in every zone
            cells = cells.view(pa.timestamp(cells.type.unit))
        return through_distinct(cells.cast(pa.string()), self._read)

    def _read(self, text: pa.Array) -> Converted:
        # ="007" is how an export stops Excel from dropping the zeros.
        text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), '^="([^"]*)"$', r"\1")
        absent = is_missing(text) if self.numeric else pc.is_in(text.fill_null(""), pa.array(NULL_WORDS))
        if self.floats:
            text = pc.replace_substring_regex(text, FLOAT_CODE, r"\1")
        garbled = pc.match_substring_regex(text, GARBLED).fill_null(False)
        return Converted(pc.if_else(absent, None, text), pc.or_(absent, garbled) if self.required else None)


def label_format(cells: pa.Array, required: bool, written: bool) -> TypedLabels | WrittenLabels:
    """Choose the converter for a column of ids or labels. `written` cells come from a text file or a spreadsheet."""
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.float64())
        fractions = falses(is_whole(cells.filter(pc.is_finite(cells))))
        return TypedLabels(pa.float64() if fractions else pa.int64(), required)
    if cells.type == pa.uint64():  # which Spark lacks
        return TypedLabels(pa.int64() if (pc.max(cells).as_py() or 0) < 2**63 else pa.string(), required)
    if not written or not pa.types.is_string(cells.type):
        return TypedLabels(cells.type, required)
    codes = _codes(cells)
    floats = bool(pc.all(pc.match_substring_regex(codes, FLOAT_CODE)).as_py())
    return WrittenLabels(required, floats or bool(pc.all(pc.ascii_is_decimal(codes)).as_py()), floats)


def label_doubts(cells: pa.Array, required: bool) -> Iterator[str]:
    """Yield warnings about ids that seem to have been damaged upstream. They are still taken as they are."""
    if pa.types.is_floating(cells.type) and required:
        exact = 2.0**53 if cells.type == pa.float64() else 2.0**24
        sizes = pc.abs(cells.cast(pa.float64()))
        if trues(pc.and_(pc.greater(sizes, exact), pc.is_finite(sizes))):
            yield "ids this long lose digits as floats, so some may have merged. Keep them as text."
    if not pa.types.is_string(cells.type):
        return
    codes = _codes(cells)
    for pattern, applies, doubt in (
        (r"^\d[.,]\d+E\+\d\d$", True, "looks rounded by a spreadsheet, so some codes may have merged"),
        (r"(?i)^(?:grand |sub)?total$", required, "is read as an id. If its rows add up the others, delete them"),
        (GARBLED, not required, "has bytes that are not text. If others do too, pass --encoding"),
    ):
        if applies and len(found := codes.filter(pc.match_substring_regex(codes, pattern))):
            yield f"{quoted(found[0])} {doubt}."
    looks = pc.replace_substring_regex(pc.utf8_normalize(codes, "NFKC"), FLOAT_CODE, r"\1")
    if required and len(pc.unique(looks)) < len(codes):
        look = Counter(looks.to_pylist()).most_common(1)[0][0]
        one, other = codes.filter(pc.equal(looks, look)).to_pylist()[:2]
        yield f"{quoted(ascii(one)[1:-1])} and {quoted(ascii(other)[1:-1])} look alike, but count as two ids."


def _may_have_blanks(text: pa.Array) -> bool:
    """Whether any cell might be empty or all whitespace.

    It looks at first bytes only, which costs far less than Arrow's kernels on the ids of every row.
    """
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return True
    bounds = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    if (bounds[1:] == bounds[:-1]).any():
        return True
    return bool(np.frombuffer(data, np.uint8).take(bounds[:-1]).min() <= ord(" "))


def _codes(cells: pa.Array) -> pa.Array:
    codes = pc.unique(pc.utf8_trim_whitespace(pc.unique(cells)))
    return codes.filter(pc.invert(is_missing(codes)))


def id_text(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return ids as the text by which they are compared: 7, 7.0 and "7" all give "7".

    Text is left as it is, so "007" stays a different id.
    """
    values = flat(values)
    if pa.types.is_decimal(values.type) and values.type.scale > 0:
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0*$|(\.\d*[1-9])0+$", r"\1")
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
        whole = is_whole(values)
        digits = pc.if_else(whole, values, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, pc.if_else(pc.is_nan(values), None, values).cast(pa.string()))
    return values.cast(pa.string())
