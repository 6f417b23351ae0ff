"""Forecast one block: choose its pairs, apply the plan and the model, and add intervals and the chance of a row."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.interface import PARTS, ForecastCells
from atlas_spark.panel import Series, find, pair_keys, split_keys
from atlas_spark.settings.declaration import Settings
from atlas_spark.training.fitted import BlockState, Predictor

KINDS = ("established", "short_history", "new_pair", "new_product", "new_store")


@dataclass(frozen=True)
class ForecastRequest:
    """The settings that may differ between two forecasts from one model."""

    horizon: int
    all_pairs: bool = False
    dead_after: int | None = None
    allow_negative: bool = False
    explain: bool = False

    @classmethod
    def of(cls, given: Settings) -> "ForecastRequest":
        return cls(given.horizon, given.pairs == "all", given.dead_after, given.allow_negative, given.explain)


@dataclass(frozen=True)
class PlanUse:
    """Counts of what became of a plan, for the warnings."""

    cells: int = 0  # that met a forecast
    missing: int = 0  # values in those cells that were empty
    clipped: int = 0  # values that were far outside their product's history

    def __add__(self, other: "PlanUse") -> "PlanUse":
        return PlanUse(self.cells + other.cells, self.missing + other.missing, self.clipped + other.clipped)


@dataclass(frozen=True)
class Forecast:
    """The forecasts of one block."""

    split: int
    stores: IntArray  # (pairs,)
    products: IntArray  # (pairs,)
    kinds: IntArray  # (pairs,) positions in KINDS
    recent: FloatArray  # (pairs,) as in `SeriesSummary`
    mean: FloatArray  # (pairs, horizon) if the cell has a row
    chance: FloatArray  # (pairs, horizon) that it has a row
    deviation: FloatArray  # (pairs, horizon) the standard deviation about the mean
    ends: FloatArray  # (2, levels, pairs, horizon) of the intervals
    parts: FloatArray | None  # (PARTS, pairs, horizon)
    plan_use: PlanUse


def forecast_block(
    predictor: Predictor, request: ForecastRequest, block_stores: BoolArray, state: BlockState, plan: Series | None
) -> Forecast:
    """Forecast a block from its state. `block_stores` marks its stores, including those without history."""
    keys = known = pair_keys(state.summary.stores, state.summary.products)
    if request.all_pairs:
        own = np.flatnonzero(block_stores & predictor.stores)
        keys = pair_keys(own[None, :], np.flatnonzero(predictor.products)[:, None]).ravel()
    (stores, products), rows, horizon = split_keys(keys), find(keys, known), request.horizon
    covariates, plan_use = _planned(predictor, keys, horizon, plan)
    cells, history = ForecastCells(stores, products, rows, covariates), state.summary.take(rows)
    estimate = predictor.model.forecast(state.model_state, cells, request.explain)

    alive = history.idle < (np.inf if request.all_pairs else request.dead_after or np.inf)
    least = -np.inf if request.allow_negative else 0
    mean, parts = np.maximum(estimate.mean, least).astype(np.float32), estimate.parts
    if parts is not None:  # the level takes up the clipping, so that the parts still add up
        parts[PARTS.index("level")] += mean - estimate.mean
        parts = parts[:, alive]
    ends, deviation = predictor.intervals.bounds(history, mean)
    chance = np.minimum(history.chance[:, None] * predictor.presence[:horizon], 1)
    chance = np.where(rows[:, None] >= 0, chance, predictor.new_pair_chance[:horizon]).astype(np.float32)
    is_of_kind = {
        "new_store": ~predictor.sold_stores[stores],
        "new_product": ~predictor.sold_products[products],
        "new_pair": rows < 0,
        "short_history": history.rows < predictor.short_history,
    }
    kinds = np.select(list(is_of_kind.values()), list(map(KINDS.index, is_of_kind))).astype(np.int8)
    of_cells = mean[alive], chance[alive], deviation[alive], np.maximum(ends, least)[:, :, alive], parts, plan_use
    return Forecast(state.split, stores[alive], products[alive], kinds[alive], history.recent[alive], *of_cells)


def _planned(predictor: Predictor, keys: IntArray, horizon: int, plan: Series | None) -> tuple[FloatArray, PlanUse]:
    """The planned (covariates, pairs, horizon) of these pairs, bounded to what history supports. NaN is no plan."""
    covariates = np.full((len(predictor.ranges.varies), len(keys), horizon), np.nan, np.float32)
    if plan is None:
        return covariates, PlanUse()
    places = find(pair_keys(plan.stores, plan.products), keys)
    plan = plan.take(places >= 0)
    bounded = predictor.ranges.bounded(plan.covariates, plan.products)
    covariates[:, places[places >= 0], : plan.periods] = bounded
    missing = np.isnan(plan.covariates[predictor.ranges.varies]) & plan.seen
    clipped = (bounded != plan.covariates) & ~np.isnan(bounded)
    return covariates, PlanUse(int(plan.seen.sum()), int(missing.sum()), int(clipped.sum()))
