"""Has Spark read files that are too large for the driver."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sql

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.cells import flat
from atlas_spark.reading.columns import columns_found
from atlas_spark.reading.csv.decoding import WESTERN, decode
from atlas_spark.reading.csv.delimited import cut_off, encoding_warnings, ends_inside_a_row
from atlas_spark.reading.csv.dialect import Dialect, find_dialect
from atlas_spark.reading.csv.splitting import LineSplitter
from atlas_spark.reading.csv.unpacking import unpack
from atlas_spark.reading.files import File, files_version, kind_of
from atlas_spark.reading.inference import Cells
from atlas_spark.reading.layout import Request
from atlas_spark.reading.parquet import partition_types
from atlas_spark.reading.parser import Parser
from atlas_spark.reading.source import Source
from atlas_spark.reading.spark.spark_frames import collect, frame_source, infer_from_sample

_HEAD_LINES = 2000
_SPARK_UNPACKS = (".gz", ".bz2")


def large_source(spark: SparkSession, files: Sequence[File], request: Request, name: str) -> Source:
    """Open large CSV or Parquet files as a `Source` whose rows Spark reads.

    Spark is given the files by name, so that one which arrives during the run is not read.
    """
    version = files_version(files)
    files = [file for file in files if file.size]
    kinds = {file.kind_by_name if file.in_lake else kind_of(file) for file in files}
    if kinds == {"Parquet"}:
        return frame_source(_parquet(spark, files), request, name, "Parquet", version)
    if kinds == {"CSV"}:
        return replace(_delimited(spark, files, request, name), version=version)
    raise InputError(
        f"{name} is so large that Spark must read it, which takes CSV files or Parquet files but not "
        f"{' with '.join(sorted(kinds))}. Save it in one of those formats."
    )


def spark_path(path: str) -> str:
    """Escape a path's glob characters for Spark, and mark an absolute path with no scheme as a local file."""
    literal = re.sub(r"([\\*?\[\]{}])", r"\\\1", path)
    return f"file:{literal}" if path.startswith("/") else literal


def _paths(files: Sequence[File]) -> list[str]:
    return [spark_path(file.path) for file in files]


def _parquet(spark: SparkSession, files: Sequence[File]) -> DataFrame:
    def read() -> DataFrame:
        frame = spark.read.options(recursiveFileLookup=True, mergeSchema=True).parquet(*_paths(files))
        frame.schema  # noqa: B018 - Spark Connect would otherwise put off the error
        return frame

    try:
        frame = read()
    except Exception as error:
        if "NANOS" not in str(error):
            raise
        # Spark reads pandas' nanosecond timestamps only as integers, and only by a setting of the session.
        spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
        frame = read()
    for key, kind in partition_types(files).items():
        if key not in frame.columns:
            frame = frame.withColumn(key, _partition(key).cast("long" if kind == pa.int64() else "string"))
    return frame


def _partition(key: str) -> Column:
    """Return a column with the value of each row's `key=value/` folder, as text.

    Spark's own partition discovery would turn 007 into 7.
    """

    def unescaped(text: Column) -> Column:
        return sql.url_decode(sql.regexp_replace(sql.regexp_replace(text, r"\+", "%2B"), "%(?![0-9A-Fa-f]{2})", "%25"))

    folder = sql.regexp_extract(unescaped(sql.col("_metadata.file_path")), rf".*/\Q{key}\E=([^/]*)/", 1)
    return sql.when(~folder.isin("", "__HIVE_DEFAULT_PARTITION__"), unescaped(folder))


def _delimited(spark: SparkSession, files: Sequence[File], request: Request, name: str) -> Source:
    head = _head(spark, files[0], name)
    dialect = find_dialect(head, request.columns, request.options, files[0].name(name))
    keys = list(files[0].partitions)
    layout = request.layout([*dialect.headers, *keys], name)
    understood = dialect.understood | layout.understood | {"read by": "Spark", "files": f"{len(files):,}"}
    for file in files:
        if not file.in_lake:  # in a lake this would cost a job for each file, so the splitter checks headers
            other = find_dialect(_head(spark, file, name), request.columns, request.options, file.name(name))
            _check_end(file, LineSplitter.of(other, layout), file.name(name))
            dialect = _shared(dialect, other, files[0].name(name), file.name(name))
    splitter = LineSplitter.of(dialect, layout)
    breaks = splitter.has_breaks_in_cells(decode(head, dialect.encoding))
    lines = _records(spark, files, dialect) if breaks else _lines(spark, files, dialect)
    rows = lines.select("line", *(_partition(key).alias(f"folder{at}") for at, key in enumerate(keys)))
    warnings = encoding_warnings(dialect, request.options, name)

    def cells(sample: pa.Table) -> Cells:
        return Cells(
            layout(splitter(sample)[0]),
            layout.columns,
            layout.spelling,
            layout.other_headers,
            True,
            understood,
            warnings,
        )

    found = infer_from_sample(rows, layout, cells, request.options, name)
    return found.source(name, "", rows, Parser(tuple(found.fields), splitter, layout))


