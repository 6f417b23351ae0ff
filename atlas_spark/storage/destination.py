"""Reading and writing of the output's Delta tables, in a folder or in a catalog schema."""

from __future__ import annotations

import os
import random
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from atlas_spark.engines.blocks import Blocks
from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import OutputError
from atlas_spark.settings.secrets import redact
from atlas_spark.sql import among, identifier
from atlas_spark.storage import FORMAT_VERSION
from atlas_spark.storage.codec import check_format

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_NAME = r"(?:[\w-]+|`(?:[^`$]|``)+`)"
_SCHEMA = re.compile(rf"({_NAME})\.({_NAME})")
_REMOTE = re.compile(r"[A-Za-z][A-Za-z0-9+]+:/")
_MARK = "atlas_spark_format"  # in the metadata of `run_id`, which takes no commit of its own
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_CONFLICT = re.compile("Concurrent|ProtocolChanged|MetadataChanged|DELTA_(PROTOCOL|METADATA)_CHANGED|ALREADY_EXISTS")
_ABSENT = re.compile("PATH_NOT_FOUND|DELTA_(PATH_DOES_NOT_EXIST|MISSING_DELTA_TABLE|TABLE_NOT_FOUND)|not a Delta table")
_ATTEMPTS = 6


@dataclass(frozen=True)
class Rows:
    """The content of a table to write: its schema, and Arrow parts that are on the driver or on the executors."""

    schema: pa.Schema
    parts: Blocks[pa.Table]
    more: Blocks[pa.Table] | None = None  # to be written too, perhaps from the other engine

    @classmethod
    def of(cls, table: pa.Table) -> Rows:
        return cls(table.schema, LocalBlocks.of([table]))


