"""Lists the data files under a path, and detects the format of each."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Literal
from urllib.parse import unquote

import pyarrow as pa

from atlas_spark.errors import InputError
from atlas_spark.reading.columns import listed

Kind = Literal["CSV", "Excel", "Parquet"]

_KINDS: dict[str, Kind] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv", ".gz", ".bz2", ".xz", ".zip"), "CSV"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "Excel"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "Parquet"),
}
# These hold data only in a folder that has nothing better: elsewhere they are notes.
_VAGUE_SUFFIXES = (".txt", ".dat", "")
SUFFIXES = (*_KINDS, ".txt", ".dat", ".json")


@dataclass(frozen=True)
class File:
    """One data file, on the local disk or in a data lake."""

    path: str  # a local path, or a URI that Spark can read
    within: str  # the path inside the folder that was given; "" if the file itself was
    size: int
    modified: int
    content: bytes | None = None  # once fetched from a lake

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path) if self.content is None else pa.BufferReader(self.content)

    def name(self, source_name: str) -> str:
        return f"{source_name.rstrip('/')}/{self.within}" if self.within else source_name

    @property
    def in_lake(self) -> bool:
        return not Path(self.path).is_absolute()

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.path).suffix.lower()

    @property
    def kind_by_name(self) -> Kind:
        return _KINDS.get(self.suffix, "CSV")

    @property
    def partitions(self) -> dict[str, str | None]:
        """The partition values that folders such as `store=7/` give the file, by column name."""
        pairs = (folder.partition("=") for folder in self.within.split("/")[:-1])
        return {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, equals, value in pairs
            if equals
        }


def local_files(path: Path, source_name: str) -> list[File]:
    def describe(file: Path, within: str) -> File:
        status = file.stat()
        return File(str(file.absolute()), within, status.st_size, status.st_mtime_ns)

    if path.is_file():
        return [describe(path, "")]
    if not path.is_dir():
        raise InputError(f"{source_name} is a pipe or a device. Save the table to a file first.")
    if any((parent / "_delta_log").is_dir() for parent in path.resolve().parents if "=" in path.name):
        raise holds_tables(source_name)
    found = [describe(file, file.relative_to(path).as_posix()) for file in _walk(path, set(), source_name)]
    return data_files(found, source_name)


def holds_tables(source_name: str) -> InputError:
    """Return the error for a path that holds a Delta, Iceberg or Hudi table, or a part of one.

    Such a table keeps the files of rows that were deleted, so reading its files would count them again.
    """
    return InputError(
        f"{source_name} holds a Delta, Iceberg or Hudi table, or a part of one, which cannot be read file by "
        "file. Pass the Delta table's own folder, or the table's name in the catalog."
    )


def _walk(folder: Path, seen: set[Path], source_name: str) -> Iterator[Path]:
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if entry.name in ("_delta_log", ".hoodie") or entry.name.endswith(".metadata.json"):
            raise holds_tables(source_name)
        if _hidden(entry.name):
            continue
        if not entry.is_dir():
            yield entry
        elif entry.resolve() not in seen:  # a link may lead back
            yield from _walk(entry, seen, source_name)


def data_files(files: Sequence[File], source_name: str) -> list[File]:
    """Return a folder's data files in order, without its notes, marker files and Excel's lock files."""
    files = sorted((file for file in files if not _hidden(file.within)), key=lambda file: file.within)
    data = [file for file in files if file.suffix in _KINDS or not file.within]
    data = data or [file for file in files if file.suffix in _VAGUE_SUFFIXES]
    if not data:
        others = f", only {listed([file.within for file in files])}" if files else ""
        raise InputError(f"{source_name} holds no CSV, Excel or Parquet file{others}. Check the path.")
    return data


def files_version(files: Sequence[File]) -> str:
    """Return a short digest of the files' names, sizes and modification times."""
    stamps = repr([(file.within, file.size, file.modified) for file in files])
    return hashlib.sha256(stamps.encode()).hexdigest()[:12]


def kind_of(file: File) -> Kind:
    """Detect a file's format from its content.

    Exports are often misnamed: many an .xls is tab-separated text.
    """
    with file.open() as stream:
        start = stream.read(4)
        stream.seek(max(0, file.size - 2**16))
        directory = stream.read()
    if start == b"PAR1":
        return "Parquet"
    if start == b"\xd0\xcf\x11\xe0":
        return "Excel"
    if start == b"PK\x03\x04":
        is_workbook = re.search(rb"xl/workbook\.|content\.xml", directory) or file.kind_by_name == "Excel"
        return "Excel" if is_workbook else "CSV"
    return "CSV"


def _hidden(within: str) -> bool:
    return any(part.startswith((".", "_", "~$")) and "=" not in part for part in within.split("/"))
