"""Fit the layers that all series share, in a few passes over the blocks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble.backbone import Backbone, fit_sums, root_sums
from atlas_spark.ensemble.lifts import Lifts, fit_lifts
from atlas_spark.ensemble.lookalikes import Lookalikes
from atlas_spark.ensemble.promotions import Scales
from atlas_spark.ensemble.seasons import VIEWS, Seasons, period_sums
from atlas_spark.ensemble.shrinkage import Evidence
from atlas_spark.ensemble.sizes import fit_sizes
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.block import Block
from atlas_spark.panel.calendar import Calendar
from atlas_spark.panel.panel import Axes, Panel
from atlas_spark.panel.series import Series
from atlas_spark.settings import ModelSettings
from atlas_spark.tags import stored

# The residuals -> their factors, and the future week factors if a model of time gives them
Factorize = Callable[[Panel], tuple[Factors, FloatArray | None]]


@dataclass(frozen=True)
class Recipe:
    """What every origin's fit has in common."""

    settings: ModelSettings
    unit: float  # the sample's mean sales
    scales: Scales
    lookalikes: tuple[Lookalikes, Lookalikes]  # of stores, and of products

    @classmethod
    def of(cls, settings: ModelSettings, axes: Axes, sample: Series) -> "Recipe":
        unit = float(np.abs(sample.sales).sum(dtype=np.float64) / sample.seen.sum()) or 1.0
        if "promotions" in settings.skip_layers:
            sample = replace(sample, covariates=sample.covariates[:0])
        return cls(settings, unit, Scales.of(sample), (Lookalikes.of(axes.stores), Lookalikes.of(axes.products)))

    def uses(self, layer: str) -> bool:
        return layer not in self.settings.skip_layers

    @property
    def extends_factors(self) -> bool:
        """Unless the paper's own model of time is asked for, the week factors are only smoothed."""
        return self.settings.temporal != "sarima" or self.settings.end_to_end

    def timeline(self, calendar: Calendar) -> Timeline:
        return Timeline(calendar, self.settings.horizon, self.settings.country, self.uses("holidays"))


@stored("layers")
class Layers:
    lifts: Lifts
    backbone: Backbone
    seasons: Seasons
    seasonal: bool  # False until history and horizon together reach a year

    @property
    def timeline(self) -> Timeline:
        return self.lifts.timeline

    def product_season(self, products: IntArray) -> FloatArray:
        """(pairs, periods + horizon) the season as the pairs' products have it."""
        if not self.seasonal:
            return np.ones((len(products), self.timeline.periods + self.timeline.horizon), np.float32)
        members, codes = np.unique(products, return_inverse=True)
        return self.seasons.pooled_index(members)[codes]


@dataclass(frozen=True)
class Groundwork:
    """A panel with its lifts and sizes fitted."""

    panel: Panel
    lifts: Lifts
    lifted: Blocks[Block]
    backbone: Backbone  # without factors

    @contextmanager
    def residuals(self) -> Iterator[Panel]:
        residuals = partial(self.backbone.residuals, self.lifts.timeline.start)
        panel = Panel.of(self.panel.axes, self.lifted.map(lambda block: block.transform(residuals)))
        try:
            yield panel
        finally:
            panel.release()


@contextmanager
def groundwork(panel: Panel, recipe: Recipe) -> Iterator[Groundwork]:
    timeline = recipe.timeline(panel.axes.calendar)
    lifts = fit_lifts(panel, timeline, recipe.unit, recipe.scales, recipe.uses("rhythms"))
    lifted = panel.blocks.map(partial(_lifted, lifts)).cache()
    try:
        sizes = fit_sizes(panel, lifted, timeline.decays[:, -1], recipe.lookalikes)
        roots, rows = Adder.by_product(panel).total(lifted, partial(root_sums, sizes), 2).T
        mean_roots = ratio(roots, rows, 1)
        yield Groundwork(panel, lifts, lifted, Backbone(sizes, mean_roots, None, None, np.ones_like(mean_roots)))
    finally:
        lifted.release()


def fit_layers(ground: Groundwork, recipe: Recipe, factorize: Factorize) -> Layers:
    panel, timeline, adder = ground.panel, ground.lifts.timeline, Adder.by_product(ground.panel)
    backbone = _factorized(ground, recipe, factorize) if recipe.uses("factorization") else ground.backbone
    sums = adder.total(ground.lifted, partial(period_sums, timeline), 2 + 2 * timeline.periods)
    seasons = Seasons.untested(timeline, sums, panel.axes.products.groups)
    seasonal = timeline.reaches_a_year and recipe.uses("seasons")
    last_sums = partial(_last_sums, backbone, seasons if seasonal else None)
    sums = adder.total(ground.lifted, last_sums, 2 + seasonal * Evidence.width(len(VIEWS)))
    if seasonal:
        seasons = seasons.tested(Evidence.unpacked(sums[:, 2:], len(VIEWS)), panel.stats.series)
    return Layers(ground.lifts, replace(backbone, to_means=ratio(sums[:, 0], sums[:, 1], 1)), seasons, seasonal)


def _factorized(ground: Groundwork, recipe: Recipe, factorize: Factorize) -> Backbone:
    with ground.residuals() as residuals:
        stats = residuals.stats
        if not stats.rows:
            return ground.backbone
        factors, future_weeks = factorize(residuals)
    factors = replace(
        factors,
        stores=recipe.lookalikes[0].completed(factors.stores, stats.store_rows > 0),
        products=recipe.lookalikes[1].completed(factors.products, stats.product_rows > 0),
        weeks=factors.weeks[ground.lifts.timeline.start :],
    )
    return replace(ground.backbone, factors=factors, future_weeks=future_weeks)


def _lifted(lifts: Lifts, block: Block) -> Block:
    return Block.pack(block.number, (tile.stored() for tile in lifts.of(block)))


def _last_sums(backbone: Backbone, yearly: Seasons | None, block: Block) -> Iterator[Keyed]:
    for series in block:
        sums = [fit_sums(backbone, series)]
        if yearly:
            views = yearly.views(series, backbone.fitted(series.stores, series.products))
            sums.append(yearly.evidence(series.sales, *views).packed())
        yield series.products, np.column_stack(sums)
