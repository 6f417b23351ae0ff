"""The input's key columns, which every output table repeats under the same names and types."""

import pandas as pd
import pyarrow as pa

from atlas_spark.arrays import IntArray
from atlas_spark.panel.calendar import Calendar
from atlas_spark.reading import Source
from atlas_spark.tags import stored


@stored("keys")
class Keys:
    """The names of the store, product and time columns as the input spells them, and the type of its times."""

    store: str
    product: str
    time: str
    time_type: pa.DataType

    @classmethod
    def of(cls, source: Source, asked: tuple[str, str, str]) -> "Keys":
        store, product, time = (source.spelling[name] for name in asked)
        time_type = {
            "date": pa.date32(),
            "timestamp": pa.timestamp("us", source.time_zone or "UTC"),
            "timestamp_ntz": pa.timestamp("us"),
            "period": source.period_type,
        }[source.time_type]
        if pa.types.is_integer(time_type) and time_type.bit_width < 32:
            time_type = pa.int32()  # a narrow type may not hold the periods to come
        return cls(store, product, time, time_type)

    def times(self, calendar: Calendar, periods: IntArray) -> pa.Array:
        """Return the labels of the periods as an output column, in the type of the input's time column."""
        labels = calendar.labels(periods)
        if not pa.types.is_timestamp(self.time_type):
            return pa.array(labels).cast(self.time_type)
        midnights = pd.DatetimeIndex(labels.astype("datetime64[ns]"))
        local = midnights.tz_localize(self.time_type.tz, ambiguous=[True] * len(labels), nonexistent="shift_forward")
        return pa.array(local).cast(self.time_type)
