"""Serializes a value into one binary cell, to pass it between the tasks of a run.

Nothing that outlives the run uses this format.
"""

import pickle
import struct
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

_ALIGNMENT = 64


def dump(value: object) -> pa.Buffer:
    """Serialize a value into one buffer: a header of sizes, a pickle, and the value's arrays.

    Arrays are laid beside the pickle and not inside it, so that `load` need not copy them.
    """
    arrays: list[pickle.PickleBuffer] = []
    skeleton = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    parts = [memoryview(skeleton), *(array.raw() for array in arrays)]
    sizes = [part.nbytes for part in parts]
    header = struct.pack(f"<{len(parts) + 1}q", len(parts), *sizes)
    starts = _starts(sizes)
    cell = np.zeros(starts[-1], np.uint8)
    for start, part in zip([0, *starts], [memoryview(header), *parts], strict=False):
        cell[start : start + part.nbytes] = np.frombuffer(part, np.uint8)
    return pa.py_buffer(cell)


def load(cell: Any) -> Any:
    """Deserialize a buffer that `dump` wrote. Its arrays come back as read-only views of the buffer."""
    view = memoryview(cell).cast("B").toreadonly()
    (count,) = struct.unpack_from("<q", view)
    sizes = list(struct.unpack_from(f"<{count}q", view, 8))
    parts = [view[start : start + size] for start, size in zip(_starts(sizes), sizes, strict=False)]
    return pickle.loads(parts[0], buffers=parts[1:])


def as_column(cell: pa.Buffer) -> pa.Array:
    """Wrap a cell as a binary column of one row, without copying it."""
    bounds = pa.py_buffer(np.array([0, cell.size], np.int32))
    return pa.Array.from_buffers(pa.binary(), 1, [None, bounds, cell])


def cells(column: pa.Array) -> list[pa.Buffer]:
    """Return a binary column's cells as buffers that share its memory. Arrow's own scalars would copy them."""
    _, bounds, data = column.buffers()
    ends = np.frombuffer(bounds, np.int64 if pa.types.is_large_binary(column.type) else np.int32)
    return [data[start:end] for start, end in pairwise(ends[column.offset :][: len(column) + 1].tolist())]


def _starts(sizes: list[int]) -> list[int]:
    """Return the aligned offset of each part after the header, followed by the total size."""
    padded = -(-np.array([8 * (len(sizes) + 1), *sizes]) // _ALIGNMENT) * _ALIGNMENT
    return [int(start) for start in np.cumsum(padded)]
