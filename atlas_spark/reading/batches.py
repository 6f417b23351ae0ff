"""Gathers the small batches in which rows are read into groups that are worth one pass of array code."""

from collections.abc import Iterable, Iterator

import pyarrow as pa


def gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[Iterator[pa.RecordBatch]]:
    """Yield groups of at least so many rows, and then the rest. Read each group to its end before the next.

    A group reads its batches on demand, so raw text can be parsed and dropped one batch at a time.
    """
    rest = iter(batches)

    def group(batch: pa.RecordBatch | None) -> Iterator[pa.RecordBatch]:
        count = 0
        while batch is not None:
            count += batch.num_rows
            yield batch
            batch = next(rest, None) if count < rows else None

    return map(group, rest)
