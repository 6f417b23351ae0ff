"""Converts Python objects, from a spreadsheet or a pandas column of mixed types, into Arrow arrays."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import pyarrow as pa

from atlas_spark.reading.cells import MISSING_WORDS, is_numeric


def plain_text(cell: object) -> str:
    """Return a cell's text as a person would have typed it: 7 and not 7.0."""
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, date):
        return (cell.date() if isinstance(cell, datetime) else cell).isoformat()
    return str(cell)


def object_column(cells: Sequence[object], kind: str) -> pa.Array:
    """Convert a column of Python objects to float64 if it holds only numbers, and otherwise to text.

    Ids and times always become text.
    """
    if kind not in ("id", "time"):
        blank = ("",) if kind == "label" else MISSING_WORDS
        filled: list[Any] = [None if isinstance(c, str) and c.strip().lower() in blank else c for c in cells]
        if all(cell is None or _fits_a_float(cell) for cell in filled):
            return pa.array([None if cell is None else float(cell) for cell in filled], pa.float64())
    write = _number_text if kind == "number" else plain_text
    return pa.array([write(cell).encode(errors="replace") for cell in cells], pa.binary()).cast(pa.string())


def common_type(columns: Sequence[pa.Array], kind: str = "number") -> list[pa.Array]:
    """Cast the parts of one column, from several files or periods, to one type."""
    types = {column.type for column in columns if column.null_count < len(column)} or {columns[0].type}
    if len(types) == 1:
        target = types.pop()
    elif all(pa.types.is_integer(each) for each in types):
        target = pa.int64()
    elif all(is_numeric(each) or pa.types.is_boolean(each) for each in types):
        target = pa.float64()
    else:
        write = _number_text if kind == "number" else plain_text
        return [
            column if pa.types.is_string(column.type) else pa.array(map(write, column.to_pylist()), pa.string())
            for column in columns
        ]
    return [
        pa.nulls(len(column), target) if column.null_count == len(column) else column.cast(target, safe=False)
        for column in columns
    ]


def _fits_a_float(cell: object) -> bool:
    return abs(cell) <= 2**53 if isinstance(cell, int) else isinstance(cell, Real | Decimal)


def _number_text(cell: object) -> str:
    """Return a cell of a number column as text, writing a float or a decimal in the form 1234e-3.

    That form reads the same under either decimal mark.
    """
    if isinstance(cell, float | Decimal) and Decimal(str(cell)).is_finite():
        sign, digits, exponent = Decimal(str(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return plain_text(cell)
