"""Reads one sheet of a workbook."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import PLACE
from atlas_spark.reading.columns import InputColumn, empty_table, header_score, listed, name_key, trimmed
from atlas_spark.reading.files import File
from atlas_spark.reading.inference import Cells
from atlas_spark.reading.layout import Layout, Request, cell_name
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.values.objects import object_column, plain_text

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]{0,200}?\br="([A-Za-z]+)(\d+)"[^>]{0,200}(?<!/)>')
_ERROR_CELL = re.compile(rb' t="e"')


@dataclass(frozen=True)
class _Sheet:
    title: str
    rows: list[list[Any]]
    header_at: int
    named: int  # how many of the asked columns its header has

    @property
    def headers(self) -> list[str]:
        return [trimmed(plain_text(cell)) for cell in self.rows[self.header_at]]


def excel_cells(file: File, request: Request, name: str) -> Cells:
    """Read the cells of the sheet that has the requested columns, without blank rows and repeated headers."""
    if file.size > limits.MAX_WORKBOOK_BYTES:
        raise _too_large(name)
    with file.open() as stream:
        content = stream.read()
    errors = _inspect(content, name) if content.startswith(b"PK") else 0
    sheet, layout = _only_sheet(_sheets(content, request.columns, request.options, name), request, name)
    header = sheet.rows[sheet.header_at]
    rows = {
        number: row
        for number, row in enumerate(sheet.rows[sheet.header_at + 1 :], sheet.header_at + 2)
        if row != header and any(not isinstance(cell, str) or cell.strip() for cell in row)
    }
    raw = {
        cell_name(at): object_column([row[at] for row in rows.values()], layout.kind_at(at)) for at in layout.positions
    }
    table = layout(pa.table(raw | {PLACE: pa.array(list(rows), pa.int64())}))
    understood = {"format": "Excel", "sheet": sheet.title, "header row": str(sheet.header_at + 1)}
    warning = f"{name} has formula errors such as #DIV/0! in {errors:,} of its cells. They count as empty."
    return Cells(
        table,
        layout.columns,
        layout.spelling,
        layout.other_headers,
        True,
        understood | layout.understood,
        (warning,) * bool(errors),
    )


def _inspect(content: bytes, name: str) -> int:
    """Refuse a workbook that would exhaust memory, and count its formula errors, which calamine reads as empty.

    Calamine allocates the whole rectangle of a sheet, so one stray cell in the far corner is as bad as a zip bomb.
    """
    errors = 0
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise _too_large(name)
        for member in archive.infolist():
            rows = columns = 0
            with archive.open(member) as stream:  # reading it all also proves the size that it declares
                while part := stream.read(4 * limits.MEGABYTE):
                    part += stream.readline(1024)
                    if "worksheets/" in member.filename and (cells := _FILLED_CELL.findall(part)):
                        errors += len(_ERROR_CELL.findall(part))
                        letters, numbers = (set(each) for each in zip(*cells, strict=True))
                        rows = max(rows, *map(int, numbers))
                        columns = max(columns, *map(_column_number, letters))
            if rows * columns > limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"{name} has a sheet of {rows:,} rows by {columns:,} columns, and the limit is "
                    f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save the table as CSV."
                )
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise _damaged(name, error) from None
    return errors


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _sheets(content: bytes, columns: Sequence[InputColumn], options: ReadOptions, name: str) -> list[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        every = workbook.sheet_names
        titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        if options.sheet is not None and len(every) > 1:
            titles = [title for title in every if name_key(title) == name_key(str(options.sheet))]
            titles = titles or [title for at, title in enumerate(every, 1) if str(at) == str(options.sheet)]
        grids = {title: workbook.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust panic is no Exception
        raise _damaged(name, error) from None
    if not titles and options.sheet is not None:
        raise InputError(f"{name} has no sheet {quoted(options.sheet)}. Pass --sheet one of {listed(every)}.")
    sheets = []
    for title, rows in grids.items():
        top = rows[: limits.HEADER_SEARCH_ROWS + (options.header_row or 0)]
        scores = [header_score([plain_text(cell) for cell in row], columns) for row in top]
        if any(map(any, scores)):
            at = scores.index(max(scores))
            given = (options.header_row or 0) - 1
            if 0 <= given < len(top) and (scores[given][0] or not scores[at][0]):
                at = given
            sheets.append(_Sheet(title, rows, at, scores[at][0]))
    if not sheets:
        raise empty_table(name)
    return sheets


def _only_sheet(sheets: list[_Sheet], request: Request, name: str) -> tuple[_Sheet, Layout]:
    fitting, refusals = [], []
    for sheet in sorted(sheets, key=lambda sheet: -sheet.named):
        try:
            fitting.append((sheet, request.layout(sheet.headers, name)))
        except InputError as refusal:
            refusals.append(refusal)
    if not fitting:
        raise refusals[0]
    # A sales sheet has a store column too, so a store table is the sheet with the most of what was asked for.
    best = [
        (sheet, layout) for sheet, layout in fitting if _answers(layout) == max(_answers(each) for _, each in fitting)
    ]
    if len(best) > 1:
        titles = listed([sheet.title for sheet, _ in best])
        raise InputError(f"{name} has the columns on several sheets: {titles}. Choose one with --sheet.")
    return best[0]


def _answers(layout: Layout) -> int:
    return sum(bool(column.setting) for column in layout.columns)


def _too_large(name: str) -> InputError:
    megabytes = limits.MAX_WORKBOOK_BYTES // limits.MEGABYTE
    return InputError(f"{name} unpacks to more than {megabytes:,} MB, the limit for a workbook. Save it as CSV.")


def _damaged(name: str, error: BaseException) -> InputError:
    return InputError(
        f"{name} cannot be opened as a workbook ({quoted(error)}): it is cut off, damaged or protected by a "
        "password. Save it again."
    )
