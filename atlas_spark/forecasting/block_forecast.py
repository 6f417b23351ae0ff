"""One block's forecasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.interface import ForecastCells
from atlas_spark.panel.series import Series, find, pair_keys, split_keys
from atlas_spark.training.fitted import BlockState, Predictor
from atlas_spark.training.intervals import History

KINDS = ("established", "short_history", "new_pair", "new_product", "new_store")
_SHORT_HISTORY = 8  # rows


@dataclass(frozen=True)
class ForecastRequest:
    horizon: int
    all_pairs: bool = False
    dead_after: int | None = None
    allow_negative: bool = False
    explain: bool = False


@dataclass(frozen=True)
class PlanUse:
    cells: int = 0  # that met a forecast
    missing: int = 0  # values in them
    clipped: int = 0

    def __add__(self, other: "PlanUse") -> "PlanUse":
        return PlanUse(self.cells + other.cells, self.missing + other.missing, self.clipped + other.clipped)


@dataclass(frozen=True)
class Forecast:
    split: int
    stores: IntArray  # (pairs,)
    products: IntArray  # (pairs,)
    kinds: IntArray  # (pairs,) positions in KINDS
    recent: FloatArray  # (pairs,) as in `SeriesSummary`
    mean: FloatArray  # (pairs, horizon) if the cell has a row
    chance: FloatArray  # (pairs, horizon) that it has
    deviation: FloatArray  # (pairs, horizon) standard, about the mean
    ends: FloatArray  # (2, levels, pairs, horizon)
    parts: FloatArray | None  # (PARTS, pairs, horizon)
    plan_use: PlanUse


def forecast_block(
    predictor: Predictor, request: ForecastRequest, block_stores: BoolArray, state: BlockState, plan: Series | None
) -> Forecast:
    """`block_stores` marks the block's stores, those without history too."""
    summary, horizon = state.summary, request.horizon
    keys = known = pair_keys(summary.stores, summary.products)
    if request.all_pairs:
        own = np.flatnonzero(block_stores & predictor.stores)
        keys = pair_keys(own[None, :], np.flatnonzero(predictor.products)[:, None]).ravel()
    (stores, products), rows = split_keys(keys), find(keys, known)
    covariates, plan_use = _planned(predictor, keys, horizon, plan)
    estimate = predictor.model.forecast(
        state.model_state, ForecastCells(stores, products, rows, covariates), request.explain
    )

    def of_pairs(values: NDArray[Any]) -> NDArray[Any]:
        return np.append(values, values.dtype.type(0))[rows]

    alive = of_pairs(summary.idle) < (np.inf if request.all_pairs else request.dead_after or np.inf)
    least = -np.inf if request.allow_negative else 0
    mean, parts = np.maximum(estimate.mean, least).astype(np.float32), estimate.parts
    if parts is not None:  # the level takes up the clipping, so that the parts still add up
        parts = np.concatenate([(mean - parts[1:].sum(axis=0))[None], parts[1:]])[:, alive]
    history = History(*map(of_pairs, (summary.rows, summary.level, summary.deviation)))
    ends, deviation = predictor.calibration.bounds(history, mean)
    chance = np.minimum(of_pairs(summary.chance)[:, None] * predictor.presence[:horizon], 1)
    chance = np.where(rows[:, None] >= 0, chance, predictor.new_pair_chance[:horizon]).astype(np.float32)
    tests = [
        ~predictor.sold_stores[stores],
        ~predictor.sold_products[products],
        rows < 0,
        history.rows < _SHORT_HISTORY,
    ]
    kinds = np.select(tests, [4, 3, 2, 1], 0).astype(np.int8)
    return Forecast(
        state.split,
        stores[alive],
        products[alive],
        kinds[alive],
        of_pairs(summary.recent)[alive],
        mean[alive],
        chance[alive],
        deviation[alive],
        np.maximum(ends, least)[:, :, alive],
        parts,
        plan_use,
    )


def _planned(predictor: Predictor, keys: IntArray, horizon: int, plan: Series | None) -> tuple[FloatArray, PlanUse]:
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
