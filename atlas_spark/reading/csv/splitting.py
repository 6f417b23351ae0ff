"""Splits lines of text into cells. A line with too many or too few is marked, and never padded with nulls."""

import csv
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import BROKEN, PLACE, falses, flat, trues
from atlas_spark.reading.columns import name_key, trimmed
from atlas_spark.reading.csv.decoding import decode
from atlas_spark.reading.csv.dialect import Dialect
from atlas_spark.reading.layout import Layout, cell_name

_QUOTED = '"(?:[^"]|"")*"'
_LONGEST_CELL_LINES = 50


@dataclass(frozen=True)
class LineSplitter:
    """Splits the lines of a delimited file into columns of text, and marks the malformed lines.

    With the cells it returns the message of a fatal fault, a second header that differs from the first, or None.
    """

    dialect: Dialect
    positions: tuple[int, ...]  # the columns to keep

    @classmethod
    def of(cls, dialect: Dialect, layout: Layout) -> "LineSplitter":
        """Build a splitter that keeps the layout's columns, except those that folder names supply.

        It keeps at least one, which Arrow needs.
        """
        return cls(dialect, tuple(at for at in layout.positions if at < len(dialect.headers)) or (0,))

    def __call__(self, raw: pa.Table) -> tuple[pa.Table, str | None]:
        """Split undecoded lines from Spark, which come in any order and with every file's header.

        Any further columns hold the values of `key=value` folders, and follow the file's own.
        """
        text = self._decoded(flat(raw.column(0)).cast(pa.binary()))
        text = pc.if_else(pc.is_in(text, pa.array(self.dialect.top)), None, text)
        folders = enumerate(raw.columns[1:], len(self.dialect.headers))
        return self._split(text, {cell_name(at): values for at, values in folders})

    def split_file(self, text: str) -> tuple[pa.Table, str | None]:
        """Split a whole file, and number its rows by their lines."""
        lines = pc.split_pattern(pa.array([text], pa.string()), "\n").values[len(self.dialect.top) :]
        numbers = pa.array(np.arange(len(lines)) + len(self.dialect.top) + 1)
        if trues(pc.match_substring(lines, '"')):
            lines = self._rejoined(self._tight(lines))
        return self._split(lines, {PLACE: numbers})

    def has_breaks_in_cells(self, text: str) -> bool:
        """Whether any quoted cell of the text spans several lines."""
        return bool(self._rejoined(pa.array(text.split("\n"))).null_count)

    @property
    def _mark(self) -> str:
        return f"\\x{ord(self.dialect.separator):02x}"

    @property
    def _width(self) -> int:
        """The number of columns up to the last one that has a name."""
        return max(at for at, header in enumerate(self.dialect.headers) if header) + 1

    def _decoded(self, lines: pa.Array) -> pa.Array:
        encoding = self.dialect.encoding
        if not encoding.startswith(("utf-16", "utf-32")):
            try:
                text = lines.cast(pa.string())
                if encoding == "utf-8" or not falses(pc.string_is_ascii(text)):
                    return pc.utf8_ltrim(text, "\ufeff")
            except pa.ArrowInvalid:
                pass
        text = pa.array([decode(line, encoding) for line in lines.to_pylist()], pa.string())
        return pc.utf8_rtrim(text, "\n")

    def _tight(self, lines: pa.Array) -> pa.Array:
        """Remove the spaces before an opening quote, which Arrow recognises only at the very start of a cell."""
        mark = self._mark
        return pc.replace_substring_regex(lines, f'(^|{mark}) +("[^"{mark}])', r"\1\2")

    def _unclosed(self, lines: pa.Array) -> pa.Array:
        plain = f'(?:[^"{self._mark}][^{self._mark}]*)?'
        cell = f"(?:{_QUOTED})?{plain}"
        return pc.invert(pc.match_substring_regex(lines, f"^{cell}(?:{self._mark}{cell})*$"))

    def _rejoined(self, lines: pa.Array) -> pa.Array:
        """Move the rest of a quoted cell that spans lines up to its first line, leaving nulls behind."""
        starts = pc.indices_nonzero(self._unclosed(lines)).to_pylist()
        if not starts:
            return lines
        cell = f'(?:{_QUOTED} *|[^"\\n{self._mark}][^\\n{self._mark}]*|)'
        # Asking for a whole row keeps two stray quotes from swallowing the rows between them.
        whole = re.compile(f"{cell}(?:{self._mark}{cell}){{{self._width - 1},}}")
        text = lines.to_pylist()
        for start in starts:
            if text[start] is None:
                continue
            for end in range(start + 1, min(start + _LONGEST_CELL_LINES, len(text))):
                if '"' in text[end] and whole.fullmatch(row := "\n".join(text[start : end + 1])):
                    text[start : end + 1] = [row] + [None] * (end - start)
                    break
        return pa.array(text, pa.string())

    def _split(self, lines: pa.Array, beside: dict[str, pa.Array]) -> tuple[pa.Table, str | None]:
        separator = self.dialect.separator
        filled = pc.not_equal(pc.utf8_ltrim(lines, separator + ' \t"\xa0\ufeff\x1a'), "").fill_null(False)
        repeats, fatal = self._repeated_headers(lines)
        kept = pc.and_not(filled, repeats)
        lines = lines.filter(kept)
        even, broken = self._evened(lines)
        cells = self._cells(even).append_column(BROKEN, pc.if_else(broken, lines, None))
        for name, values in beside.items():
            cells = cells.append_column(name, values.filter(kept))
        return cells, fatal

    def _repeated_headers(self, lines: pa.Array) -> tuple[pa.Array, str | None]:
        """Return a mask of the lines that repeat the header, and an error message if a header differs.

        Exports that were joined, or lie in one folder, each bring a header. It must be the same one.
        """
        own = [name_key(header) for header in self.dialect.headers[: self._width]]
        names = [header for header in self.dialect.headers if re.search(r"[^\W\d]", header)][:20]
        start = "|".join("".join(f"\\x{{{ord(letter):x}}}" for letter in name[:100]) for name in names)
        suspects = pc.match_substring_regex(lines, f'(?i)^[\ufeff" ]*(?:{start})[" ]*(?:{self._mark}|$)')
        repeats, fatal = [], None
        for line in pc.unique(lines.filter(suspects))[:1000].to_pylist() if names else []:
            text = re.sub(r"[\0\r\n]", " ", trimmed(line)[:100_000])
            keys = [name_key(cell) for cell in next(csv.reader([text], delimiter=self.dialect.separator))]
            if keys[: self._width] == own and not any(keys[self._width :]):
                repeats.append(line)
            elif len(set(keys) & {name_key(name) for name in names}) > max(1, len(names) // 2):
                fatal = f"a second header, {quoted(line)}, differs from the first. Give all the same one."
        return pc.is_in(lines, pa.array(repeats, pa.string())), fatal

    def _evened(self, lines: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Return the lines with exactly as many cells as the header, and a mask of the broken ones.

        A broken line is replaced by a row of empty cells.
        """
        separator, width = self.dialect.separator, len(self.dialect.headers)
        unclosed = pa.array(np.zeros(len(lines), dtype=bool))
        bare = lines
        if trues(pc.match_substring(lines, '"')):
            lines = self._tight(lines)
            unclosed = self._unclosed(lines)
            bare = pc.replace_substring_regex(lines, f"(^|{self._mark}){_QUOTED}", r"\1x")
        cells = pc.add(pc.count_substring(bare, separator), 1)
        if not trues(unclosed) and not trues(pc.not_equal(cells, width)):
            return lines, unclosed
        padding = separator + " "
        used = pc.add(pc.count_substring(pc.utf8_rtrim(bare, padding), separator), 1)
        spilt = pc.and_(pc.greater(used, self._width), pc.not_equal(cells, width))
        broken = pc.or_(unclosed, pc.or_(pc.less(cells, self._width), spilt))
        if self.dialect.most_cells:
            broken = pc.or_(broken, pc.greater(cells, self.dialect.most_cells))
        lacking = pc.if_else(broken, width - 1, pc.subtract(width, used))
        start = pc.if_else(broken, '""', pc.utf8_rtrim(lines, padding))
        return pc.binary_join_element_wise(start, pc.binary_repeat(separator, lacking), ""), broken

    def _cells(self, lines: pa.Array) -> pa.Table:
        names = [cell_name(at) for at in range(len(self.dialect.headers))]
        kept = {cell_name(at): pa.string() for at in self.positions}
        if not len(lines):
            return pa.schema(kept).empty_table()
        ended = flat(pc.binary_join_element_wise(lines, "\n", ""))
        content = ended.buffers()[2][: pc.sum(pc.binary_length(ended)).as_py()]
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=kept, include_columns=list(kept), null_values=[""], strings_can_be_null=True
            ),
        )