def _head(spark: SparkSession, file: File, source_name: str) -> bytes:
    if file.in_lake:
        for line_end in ({}, {"lineSep": "\n"}):  # in UTF-16 a line end is two bytes, so split at one only
            lines = spark.read.options(**line_end).text(_paths([file])).limit(_HEAD_LINES)
            head = b"\n".join(flat(collect(lines.select(lines.value.cast("binary"))).column(0)).to_pylist())
            if b"\0" not in head:
                break
        return head
    name = file.name(source_name)
    # It takes more than the head to tell how far a big file is packed.
    could_be_bomb = file.suffix in _SPARK_UNPACKS and file.size > limits.MAX_UNPACKED_BYTES // 1000
    unpacked = unpack(file, limits.HEAD_BYTES * (32 if could_be_bomb else 1), name)
    if unpacked.cut_off:
        raise cut_off(name, ())
    if unpacked.packing and (unpacked.packing not in _SPARK_UNPACKS or not file.path.endswith(unpacked.packing)):
        raise InputError(
            f"{name} is so large that Spark must read it, and Spark unpacks only files named .gz or .bz2. "
            "Unpack it first."
        )
    return unpacked.content[: 2 * limits.HEAD_BYTES]


def _shared(first: Dialect, other: Dialect, first_name: str, name: str) -> Dialect:
    """Return one dialect that reads two files, which may differ only in their titles and accents."""
    encodings = {other.encoding, first.encoding}
    if len(encodings) > 1 and encodings != {"utf-8", WESTERN}:
        raise InputError(f"{name} is not in the encoding of {first_name}. Save every file as UTF-8.")
    if (other.headers, other.separator) != (first.headers, first.separator):
        raise InputError(
            f"{name} does not have the header of {first_name}. {columns_found(other.headers)} "
            "Give every file of a large folder the same columns, in the same order."
        )
    encoding = WESTERN if WESTERN in encodings else first.encoding
    return replace(first, encoding=encoding, top=tuple(dict.fromkeys(first.top + other.top)))


def _check_end(file: File, splitter: LineSplitter, name: str) -> None:
    if file.suffix not in _SPARK_UNPACKS:
        with file.open() as stream:
            stream.seek(max(0, file.size - 2**16) // 4 * 4)
            if ends_inside_a_row(decode(stream.read(), splitter.dialect.encoding), splitter):
                raise cut_off(name, splitter.dialect.headers)


def _lines(spark: SparkSession, files: Sequence[File], dialect: Dialect) -> DataFrame:
    """Read text files as a frame of undecoded lines.

    Spark's CSV reader is avoided because it knows few encodings, skips no title, and pads a short row.
    """
    reader = spark.read.option("recursiveFileLookup", True)
    if dialect.encoding.startswith(("utf-16", "utf-32")):
        reader = reader.option("encoding", _java_name(dialect.encoding)).option("lineSep", "\n")
    lines = reader.text(_paths(files))
    return lines.withColumn("line", lines.value.cast("binary"))


def _records(spark: SparkSession, files: Sequence[File], dialect: Dialect) -> DataFrame:
    """Read files whose quoted cells span lines as a frame of undecoded records, like `_lines`.

    One task reads each file.
    """
    wide = dialect.encoding.startswith(("utf-16", "utf-32"))
    encoding = _java_name(dialect.encoding) if wide else "ISO-8859-1"  # which keeps every byte as it is
    names = [f"c{at}" for at in range(len(dialect.headers))]
    frame = spark.read.option("recursiveFileLookup", True).csv(
        _paths(files),
        schema=", ".join(f"{name} string" for name in [*names, "uneven"]),
        sep=dialect.separator,
        encoding=encoding,
        escape='"',
        multiLine=True,
        columnNameOfCorruptRecord="uneven",
    )
    cells = [sql.concat(sql.lit('"'), sql.regexp_replace(name, '"', '""'), sql.lit('"')) for name in names]
    even = sql.concat_ws(dialect.separator, *(sql.coalesce(cell, sql.lit("")) for cell in cells))
    uneven = sql.regexp_replace("uneven", r"^[\r\n]+|[\r\n]+\z", "")
    return frame.withColumn("line", sql.encode(sql.coalesce(uneven, even), encoding))


def _java_name(encoding: str) -> str:
    return encoding[:6].upper() + encoding[7:].upper()
