"""Export of tables to CSV and Excel, safe from formula injection: a spreadsheet takes no text for a formula."""

import datetime
import decimal
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import xlsxwriter
from pyarrow import csv

from atlas_spark.errors import OutputError

EXCEL_ROWS = 1_048_575  # below the header
_EXCEL_DIGITS = 15
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+-]?\d+(\.\d+)?$"


def write_csv(path: Path, tables: Iterable[pa.Table], separator: str = ",", decimal_mark: str = ".") -> None:
    """Write the tables, one after another, as one UTF-8 CSV file.

    CSV has no types, so text that looks like a formula gets an apostrophe before it.
    """
    with path.open("wb") as file:
        file.write("\N{ZERO WIDTH NO-BREAK SPACE}".encode())  # without it, Excel does not take the file for UTF-8
        for number, table in enumerate(tables):
            columns = [_csv_column(column, decimal_mark) for column in table.columns]
            names = _escape_formulas(pa.array(table.column_names)).to_pylist()
            options = csv.WriteOptions(include_header=number == 0, delimiter=separator)
            csv.write_csv(pa.table(columns, names), file, options)


def check_fits_excel(rows: int) -> None:
    if rows > EXCEL_ROWS:
        raise OutputError(
            f"The slice has {rows:,} rows, and an Excel sheet holds {EXCEL_ROWS:,}. Narrow it with --store, "
            "--product, --region or --horizon, or write a .csv file."
        )


def write_excel(path: Path, tables: Iterable[pa.Table], title: str) -> None:
    with xlsxwriter.Workbook(path, {"constant_memory": True, "default_date_format": "yyyy-mm-dd"}) as book:
        sheet, row = book.add_worksheet(title), 0
        names: list[str] = []
        for table in tables:
            if not names:
                names = table.column_names
                _write_header(book, sheet, table)
            for values in zip(*(column.to_pylist() for column in table.columns), strict=True):
                row += 1
                for column, value in enumerate(values):
                    _write_cell(sheet, row, column, value)
        sheet.autofilter(0, 0, row, max(len(names) - 1, 0))
        sheet.freeze_panes(1, 0)


def _write_header(book: Any, sheet: Any, table: pa.Table) -> None:
    bold, amounts = book.add_format({"bold": True}), book.add_format({"num_format": "#,##0.00##"})
    for column, field in enumerate(table.schema):
        longest = max(len(str(value)) for value in table[column][:100].to_pylist())
        is_amount = pa.types.is_floating(field.type)
        width = max(len(field.name) + 4, 13 if is_amount else min(longest + 2, 40))
        sheet.set_column(column, column, width, amounts if is_amount else None)
        sheet.write_string(0, column, field.name, bold)


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if isinstance(value, datetime.date):
        sheet.write_datetime(row, column, value)
    elif isinstance(value, float):
        if abs(value) < float("inf"):
            sheet.write_number(row, column, value)
    elif isinstance(value, int | decimal.Decimal) and len(str(value)) <= _EXCEL_DIGITS:  # Excel rounds a longer id
        sheet.write_number(row, column, value)
    elif value is not None:
        sheet.write_string(row, column, str(value))


def _csv_column(column: pa.ChunkedArray, decimal_mark: str) -> pa.ChunkedArray:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return _escape_formulas(column.cast(pa.string()))
    if pa.types.is_floating(column.type) and decimal_mark != ".":
        return pc.replace_substring(column.cast(pa.string()), ".", decimal_mark)
    return column


def _escape_formulas(texts: pa.Array) -> pa.Array:
    risky = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)
