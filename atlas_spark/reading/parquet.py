"""Reads Parquet files on the driver."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.cells import plain_type
from atlas_spark.reading.files import File
from atlas_spark.reading.frames import gather, schema_layout
from atlas_spark.reading.inference import Cells
from atlas_spark.reading.layout import Request


def fits_driver(files: Sequence[File], source_name: str) -> bool:
    """Whether Parquet files are small enough to be read on the driver.

    Their footers decide, since a small file of repeated values can hold billions of rows.
    """
    rows = size = 0
    for file in files:
        with _opened(file, file.name(source_name)) as parquet:
            footer = parquet.metadata
            rows += footer.num_rows
            size += sum(footer.row_group(at).total_byte_size for at in range(footer.num_row_groups))
    return rows <= limits.DRIVER_ROWS and size <= limits.DRIVER_BYTES


def partition_types(files: Sequence[File]) -> dict[str, pa.DataType]:
    """Return the type of each partition column that `key=value` folders define.

    It is int64 if every value is an integer that would be written back the same, so 007 stays text.
    """
    values = [pair for file in files for pair in file.partitions.items()]
    text = {key for key, value in values if value and not re.fullmatch(r"0|-?[1-9]\d{0,17}", value, re.ASCII)}
    return {key: pa.string() if key in text else pa.int64() for key, _ in values}


def parquet_cells(file: File, types: dict[str, pa.DataType], request: Request, name: str) -> Cells:
    """Read the requested columns of one Parquet file, including those that its partition folders supply."""
    with _opened(file, name) as parquet:
        stored, rows = parquet.schema_arrow, parquet.metadata.num_rows
        if rows > limits.DRIVER_ROWS:
            raise InputError(f"{name} is too large for a folder of mixed formats. Keep Parquet files apart.")
        implied = {
            key: pa.repeat(pa.scalar(value, pa.string()).cast(types[key]), rows)
            for key, value in file.partitions.items()
        } | _range_index(stored, rows)
        implied = {key: values for key, values in implied.items() if key not in stored.names}
        schema = pa.schema([*stored, *(pa.field(key, values.type) for key, values in implied.items())])
        layout = schema_layout(schema, request, name)
        columns = _read(file, parquet, [schema.names[at] for at in layout.positions if at < len(stored)], name)
        columns |= implied
        return gather(layout, lambda at: columns[schema.names[at]], {"format": "Parquet"})


def _read(file: File, parquet: pq.ParquetFile, names: list[str], name: str) -> dict[str, pa.ChunkedArray]:
    physical = {column.path: column.physical_type for column in parquet.schema}
    with _opened(file, name, [each for each in names if physical.get(each) == "BYTE_ARRAY"]) as encoded:
        table = encoded.read(names)
    table.validate(full=True)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for key, values in columns.items():
        if physical.get(key) == "INT96":  # Spark's timestamps are instants, though the file does not say so
            columns[key] = values.cast(pa.timestamp("us", "UTC"))
        elif pa.types.is_dictionary(values.type) and pa.types.is_string(plain_type(values.type)):
            # The footer counts a repeated text once, so a tiny file may hold terabytes of it.
            sizes = (pc.binary_length(part.dictionary).take(part.indices) for part in values.chunks)
            if sum(pc.sum(size).as_py() or 0 for size in sizes) > limits.MAX_COLUMN_BYTES:
                raise InputError(
                    f"{name}: column {quoted(key)} unpacks to more than "
                    f"{limits.MAX_COLUMN_BYTES // limits.MEGABYTE:,} MB of text. Use shorter values."
                )
    return columns


def _range_index(schema: pa.Schema, rows: int) -> dict[str, pa.Array]:
    """Rebuild a named pandas RangeIndex as a column.

    pandas saves an index of evenly spaced ids as a note in the footer, and not as a column.
    """
    indexes = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index.get("name")
    }
    return {name: pa.array(values, pa.int64()) for name, values in ranges.items() if len(values) == rows}


@contextmanager
def _opened(file: File, name: str, encoded: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        try:
            # Spark's old timestamps would overflow as nanoseconds, which end in 2262.
            yield pq.ParquetFile(stream, read_dictionary=list(encoded), coerce_int96_timestamp_unit="us")
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{name} is cut off or damaged, so its columns cannot be read ({quoted(error, 100)}). "
                "Copy or export it again."
            ) from None
