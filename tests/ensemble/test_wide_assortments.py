"""Whatever has a row of periods for each product stays with the blocks once the products are many."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle

from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble import tuning
from atlas_spark.forecasting import totals
from atlas_spark.packing import block_layout
from atlas_spark.packing.block_layout import BLOCK_VALUES, ensemble_load
from atlas_spark.packing.survey import PairCount
from atlas_spark.panel import product_table
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.loading import make_settings
from atlas_spark.training.all_splits import fit_all
from tests.sales import PINNED, fit, in_order, long_frame, packed, steady_tensor

QUICK = {"model": "auto", "covariates": "price", "skip_layers": "trees,corrector", "max_sweeps": 2, "blocks": 3}


def gappy_sales(stores, products, weeks):
    random, shape = np.random.default_rng(0), (stores, products, weeks)
    seen = (random.random(shape) < 0.8) & (random.random((stores, products, 1)) < 0.7)
    price = random.uniform(2, 3, shape).round(2)
    return long_frame(steady_tensor(*shape) / price, seen, price=price)


@pytest.fixture(autouse=True)
def few_folds(monkeypatch):
    for name in ("FEWEST_FOLDS", "MOST_FOLDS", "REFITS"):
        monkeypatch.setattr(tuning, name, 1)


def test_tables_in_bundles_give_the_forecasts_of_tables_on_the_driver(monkeypatch):
    sales, products = gappy_sales(6, 12, 70), pd.DataFrame({"product": [f"p{n:02}" for n in range(16)]})
    products["like"] = products["product"].map({"p13": "p02"})
    whole = fit(sales, products=products, like_col="like", **QUICK)
    expected = in_order(whole.predict(pairs="all")), whole.totals(), whole.effects
    monkeypatch.setattr(product_table, "DRIVER_NUMBERS", 0)
    monkeypatch.setattr(product_table, "BUNDLE_NUMBERS", 3000)
    monkeypatch.setattr(tuning, "BUNDLE_SERIES", 20)
    monkeypatch.setattr(totals, "BUNDLE_TOTALS", 40)
    bundled = fit(sales, products=products, like_col="like", **QUICK)
    found = in_order(bundled.predict(pairs="all")), bundled.totals(), bundled.effects
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-3, atol=1e-4)


@dataclass(frozen=True)
class Weighed(Blocks):
    """Local blocks that note the size of each function that goes to them, and of each result that comes back."""

    inner: Blocks
    sizes: dict

    def _after(self, inner, *functions):
        self.sizes["function"] = max(self.sizes["function"], len(cloudpickle.dumps(functions)))
        return Weighed(inner, self.sizes)

    def map(self, function):
        return self._after(self.inner.map(function), function)

    def collect(self):
        values = self.inner.collect()
        self.sizes["result"] = max(self.sizes["result"], len(pickle.dumps(values)))
        return values

    def regroup(self, split, merge, count, beside=()):
        return self._after(self.inner.regroup(split, merge, count, [each.inner for each in beside]), split, merge)

    def union(self, other):
        return self._after(self.inner.union(other.inner))

    def only(self, numbers):
        return self._after(self.inner.only(numbers))

    def cache(self):
        return self._after(self.inner.cache())

    def release(self):
        self.inner.release()

    def meanwhile(self, work):
        return self.inner.meanwhile(work)


def test_nothing_that_the_driver_sends_collects_or_adds_up_has_a_number_for_each_product_and_period(monkeypatch):
    monkeypatch.setattr(product_table, "DRIVER_NUMBERS", 0)
    monkeypatch.setattr(tuning, "SAMPLE_CELLS", 0)
    weeks, settings, sizes, of_sums = 208, {**PINNED, **QUICK}, {}, product_table.ProductTable.of_sums

    def noting_the_drivers_own(panel, blocks, values, width):
        if not isinstance(blocks, Weighed):
            sizes["table"] = max(sizes["table"], 8 * width * len(panel.axes.products))
        return of_sums(panel, blocks, values, width)

    monkeypatch.setattr(product_table.ProductTable, "of_sums", noting_the_drivers_own)

    def largest(products):
        """The products beyond the first 20 are only listed, so the driver's sample stays the same."""
        listed = pd.DataFrame({"product": [f"p{n:02}" for n in range(products)]})
        sales = packed(gappy_sales(3, 20, weeks), products=listed, **settings)
        sizes.update(function=0, result=0, table=0)
        panel = replace(sales.panels[0], blocks=Weighed(sales.panels[0].blocks, sizes))
        fitted = fit_all(replace(sales, panels={0: panel}), make_settings(settings), ProgressLog()).fitted
        return np.array([*sizes.values(), len(pickle.dumps(fitted))])

    bytes_a_product = (largest(6000) - largest(3000)) / 3000
    assert bytes_a_product.max() < 4 * weeks / 2


@pytest.mark.parametrize("pairs", [30, 300_000])
def test_the_series_are_counted_from_slabs_that_repeat_them(pairs):
    hashes = np.random.default_rng(0).integers(0, 2**64, pairs, np.uint64)
    first, second = (PairCount.of(np.tile(part, 3)) for part in (hashes[: 2 * pairs // 3], hashes[pairs // 3 :]))
    assert (first + second).estimate == pytest.approx(pairs, rel=0.05)


def test_a_store_of_thin_series_of_many_products_fills_more_of_a_block():
    def load(series, products):
        return ensemble_load(np.array([series]), np.array([1_000_000]), products, 208, 0, True)[0] / BLOCK_VALUES

    assert load(5000, 5000) < load(20_000, 5000) < load(20_000, 500_000) == load(20_000, 2_000_000) < 1


@pytest.mark.parametrize("model", ["atlas", "auto"])
def test_a_forecast_of_more_cells_or_columns_gets_more_blocks(model, spark, monkeypatch):
    monkeypatch.setattr(block_layout, "_TASK_BYTES", 600_000)
    sales = long_frame(steady_tensor(40, 20, 6), np.random.default_rng(0).random((40, 20, 1)) < np.full(6, 0.3))

    def count(**settings):
        found = packed(sales, engine="spark", model=model, **settings)
        found.blocks.release()
        return found.layout.count

    larger = [{"horizon": 52}, {"horizon": 13, "pairs": "all"}, {"quantiles": [n / 100 for n in range(1, 100)]}]
    assert count() < min(count(**settings) for settings in larger)


def test_the_rank_goes_past_its_grid_only_where_the_sample_is_all_of_the_sales(monkeypatch):
    random = np.random.default_rng(0)
    stores, products = random.normal(size=(2, 30, 6))
    sales = long_frame(steady_tensor(30, 30, 50, noise=0.02) * np.exp(0.15 * stores @ products.T)[:, :, None])
    monkeypatch.setattr(tuning, "RANKS", (1, 2))

    def rank():
        return fit(sales, model="auto", rank=None, skip_layers="trees,corrector").fits["rank"].item()

    assert rank() > 2
    monkeypatch.setattr(tuning, "SAMPLE_CELLS", 0)
    assert rank() == 2
