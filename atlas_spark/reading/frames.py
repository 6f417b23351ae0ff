"""Reads pandas frames and Arrow tables, which are already typed and on the driver."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from atlas_spark.reading.cells import is_numeric, numbered, plain_type
from atlas_spark.reading.columns import trimmed
from atlas_spark.reading.inference import Cells
from atlas_spark.reading.layout import Layout, Request, cell_name
from atlas_spark.reading.values.objects import object_column, plain_text


def arrow_cells(table: pa.Table, request: Request, name: str, form: str = "Arrow table") -> Cells:
    layout = schema_layout(table.schema, request, name)
    return gather(layout, lambda at: _without_views(table.column(at)), {"format": form})


def pandas_cells(frame: Any, request: Request, name: str) -> Cells:
    series = [frame.iloc[:, at] for at in range(frame.shape[1])]
    labels = list(frame.columns)
    for level, label in enumerate(frame.index.names):
        if label is not None and label not in labels:
            series.append(frame.index.get_level_values(level).to_series())
            labels.append(label)
    # A pivoted frame labels its columns ("sales", week), and its index ("store", "").
    labels = [
        next((part for part in label[::-1] if part != ""), "") if isinstance(label, tuple) else label
        for label in labels
    ]
    headers = [trimmed(plain_text(_first_day(label))) for label in labels]
    layout = request.layout(headers, name)
    return gather(layout, lambda at: _series(series[at], layout.kind_at(at)), {"format": "pandas frame"})


def schema_layout(schema: pa.Schema, request: Request, name: str) -> Layout:
    """Locate the requested columns in an Arrow schema."""
    nested = [at for at, kind in enumerate(schema.types) if not _is_simple(kind)]
    return request.layout([trimmed(header) for header in schema.names], name, nested)


def gather(layout: Layout, column: Callable[[int], Any], understood: dict[str, str]) -> Cells:
    """Collect the columns that a layout needs into `Cells`. `column` returns the column at a position."""
    raw = numbered(pa.table({cell_name(at): column(at) for at in layout.positions}))
    return Cells(
        layout(raw), layout.columns, layout.spelling, layout.other_headers, False, understood | layout.understood
    )


def _is_simple(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    tests = is_numeric, pa.types.is_string, pa.types.is_boolean, pa.types.is_date, pa.types.is_timestamp
    return any(test(kind) for test in tests)


def _without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert string views, as Polars exports its text, to plain strings. Few of Arrow's kernels take views."""
    kind = column.type
    if pa.types.is_dictionary(kind) and str(kind.value_type) == "string_view":
        chunks = [chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(chunks, pa.string())
    return column.cast(pa.string()) if str(kind) == "string_view" else column


def _first_day(label: Any) -> Any:
    return label.start_time if hasattr(label, "start_time") else label


def _series(series: Any, kind: str) -> pa.Array | pa.ChunkedArray:
    if str(series.dtype).startswith("period"):
        series = series.dt.start_time
    if str(series.dtype).startswith("Sparse"):
        series = series.sparse.to_dense()
    try:
        values = pa.array(series, from_pandas=True)
        if _is_simple(values.type):
            return values
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        pass  # a column of mixed types, which is read like a spreadsheet's
    return object_column(series.astype(object).where(series.notna(), None).tolist(), kind)
