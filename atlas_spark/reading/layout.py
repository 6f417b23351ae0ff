"""Locates the requested columns in a table, and melts a wide table into a long one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    def other_headers(self) -> tuple[str, ...]:
        """The headers of the columns that are neither ids, times nor required numbers."""
        main = [column for column in self.columns if column.required or column.kind == "id"]
        used = {self.position.get(column.name) for column in main} | set(self.melt.positions if self.melt else ())
        return tuple(header for at, header in enumerate(self.headers) if header and at not in used)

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
        asked, position, lacking = self._locate(headers, source_name)
        aliased = _by_alias(asked, position, headers, source_name)
        free = [at for at, header in enumerate(headers) if header and at not in {*position.values(), *nested}]
        # A wide table may have a column called "date" beside those of its periods.
        stacked = {column.name for column in asked if column.kind in ("time", "number")} & aliased.keys()
        melt = self._melt(position, headers, free, source_name) if len(stacked) < 2 else None
        position |= {name: at for name, at in aliased.items() if not (melt and name in stacked)}
        for at in set(position.values()) & set(nested):
            raise InputError(
                f"{source_name}: column {quoted(headers[at])} holds neither text, numbers nor dates. "
                "Convert it, or name another."
            )
        present = {*position, *((melt.time.name, melt.value.name) if melt else ())}
        missing = lacking + [column for column in asked if column.required and column.name not in present]
        if missing or not present:
            raise missing_columns(missing or self.columns, headers, source_name)
        columns = [column for column in asked if column.name in present]
        if self.other_columns:
            taken = {name_key(name) for name in present}
            for at in sorted(set(free) - set(position.values()) - set(melt.positions if melt else ())):
                if name_key(headers[at]) not in taken and not _INDEX_COLUMN.fullmatch(headers[at]):
                    taken.add(name_key(headers[at]))
                    position[headers[at]] = at
                    columns.append(InputColumn(headers[at], "any", "", required=False))
        return Layout(tuple(columns), tuple(headers), position, melt)

    def _locate(
        self, headers: Sequence[str], source_name: str
    ) -> tuple[list[InputColumn], dict[str, int], list[InputColumn]]:
        """Return the columns with each key replaced by its parts, their positions, and the parts that are missing."""
        asked, position, incomplete = [], {}, []
        for column in self.columns:
            at = find_column(column, headers, source_name) if column.parts is None else None
            if at is not None:
                position[column.name] = at
            if at is not None or (column.parts is None and not column.part_names):
                asked.append(column)
                continue
            parts = [replace(column, name=name, parts=None) for name in column.part_names]
            places = [find_column(part, headers, source_name) for part in parts]
            if None in places:
                absent = [part for part, place in zip(parts, places, strict=True) if place is None]
                incomplete.append((column, absent, set(places) - {None}))
                continue
            asked += [column.part(number) for number in range(len(parts))]
            position |= {column.part(number).name: at for number, at in enumerate(places) if at is not None}
        # Ignoring half of an optional key would apply a row to more than it names. That half may be a region, though.
        used = set(position.values())
        lacking = [part for key, absent, found in incomplete if key.required or found - used for part in absent]
        return asked, position, lacking

    def _melt(self, position: dict[str, int], headers: Sequence[str], free: list[int], source_name: str) -> Melt | None:
        times = [column for column in self.columns if column.kind == "time" and column.required and not column.nullable]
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


def _by_alias(
    columns: Sequence[InputColumn], position: dict[str, int], headers: Sequence[str], source_name: str
) -> dict[str, int]:
    """Return the positions of the columns that the table has only under an alias that nothing else asks for."""
    aliased: dict[str, int] = {}
    for column in columns:
        for alias in () if column.name in position else column.aliases:
            at = find_column(replace(column, name=alias), headers, source_name)
            if at is not None and at not in position.values():
                aliased[column.name] = at
                break
    return aliased


def _shape(header: str) -> str:
    return re.sub(r"\d+", "0", header)
