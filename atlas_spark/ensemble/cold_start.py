"""Cold start: forecasts for pairs without a row, in stores and of products that may have none either.

A new pair's level is store size x product size x the store's affinity for the product x how the product has sold of
late, and in part the residual factorization's fit. It takes its product's season and response to promotions. For a new
store or product, `components/attribute_regression.py` has already predicted the size and the factors.

The affinities are a factorization of the known pairs' log levels, relative to their sizes. It is fitted by variational
Bayes, which sets its own shrinkage: where stores differ in nothing but size, the factors die away. The residual
factorization alone is erratic at this, because it spends its rank on the largest products' movements.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, ratio, take_rows
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import Components, EnsembleConfig, LiftedPanel
from atlas_spark.ensemble.components.lifts import LiftParameters, lift_exposure
from atlas_spark.ensemble.components.residual_factorization import ResidualFactorization
from atlas_spark.ensemble.components.sizes import Sizes
from atlas_spark.ensemble.series_state import CovariateOutlook, PairProfile
from atlas_spark.ensemble.shrinkage import NormalEquations
from atlas_spark.ensemble.sums import Keyed, sum_by_product, sum_by_store
from atlas_spark.linear import apply
from atlas_spark.panel import TILE_SERIES, Block, Panel
from atlas_spark.tags import stored


@stored("affinities")
class Affinities:
    stores: FloatArray  # (stores, rank)
    products: FloatArray  # (products, rank)
    means: FloatArray  # (products,)
    offset: float = tuning.AFFINITY_OFFSET
    bounds: tuple[float, float] = tuning.AFFINITY_BOUNDS

    def of(self, stores: IntArray, products: IntArray) -> FloatArray:
        """Each pair's level over store size times product size, which is about one."""
        logs = self.means[products] + np.sum(self.stores[stores] * self.products[products], axis=1)
        affinities: FloatArray = np.clip(np.exp(logs) - self.offset, *self.bounds).astype(np.float32)
        return affinities


@dataclass(frozen=True)
class _Pairs:
    """The observations: a tile's pairs with their log relative levels."""

    stores: IntArray
    products: IntArray
    logs: FloatArray
    weights: FloatArray
    recent_sales: FloatArray
    recent_by_size: FloatArray  # the recent sales that its size alone would give


@dataclass(frozen=True)
class _Posterior:
    """The approximate posterior of the stores' factors, or of the products'."""

    means: FloatArray  # (ids, rank)
    squares: FloatArray  # (ids, rank, rank) expected outer products

    @classmethod
    def given(cls, equations: NormalEquations, noise: float, prior_variance: float) -> "_Posterior":
        covariances = np.linalg.inv(equations.grams / noise + np.eye(tuning.AFFINITY_RANK) / prior_variance)
        means = apply(covariances, equations.moments / noise)
        return cls(means, covariances + means[:, :, None] * means[:, None, :])


def _affinities(panel: Panel, pairs: Blocks[list[_Pairs]], config: EnsembleConfig) -> Affinities:
    """Factorize the pairs' levels. Stores and products without sales get factors from their attributes."""
    found, stats = _factorize(panel, pairs, config.settings.seed), panel.stats
    stores = config.attributes["stores"].impute(found.stores, stats.store_rows > 0)
    products = config.attributes["products"].impute(found.products, stats.product_rows > 0)
    return replace(found, stores=stores, products=products)


