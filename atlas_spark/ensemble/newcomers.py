"""Cold start: pairs without a row, in stores and of products that may have none either."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.ensemble.affinities import Affinities, fit_affinities
from atlas_spark.ensemble.habits import HABITS
from atlas_spark.ensemble.layers import Groundwork, Layers, Recipe
from atlas_spark.ensemble.lifts import exposure
from atlas_spark.ensemble.memory import LEVELS, Memory, factor_levels
from atlas_spark.ensemble.rows import taken
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.panel.block import Block
from atlas_spark.tags import stored

_BACKBONE_SHARE = 0.25
_PRIOR_SALES = 0.05  # in units of the mean; a product long without rows keeps its long-run size


@stored("newcomers")
class Newcomers:
    affinities: Affinities
    lately: FloatArray  # (products,) how each has sold of late, against its pairs' sizes and affinities

    def imagined(self, layers: Layers, stores: IntArray, products: IntArray, plan: FloatArray) -> Memory:
        """A memory for each pair, with its product's season and responses.

        `plan` is (covariates, pairs, horizon). For a product never priced, its mean stands for the usual price.
        """
        season, zeros = layers.product_season(products), np.zeros(len(stores), np.float32)
        level = (
            layers.backbone.sizes.of(stores, products) * self.affinities.of(stores, products) * self.lately[products]
        )
        if layers.backbone.factors:
            of_backbone = factor_levels(layers, stores, products, season).mean(axis=1)
            level += _BACKBONE_SHARE * (np.minimum(of_backbone, 2 * level) - level)
        response, measured = taken(layers.lifts.products, products), layers.lifts.scales.measured(plan)
        planned = ratio(np.nansum(measured, axis=2), np.sum(~np.isnan(measured), axis=2), np.nan)
        np.copyto(response.usual, planned.T, where=np.isnan(response.usual))
        ahead = season[:, layers.timeline.periods :]
        return Memory(
            response,
            levels=np.repeat(level[:, None], len(LEVELS), axis=1),
            growth=zeros,
            ages=np.zeros((len(stores), 2), np.float32),
            season=ahead,
            own_season=ahead,
            habits=np.zeros((len(stores), HABITS), np.float32),
            shelf_weights=zeros,
            returns=zeros,
        )


def fit_newcomers(ground: Groundwork, layers: Layers, recipe: Recipe) -> Newcomers:
    recency, seed = layers.timeline.decays[:, -1], recipe.settings.seed
    affinities = fit_affinities(ground.panel, ground.lifted, layers.backbone.sizes, recency, recipe.lookalikes, seed)
    sums = Adder.by_product(ground.panel).total(ground.lifted, partial(_recent_sums, layers, affinities), 2)
    return Newcomers(affinities, ratio(sums[:, 0] + _PRIOR_SALES, sums[:, 1] + _PRIOR_SALES))


def _recent_sums(layers: Layers, affinities: Affinities, block: Block) -> Iterator[Keyed]:
    decays = layers.timeline.decays[:, 1:4]
    recency = (decays / decays.sum(axis=0)).sum(axis=1)
    for series in block:
        pairs = series.stores, series.products
        exposures = exposure(series) * layers.product_season(series.products)[:, : series.periods]
        expected = exposures @ recency * layers.backbone.sizes.of(*pairs) * affinities.of(*pairs)
        yield series.products, np.column_stack([series.sales @ recency, expected])
