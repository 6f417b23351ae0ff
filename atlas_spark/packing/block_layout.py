"""Assigns series to blocks, keeping regions together and balancing the blocks by size."""

import heapq

import numpy as np

from atlas_spark import limits
from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.panel import split_keys
from atlas_spark.settings.declaration import Settings
from atlas_spark.tags import stored

BLOCK_VALUES = 14_000_000  # sales and covariates; packing such a block, or a sweep of it, stays under 1 GB
# A task should stay under 800 MB. docs/speed.md has the measured peaks under these bytes.
_TASK_BYTES = 410e6  # that are left beside Python, its libraries and the work on one tile
_UNCACHED_BYTES = 60e6  # of those, for the other blocks that a read from a scratch table brings
_MODEL_BYTES, _MOST_MODEL_BYTES = 400, 200e6  # for each product of the model that every task has, and in all
_SERIES_BYTES, _TERM_BYTES = 1000, 1000  # for a series, and more for each covariate
_CELL_BYTES, _ROW_BYTES = 6, 12  # for each period of a series and for each row, and 4 more of each for a covariate
_PRODUCT_BYTES = 14  # for each period of a block's product
_FORECAST_BYTES, _SPREAD_BYTES = 200, 10  # for a forecast cell, and more for each quantile and each end of an interval
_EXPLAINED_BYTES = 40  # and more for its parts
_SMALL_BLOCK = 1_000_000  # a region is not cut to make blocks smaller than this, unless their count is set


@stored("splits")
class Splits:
    """The division of a run into independent models, either by store or by product.

    When the stores are divided, every split has all the products, and the other way round.
    """

    names: tuple[str | None, ...]  # (None,) without --split-col
    of_stores: IntArray | None = None  # (stores,) a position in `names`
    of_products: IntArray | None = None

    def of(self, stores: IntArray, products: IntArray) -> IntArray:
        """Return the split of each store-product pair."""
        if self.of_stores is not None:
            return self.of_stores[stores]
        return np.zeros(len(products), np.int8) if self.of_products is None else self.of_products[products]

    def stores_in(self, split: int, count: int) -> BoolArray:
        return np.ones(count, bool) if self.of_stores is None else self.of_stores == split

    def products_in(self, split: int, count: int) -> BoolArray:
        return np.ones(count, bool) if self.of_products is None else self.of_products == split


@stored("block_layout")
class BlockLayout:
    """The assignment of each store's series to a block, for each split."""

    splits: Splits
    blocks: IntArray  # (splits, stores) the block of a store's series; -1 for a store outside the split

    @property
    def count(self) -> int:
        return int(self.blocks.max()) + 1

    def numbers(self, split: int) -> list[int]:
        """Return the numbers of the blocks that belong to a split."""
        return [number for number in np.unique(self.blocks[split]).tolist() if number >= 0]

    def beside(self, likes: IntArray) -> "BlockLayout":
        """Move each store into the block of the one that it is like, whose history it reads. -1 is no like."""
        blocks = self.blocks
        while np.any(
            blocks
            != (moved := np.where((likes >= 0) & (blocks >= 0) & (blocks[:, likes] >= 0), blocks[:, likes], blocks))
        ):
            blocks = moved
        numbers = np.unique(blocks[blocks >= 0])  # a block may be left empty
        return BlockLayout(self.splits, np.where(blocks >= 0, np.searchsorted(numbers, blocks), -1).astype(np.int16))

    def block_of(self, stores: IntArray, products: IntArray) -> IntArray:
        if len(self.blocks) == 1:
            return self.blocks[0, :].take(stores)
        return self.blocks[self.splits.of(stores, products), stores]

    def rows_by_block(self, keys: IntArray) -> list[IntArray]:
        """For each block, the positions of its pairs among these `pair_keys`. A pair without one goes to the first."""
        pairs = split_keys(keys)
        numbers = np.where(self.splits.of(*pairs) >= 0, np.maximum(self.block_of(*pairs), 0), 0)
        ends = np.cumsum(np.bincount(numbers, minlength=self.count))
        return np.split(np.argsort(numbers, kind="stable"), ends[:-1])


