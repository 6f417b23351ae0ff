"""Apply the detectors in order, in three steps.

1. Within each block: outages, and the outliers and ramp-ups of single series.
2. On the driver, from the products' pools: the one-offs and level shifts of the chain and of whole products.
3. Within each block: those of each store and the shifts of each series, against the same products in other stores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, ratio
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.cleaning.cleaned import Cleaned
from atlas_spark.ensemble.cleaning.launches import ramp_ups
from atlas_spark.ensemble.cleaning.level_shifts import shift_factors
from atlas_spark.ensemble.cleaning.outages import Activity, OutageFinder, Outages
from atlas_spark.ensemble.cleaning.peaks import deviations, log_rates, one_offs, series_outliers
from atlas_spark.ensemble.cleaning.pools import Pool, SaleSizes, pool_rows
from atlas_spark.ensemble.cleaning.returns import fit_hazards, no_returns
from atlas_spark.ensemble.cleaning.windows import row_quantiles
from atlas_spark.ensemble.components.lifts import lift_exposure
from atlas_spark.ensemble.sums import Keyed, sum_by_product
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Block, CellKind, Panel, Series


@dataclass(frozen=True)
class _Screen:
    """The first step."""

    outages: OutageFinder
    products: Pool
    sizes: SaleSizes

    def __call__(self, tiles: Sequence[Series]) -> list[tuple[Cleaned, Outages]]:
        grid, (places, stores) = self.outages.grid, _store_places(tiles)
        outages = list(self.outages.of_block([_activity(tile, grid) for tile in tiles]))
        series = [Cleaned.of(tile, found.kinds).series for tile, found in zip(tiles, outages, strict=True)]
        pool = Pool.of(zip(places, (pool_rows(each) for each in series), strict=True), stores, grid)
        too_large, cleaned = self.sizes.outliers(series, places, stores), []
        for tile, found, each, place, cells in zip(tiles, outages, series, places, too_large, strict=True):
            rows = pool_rows(each)
            peers = self.products.others_deviate(each.products, rows), pool.others_deviate(place, rows)
            own = deviations(log_rates(each.sales, lift_exposure(each)), grid)
            own[np.count_nonzero(each.sales, axis=1) < tuning.FEWEST_SALES_TO_JUDGE] = np.nan
            cells = cells | series_outliers(own, lift_exposure(each), peers, self.sizes.largest_lumps(each), grid)
            marked = Cleaned.of(tile, found.kinds).setting_aside(cells, CellKind.OUTLIER)
            ramping = ramp_ups(each.sales * ~cells, lift_exposure(each) * ~cells, grid)
            cleaned.append((marked.setting_aside(ramping, CellKind.RAMP_UP), found))
        return cleaned


@dataclass(frozen=True)
class _Adjustment:
    """What the second step found, and the third step."""

    one_offs: BoolArray  # (products, periods)
    factors: FloatArray  # (products, periods)
    products: Pool  # with both applied

    @classmethod
    def of(cls, products: Pool) -> "_Adjustment":
        rare, factors = _pooled(products.chain(), "chain")
        own_rare, own_factors = _pooled(products.without(rare, factors), "product")
        rare, factors = rare | own_rare, factors * own_factors
        return cls(rare, factors, products.without(rare, factors))

    def __call__(self, tiles: Sequence[Cleaned]) -> Iterator[Cleaned]:
        grid, (places, stores) = self.products.grid, _store_places([tile.raw for tile in tiles])
        tiles = [
            tile.setting_aside(self.one_offs[tile.raw.products], CellKind.ONE_OFF, self.factors[tile.raw.products])
            for tile in tiles
        ]
        exposures = [self._exposure(tile.series) for tile in tiles]
        rows = (pool_rows(tile.series, exposure) for tile, exposure in zip(tiles, exposures, strict=True))
        pool = Pool.of(zip(places, rows, strict=True), stores, grid)
        rare, factors = _pooled(pool, "store")
        for tile, place, exposure in zip(tiles, places, exposures, strict=True):
            series = (tile := tile.setting_aside(rare[place], CellKind.ONE_OFF, factors[place])).series
            own = shift_factors(series.sales, exposure * series.seen, grid, "series")
            yield replace(tile, factors=tile.factors * own)

    def _exposure(self, series: Series) -> FloatArray:
        """The lifts, times how the product sold in the other stores if there are enough of those."""
        has_peers = self.products.members[series.products, None] >= tuning.FEWEST_PEERS
        index = self.products.others_index(series.products, pool_rows(series))
        return lift_exposure(series) * np.where(has_peers, index, 1)


@dataclass(frozen=True)
class Cleaner:
    """All of the cleaning, as fitted at one origin."""

    screen: _Screen
    adjustment: _Adjustment
    hazards: FloatArray  # see `fit_hazards`

    def __call__(self, tiles: Sequence[Series]) -> Iterator[tuple[Cleaned, FloatArray]]:
        """Clean the lifted tiles of one block. Each comes with its (series, horizon) chances of being on sale."""
        if tiles:
            cleaned, outages = zip(*self.screen(tiles), strict=True)
            yield from zip(self.adjustment(cleaned), (each.on_sale(self.hazards) for each in outages), strict=True)

    def products_on_sale(self, products: IntArray) -> FloatArray:
        return self.screen.outages.of_products(products).on_sale(self.hazards)


def clean(panel: Panel, lifted: Blocks[Block], grid: TimeGrid) -> tuple[Cleaner, Blocks[Block]]:
    """Fit the cleaning to the lifted blocks, and return it with the clean blocks, which are cached."""
    ends = np.cumsum([3 * grid.periods, Pool.width(grid), SaleSizes.WIDTH])
    evidence, rows, sizes = np.split(sum_by_product(panel, lifted, partial(_sums, grid), ends[-1]), ends[:-1], axis=1)
    screen = _Screen(OutageFinder.of(grid, evidence), Pool.of_sums(rows, grid), SaleSizes(sizes))
    screened = lifted.map(partial(_screened, screen)).cache()
    try:
        hazards = fit_hazards(screened.total(lambda both: both[1]), grid, panel.stats)
        blocks = screened.map(lambda both: both[0])
        adjustment = _Adjustment.of(Pool.of_sums(sum_by_product(panel, blocks, _pool_sums, Pool.width(grid)), grid))
        cleaned = blocks.map(partial(_adjusted, adjustment)).cache()
        cleaned.total(lambda _: 0)  # fills the cache before the one that it is made from is freed
    finally:
        screened.release()
    return Cleaner(screen, adjustment, hazards), cleaned


def _pooled(pool: Pool, level: str) -> tuple[BoolArray, FloatArray]:
    """The one-offs and the shift factors of each row of a pool that has enough members."""
    rare, factors = np.zeros(pool.sales.shape, bool), np.ones(pool.sales.shape, np.float32)
    for_one_offs, for_shifts = (np.flatnonzero(pool.members >= fewest) for fewest in tuning.FEWEST_IN_POOL[level])
    some = pool.take(for_one_offs)
    rare[for_one_offs] = one_offs(some.deviations, some.expected, pool.grid)
    rest = pool.take(for_shifts).without(rare[for_shifts], 1.0)
    factors[for_shifts] = shift_factors(rest.sales, rest.expected, pool.grid, level)
    return rare, factors


def _store_places(tiles: Sequence[Series]) -> tuple[list[IntArray], int]:
    """For each tile, its series' places among the stores of all the tiles; and the number of those stores."""
    stores = np.unique(np.concatenate([tile.stores for tile in tiles]))
    return [np.searchsorted(stores, tile.stores) for tile in tiles], len(stores)


