"""Atomic writing of a single file, such as a report or an export."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from atlas_spark.errors import OutputError


@contextmanager
def replacing(name: str, flag: str) -> Iterator[Path]:
    """Yield a temporary path to write, which atomically replaces the file `name` if the block succeeds.

    An unwritable location fails on entry, with an error that names the command-line `flag`.

    The temporary file is on the local disk, because a Databricks volume refuses the seeks that a zip needs.
    """
    path = Path(name).expanduser()
    beside = path.parent / f".{path.name}.{os.getpid()}"
    with _explained(name, flag):
        if "://" in name or name.startswith("dbfs:"):
            raise OSError(0, "it is not a path on this machine or on a volume")
        if path.is_dir():
            raise OSError(0, "it is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        beside.write_bytes(b"")
        beside.unlink()
    with tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder) / path.name)
        with _explained(name, flag):
            try:
                shutil.copyfile(draft, beside)
                beside.replace(path)
            finally:
                beside.unlink(missing_ok=True)


@contextmanager
def _explained(name: str, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"{name} cannot be written: {error.strerror}. Change {flag}.") from error
