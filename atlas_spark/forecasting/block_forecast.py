"""Forecast one block: choose its pairs, apply the plan and the model, and add intervals and the chance of a row."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.interface import PARTS, ForecastCells
from atlas_spark.panel import Axes, PlannedRows, find, pair_keys, split_keys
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

    cells: int = 0  # that met a forecast, of the rows that name one pair
    missing: int = 0  # values that were empty, in the cells that the plan covers
    clipped: int = 0  # values that were far outside their product's history
    saved: int = 0  # values from the rows of the sales after the last sale

    def __add__(self, other: "PlanUse") -> "PlanUse":
        return PlanUse(*(count + getattr(other, name) for name, count in vars(self).items()))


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
    predictor: Predictor,
    axes: Axes,
    request: ForecastRequest,
    block_stores: BoolArray,
    state: BlockState,
    plan: PlannedRows | None,
) -> Forecast:
    """Forecast a block from its state. `block_stores` marks its stores, including those without history."""
    known, horizon = pair_keys(state.summary.stores, state.summary.products), request.horizon
    keys, planned_chance = _pairs(predictor, request, block_stores & predictor.stores, known)
    (stores, products), rows = split_keys(keys), find(keys, known)
    ahead = range(axes.calendar.periods, axes.calendar.periods + horizon)
    covariates, plan_use = _planned(predictor, axes, (stores, products), ahead, state.plan, plan)
    cells, history = ForecastCells(stores, products, rows, covariates), state.summary.take(rows)
    estimate = predictor.model.forecast(state.model_state, cells, request.explain)

    scheduled = axes.open_shares((stores, products), ahead)
    opened = scheduled * _open_by_flags(covariates[list(predictor.open_flags)], state.expected_flags, rows)
    alive = history.idle < (np.inf if request.all_pairs else request.dead_after or np.inf)
    if schedule := axes.schedule:
        alive &= np.minimum(schedule.stores.stops[stores], schedule.products.stops[products]) > ahead.start
        alive &= np.maximum(schedule.stores.starts[stores], schedule.products.starts[products]) < ahead.stop
    least = -np.inf if request.allow_negative else 0
    mean, parts = np.maximum(estimate.mean, least).astype(np.float32), estimate.parts
    if parts is not None:  # the level takes up the clipping, so that the parts still add up
        parts[PARTS.index("level")] += mean - estimate.mean
        parts = (parts * opened)[:, alive]
    ends, deviation = predictor.intervals.bounds(history, mean)
    plannable = predictor.ranges.varies & np.array([not each.is_event for each in axes.covariates], bool)
    if predictor.unplanned_intervals and plannable.any():
        unplanned = np.isnan(covariates[plannable]).all(axis=0)
        wider = predictor.unplanned_intervals.bounds(history, mean)
        ends, deviation = np.where(unplanned, wider[0], ends), np.where(unplanned, wider[1], deviation)
    mean, ends, deviation = ((each * opened).astype(np.float32) for each in (mean, ends, deviation))
    chance = np.where(planned_chance > 0, planned_chance, predictor.new_pair_chance[:horizon]).astype(np.float32)
    if state.chance is None:
        chance[rows >= 0] = np.minimum(history.chance[rows >= 0, None] * predictor.presence[:horizon], 1)
    else:
        chance[rows >= 0] = state.chance[rows[rows >= 0], :horizon]
    chance *= scheduled > 0
    is_of_kind = {
        "new_store": ~predictor.sold_stores[stores],
        "new_product": ~predictor.sold_products[products],
        "new_pair": rows < 0,
        "short_history": history.rows < predictor.short_history,
    }
    kinds = np.select(list(is_of_kind.values()), list(map(KINDS.index, is_of_kind))).astype(np.int8)
    of_cells = mean[alive], chance[alive], deviation[alive], np.maximum(ends, least)[:, :, alive], parts, plan_use
    return Forecast(state.split, stores[alive], products[alive], kinds[alive], history.recent[alive], *of_cells)


def _open_by_flags(planned: FloatArray, expected: FloatArray | None, rows: IntArray) -> FloatArray:
    """The share of each cell that the planned (flags, pairs, horizon) have open, or else the series' expected ones."""
    unplanned = np.ones_like(planned)
    if expected is not None:
        unplanned[:, rows >= 0] = expected[:, rows[rows >= 0], : planned.shape[2]]
    shares: FloatArray = np.where(np.isnan(planned), unplanned, planned).clip(0, 1).prod(axis=0)
    return shares


def _pairs(
    predictor: Predictor, request: ForecastRequest, stores: BoolArray, known: IntArray
) -> tuple[IntArray, FloatArray]:
    """The sorted keys of the pairs to forecast, and the (pairs, horizon) chances of those whose start is planned."""

    def crossed(some_stores: BoolArray, products: BoolArray) -> IntArray:
        return pair_keys(np.flatnonzero(some_stores)[None, :], np.flatnonzero(products)[:, None]).ravel()

    keys, planned = crossed(stores, predictor.products) if request.all_pairs else known, predictor.planned
    if planned is None:
        return keys, np.zeros((len(keys), request.horizon))
    in_new_stores = crossed(stores & planned.stores, planned.product_chances > 0)
    keys = np.union1d(keys, np.append(in_new_stores, crossed(stores & (planned.store_chances > 0), planned.products)))
    own_stores, products = split_keys(keys)
    chances = np.select(
        [planned.stores[own_stores], planned.products[products]],
        [planned.product_chances[products], planned.store_chances[own_stores]],
    )
    return keys, np.minimum(chances[:, None] * predictor.presence[: request.horizon], 1)


def _planned(
    predictor: Predictor,
    axes: Axes,
    pairs: tuple[IntArray, IntArray],
    ahead: range,
    saved: PlannedRows | None,
    plan: PlannedRows | None,
) -> tuple[FloatArray, PlanUse]:
    """The planned (covariates, pairs, horizon), bounded to what history supports. NaN is no plan.

    The given plan overrides the one that was saved with the model.
    """
    covariates = np.full((len(predictor.ranges.varies), len(pairs[0]), len(ahead)), np.nan, np.float32)
    covered, own = np.zeros(covariates.shape[1:], bool), 0
    if saved:
        covariates = saved.laid_on(axes, pairs, ahead)[0]
    from_sales = int(np.sum(~np.isnan(covariates)))
    if plan:
        planned, covered, own = plan.laid_on(axes, pairs, ahead)
        np.copyto(covariates, planned, where=~np.isnan(planned))
    bounded = predictor.ranges.bounded(covariates, pairs[1])
    clipped = int(np.sum((bounded != covariates) & ~np.isnan(bounded)))
    for column, shares in axes.event_covariates(pairs, ahead).items():
        bounded[column] = shares
    return bounded, PlanUse(own, int(np.sum(np.isnan(bounded[predictor.ranges.varies]) & covered)), clipped, from_sales)
