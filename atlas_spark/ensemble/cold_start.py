"""Cold start: forecasts for pairs without a row, in stores and of products that may have none either.

A new pair's level is store size x product size x the store's affinity for the product x how the product has sold of
late, and in part the residual factorization's fit. It takes its product's season and response to promotions. For a new
store or product, `components/attribute_regression.py` has already predicted the size and the factors.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, ratio, take_rows
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.affinities import Affinities, fit_affinities
from atlas_spark.ensemble.components.decomposition import Components, EnsembleConfig, LiftedPanel
from atlas_spark.ensemble.components.lifts import LiftParameters, exposure
from atlas_spark.ensemble.components.residual_factorization import ResidualFactorization
from atlas_spark.ensemble.series_state import PairProfile
from atlas_spark.ensemble.sums import Keyed, sum_by_product
from atlas_spark.panel.block import TILE_SERIES, Block
from atlas_spark.tags import stored


@stored("cold_start")
class ColdStart:
    factorization: ResidualFactorization
    affinities: Affinities
    lifts: LiftParameters  # of the products
    recent_index: FloatArray  # (products,) recent sales, over those that sizes and affinities would give
    season: FloatArray  # (products, horizon) the seasonal index of the periods ahead
    smoother: FloatArray  # (products, periods) the weights that turn the factorization's fit into a level
    factor_share: float = tuning.FACTOR_SHARE
    factor_cap: float = tuning.FACTOR_CAP

    def profile(self, stores: IntArray, products: IntArray, plan: FloatArray) -> PairProfile:
        """Stand in for the history of some new pairs.

        `plan` holds the standardised (covariates, pairs, horizon). Where a product never had a value, such as a
        price, the plan's mean is taken as the usual one.
        """
        level = self.factorization.sizes.of(stores, products) * self.affinities.of(stores, products)
        level *= self.recent_index[products]
        if self.factorization.factors:
            of_factors = np.sum(self.factorization.fitted(stores, products) * self.smoother[products], axis=1)
            level += self.factor_share * (np.minimum(of_factors, self.factor_cap * level) - level)
        lifts, zeros = take_rows(self.lifts, products), np.zeros(len(stores), np.float32)
        planned = ratio(np.nansum(plan, axis=2), np.sum(~np.isnan(plan), axis=2), np.nan)
        np.copyto(lifts.usual, planned.T, where=np.isnan(lifts.usual))
        return PairProfile(level, self.season[products], lifts, shelf_weights=zeros, returns=zeros)


def fit_cold_start(lifted: LiftedPanel, components: Components, config: EnsembleConfig) -> ColdStart:
    affinities, count = fit_affinities(lifted, config), len(lifted.panel.axes.products)
    sales, expected = sum_by_product(lifted.panel, lifted.blocks, partial(_recent_sums, components, affinities), 2).T
    recent_index = ratio(sales + tuning.RECENT_PRIOR_SALES, expected + tuning.RECENT_PRIOR_SALES)
    chunks = np.array_split(np.arange(count), count // TILE_SERIES + 1)
    season, smoother = map(np.concatenate, zip(*(_season_and_smoother(components, c) for c in chunks), strict=True))
    return ColdStart(components.factorization, affinities, components.lifts.products, recent_index, season, smoother)


def _season_and_smoother(components: Components, products: IntArray) -> tuple[FloatArray, FloatArray]:
    """The smoother gives the mean of a quick and a slow level, over the periods on sale and without their season."""
    past, ahead = np.split(components.product_seasons(products), [components.grid.periods], axis=1)
    weights = [components.on_sale(products) * components.grid.recency[name] for name in ("quick", "slow")]
    return ahead.copy(), np.mean([each / np.sum(each * past, axis=1, keepdims=True) for each in weights], axis=0)


def _recent_sums(components: Components, affinities: Affinities, block: Block) -> Iterator[Keyed]:
    """For each series, its recent sales, and those that its size and its affinity would give."""
    decays = (components.grid.recency[name] for name in ("quick", "medium", "slow"))
    recency = np.sum([decay / decay.sum() for decay in decays], axis=0)
    for series in block:
        pairs = series.stores, series.products
        exposures = exposure(series) * components.product_seasons(series.products)[:, : series.periods]
        expected = exposures @ recency * components.factorization.sizes.of(*pairs) * affinities.of(*pairs)
        yield series.products, np.column_stack([series.sales @ recency, expected])
