"""Opens a table from a path, a catalog name or a frame, and decides whether the driver or Spark reads it."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.files import SUFFIXES, files_version, local_files
from atlas_spark.reading.frames import arrow_cells, pandas_cells
from atlas_spark.reading.layout import Request
from atlas_spark.reading.on_driver import driver_source, file_cells
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.source import Source, Table
from atlas_spark.settings.secrets import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_LAKE_PATH = re.compile(r"[A-Za-z][A-Za-z0-9+]+:/|/Volumes/")
_TABLE_NAME = re.compile(r"(?:[\w-]+|`(?:[^`]|``)+`)(?:\.(?:[\w-]+|`(?:[^`]|``)+`)){0,2}")


def open_table(
    source: Any,
    columns: Sequence[InputColumn],
    options: ReadOptions,
    spark: Callable[[], SparkSession],
    *,
    other_columns: bool = False,
) -> Source:
    """Open a path, a catalog table's name, or a Spark, pandas or Arrow frame.

    `spark` is called only if Spark is needed. With `other_columns`, the rest come along as kind "any".
    """
    # One column may serve twice, as when each store is its own region. The first use decides its kind.
    unique = {column.name: next(same for same in columns if same.name == column.name) for column in columns}
    request = Request(tuple(unique.values()), other_columns, options)
    if isinstance(source, str | os.PathLike):
        return _open_named(os.fsdecode(source), request, spark)
    if isinstance(source, pa.Table | pa.RecordBatch):
        table = pa.Table.from_batches([source]) if isinstance(source, pa.RecordBatch) else source
        return driver_source(arrow_cells(table, request, "the Arrow table"), options, "the Arrow table", "")
    if _is_frame_of(source, "pandas"):
        return driver_source(pandas_cells(source, request, "the pandas frame"), options, "the pandas frame", "")
    if _is_frame_of(source, "pyspark"):
        from atlas_spark.reading.spark.lake import open_frame

        return open_frame(source, request)
    raise InputError(
        f"A table cannot be read from a {type(source).__name__}. Pass a path, a catalog table's name, or a "
        "Spark, pandas or Arrow frame."
    )


def read_table(
    source: Any,
    columns: Sequence[InputColumn],
    options: ReadOptions,
    spark: Callable[[], SparkSession],
    *,
    other_columns: bool = False,
) -> Table:
    """Read and parse a store, product or plan table on the driver, and apply the bad-row policy."""
    opened = open_table(source, columns, options, spark, other_columns=other_columns)
    raw = opened.rows
    if not isinstance(raw, pa.Table):
        from atlas_spark.reading.spark.lake import first_rows

        raw = first_rows(raw, limits.MAX_TABLE_ROWS + 1, opened.name)
    if raw.num_rows > limits.MAX_TABLE_ROWS:
        raise InputError(
            f"{opened.name} has more than {limits.MAX_TABLE_ROWS:,} rows, the limit for a store, product or "
            "plan table. Keep only the rows that this forecast needs."
        )
    rows, bad = opened.parser(raw)
    warnings = opened.warnings + bad.settle(opened.name, options.bad_rows)
    return Table(opened.name, rows, opened.spelling, opened.understood, warnings)


def _is_frame_of(source: object, package: str) -> bool:
    """Whether `source` is a DataFrame of `package`, judged by class name so that no import is needed."""
    classes = type(source).__mro__
    return any(each.__name__ == "DataFrame" and each.__module__.split(".")[0] == package for each in classes)


def _open_named(given: str, request: Request, spark: Callable[[], SparkSession]) -> Source:
    name = redact(given)
    # /Volumes is Unity Catalog's on Databricks, and an external disk on a Mac.
    on_disk = given.startswith("/Volumes/") and "DATABRICKS_RUNTIME_VERSION" not in os.environ
    path = Path(os.path.expanduser(given))  # noqa: PTH111 - Path's own raises for an unknown user
    exists = os.path.exists(given and path)  # noqa: PTH110 - Path's own raises for an overlong name
    if _LAKE_PATH.match(given) and not (on_disk and exists):
        from atlas_spark.reading.spark.lake import open_lake

        return open_lake(spark(), given, request)
    if exists:
        try:
            return _open_local(path, request, spark, name)
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror or error}. Check its permissions.") from None
    if _TABLE_NAME.fullmatch(given) and not given.lower().endswith(SUFFIXES):
        from atlas_spark.reading.spark.lake import open_catalog

        return open_catalog(spark(), given, request)
    advice = "Pass the folder, without a pattern." if glob.has_magic(given) else "Check the path."
    raise InputError(f"{name or 'An empty path'} does not exist. {advice}")


def _open_local(path: Path, request: Request, spark: Callable[[], SparkSession], name: str) -> Source:
    if (path / "_delta_log").is_dir():
        from atlas_spark.reading.spark.lake import open_delta

        return open_delta(spark(), f"file:{path.absolute()}", request, name)
    files = local_files(path, name)
    cells = file_cells(files, request, name)
    if cells is not None:
        return driver_source(cells, request.options, name, files_version(files))
    from atlas_spark.reading.spark.lake import open_large

    return open_large(spark(), files, request, name)
