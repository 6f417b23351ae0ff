import pyarrow as pa

from atlas_spark.engines.local import LocalBlocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.settings.loading import make_settings


def test_rows_after_an_empty_block_reach_spark(spark):
    rows = pa.table({"number": [1, 2]})
    blocks = LocalBlocks.of([rows.schema.empty_table(), rows, rows.schema.empty_table(), rows])
    frame = Runtime(make_settings({}), session=spark).engine.frame(blocks, rows.schema)
    assert [row.number for row in frame.collect()] == [1, 2, 1, 2]
