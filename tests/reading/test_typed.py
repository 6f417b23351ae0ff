import pickle
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from atlas_spark.errors import InputError
from atlas_spark.reading.bad_rows import BadRows
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.opening import open_table
from atlas_spark.reading.options import ReadOptions
from atlas_spark.reading.values.labels import id_text

NAMES = ["store", "product", "week", "sales"]


def sales_table(**columns):
    return pa.table({"store": [1, 2], "product": ["a", "b"], "week": [1, 2], "sales": [1.0, 2.0]} | columns)


@pytest.fixture
def opened(sales_columns):
    return lambda source: open_table(source, sales_columns, ReadOptions(), None)


def test_parquet_saved_by_pandas_reads_as_the_clean_file(read, tuples, clean_rows, tmp_path):
    frame = pd.DataFrame(clean_rows, columns=NAMES, index=[5, 3, 9])
    frame = frame.astype({"store": "category", "week": "datetime64[ns]"})
    for each in (frame, frame.set_index(["store", "week"])):
        each.to_parquet(tmp_path / "sales.parquet")
        table = read(tmp_path / "sales.parquet", other_columns=True)
        assert tuples(table) == tuples(read(each)) == clean_rows


def test_ids_that_pandas_saved_as_a_range_are_found(read, tmp_path):
    pd.DataFrame({"size": [5, 6]}, pd.RangeIndex(1, 3, name="store")).to_parquet(tmp_path / "stores.parquet")
    table = read(tmp_path / "stores.parquet", [InputColumn("store", "id", "--store-col")])
    assert table.rows["store"].to_pylist() == [1, 2]


def test_partitioned_parquet_keeps_the_ids_in_its_folder_names(read, tuples, tmp_path):
    frame = pd.DataFrame([("007", 1, 1, 1.5), ("7", 2, 1, 2.5)], columns=NAMES)
    frame.to_parquet(tmp_path / "sales", partition_cols=["store", "product"])
    assert tuples(read(tmp_path / "sales")) == [("007", 1, 1, 1.5), ("7", 2, 1, 2.5)]


def test_spark_timestamps_keep_the_day_of_the_machine_that_wrote_them(opened, tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Europe/Berlin")
    weeks = pd.to_datetime(["2010-02-05", "2010-07-02"]).tz_localize("Europe/Berlin")
    path = tmp_path / "sales.parquet"
    pq.write_table(sales_table(week=weeks), path, use_deprecated_int96_timestamps=True, store_schema=False)
    source = opened(path)
    assert source.parser(source.rows).table["week"].to_pylist() == [date(2010, 2, 5), date(2010, 7, 2)]
    assert (source.time_type, source.time_zone) == ("timestamp", "Europe/Berlin")


def test_parquet_bomb_is_refused(read, tmp_path):
    stores = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"store": stores}), tmp_path / "a.parquet", store_schema=False, write_statistics=False)
    with pytest.raises(InputError, match="unpacks to more than 2,000 MB"):
        read(tmp_path / "a.parquet", [InputColumn("store", "id", "--store-col")])


def test_truncated_parquet_is_refused(read, write):
    with pytest.raises(InputError, match=r"sales\.parquet is cut off"):
        read(write(sales_table().to_pandas().to_parquet()[:-20], "sales.parquet"))


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (pa.array([1, 2], pa.int16()), pa.array([1, 2], pa.int16())),
        (pa.array([1, 2], pa.uint8()), pa.array([1, 2], pa.int64())),
        (pa.array([1.0, 12345678901234.0]), pa.array([1, 12345678901234])),
        (pa.array(np.array([1, 2], np.float16)), pa.array([1, 2])),
        (pa.array(["007", " 7"], pa.large_string()), pa.array(["007", " 7"])),
        (pa.array(["NA", "x"]).dictionary_encode(), pa.array(["NA", "x"])),
    ],
)
def test_ids_keep_their_type(read, given, kept):
    assert read(sales_table(store=given)).rows["store"].combine_chunks() == kept