def _activity(series: Series, grid: TimeGrid) -> Activity:
    """A trickle of sales does not end an outage, unless the series often sells little, or did in other years."""
    sales, seen, alignment = series.sales, series.seen.astype(np.float32), grid.alignment[:, : grid.periods]
    is_lean = np.zeros_like(series.seen)
    small = tuning.TRICKLE * np.nan_to_num(row_quantiles(np.where(sales > 0, sales, np.nan), 0.25))
    rows = np.flatnonzero((series.seen & (sales <= small)).any(axis=1) & grid.is_matched.any())
    nearby = uniform_filter1d(np.stack([sales[rows], seen[rows]]), 2 * grid.span(1) + 1, axis=2) @ alignment
    mean, enough = (
        ratio(sales[rows].sum(axis=1), seen[rows].sum(axis=1))[:, None],
        nearby[1] > tuning.LEAST_ALIGNED_WEIGHT,
    )
    is_steady = np.count_nonzero(sales[rows], axis=1, keepdims=True) > seen[rows].sum(axis=1, keepdims=True) / 2
    is_lean[rows] = enough & is_steady & (nearby[0] < tuning.LEAN_SEASON * mean * nearby[1])
    return Activity.of(series.stores, series.products, sales > small * ~is_lean, series.seen, grid, is_lean)


def _sums(grid: TimeGrid, block: Block) -> Iterator[Keyed]:
    for series in block:
        activity = _activity(series, grid)
        selling = replace(series, sales=series.sales * ~activity.dark, seen=series.seen & ~activity.dark)
        yield series.products, np.hstack([activity.evidence(), pool_rows(selling), SaleSizes.moments(series)])


def _pool_sums(block: Block) -> Iterator[Keyed]:
    return ((series.products, pool_rows(series)) for series in block)


def _screened(screen: _Screen, block: Block) -> tuple[Block, FloatArray]:
    tiles = screen(list(block)) if block.tiles else []
    counts = sum((outages.return_counts for _, outages in tiles), no_returns(screen.outages.grid.periods))
    return Block.pack(block.number, (tile.series for tile, _ in tiles)), counts


def _adjusted(adjustment: _Adjustment, block: Block) -> Block:
    tiles = [Cleaned.of(series, np.zeros(series.sales.shape, np.int8)) for series in block]
    return Block.pack(block.number, (tile.series for tile in adjustment(tiles))) if tiles else block
