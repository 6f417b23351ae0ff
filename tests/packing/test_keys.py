"""Keys of several columns, sales without a store, and columns that are found without settings."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas_spark import Atlas, AtlasModel, InputError, SettingsError, backtest
from atlas_spark.cli.main import job
from atlas_spark.progress import ProgressLog
from atlas_spark.reading.joined_keys import join_ids, split_ids
from atlas_spark.storage import codec
from tests.outputs import QUICK, as_csv
from tests.sales import fit, in_order, packed, priced_sales, steady_sales

STORE, PRODUCT = ["shop", "channel"], ["style", "size"]
TWO_KEYS = {"store_col": STORE, "product_col": PRODUCT}


def in_parts(frame):
    """Store s03 becomes shop 1 and channel "w/b", and product p02 becomes style "b" and size 0."""
    store, product = (frame[name].str[1:].astype(int) for name in ("store", "product"))
    parts = {
        "shop": (store // 2).astype("int32"),
        "channel": np.where(store % 2, "w/b", "till"),
        "style": np.where(product // 2, "b", "a"),
        "size": product % 2,
    }
    return frame.drop(columns=["store", "product"]).assign(**parts)


def next_week(sales, time="week", target="sales"):
    last = sales[sales[time] == sales[time].max()]
    return last.assign(**{time: last[time] + pd.Timedelta(weeks=1)}).drop(columns=target)


def price_effect(model, plan):
    """The mean change of the first forecast when the price falls by a half, which is 15 in `priced_sales`."""
    low, high = (model.predict(plan.assign(price=price)).query("horizon == 1")["forecast"] for price in (2.25, 2.75))
    return (low - high).mean()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.text("a/\\,\n", min_size=1, max_size=3)] * 3), min_size=1, unique=True))
def test_different_parts_never_give_the_same_id(rows):
    parts = [pa.array(column) for column in zip(*rows, strict=True)]
    assert split_ids(join_ids(parts), 3) == parts


def test_a_key_of_several_columns_comes_back_in_every_table():
    sales = in_parts(priced_sales(stores=4))
    stores = sales[STORE].drop_duplicates().astype(str).assign(region="north")
    model = fit(sales, stores, covariates="price", **TWO_KEYS)
    result, keys = model.predict(), STORE + PRODUCT
    assert list(result.columns[:4]) == keys
    pd.testing.assert_frame_equal(*(in_order(frame[keys].drop_duplicates(), keys) for frame in (result, sales)))
    means = [frame.groupby(keys)[name].mean() for frame, name in ((result, "forecast"), (sales, "sales"))]
    np.testing.assert_allclose(*means, rtol=0.2)
    by_store = model.totals().query("total_by == 'store'")
    np.testing.assert_allclose(*(frame.groupby(STORE)["forecast"].sum() for frame in (by_store, result)), rtol=1e-3)
    assert by_store[PRODUCT].isna().all(axis=None)
    assert set(PRODUCT) <= set(model.effects.columns)
    assert set(model.rivals["first"]) == {"0/till", "0/w\\/b", "1/till"}
    assert price_effect(model, next_week(sales)) == pytest.approx(15, rel=0.2)
    pair = result.query("shop == 1 and channel == 'w/b' and style == 'b' and size == 0")
    np.testing.assert_allclose(model.plot((1, "w/b"), "b/0").frame["forecast"].dropna(), pair["forecast"])
    assert list(backtest(sales, windows=1, **QUICK, **TWO_KEYS).predictions.columns[:4]) == keys


@pytest.mark.parametrize(
    "values",
    [
        pa.array([2**63 - 1, -5]),
        pa.array([True, False]),
        pa.array([0.1, 7.0]),
        pa.array([Decimal("1.50"), Decimal("20.00")]),
        pa.array([datetime.date(2024, 2, 29), datetime.date(1999, 1, 1)]),
        pa.array([0, 10**15], pa.timestamp("us", "Europe/Oslo")),
        pa.array(["007", "7"]),
    ],
    ids=lambda values: str(values.type),
)
def test_a_part_keeps_its_type_and_values_in_a_saved_model(values):
    sales = pa.table({"a": ["x", "y"], "b": values, "product": [1, 1], "week": [1, 2], "sales": [1, 1]})
    assert codec.decode(codec.encode(packed(sales, store_col="a, b").axes)).stores.parts[1] == values


def test_a_column_with_a_comma_in_its_name_wins():
    sales = steady_sales().rename(columns={"store": "a,b"}).assign(a=1, b=2)
    assert packed(sales, store_col="a,b").keys.names("store") == ("a,b",)
    assert packed(sales, store_col=["a", "b"]).keys.names("store") == ("a", "b")
    assert Atlas(store_col=["a"]).settings["store_col"] == "a"


def test_a_part_can_be_the_region_and_a_listed_id_must_have_the_parts_types():
    sales, progress = in_parts(steady_sales(stores=2, products=2)), ProgressLog()
    stores = pd.DataFrame({"shop": ["0", "0", "9", "new"], "channel": ["till", "w/b", "till", "till"]})
    axis = packed(sales, stores, progress=progress, region_col="channel", **TWO_KEYS).axes.stores
    assert (axis.parts[0].to_pylist(), axis.groups.tolist()) == ([0, 0, 9], [0, 1, 0])
    assert '"new/till"' in progress.warnings[0]


def test_a_missing_blank_or_repeated_part_is_named(tmp_path):
    sales = in_parts(steady_sales(products=4))
    with pytest.raises(InputError, match=r'no column "chanel".*Did you mean --store-col "channel"'):
        packed(sales, store_col="shop,chanel", product_col=PRODUCT)
    with pytest.raises(InputError, match='line 2: column "channel" is empty'):
        packed(as_csv(sales.replace("till", ""), tmp_path), **TWO_KEYS)
    with pytest.raises(SettingsError, match="none twice"):
        Atlas(store_col=STORE, product_col=["channel", "style"])


def test_sales_without_a_store_are_of_one_store_and_so_are_their_plans():
    names = {"product": "unique_id", "week": "ds", "sales": "y"}
    sales = priced_sales(stores=1, products=12).drop(columns="store").rename(columns=names)
    model = fit(sales, covariates="price")
    assert list(model.predict().columns[:3]) == ["unique_id", "ds", "origin"]
    assert set(model.totals()["total_by"]) == {"chain", "product"}
    assert len(model.plot(product="p01").frame["forecast"].dropna()) == 8
    plan = next_week(sales, "ds", "y").assign(week="not the time", product="not the product")
    assert price_effect(model, plan) == pytest.approx(15, rel=0.2)


def test_repeated_cells_without_a_store_are_refused_with_the_other_columns():
    sales = priced_sales(stores=2).rename(columns={"store": "outlet"})
    with pytest.raises(
        InputError, match=r'240 of its rows repeat.*other columns are "outlet", "price"\. .*--store-col'
    ):
        packed(sales, covariates="price")
    with pytest.raises(InputError, match=r'has no column "store"\. Columns found'):
        packed(sales.query("outlet == 's00'"), store_col="store")


def test_days_of_one_store_may_add_up_to_weeks():
    sales = pd.DataFrame({"product": 1, "date": pd.date_range("2024-01-01", periods=28), "sales": 1})
    assert packed(sales, freq="W").axes.shape == (1, 1, 4)


@pytest.mark.parametrize("name", ["ds", "Date", "day", "month"])
def test_other_names_of_the_time_column_serve_only_where_none_is_set(name, tmp_path):
    sales = steady_sales().rename(columns={"week": name})
    assert packed(as_csv(sales, tmp_path)).columns["time_col"] == name
    assert packed(sales.assign(week=1)).keys.time == "week"
    with pytest.raises(InputError, match='no column "week"'):
        packed(sales, time_col="week")


def test_a_month_beside_its_year_is_not_taken_for_the_period():
    sales = pd.DataFrame({"store": 1, "product": 1, "year": [2023, 2024], "month": [12, 1], "sales": 1})
    with pytest.raises(InputError, match='"month" may be only a part of the date, beside "year"'):
        packed(sales)


def test_a_wide_table_may_have_a_column_called_date():
    sales = pd.DataFrame({"store": [1], "product": 1, "date": "2020-01-01", "2024-01-01": 3, "2024-01-08": 4})
    assert packed(sales).axes.calendar.label(1) == "2024-01-08"


class Stream:
    def __init__(self, frame):
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


@pytest.mark.parametrize(
    "form", [lambda frame: frame, lambda frame: frame.lazy(), Stream], ids=["eager", "lazy", "stream"]
)
def test_polars_frames_and_arrow_streams_give_the_forecasts_of_pandas(form):
    polars = pytest.importorskip("polars")
    sales = priced_sales(stores=3).astype({"product": "category"})
    plan = next_week(sales)
    result = fit(form(polars.from_pandas(sales)), covariates="price").predict(form(polars.from_pandas(plan)))
    pd.testing.assert_frame_equal(result, fit(sales, covariates="price").predict(plan))


@pytest.mark.parametrize(
    ("twin", "shown"), [("S00", '"S00"'), ("s00 ", '"s00 "'), ("\xa0s00", r'"\xa0s00"'), ("s\u200b00", r'"s\u200b00"')]
)
def test_ids_that_differ_by_case_or_spaces_stay_apart_with_a_warning(twin, shown):
    sales, progress = steady_sales().replace({"s01": twin}), ProgressLog()
    assert len(packed(sales, progress=progress).axes.stores) == 6
    assert len(packed(sales.assign(till=1), progress=progress, store_col="store,till").axes.stores) == 6
    assert shown in progress.warnings[0]
    assert sum("differ only by case or by spaces" in warning for warning in progress.warnings) == 2


@pytest.mark.slow
@pytest.mark.parametrize("store_key", [STORE, []], ids=["two columns", "none"])
def test_keys_pass_through_spark_the_saved_model_the_export_and_the_report(store_key, spark, tmp_path):
    sales = in_parts(priced_sales(stores=4 if store_key else 1)).rename(columns={"week": "date"})
    sales = sales if store_key else sales.drop(columns=STORE)
    named = {"store_col": store_key} if store_key else {}
    output, keys = tmp_path / "out", [*store_key, *PRODUCT]
    fit(spark.createDataFrame(sales), covariates="price", product_col="style,size", engine="spark", **named).save(
        output
    )
    assert price_effect(AtlasModel.load(output), next_week(sales, "date")) == pytest.approx(15, rel=0.3)
    chosen = ["--product=b/1", *(["--store=1/till"] if store_key else [])]
    job(["export", f"--output={output}", f"--to={tmp_path / 'slice.csv'}", *chosen])
    rows = pd.read_csv(tmp_path / "slice.csv")
    assert list(rows.columns[: len(keys) + 1]) == [*keys, "date"]
    assert rows[keys].to_numpy().tolist() == [[1, "till", "b", 1][-len(keys) :]] * 8
    job(["report", f"--output={output}", f"--html={tmp_path / 'report.html'}"])
    assert "Product b/1" in (tmp_path / "report.html").read_text()