def test_ids_have_one_text_whatever_their_type():
    for sevens in ([7, None], [7.0, float("nan")], ["7", None], [Decimal("7.00"), None]):
        assert id_text(pa.chunked_array([sevens])).to_pylist() == ["7", None]
    assert id_text(pa.array(["007", "7.0"])).to_pylist() == ["007", "7.0"]
    assert id_text(pa.array([12345678901234.0, 7.5])).to_pylist() == ["12345678901234", "7.5"]


@pytest.mark.parametrize(
    ("week", "time_type", "zone"),
    [
        (pd.to_datetime(["2010-02-05 00:00", "2010-02-12 23:59"]), "timestamp_ntz", None),
        (pd.to_datetime(["2010-02-05", "2010-02-12"]).tz_localize("Asia/Tokyo"), "timestamp", "Asia/Tokyo"),
        (pd.to_datetime(["2010-02-05", "2010-02-12"], utc=True).tz_convert("US/Pacific"), "timestamp", "UTC"),
        (pd.to_datetime(["2010-02-05 01:00+05:30", "2010-02-12 02:00+05:30"]), "timestamp", "+05:30"),
        (pd.period_range("2010-02-05", periods=2, freq="W-THU"), "timestamp_ntz", None),
        ([20100205, 20100212], "date", None),
    ],
)
def test_times_are_cut_to_their_own_day(opened, week, time_type, zone):
    source = opened(sales_table().to_pandas().assign(week=week))
    assert source.parser(source.rows).table["week"].to_pylist() == [date(2010, 2, 5), date(2010, 2, 12)]
    assert (source.time_type, source.time_zone) == (time_type, zone)


def test_period_numbers_remember_their_type(opened):
    source = opened(sales_table(week=pa.array([1, 2], pa.int16())))
    assert (source.time_type, source.period_type) == ("period", pa.int16())
    assert source.parser.schema.field("week").type == pa.int64()


@pytest.mark.parametrize(
    "column",
    [
        {"store": [1, None]},
        {"store": [1.0, np.nan]},
        {"product": ["a", " "]},
        {"product": pa.array(["x", "a", ""])[1:]},
        {"week": [datetime(2010, 2, 5), None]},
        {"sales": [1.0, -np.inf]},
    ],
)
def test_null_key_or_infinity_is_a_bad_row(read, column):
    with pytest.raises(InputError, match=f'row 2: .*column "{next(iter(column))}"'):
        read(sales_table(**column))


def test_typed_numbers_become_floats(read):
    for given, values in (([True, None], [1, None]), ([np.nan, 2], [None, 2]), ([Decimal("0.07")] * 2, [0.07] * 2)):
        assert read(sales_table(sales=given)).rows["sales"].to_pylist() == values


def test_pandas_column_of_mixed_types_is_read_like_a_sheet(read, tuples):
    frame = pd.DataFrame({"store": [7, "007"], "product": "a", "week": 1, "sales": [1.234, "2,5"]})
    assert tuples(read(frame)) == [("7", "a", 1, 1.234), ("007", "a", 1, 2.5)]


def test_column_of_the_wrong_sort_is_named(read):
    with pytest.raises(InputError, match='"store" holds neither text'):
        read(sales_table(store=[[1], [2]]))
    with pytest.raises(InputError, match=r"holds times, not numbers.*--target-col"):
        read(sales_table(sales=[date(2010, 2, 5)] * 2))


def test_typed_columns_are_not_copied(opened):
    table = sales_table(week=[date(2010, 2, 5)] * 2)
    source = opened(table)
    parsed = source.parser(source.rows).table
    for name in NAMES:
        assert parsed[name].chunk(0).buffers()[1].address == table[name].chunk(0).buffers()[1].address


def test_pickled_parser_gives_the_same_in_batches(opened, write):
    rows = "".join(f"1,tea,{week},{'x' if week % 2 else week}\n" for week in range(10))
    source = opened(write("store,product,week,sales\n" + rows))
    parser = pickle.loads(pickle.dumps(source.parser))
    parts = [parser(batch) for batch in [*source.rows.to_batches(3), source.rows.slice(0, 0)]]
    whole = source.parser(source.rows)
    assert pa.concat_tables(part.table for part in parts) == whole.table
    assert pickle.loads(pickle.dumps(sum((part.bad for part in parts), BadRows()))) == whole.bad
    assert whole.bad.count == 5
