"""One reader for sales, store, product and plan tables, whatever form they are kept in.

`open_table` works out how a table is written and returns its raw rows with a `Parser`. The parser knows no
Spark, so the driver and the executors turn cells into values with the same code.
"""

from atlas_spark.reading.bad_rows import BadRows
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.opening import is_in_memory, open_table, read_table
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.parser import Parser
from atlas_spark.reading.source import Source, Table
from atlas_spark.reading.values.labels import id_text
