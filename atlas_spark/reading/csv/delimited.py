"""Reads a delimited text file on the driver."""

import pyarrow as pa

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.cells import BROKEN
from atlas_spark.reading.columns import columns_found
from atlas_spark.reading.csv.decoding import WESTERN, decode
from atlas_spark.reading.csv.dialect import Dialect, find_dialect
from atlas_spark.reading.csv.splitting import LineSplitter
from atlas_spark.reading.csv.unpacking import Unpacked
from atlas_spark.reading.files import File
from atlas_spark.reading.inference import Cells
from atlas_spark.reading.layout import Request, cell_name
from atlas_spark.reading.options import ReadOptions


def delimited_cells(file: File, unpacked: Unpacked, request: Request, name: str) -> Cells:
    """Decode a decompressed text file, and split it into the cells of the requested columns."""
    if unpacked.cut_off and not unpacked.content:
        raise cut_off(name, ())
    dialect = find_dialect(unpacked.content, request.columns, request.options, name)
    if unpacked.cut_off:
        raise cut_off(name, dialect.headers)
    layout = request.layout([*dialect.headers, *file.partitions], name)
    width = len(dialect.headers)
    text = decode(unpacked.content, dialect.encoding)
    if text.count("\n") * width > limits.MAX_TEXT_CELLS:
        raise InputError(f"{name} has a header of {width:,} columns, and far fewer in its rows. Correct it.")
    splitter = LineSplitter.of(dialect, layout)
    raw, fatal = splitter.split_file(text)
    if fatal:
        raise InputError(f"{name}: {fatal}")
    if ends_inside_a_row(text, splitter):
        raise cut_off(name, dialect.headers)
    for at, value in enumerate(file.partitions.values(), width):
        raw = raw.append_column(cell_name(at), pa.repeat(pa.scalar(value, pa.string()), raw.num_rows))
    understood = dialect.understood | layout.understood
    warnings = encoding_warnings(dialect, request.options, name)
    return Cells(layout(raw), layout.columns, layout.spelling, layout.other_headers, True, understood, warnings, "line")


def ends_inside_a_row(text: str, splitter: LineSplitter) -> bool:
    """Whether the text stops, with no line end, before its last row has all its cells."""
    separator, headers = splitter.dialect.separator, splitter.dialect.headers
    last = text[text.rfind("\n") + 1 :]
    if not last.strip():
        return False
    tail = "\n".join([*splitter.dialect.top, *text[-(2**16) :].split("\n")[1:][-50:]])
    broken = splitter.split_file(tail)[0][BROKEN]
    short = last.count(separator) < len(headers) - 1 or last.count('"') % 2 == 1
    return short and len(broken) > 0 and bool(broken[-1].as_py() == last)


def cut_off(name: str, headers: tuple[str, ...]) -> InputError:
    """Return the error for a truncated file."""
    return InputError(
        f"{name} is cut off: it ends in the middle of a row. {columns_found(headers)} Copy or export it again."
    )


def encoding_warnings(dialect: Dialect, options: ReadOptions, name: str) -> tuple[str, ...]:
    if dialect.encoding != WESTERN or options.encoding:
        return ()
    return (f"{name} is not UTF-8 and was read as Windows-1252. If accents look wrong, pass --encoding.",)
