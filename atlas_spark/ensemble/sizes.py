"""Store size times product size: what a pair sells before anything is known of the pair itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble.lifts import exposure
from atlas_spark.ensemble.lookalikes import Lookalikes
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel
from atlas_spark.tags import stored

_STORE_ROWS, _PRODUCT_ROWS = 10.0, 0.1  # how many rows of mean sales the attributes' guess counts for
_ROUNDS = 2


@stored("sizes")
class Sizes:
    stores: FloatArray  # (stores,) about one
    products: FloatArray  # (products,) in units of mean sales

    def of(self, stores: IntArray, products: IntArray) -> FloatArray:
        return self.stores[stores] * self.products[products]


@dataclass(frozen=True)
class _Totals:
    stores: IntArray
    products: IntArray
    sales: FloatArray
    exposure: FloatArray


def fit_sizes(
    panel: Panel, lifted: Blocks[Block], recency: FloatArray, lookalikes: tuple[Lookalikes, Lookalikes]
) -> Sizes:
    """Each is fitted in turn, given the other, so that a product sold only in large stores is not overrated."""
    totals = lifted.map(partial(_totals, recency)).cache()
    stores = np.ones(len(panel.axes.stores), np.float32)
    try:
        for number in range(_ROUNDS + 1):
            sums = Adder.by_product(panel).total(totals, partial(_by_product, stores), 2)
            products = _shrunk(sums, _PRODUCT_ROWS, lookalikes[1])
            if number < _ROUNDS:
                sums = Adder.by_store(panel).total(totals, partial(_by_store, products), 2)
                stores = _shrunk(sums, _STORE_ROWS, lookalikes[0])
    finally:
        totals.release()
    return Sizes(stores, products)


def _shrunk(sums: FloatArray, rows: float, lookalikes: Lookalikes) -> FloatArray:
    sales, exposures = sums.T
    sizes, known = ratio(sales, exposures), exposures > 1e-6
    floor = 0.01 * ratio(sales.sum(), exposures.sum()) + 1e-9
    guess = np.exp(lookalikes.predict(np.log(sizes + floor)[:, None], known)[:, 0])
    guess *= ratio(sizes[known].sum(), guess[known].sum())  # from a median to a mean
    prior = rows * (sales > 0)  # a member with nothing but zeros is believed
    return np.where(known, ratio(sales + prior * guess, exposures + prior), guess).astype(np.float32)


def _totals(recency: FloatArray, block: Block) -> list[_Totals]:
    return [_Totals(tile.stores, tile.products, tile.sales @ recency, exposure(tile) @ recency) for tile in block]


def _by_product(store_sizes: FloatArray, tiles: list[_Totals]) -> Iterator[Keyed]:
    for tile in tiles:
        yield tile.products, np.column_stack([tile.sales, tile.exposure * store_sizes[tile.stores]])


def _by_store(product_sizes: FloatArray, tiles: list[_Totals]) -> Iterator[Keyed]:
    for tile in tiles:
        yield tile.stores, np.column_stack([tile.sales, tile.exposure * product_sizes[tile.products]])
