"""Selection of rows from a destination's tables, by run or by store and product ids.

Those ids reach Spark as data, never as the text of a query.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import OutputError
from atlas_spark.sql import among, identifier
from atlas_spark.storage.destination import Destination

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def rows_of(destination: Destination, table: str, run_id: str) -> DataFrame:
    """Return the rows that one run wrote to a table, or raise `OutputError` if the table does not exist."""
    if (frame := destination.read(table)) is None:
        raise OutputError(f"No run has written {destination.describe(table)}.")
    return frame.where(among("run_id", [run_id]))


def with_ids(runtime: Runtime, frame: DataFrame, ids: dict[str, pa.Array]) -> DataFrame:
    """Keep the rows of `frame` that equal a row of `ids` in the columns that it names, by a broadcast semi-join."""
    table = pa.table(ids)
    wanted = runtime.engine.frame(LocalBlocks.of([table]), table.schema)
    joined = frame.join(wanted.hint("broadcast"), list(ids), "left_semi")
    return joined.select(*map(identifier, frame.columns))  # a join moves its keys to the front