def _factorize(panel: Panel, pairs: Blocks[list[_Pairs]], seed: int) -> Affinities:
    rank, count, width = tuning.AFFINITY_RANK, panel.stats.series, NormalEquations.width(tuning.AFFINITY_RANK)
    weights, sums, squares = sum_by_product(panel, pairs, _moments, 3).T
    means = ratio(sums, weights, np.log1p(tuning.AFFINITY_OFFSET))
    scatter = max(float(np.sum(squares - 2 * means * sums + means**2 * weights)), 1e-9)
    noise, spread = scatter / count / 2, scatter / max(weights.sum(), 1e-9) / rank
    start = np.sqrt(12 * spread) * (panel.axes.stores.noise(rank, seed) - 0.5)
    stores = products = _Posterior(start, start[:, :, None] * start[:, None, :])
    for _ in range(tuning.AFFINITY_ROUNDS):
        sums = sum_by_product(panel, pairs, partial(_equations, means, stores, False), width)
        products = _Posterior.given(NormalEquations.unpacked(sums, rank), noise, 1.0)
        sums = sum_by_store(panel, pairs, partial(_equations, means, products, True), width)
        equations = NormalEquations.unpacked(sums, rank)
        stores = _Posterior.given(equations, noise, spread)
        spread = float(np.einsum("mkk->mk", stores.squares[panel.stats.store_rows > 0]).mean())
        left = scatter - 2 * np.sum(stores.means * equations.moments) + np.sum(stores.squares * equations.grams)
        noise = max(float(left), 1e-3 * scatter) / count
    return Affinities(stores.means, products.means, means)


def _pairs(components: Components, block: Block) -> list[_Pairs]:
    found, long_run = [], components.grid.recency["long_run"]
    decays = (components.grid.recency[name] for name in ("quick", "medium", "slow"))
    recent = np.sum([decay / decay.sum() for decay in decays], axis=0)
    for series in block:
        pairs, exposure, rows = (series.stores, series.products), lift_exposure(series), series.seen.sum(axis=1)
        size, season = components.factorization.sizes.of(*pairs), components.product_seasons(series.products)
        relative = ratio(series.sales @ long_run, exposure @ long_run * size, 1).astype(np.float64)
        weights = size**tuning.AFFINITY_SIZE_POWER * rows / (rows + tuning.AFFINITY_HALF_ROWS)
        of_late = series.sales @ recent, (exposure * season[:, : series.periods]) @ recent * size
        found.append(_Pairs(*pairs, np.log(relative + tuning.AFFINITY_OFFSET), weights, *of_late))
    return found