class Destination:
    def __init__(self, location: str, runtime: Runtime) -> None:
        self.name, self.runtime = redact(location), runtime
        names = None if Path(location).exists() else _SCHEMA.fullmatch(location)
        self.schema = ".".join(name if "`" in name else f"`{name}`" for name in names.groups()) if names else None
        on_databricks = location.startswith("/Volumes/") and "DATABRICKS_RUNTIME_VERSION" in os.environ
        remote = self.schema or _REMOTE.match(location) or on_databricks
        self.folder = None if remote else Path(location).expanduser().absolute()  # if it is on this machine
        self._root = str(self.folder or location).rstrip("/")

    def address(self, table: str) -> str:
        """Return the path or the quoted catalog name by which Spark finds a table."""
        return f"{self.schema}.`{table}`" if self.schema else f"{self._root}/{table}"

    def describe(self, table: str) -> str:
        """Return a table's location for use in messages, with credentials redacted."""
        return f"{self.name}.{table}" if self.schema else f"{self.name.rstrip('/')}/{table}"

    def check_folder(self) -> None:
        """Raise `OutputError` if the destination is a local folder that cannot be written.

        This needs no Spark, so a bad path fails at once.
        """
        if self.folder:
            nearest = next(path for path in (self.folder, *self.folder.parents) if os.path.lexists(path))
            if (
                not nearest.is_dir()
                or not os.access(nearest, os.W_OK | os.X_OK)
                or str(nearest).startswith(("/proc", "/sys"))
            ):
                raise OutputError(
                    f"{self.name} cannot be written, as {nearest} is not a writable folder. Change --output."
                )

    def create_schema(self) -> None:
        """Create the catalog schema, if the destination is one and it is missing.

        It checks first, because a user may have the right to write tables and not to create schemas.
        """
        if self.schema and not self.runtime.spark().catalog.databaseExists(self.schema):
            self.runtime.spark().sql(f"create schema if not exists {self.schema}")

    def read(self, table: str) -> DataFrame | None:
        """Return a table as a Spark frame, or None if it does not exist.

        A table that atlas-spark did not write, or one of a newer format, is an error.
        """
        frame = self._open(table)
        if frame is not None:
            version = frame.schema["run_id"].metadata.get(_MARK) if "run_id" in frame.columns else None
            if version is None:
                raise self._foreign(table)
            check_format(version, self.describe(table))
        return frame

    def check_columns(self, table: str, schema: pa.Schema, keys: Iterable[str]) -> None:
        """Raise `OutputError` if an existing table lacks a key column, or has it with another type than `schema`."""
        from pyspark.sql.pandas.types import from_arrow_type

        if (frame := self.read(table)) is not None:
            held = {field.name.lower(): field.dataType for field in frame.schema}
            for name in keys:
                given = from_arrow_type(schema.field(name).type, prefer_timestamp_ntz=True)
                if held.get(name.lower()) != given:
                    has = f"has it as {held[name.lower()].simpleString()}" if name.lower() in held else "lacks it"
                    raise OutputError(
                        f'The sales have "{name}" as {given.simpleString()}, and {self.describe(table)} {has}. '
                        "Give the sales as before, or choose another --output."
                    )

    def write(self, table: str, rows: Rows, run_id: str, partition: str | None, replacing: str | None = None) -> None:
        """Write rows to a table, with their column comments and a `run_id` column.

        They are appended, or in one commit replace the rows that the SQL condition `replacing` selects.
        """
        from pyspark.sql import functions as sql

        frame = self.runtime.engine.frame(rows.parts, rows.schema)
        frame = frame.union(self.runtime.engine.frame(rows.more, rows.schema)) if rows.more else frame
        columns = [
            frame[identifier(field.name)].alias(field.name, metadata={"comment": field.metadata[b"comment"].decode()})
            for field in rows.schema
        ]
        mark = {"comment": "The run that wrote the row", _MARK: FORMAT_VERSION}
        self.save(table, frame.select(*columns, sql.lit(run_id).alias("run_id", metadata=mark)), partition, replacing)

    def delete(self, table: str, condition: str) -> None:
        if (frame := self.read(table)) is not None:
            self.save(table, frame.limit(0), None, condition)

    def save(self, table: str, frame: DataFrame, partition: str | None = None, replacing: str | None = None) -> None:
        """Append a Spark frame to a table, or replace the rows that `replacing` selects; retry on commit conflicts."""
        writer = frame.write.format("delta").option("mergeSchema", "true").mode("overwrite" if replacing else "append")
        if replacing:
            writer = writer.option("replaceWhere", replacing)
        if partition:
            writer = writer.partitionBy(partition)
        if any(_NEEDS_MAPPING.search(name) for name in frame.columns):
            writer = writer.option("delta.columnMapping.mode", "name")
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return writer.saveAsTable(self.address(table)) if self.schema else writer.save(self.address(table))
            except Exception as error:
                if not _CONFLICT.search(f"{type(error).__name__} {error}"):
                    raise
                time.sleep(random.uniform(0, attempt))
        raise OutputError(f"Other runs kept changing {self.describe(table)}, so this one gave up. Run it again.")

    def _open(self, table: str) -> DataFrame | None:
        if self.folder:
            path = self.folder / table
            if not any((path / "_delta_log").glob("*.json")):
                # A run killed in its first write leaves a log folder without a commit.
                if path.is_file() or (path.is_dir() and any(path.iterdir()) and not (path / "_delta_log").exists()):
                    raise self._foreign(table)
                return None
        spark = self.runtime.spark()
        if self.schema:
            return spark.table(self.address(table)) if spark.catalog.tableExists(self.address(table)) else None
        try:
            frame = spark.read.format("delta").load(self.address(table))
            return frame if frame.columns else None
        except Exception as error:
            if _ABSENT.search(str(error)):
                return None
            raise

    def _foreign(self, table: str) -> OutputError:
        return OutputError(
            f"{self.describe(table)} was not written by atlas-spark, and is left as it is. Choose another --output."
        )


def rows_of(destination: Destination, table: str, run_id: str) -> DataFrame:
    """Return the rows that one run wrote to a table, or raise `OutputError` if the table does not exist."""
    if (frame := destination.read(table)) is None:
        raise OutputError(f"No run has written {destination.describe(table)}.")
    return frame.where(among("run_id", [run_id]))


def with_ids(runtime: Runtime, frame: DataFrame, ids: dict[str, pa.Array]) -> DataFrame:
    """Keep the rows of `frame` that equal a row of `ids` in the columns that it names, by a broadcast semi-join.

    The ids reach Spark as data, never as the text of a query.
    """
    table = pa.table(ids)
    wanted = runtime.engine.frame(LocalBlocks.of([table]), table.schema)
    joined = frame.join(wanted.hint("broadcast"), list(ids), "left_semi")
    return joined.select(*map(identifier, frame.columns))  # a join moves its keys to the front
