"""Iowa's liquor sales as the benchmarks of sparse assortments and of openings read them."""

import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FIRST_WEEK, WEEKS = datetime.date(2012, 1, 2), 513


def week(number: int) -> datetime.date:
    return FIRST_WEEK + datetime.timedelta(weeks=int(number))


def rows(data: Path, start: int, stop: int, *more: str) -> pa.Table:
    """The rows of the weeks from `start` up to `stop`, which are counted from zero."""
    inside = (pc.field("week") >= week(start)) & (pc.field("week") < week(stop))
    return pq.read_table(
        data / "iowa" / "sales.parquet", columns=["store", "product", "week", "sales", *more], filters=inside
    )