def _moments(tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        yield pairs.products, pairs.weights[:, None] * pairs.logs[:, None] ** np.arange(3)


def _equations(means: FloatArray, other: _Posterior, of_stores: bool, tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        own, others = (pairs.stores, pairs.products) if of_stores else (pairs.products, pairs.stores)
        moments = other.means[others] * (pairs.logs - means[pairs.products])[:, None]
        yield own, NormalEquations(other.squares[others], moments, np.ones(len(own))).packed() * pairs.weights[:, None]


@stored("cold_start")
class ColdStart:
    factorization: ResidualFactorization
    affinities: Affinities
    lifts: LiftParameters  # of the products
    recent_index: FloatArray  # (products,) recent sales, over those that sizes and affinities would give
    season: FloatArray  # (products, horizon) the seasonal index of the periods ahead
    on_sale: FloatArray  # (products, horizon) as in `PairProfile`
    smoother: FloatArray  # (products, periods) the weights that turn the factorization's fit into a level
    factor_share: float = tuning.FACTOR_SHARE
    factor_cap: float = tuning.FACTOR_CAP
    new_stores: BoolArray | None = None  # (stores,) those without rows
    new_store_index: FloatArray | None = None  # (products,) as `recent_index`, for affinities that attributes give

    @classmethod
    def of_sizes(cls, components: Components, sizes: Sizes) -> "ColdStart":
        """The cold start whose levels are store size times product size, and whose products are always on sale."""
        (stores, products), season = map(len, (sizes.stores, sizes.products)), _seasons_and_smoothers(components)[0]
        ones, nothing = np.ones(products, np.float32), np.zeros((products, 0), np.float32)
        alike = Affinities(np.zeros((stores, 0)), nothing, ones * np.log1p(tuning.AFFINITY_OFFSET))
        levels = ResidualFactorization(sizes, ones, ones)
        return cls(levels, alike, components.lifts.products, ones, season, np.ones_like(season), nothing)

    def profile(self, stores: IntArray, products: IntArray, plan: FloatArray) -> PairProfile:
        """Stand in for the history of some new pairs.

        `plan` holds the standardised (covariates, pairs, horizon). Where a product never had a value, such as a
        price, the plan's mean is taken as the usual one.
        """
        level = self.factorization.sizes.of(stores, products) * self.affinities.of(stores, products)
        if self.new_stores is None or self.new_store_index is None:
            level *= self.recent_index[products]
        else:
            level *= np.where(self.new_stores[stores], self.new_store_index[products], self.recent_index[products])
        if self.factorization.factors:
            of_factors = np.sum(self.factorization.fitted(stores, products) * self.smoother[products], axis=1)
            level += self.factor_share * (np.minimum(of_factors, self.factor_cap * level) - level)
        lifts, zeros = take_rows(self.lifts, products), np.zeros(len(stores), np.float32)
        planned = ratio(np.nansum(plan, axis=2), np.sum(~np.isnan(plan), axis=2), np.nan)
        np.copyto(lifts.usual, planned.T, where=np.isnan(lifts.usual))
        outlook = CovariateOutlook.usual(len(stores), len(plan), self.season.shape[1])
        return PairProfile(level, self.season[products], lifts, zeros, zeros, self.on_sale[products], outlook)


def fit_cold_start(lifted: LiftedPanel, components: Components, config: EnsembleConfig) -> ColdStart:
    pairs = lifted.blocks.map(partial(_pairs, components)).cache()
    try:
        affinities = _affinities(lifted.panel, pairs, config)
        has_rows = lifted.panel.stats.store_rows > 0
        # Guessed factors vary less than real ones, and so their exponentials add up to less.
        as_if_new = replace(affinities, stores=config.attributes["stores"].predict(affinities.stores, has_rows))
        sales, *expected = sum_by_product(lifted.panel, pairs, partial(_recent_sums, (affinities, as_if_new)), 3).T
    finally:
        pairs.release()
    recent_index, if_new = ratio(sales + tuning.RECENT_PRIOR_SALES, np.array(expected) + tuning.RECENT_PRIOR_SALES)
    season, smoother = _seasons_and_smoothers(components)
    on_sale = np.concatenate([components.cleaner.products_on_sale(chunk) for chunk in _product_chunks(components)])
    lifts = components.lifts.products
    cold_start = ColdStart(components.factorization, affinities, lifts, recent_index, season, on_sale, smoother)
    return replace(cold_start, new_stores=~has_rows, new_store_index=if_new)


def _product_chunks(components: Components) -> list[IntArray]:
    count = len(components.factorization.mean_roots)
    return np.array_split(np.arange(count), count // TILE_SERIES + 1)


def _seasons_and_smoothers(components: Components) -> tuple[FloatArray, FloatArray]:
    seasons, smoothers = zip(*(_season_and_smoother(components, c) for c in _product_chunks(components)), strict=True)
    return np.concatenate(seasons), np.concatenate(smoothers)


def _season_and_smoother(components: Components, products: IntArray) -> tuple[FloatArray, FloatArray]:
    """The smoother gives the mean of a quick and a slow level, over the periods on sale and without their season."""
    past, ahead = np.split(components.product_seasons(products), [components.grid.periods], axis=1)
    weights = [components.on_sale(products) * components.grid.recency[name] for name in ("quick", "slow")]
    return ahead.copy(), np.mean([each / np.sum(each * past, axis=1, keepdims=True) for each in weights], axis=0)


def _recent_sums(affinities: tuple[Affinities, ...], tiles: list[_Pairs]) -> Iterator[Keyed]:
    """For each series, its recent sales, and those that its size and each of these affinities would give."""
    for pairs in tiles:
        expected = (pairs.recent_by_size * each.of(pairs.stores, pairs.products) for each in affinities)
        yield pairs.products, np.column_stack([pairs.recent_sales, *expected])
