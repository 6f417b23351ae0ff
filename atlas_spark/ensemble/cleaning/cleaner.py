"""Apply the detectors in order, in three steps.

1. Within each block: outages, and the outliers and ramp-ups of single series.
2. On the driver, from the products' pools: the one-offs and level shifts of the chain and of whole products.
3. Within each block: those of each store and the shifts of each series, against the same products in other stores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.ndimage import uniform_filter1d

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, ratio
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.cleaning.cleaned import Cleaned
from atlas_spark.ensemble.cleaning.corrections import Corrections
from atlas_spark.ensemble.cleaning.launches import ramp_ups
from atlas_spark.ensemble.cleaning.level_shifts import shift_factors
from atlas_spark.ensemble.cleaning.outages import Activity, OutageFinder
from atlas_spark.ensemble.cleaning.peaks import deviations, log_rates, one_offs, series_outliers
from atlas_spark.ensemble.cleaning.pools import Pool, SaleSizes, pool_rows
from atlas_spark.ensemble.cleaning.returns import fit_hazards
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

    def __call__(self, tiles: Sequence[Series]) -> Corrections:
        if not tiles:
            return Corrections.of((), (), self.outages.grid)
        grid, (places, stores) = self.outages.grid, _store_places(tiles)
        outages = list(self.outages.of_block([_activity(tile, grid) for tile in tiles]))
        series = [Cleaned.of(tile, found.kinds).series for tile, found in zip(tiles, outages, strict=True)]
        own_rows = [pool_rows(each) for each in series]
        pool = Pool.of(zip(places, own_rows, strict=True), stores, grid)
        too_large, cleaned = self.sizes.outliers(series, places, stores), []
        for tile, found, each, place, rows, cells in zip(
            tiles, outages, series, places, own_rows, too_large, strict=True
        ):
            exposure = lift_exposure(each)
            peers = self.products.others_deviate(each.products, rows), pool.others_deviate(place, rows)
            own = deviations(log_rates(each.sales, exposure), grid)
            own[np.count_nonzero(each.sales, axis=1) < tuning.FEWEST_SALES_TO_JUDGE] = np.nan
            cells = cells | series_outliers(own, exposure, peers, self.sizes.largest_lumps(each), grid)
            marked = Cleaned.of(tile, found.kinds).setting_aside(cells, CellKind.OUTLIER)
            ramping = ramp_ups(each.sales * ~cells, exposure * ~cells, grid)
            cleaned.append(marked.setting_aside(ramping, CellKind.RAMP_UP))
        return Corrections.of(cleaned, outages, grid)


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

    def __call__(self, lifted: Sequence[Series], screened: Corrections) -> Corrections:
        if not lifted:
            return screened
        grid, (places, stores), adjusted = self.products.grid, _store_places(lifted), []
        tiles = [
            screened.applied(tile).setting_aside(
                self.one_offs[tile.products], CellKind.ONE_OFF, self.factors[tile.products]
            )
            for tile in lifted
        ]
        exposures = [self._exposure(tile.series) for tile in tiles]
        rows = (pool_rows(tile.series, exposure) for tile, exposure in zip(tiles, exposures, strict=True))
        pool = Pool.of(zip(places, rows, strict=True), stores, grid)
        rare, factors = _pooled(pool, "store")
        for tile, place, exposure in zip(tiles, places, exposures, strict=True):
            series = (tile := tile.setting_aside(rare[place], CellKind.ONE_OFF, factors[place])).series
            own = shift_factors(series.sales, exposure * series.seen, grid, "series")
            adjusted.append(replace(tile, factors=tile.factors * own))
        return Corrections.of(adjusted, screened.outages, grid)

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

    def __call__(self, tiles: Sequence[Series]) -> Corrections:
        """Clean the lifted tiles of a block that it was not fitted to, such as the driver's sample."""
        return self.adjustment(tiles, self.screen(tiles))

    def products_on_sale(self, products: IntArray) -> FloatArray:
        return self.screen.outages.of_products(products).on_sale(self.hazards)


@dataclass(frozen=True)
class CleanPanel:
    """The cleaning, and what it made of each block."""

    cleaner: Cleaner
    both: Blocks[tuple[Block, Corrections]]  # cached
    findings: Blocks[tuple[int, Corrections]]  # by the block's number; cached apart, since they are needed for longer

    @property
    def blocks(self) -> Blocks[Block]:
        return self.both.map(itemgetter(0))


def clean(panel: Panel, lifted: Blocks[Block], grid: TimeGrid) -> CleanPanel:
    """Fit the cleaning to the lifted blocks, in one pass for each step and one for the pools that the first needs."""
    ends = np.cumsum([3 * grid.periods, Pool.width(grid), SaleSizes.WIDTH])
    evidence, rows, sizes = np.split(sum_by_product(panel, lifted, partial(_sums, grid), ends[-1]), ends[:-1], axis=1)
    screen = _Screen(OutageFinder.of(grid, evidence), Pool.of_sums(rows, grid), SaleSizes(sizes))
    screened = lifted.map(lambda block: (block, screen(list(block)))).cache()
    try:
        adjustment = _Adjustment.of(Pool.of_sums(sum_by_product(panel, screened, _pool_sums, Pool.width(grid)), grid))
        both = screened.map(partial(_adjusted, adjustment)).cache()
        findings = both.map(lambda each: (each[0].number, each[1])).cache()
        counts = findings.total(lambda each: each[1].return_counts())  # it fills both caches before `screened` is freed
    finally:
        screened.release()
    return CleanPanel(Cleaner(screen, adjustment, fit_hazards(counts, grid, panel.stats)), both, findings)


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


def _pool_sums(screened: tuple[Block, Corrections]) -> Iterator[Keyed]:
    block, findings = screened
    return ((series.products, pool_rows(findings.applied(series).series)) for series in block)


def _adjusted(adjustment: _Adjustment, screened: tuple[Block, Corrections]) -> tuple[Block, Corrections]:
    block, earlier = screened
    findings = adjustment(tiles := list(block), earlier)
    return Block.pack(block.number, (findings.applied(tile).series for tile in tiles)), findings
