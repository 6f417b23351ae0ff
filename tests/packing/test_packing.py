import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas_spark import InputError, limits
from atlas_spark.packing import slabs
from atlas_spark.packing.block_layout import BLOCK_VALUES, Splits, lay_out
from atlas_spark.panel import block
from atlas_spark.panel.sampling import as_series, sample
from atlas_spark.progress import ProgressLog
from tests.sales import packed, panel_of, regions, steady_sales


def unpacked(panel):
    series, axes = as_series(panel), panel.axes
    rows, periods = np.nonzero(series.seen)
    frame = pd.DataFrame(
        {
            "store": axes.stores.ids.take(series.stores[rows]).to_pylist(),
            "product": axes.products.ids.take(series.products[rows]).to_pylist(),
            "week": axes.calendar.labels(periods),
            "sales": series.sales[rows, periods],
            **{c.name: series.covariates[number, rows, periods] for number, c in enumerate(axes.covariates)},
        }
    )
    return frame.set_index(["store", "product", "week"]).sort_index()


ROW = st.tuples(
    st.sampled_from(["7", "007", "é", "a b", "10"]),
    st.integers(-3, 10**14),
    st.integers(1, 60),
    st.integers(-50, 5000).map(lambda n: n / 4),
    st.sampled_from([np.nan, 1.5, 2.5]),
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=60), st.integers(1, 5))
def test_packing_and_unpacking_gives_the_cells_back(rows, blocks):
    sales = pd.DataFrame(rows + rows[:3], columns=["store", "product", "week", "sales", "price"])
    sales = pd.concat([sales, sales.iloc[[0] * 60].assign(week=np.arange(1, 61))])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "TILE_SERIES", 8)
        panel = panel_of(sales, blocks=blocks, covariates="price")
    expected = sales.groupby(["store", "product", "week"]).agg(sales=("sales", "sum"), price=("price", "mean"))
    pd.testing.assert_frame_equal(unpacked(panel), expected, check_dtype=False)


def test_many_slabs_pack_as_one(monkeypatch):
    sales = steady_sales().merge(regions()).sample(frac=1, random_state=0)
    sales["display"] = np.resize(np.array(["shelf", "aisle", "shelf", None], object), len(sales))
    whole = panel_of(sales, covariates="display")
    monkeypatch.setattr(slabs, "SLAB_ROWS", 100)
    monkeypatch.setattr("atlas_spark.engines.runtime._BATCH_ROWS", 70)
    cut = panel_of(sales, covariates="display", blocks=2)
    pd.testing.assert_frame_equal(unpacked(cut), unpacked(whole))
    assert unpacked(cut)["display=aisle"].agg(["count", "sum"]).tolist() == [0.75 * len(sales), 0.25 * len(sales)]
    assert cut.axes.stores.groups.tolist() == [0, 0, 0, 1, 1, 1]


def test_receipts_add_up_and_are_counted():
    sales, progress = (
        pd.DataFrame({"store": 1, "product": 1, "week": [1, 1, 1, 2], "sales": [1, 2, 4, 8]}),
        ProgressLog(),
    )
    cells = unpacked(panel_of(sales.assign(price=[1, 2, 6, 5]), covariates="price", progress=progress))
    assert cells.to_numpy().tolist() == [[7, 3], [8, 5]]
    assert "4 rows were added up into 2 cells" in progress.warnings[0]


def test_an_empty_sales_cell_is_an_absent_row():
    sales = pd.DataFrame({"store": 1, "product": 1, "week": [1, 2, 3], "sales": [1, None, 0]})
    assert unpacked(panel_of(sales))["sales"].droplevel([0, 1]).to_dict() == {1: 1, 3: 0}


def test_zeros_count_from_a_pairs_first_row():
    sales = pd.DataFrame({"store": 1, "product": [1, 1, 2], "week": [1, 5, 3], "sales": [4, 5, 6]})
    assert unpacked(panel_of(sales, absent="zero"))["sales"].tolist() == [4, 0, 0, 0, 5, 6, 0, 0]


