"""Locates the requested columns in a table, and melts a wide table into a long one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import BROKEN, NOTES, flat, is_missing
from atlas_spark.reading.columns import InputColumn, find_column, missing_columns, name_key
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.values.objects import common_type
from atlas_spark.reading.values.time_formats import time_format
from atlas_spark.reading.values.times import Periods

_INDEX_COLUMN = re.compile(r"__index_level_\d+__|Unnamed: \d+")
_SUBTOTAL = re.compile(r"(?i)total|sum|^(?:q[1-4]|h[12]|fy|ytd)")


def cell_name(position: int) -> str:
    """Return the internal name of the raw column at a position.

    A table's own names may repeat, or be illegal in Spark.
    """
    return f"c{position}"


@dataclass(frozen=True)
class Melt:
    """The period columns of a wide table, to be stacked into a time column and a value column."""

    time: InputColumn
    value: InputColumn
    positions: tuple[int, ...]
    periods: pa.Array  # (positions,), date32 or int64


@dataclass(frozen=True)
class Layout:
    """Picks a table's columns by position and gives them the requested names, melting a wide table."""

    columns: tuple[InputColumn, ...]  # those that the table has
    headers: tuple[str, ...]
    position: dict[str, int]
    melt: Melt | None = None

    @property
    def positions(self) -> list[int]:
        return sorted({*self.position.values(), *(self.melt.positions if self.melt else ())})

    @property
    def spelling(self) -> dict[str, str]:
        """The table's own header for each requested column name."""
        own = {name: self.headers[at] for name, at in self.position.items()}
        return {column.name: own.get(column.name, column.name) for column in self.columns}

    @property
    def understood(self) -> dict[str, str]:
        return {"layout": f"wide, {len(self.melt.positions):,} period columns"} if self.melt else {}

    def kind_at(self, position: int) -> str:
        kinds = (column.kind for column in self.columns if self.position.get(column.name) == position)
        return next(kinds, "number")

    def __call__(self, raw: pa.Table) -> pa.Table:
        cells = {name: raw[cell_name(at)] for name, at in self.position.items()}
        cells |= {note: raw[note] for note in NOTES if note in raw.column_names}
        if self.melt is None:
            return pa.table(cells)
        rows, periods = raw.num_rows, len(self.melt.positions)
        stacked = pa.concat_arrays(common_type([flat(raw[cell_name(at)]) for at in self.melt.positions]))
        empty = is_missing(stacked) if pa.types.is_string(stacked.type) else stacked.is_null(nan_is_null=True)
        kept = ~empty.to_numpy(zero_copy_only=False).reshape(periods, rows)
        if BROKEN in cells:  # a broken line has no cells, and must still be reported once
            kept[0] |= flat(cells[BROKEN].is_valid()).to_numpy(zero_copy_only=False)
        row, period = np.nonzero(kept.T)
        cells = {name: values.take(row) for name, values in cells.items()}
        cells[self.melt.time.name] = self.melt.periods.take(period)
        cells[self.melt.value.name] = stacked.take(period * rows + row)
        return pa.table(cells)


@dataclass(frozen=True)
class Request:
    """The columns that the caller wants from a table, whether it wants the others too, and how to read them."""

    columns: tuple[InputColumn, ...]
    other_columns: bool
    options: ReadOptions

    def layout(self, headers: Sequence[str], source_name: str, nested: Sequence[int] = ()) -> Layout:
        """Find the requested columns among a table's headers, and raise if a required one is missing.

        `nested` are the positions of lists, structs and the like, which cannot be read as any kind of column.
        """
        if len(headers) > limits.MAX_COLUMNS:
            raise InputError(
                f"{source_name} has {len(headers):,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
                "Save it with one row for each period."
            )
        found = {column.name: find_column(column, headers, source_name) for column in self.columns}
        position = {name: at for name, at in found.items() if at is not None}
        for at in set(position.values()) & set(nested):
            raise InputError(
                f"{source_name}: column {quoted(headers[at])} holds neither text, numbers nor dates. "
                "Convert it, or name another."
            )
        free = [at for at, header in enumerate(headers) if header and at not in {*position.values(), *nested}]
        melt = self._melt(position, headers, free, source_name)
        present = {*position, *((melt.time.name, melt.value.name) if melt else ())}
        missing = [column for column in self.columns if column.required and column.name not in present]
        if missing or not present:
            raise missing_columns(missing or self.columns, headers, source_name)
        columns = [column for column in self.columns if column.name in present]
        if self.other_columns:
            taken = {name_key(name) for name in present}
            for at in sorted(set(free) - set(melt.positions if melt else ())):
                if name_key(headers[at]) not in taken and not _INDEX_COLUMN.fullmatch(headers[at]):
                    taken.add(name_key(headers[at]))
                    position[headers[at]] = at
                    columns.append(InputColumn(headers[at], "any", "", required=False))
        return Layout(tuple(columns), tuple(headers), position, melt)

    def _melt(self, position: dict[str, int], headers: Sequence[str], free: list[int], source_name: str) -> Melt | None:
        times = [column for column in self.columns if column.kind == "time"]
        values = [column for column in self.columns if column.kind == "number"]
        covariates = [column for column in self.columns if column.kind == "any"]
        values = values or (covariates if len(covariates) == 1 else [])
        if not times or not values or times[0].name in position or values[0].name in position:
            return None
        unasked = len(free)
        free = [at for at in free if re.search(r"\d", headers[at]) and not _SUBTOTAL.search(headers[at])]
        text = pa.array([headers[at] for at in free], pa.string())
        read = time_format(text, self.options.date_format, f"{source_name}, header") if free else None
        if read is None:
            return None
        periods = read(text).values
        positions = [at for at, valid in zip(free, periods.is_valid().to_pylist(), strict=True) if valid]
        # A long table with other names than the default may well have a column or two called "d1".
        if len(positions) < (max(2, unasked - len(positions)) if isinstance(read, Periods) else 1):
            return None
        for at in sorted(set(free) - set(positions)):
            if positions[0] < at < positions[-1] or _shape(headers[at]) == _shape(headers[positions[0]]):
                raise InputError(
                    f"{source_name} has one column for each period, but the heading {quoted(headers[at])} "
                    f"{read.problem(headers[at])}. Correct it, or pass --date-format."
                )
        periods = periods.drop_null()
        if len(pc.unique(periods)) < len(periods):
            twice = next(item["values"] for item in periods.value_counts().to_pylist() if item["counts"] > 1)
            raise InputError(f"{source_name} has more than one column for {twice}. Keep one of them.")
        return Melt(times[0], values[0], tuple(positions), periods)


def _shape(header: str) -> str:
    return re.sub(r"\d+", "0", header)
