"""Ids and times that may be blank, and keys that a table may lack."""

from dataclasses import replace
from datetime import date

import pandas as pd
import pytest

from atlas_spark import InputError
from atlas_spark.reading import InputColumn, ReadOptions, read_table

START = InputColumn("start", "time", "--events")
END = InputColumn("end", "time", "--events", required=False, nullable=True)
STORE = InputColumn("shop,channel", "id", "--store-col", required=False, nullable=True)


@pytest.fixture(params=["csv", "pandas"])
def read(request, tmp_path):
    def read(text, *columns):
        path = tmp_path / "events.csv"
        path.write_text(text)
        return read_table(path if request.param == "csv" else pd.read_csv(path), columns, ReadOptions(), None)

    return read


def test_an_end_may_be_blank_and_shares_the_format_of_the_start(read):
    rows = read("start,end\n01/02/2024,13/02/2024\n03/04/2024,\n", START, END).rows.to_pydict()
    assert rows == {"start": [date(2024, 2, 1), date(2024, 4, 3)], "end": [date(2024, 2, 13), None]}


@pytest.mark.parametrize("start", ["2024-02-01", "17"])
def test_an_end_that_is_always_blank_has_the_type_of_the_start(read, start):
    rows = read(f"end,start\n,{start}\n", END, START).rows
    assert (rows["end"].to_pylist(), rows["end"].type) == ([None], rows["start"].type)


def test_an_end_that_is_not_blank_must_be_a_time_like_the_start(read):
    with pytest.raises(InputError, match='"soon" in column "end"'):
        read("start,end\n2024-02-01,2024-02-02\n2024-02-01,soon\n", START, END)
    with pytest.raises(InputError, match="mix dates with period numbers"):
        read("start,end\n2024-02-01,17\n", START, END)


def test_an_id_is_null_where_all_its_columns_are_blank(read):
    text = "start,shop,channel\n1,7,web\n2,,\n"
    assert read(text, START, STORE).rows[STORE.name].to_pylist() == ["7/web", None]
    assert read(text, START, replace(STORE, name="channel")).rows["channel"].to_pylist() == ["web", None]
    with pytest.raises(InputError, match='column "channel" is empty'):
        read(text + "3,8,\n", START, STORE)


def test_an_optional_key_may_be_absent_but_not_in_half(read):
    assert list(read("start,name\n1,a\n", START, STORE).spelling) == ["start"]
    with pytest.raises(InputError, match='no column "channel"'):
        read("start,shop\n1,7\n", START, STORE)
    region = InputColumn("channel", "label", "--region-col", required=False)
    assert list(read("start,channel\n1,web\n", START, STORE, region).spelling) == ["start", "channel"]
