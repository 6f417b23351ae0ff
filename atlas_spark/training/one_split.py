"""Train one split's model, and calibrate it on its holdouts."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.atlas.covariates.ranges import measure_ranges
from atlas_spark.atlas.factorization.search import highest_rank
from atlas_spark.atlas.interface import Model, TrainedModel
from atlas_spark.atlas.paper_fit import train_paper_model
from atlas_spark.atlas.training_context import TrainingContext
from atlas_spark.ensemble.fit import train_ensemble
from atlas_spark.errors import InputError
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Axes, Panel
from atlas_spark.panel.statistics import PanelStatistics
from atlas_spark.progress import ProgressLog
from atlas_spark.training.fitted import BlockState, FittedSplit, Predictor
from atlas_spark.training.intervals import ConformalIntervals, History, HoldoutErrors, calibrate, shared_errors
from atlas_spark.training.series_summary import SeriesSummary


@dataclass(frozen=True)
class SplitPanel:
    """A split's panel, and the stores and products that it forecasts."""

    number: int
    panel: Panel
    stores: BoolArray
    products: BoolArray

    def filtered(self, store_rows: int, product_rows: int, progress: ProgressLog) -> "SplitPanel":
        """The paper's filter: keep stores and products with more rows than these."""
        stats = self.panel.stats
        few_stores = (stats.store_rows > 0) & (stats.store_rows <= store_rows)
        few_products = (stats.product_rows > 0) & (stats.product_rows <= product_rows)
        if not (few_stores.any() or few_products.any()):
            return self
        panel = self.panel.subset(~few_stores, ~few_products)
        if not panel.stats.rows:
            raise InputError("The filter on row counts leaves no sales. Lower --min-store-rows or --min-product-rows.")
        progress.warn(
            f"The filter on row counts left out {few_stores.sum():,} stores and {few_products.sum():,} products."
        )
        return SplitPanel(self.number, panel, self.stores & ~few_stores, self.products & ~few_products)


def train(panel: Panel, training: TrainingContext) -> TrainedModel:
    if training.settings.model == "atlas":
        return train_paper_model(panel, training)
    return train_ensemble(panel, training)


def fit_split(
    scope: SplitPanel, training: TrainingContext, levels: tuple[int, ...], hyperparameters_age: int = 0
) -> FittedSplit:
    panel, horizon = scope.panel, training.settings.horizon
    axes, stats = panel.axes, panel.stats
    if (rank := training.settings.rank or 0) > highest_rank(panel):
        training.progress.warn(f"The data supports a rank of {highest_rank(panel)} at most, so that replaces {rank}.")
    trained = train(panel, training)
    calibration, shared = _calibrated(trained, axes, levels, horizon)
    predictor = Predictor(
        trained.model,
        calibration,
        measure_ranges(panel),
        scope.stores,
        scope.products,
        stats.store_rows > 0,
        stats.product_rows > 0,
        _presence(stats, axes.calendar.season, horizon),
        _new_pair_chance(stats, int(scope.stores.sum()) * int(scope.products.sum()), horizon),
    )
    return FittedSplit(
        scope.number,
        predictor,
        shared,
        len(trained.holdouts),
        tuple(training.fits),
        trained.hyperparameters,
        hyperparameters_age,
        trained.candidates,
        trained.effects,
        training.rivals,
    )


def remember(model: Model, split: int, horizon: int, season: int, block: Block) -> BlockState:
    return BlockState(block.number, split, SeriesSummary.of(block, horizon, season), model.remember(block))


def _calibrated(
    trained: TrainedModel, axes: Axes, levels: tuple[int, ...], horizon: int
) -> tuple[ConformalIntervals, dict[str, float]]:
    sample, season = trained.sample, axes.calendar.season
    tried, totals = [], []
    for holdout in trained.holdouts:
        rows = np.flatnonzero(~np.isnan(holdout.forecast).any(axis=1))
        known = sample.take(rows)
        summary = SeriesSummary.of([known.between(0, holdout.periods)], horizon, season)
        ahead = known.between(holdout.periods, holdout.periods + holdout.forecast.shape[1])
        forecast = np.maximum(holdout.forecast[rows, : ahead.periods], 0)
        tried.append(HoldoutErrors(_history(summary), forecast, np.where(ahead.seen, ahead.sales, np.nan)))
        trading = ahead.seen.any(axis=0)  # a period without any row says nothing of totals
        expected = summary.chance[:, None] * forecast
        totals.append((known.stores, known.products, expected[:, trading], ahead.sales[:, trading]))
    whole = _history(SeriesSummary.of([sample], horizon, season))
    return calibrate(tried, whole, levels, horizon), shared_errors(axes, totals)


def _history(summary: SeriesSummary) -> History:
    return History(summary.rows, summary.level, summary.deviation)


def _presence(stats: PanelStatistics, season: int, horizon: int) -> FloatArray:
    """Days of the week differ in their row counts. Longer periods are taken to be alike."""
    weeks = min(8, len(stats.period_rows) // 7)
    if season != 7 or weeks < 2:
        return np.ones(horizon)
    by_weekday = stats.period_rows[-7 * weeks :].reshape(weeks, 7).sum(axis=0)
    presence: FloatArray = np.resize(by_weekday / max(by_weekday.mean(), 1), horizon)
    return presence


def _new_pair_chance(stats: PanelStatistics, pairs: int, horizon: int) -> FloatArray:
    """Pairs are expected to start selling at their recent rate, and then to have rows as often as others."""
    starts = stats.period_starts[1:][-horizon:]
    rate = starts.mean() / (pairs - stats.series + starts.sum()) if starts.any() else 0.0
    staying = stats.rows / stats.spanned
    chance: FloatArray = np.minimum(float(rate) * (1 + staying * np.arange(horizon, dtype=float)), 1)
    return chance