def ensemble_load(
    store_series: FloatArray, store_rows: IntArray, products: int, periods: int, columns: int, is_cached: bool
) -> FloatArray:
    """What each store asks of a task of the default model, in units of which a block may hold BLOCK_VALUES.

    That model unpacks every period of a series, with or without a row, and has rows of periods for each product of a
    block. `columns` counts the values that a row has beside its sales.
    """
    sizes = store_series * (_SERIES_BYTES + _TERM_BYTES * columns + periods * (_CELL_BYTES + 4 * columns))
    sizes = sizes + store_rows * (_ROW_BYTES + 4.0 * columns)
    # A block has at most a product for each series, and at most all products. The lesser bound holds.
    room = _room(products, is_cached)
    of_each, beside_all = periods * _PRODUCT_BYTES, room - products * periods * _PRODUCT_BYTES
    shares = [(sizes + store_series * of_each) / room, *([sizes / beside_all] if beside_all > 0 else [])]
    load: FloatArray = min(shares, key=np.sum) * BLOCK_VALUES
    return load


def forecast_load(store_pairs: FloatArray, products: int, settings: Settings, is_cached: bool) -> FloatArray:
    """What each store asks of a task that forecasts it under either model, in the units of `ensemble_load`."""
    pairs = np.full(len(store_pairs), float(products)) if settings.pairs == "all" else store_pairs
    spread = (2 * len(settings.levels) + len(settings.quantiles)) * (1 + settings.cumulative)
    sizes = pairs * settings.horizon * (_FORECAST_BYTES + _SPREAD_BYTES * spread + _EXPLAINED_BYTES * settings.explain)
    return sizes / _room(products, is_cached) * BLOCK_VALUES


def _room(products: int, is_cached: bool) -> float:
    return _TASK_BYTES - min(products * _MODEL_BYTES, _MOST_MODEL_BYTES) - (0 if is_cached else _UNCACHED_BYTES)


def lay_out(
    splits: Splits, regions: IntArray, store_values: FloatArray, product_rows: IntArray, cores: int, count: int | None
) -> BlockLayout:
    """Choose the number of blocks of each split, and assign the stores to them.

    `store_values` is the number of sales and covariate values that each store will hold. `count`, if set, is the number
    of blocks of each split.
    """
    blocks, first = np.full((len(splits.names), len(regions)), -1, np.int16), 0
    for split in range(len(blocks)):
        inside = splits.stores_in(split, len(regions))
        share = product_rows[splits.products_in(split, len(product_rows))].sum() / product_rows.sum()
        sizes = store_values[inside] * share
        rounds = cores if len(blocks) == 1 else 1  # splits run side by side, and fill the cores together
        wanted = count or rounds * int(np.ceil(max(sizes.sum(), 1) / BLOCK_VALUES / rounds))
        wanted = min(wanted, limits.BLOCKS // len(blocks))
        capacity = max(1.2 * sizes.sum() / wanted, 1 if count else _SMALL_BLOCK)
        blocks[split, inside] = first + _balanced(_units(regions[inside], sizes, capacity), sizes, wanted)
        first = int(blocks.max()) + 1
    return BlockLayout(splits, blocks)


def _units(regions: IntArray, sizes: FloatArray, capacity: float) -> IntArray:
    """Return each store's unit, a set of stores that must share a block.

    A unit is a region, a part of a region that is too large, or a store without a region.
    """
    units = np.where(regions >= 0, regions, regions.max() + 1 + np.arange(len(regions)))
    parts = np.zeros(len(units), np.int64)
    for unit in np.flatnonzero(np.bincount(units, sizes) > capacity):
        members = units == unit
        parts[members] = (np.cumsum(sizes[members]) - sizes[members]) // (capacity / 4)
    return np.asarray(np.unique(units.astype(np.int64) << 32 | parts, return_inverse=True)[1])


def _balanced(units: IntArray, sizes: FloatArray, count: int) -> IntArray:
    """Return each store's block, assigning the largest unit first and each to the lightest block."""
    totals = np.bincount(units, sizes + 1e-9)
    loads = [(0.0, number) for number in range(count)]
    chosen = np.empty(len(totals), np.int64)
    for unit in np.argsort(-totals, kind="stable"):
        load, chosen[unit] = heapq.heappop(loads)
        heapq.heappush(loads, (load + totals[unit], int(chosen[unit])))
    return chosen[units]
