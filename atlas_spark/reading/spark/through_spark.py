"""Opens the sources that need Spark. This module is imported only when one of them is read."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from atlas_spark import limits
from atlas_spark.reading.files import File, files_version
from atlas_spark.reading.layout import Request
from atlas_spark.reading.on_driver import driver_source, file_cells
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.source import Source
from atlas_spark.reading.spark.lake import fetched, is_delta, lake_files, pinned_delta, pinned_table, spark_errors
from atlas_spark.reading.spark.spark_files import large_source
from atlas_spark.reading.spark.spark_frames import collect, frame_source
from atlas_spark.settings.secrets import redact


def open_frame(frame: Any, request: Request, options: ReadOptions) -> Source:
    if hasattr(type(frame), "to_spark"):  # the pandas API on Spark
        frame = frame.to_spark()
    with spark_errors("the Spark frame"):
        return frame_source(frame, request, options, "the Spark frame", "Spark frame")


def open_delta(spark: SparkSession, path: str, request: Request, options: ReadOptions, name: str) -> Source:
    with spark_errors(name):
        frame, version = pinned_delta(spark, path)
        return frame_source(frame, request, options, name, "Delta table", version)


def open_catalog(spark: SparkSession, table: str, request: Request, options: ReadOptions) -> Source:
    with spark_errors(table):
        frame, version = pinned_table(spark, table)
        return frame_source(frame, request, options, table, "catalog table", version)


def open_lake(spark: SparkSession, path: str, request: Request, options: ReadOptions) -> Source:
    """Open a lake path as a Delta table, as small files fetched to the driver, or as large files for Spark."""
    name = redact(path)
    path = f"dbfs:{path}" if path.startswith("/Volumes/") else path
    with spark_errors(name):
        if is_delta(spark, path):
            return open_delta(spark, path, request, options, name)
        files = lake_files(spark, path, name)
        if sum(file.size for file in files) <= min(limits.FETCH_BYTES, limits.DRIVER_BYTES):
            cells = file_cells(fetched(spark, files), request, options, name)
            if cells is not None:
                return driver_source(cells, options, name, files_version(files))
        return large_source(spark, files, request, options, name)


def open_large(spark: SparkSession, files: Sequence[File], request: Request, options: ReadOptions, name: str) -> Source:
    """Open local files that are too large for the driver, for Spark to read."""
    with spark_errors(name):
        return large_source(spark, files, request, options, name)


def first_rows(frame: DataFrame, count: int, name: str) -> pa.Table:
    with spark_errors(name):
        return collect(frame.limit(count))