def test_gaps_without_zeros_warn_that_forecasts_mean_if_it_sells():
    sales, progress, of_zeros = steady_sales().sample(frac=0.5, random_state=0), ProgressLog(), ProgressLog()
    packed(sales, progress=progress), packed(sales, progress=of_zeros, absent="zero")
    assert any('"if it sells"' in text and "--absent zero" in text for text in progress.warnings)
    assert not of_zeros.warnings


@pytest.mark.parametrize(
    ("column", "value", "named"),
    [
        ("week", pd.Timestamp("2099-01-02"), "2099-01-02"),
        ("week", pd.Timestamp("1970-01-01"), "1970-01-01"),
        ("sales", 1e15, r"1e\+15"),
        ("sales", -1e300, r"1e\+300"),
    ],
)
def test_a_stray_row_is_named_or_skipped(column, value, named):
    clean = steady_sales()
    sales = pd.concat([clean, clean.iloc[[45]].assign(**{column: value})])
    with pytest.raises(InputError, match=f"store s00, product p01.*{named}.*--bad-rows skip"):
        packed(sales)
    progress = ProgressLog()
    pd.testing.assert_frame_equal(
        unpacked(panel_of(sales, bad_rows="skip", progress=progress)), unpacked(panel_of(clean))
    )
    assert "left out" in progress.warnings[0]


def test_as_of_hides_later_rows():
    sales = steady_sales()
    cut = unpacked(panel_of(sales, as_of="2021-03-01"))
    pd.testing.assert_frame_equal(cut, unpacked(panel_of(sales[sales["week"] <= "2021-03-01"])))


def test_input_past_a_limit_is_refused(monkeypatch):
    with pytest.raises(InputError, match="limit is 10,000"):
        packed(pd.DataFrame({"store": 1, "product": 1, "week": np.r_[1, 2, 3 : 10**6 : 50], "sales": 1}))
    with pytest.raises(InputError, match=r'32 numeric columns.*"note"'):
        packed(steady_sales().assign(note=lambda rows: "n" + rows.index.astype(str)), covariates="note")
    monkeypatch.setattr(limits, "STORES", 5)
    with pytest.raises(InputError, match=r"more than 5 different values.*--store-col"):
        packed(steady_sales())


def test_blocks_hold_whole_regions_and_are_balanced():
    rng = np.random.default_rng(0)
    region, sizes = rng.integers(-1, 150, 1500), rng.lognormal(11, 0.7, 1500)
    blocks = lay_out(Splits((None,)), region, sizes, np.ones(1), cores=4, count=None).blocks[0]
    loads = np.bincount(blocks, sizes)
    assert len(loads) % 4 == 0
    assert loads.max() < min(1.05 * loads.min(), BLOCK_VALUES)
    assert pd.Series(blocks).groupby(region).nunique().drop(-1).max() == 1


def test_a_region_of_half_the_rows_is_cut():
    region = np.where(np.arange(2000) < 1000, 0, np.arange(2000) // 10)
    blocks = lay_out(Splits((None,)), region, np.full(2000, 1e5), np.ones(1), cores=2, count=None).blocks[0]
    assert np.bincount(blocks).max() * 1e5 < 1.2 * BLOCK_VALUES


def test_a_sample_is_bounded_and_ignores_the_blocks():
    sales, stores = steady_sales(stores=60, products=40, weeks=10), regions(60, 4)
    one, many = (as_series(sample(panel_of(sales, stores, blocks=n), seed=0, cells=6000)) for n in (1, 5))
    assert 500 <= len(one) <= 700
    assert np.isin(np.bincount(np.unique(one.stores) // 4), [0, 4]).sum() >= len(np.bincount(one.stores // 4)) - 1
    np.testing.assert_array_equal(one.sales, many.sales)
