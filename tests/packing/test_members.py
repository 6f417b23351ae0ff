"""Store and product tables, joined to the sales."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import InputError
from atlas_spark.progress import ProgressLog
from tests.sales import fit, forecasts, packed, regions, steady_sales


def region_names(sales, stores, **settings):
    axis = packed(sales, stores, **settings).axes.stores
    return [axis.group_names[group] if group >= 0 else None for group in axis.groups]


@pytest.mark.parametrize(
    "zips", [["02134", "02139", "60614"], [2134, 2139, 60614], ["2134.0", "02139-4307", "606141234"]]
)
def test_a_zip_keeps_its_leading_zero(zips):
    stores = regions(3).assign(zip=zips)
    assert region_names(steady_sales(stores=3), stores, region_col="zip", region_prefix=3) == ["021", "021", "606"]


def test_ids_join_as_numbers_or_text_and_keep_the_type_of_the_sales():
    def numbered(frame):
        return frame.assign(store=frame["store"].str[1:].astype(int))

    sales, stores, penalty = numbered(steady_sales()), numbered(regions()), {"competition": 1, "rivalry": 0.5}
    expected = forecasts(sales, stores, **penalty)
    pd.testing.assert_frame_equal(forecasts(sales, stores.astype(str), **penalty), expected)
    as_text = forecasts(sales.astype({"store": str}), stores, **penalty)
    pd.testing.assert_frame_equal(as_text, expected.astype({"store": str}), check_dtype=False)
    assert expected["store"].dtype == np.int64
    assert not np.allclose(forecasts(sales, **penalty)["forecast"], expected["forecast"])


def test_ids_that_look_alike_never_merge(tmp_path):
    ids = ["007", "7", "Zürich", "00012345678905"]
    sales = steady_sales(stores=4).replace({f"s{number:02}": name for number, name in enumerate(ids)})
    sales.to_csv(tmp_path / "sales.csv", index=False)
    assert set(forecasts(tmp_path / "sales.csv")["store"]) == set(ids)


def test_a_store_listed_twice_is_fine_unless_its_regions_differ():
    twice = pd.concat([regions(), regions().iloc[[4]]])
    assert region_names(steady_sales(), twice) == ["r0"] * 3 + ["r1"] * 3
    twice.iloc[-1, 1] = "r9"
    with pytest.raises(InputError, match='store "s04" has two values of "region", "r1" and "r9"'):
        packed(steady_sales(), twice)


def test_stores_without_a_region_are_forecast_and_counted():
    stores = regions(5).assign(region=["a", "a", "a", "b", None])
    model = fit(steady_sales(), stores, competition=1)
    assert model.predict()["store"].nunique() == 6
    assert any('No region is known for 2 stores ("s04", "s05")' in text for text in model.warnings)


def test_a_missing_grouping_column_is_named():
    with pytest.raises(InputError, match=r'no column "zip" \(--region-col\).*store, region'):
        packed(steady_sales(), regions(), region_col="zip")


def test_regions_come_from_distance():
    stores = regions().assign(latitude=[50.0, 50.05, 50.3, 50.33, 10, np.nan], longitude=8.0)
    names = region_names(steady_sales(), stores, region_km=10)
    assert names == ["near s00", "near s00", "near s02", "near s02", "near s04", None]


def test_a_listed_id_of_another_type_is_ignored_with_a_warning():
    sales, progress = steady_sales(stores=1).assign(store=1), ProgressLog()
    axis = packed(sales, pd.DataFrame({"store": ["1", "2", "02", "x"]}), progress=progress).axes.stores
    assert axis.ids.to_pylist() == [1, 2]
    assert '2 stores ("02", "x")' in progress.warnings[0]


@pytest.mark.parametrize("model", ["atlas", "auto"])
@pytest.mark.parametrize("key", ["product", "store"])
def test_each_split_is_the_model_of_its_rows_alone(key, model):
    sales = steady_sales(products=6).assign(part=lambda rows: np.where(rows[key].str[1:] < "03", "a", "b"))
    together = forecasts(sales, split_col="part", model=model)
    alone = forecasts(sales[sales["part"] == "b"], model=model)
    np.testing.assert_allclose(together[together[key].str[1:] >= "03"]["forecast"], alone["forecast"], rtol=2e-3)


def test_the_papers_filter_leaves_out_small_stores_and_products():
    sales = steady_sales()
    sales = sales[(sales["week"] > "2021-09-01") | ((sales["store"] != "s00") & (sales["product"] != "p00"))]
    kept = forecasts(sales, min_store_rows=50, min_product_rows=50, pairs="all")
    assert (kept["store"].min(), kept["product"].min(), len(kept)) == ("s01", "p01", 5 * 4 * 8)
