"""Reads the start of a text file, decompressing it if need be, and refuses one that would expand too much."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.files import File


@dataclass(frozen=True)
class Unpacked:
    """The decompressed bytes of a file, or its first ones if it is not `complete`. `cut_off` means truncated."""

    content: bytes
    packing: str | None  # the usual suffix, such as ".gz"
    complete: bool
    cut_off: bool = False


def unpack(file: File, most: int, name: str) -> Unpacked:
    """Read and decompress up to about `most` bytes of a file.

    A truncated file gives the bytes that it has, so that the error can name its columns.
    """
    parts: list[bytes] = []
    size = 0
    with file.open() as packed:
        try:
            packing, stream = _opened(packed, name)
            # One step at a time, since a failing read loses all that it had unpacked.
            read = stream.read1 if packing else stream.read
            while size <= most and (part := read(limits.HEAD_BYTES)):
                parts.append(part)
                size += len(part)
        except EOFError:
            return Unpacked(b"".join(parts), None, complete=True, cut_off=True)
        except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError) as error:
            raise InputError(f"{name} is damaged or cut off ({error}). Copy or export it again.") from None
        if packing and size > max(most, 16 * limits.MEGABYTE):
            _refuse_bomb(size / packed.tell(), file.size, name)
    return Unpacked(b"".join(parts), packing, complete=size <= most)


def _opened(packed: Any, name: str) -> tuple[str | None, Any]:
    start = packed.read(10)
    packed.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return ".gz", gzip.open(packed)
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return ".bz2", bz2.open(packed)
    if start.startswith(b"\xfd7zXZ"):
        return ".xz", lzma.open(packed)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(packed)
        members = [each for each in archive.namelist() if not each.endswith("/") and "__MACOSX" not in each]
        if len(members) != 1:
            raise InputError(f"{name} holds {len(members)} files. Unpack it, and pass the one that you mean.")
        return ".zip", archive.open(members[0])
    return None, packed


def _refuse_bomb(ratio: float, packed_size: int, name: str) -> None:
    if ratio > limits.MAX_PACKING_RATIO or ratio * packed_size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} would unpack to about {ratio * packed_size / limits.MEGABYTE:,.0f} MB, "
            f"{ratio:,.0f} times its size. The limits are {limits.MAX_PACKING_RATIO} times and "
            f"{limits.MAX_UNPACKED_BYTES // limits.MEGABYTE:,} MB. Unpack it, or split it into several files."
        )
