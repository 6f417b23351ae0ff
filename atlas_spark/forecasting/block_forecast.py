"""Forecast one block: apply the plan and the model to its pairs, and add quantiles and the chance of a row."""

from dataclasses import dataclass, replace

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, concatenate_rows
from atlas_spark.atlas.interface import PARTS, ForecastCells
from atlas_spark.forecasting.chosen_pairs import ChosenPairs, PairChoice, choose_pairs
from atlas_spark.panel import Axes, PlannedRows, find, pair_keys, split_keys
from atlas_spark.settings.declaration import Settings
from atlas_spark.training.distributions.hurdle import interval_ends, interval_probabilities
from atlas_spark.training.distributions.of_totals import CellMoments
from atlas_spark.training.fitted import BlockState, Predictor
from atlas_spark.training.open_flags import as_flags

KINDS = ("established", "short_history", "new_pair", "new_product", "new_store")


@dataclass(frozen=True)
class ForecastRequest:
    """The settings that may differ between two forecasts from one model."""

    horizon: int
    pairs: PairChoice = "active"
    dead_after: int | None = None
    allow_negative: bool = False
    explain: bool = False
    levels: tuple[int, ...] = ()
    quantiles: tuple[float, ...] = ()
    cumulative: bool = False
    totals_by: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Settings) -> "ForecastRequest":
        outputs = given.explain, given.levels, given.quantiles, given.cumulative, given.totals_by
        return cls(given.horizon, given.pairs, given.dead_after, given.allow_negative, *outputs)

    @property
    def probabilities(self) -> list[float]:
        """All that `Spread.of` needs quantiles at."""
        return [*interval_probabilities(self.levels), *self.quantiles]


@dataclass(frozen=True)
class Spread:
    """The intervals and the quantiles that were asked for, of cells, of sums or of totals."""

    ends: FloatArray  # (2, levels, ...)
    quantiles: FloatArray  # (quantiles, ...)

    @classmethod
    def of(cls, request: ForecastRequest, quantiles: FloatArray, mean: FloatArray) -> "Spread":
        """From the quantiles at the request's `probabilities`."""
        of_intervals, others = np.split(quantiles, [2 * len(request.levels)])
        return cls(interval_ends(of_intervals, mean), others)

    @classmethod
    def empty(cls, request: ForecastRequest) -> "Spread":
        return cls.of(request, np.zeros((len(request.probabilities), 0, 1)), np.zeros((0, 1)))

    @property
    def is_finite(self) -> BoolArray:
        """For each cell, whether all its ends and quantiles are."""
        is_finite: BoolArray = np.isfinite(self.ends.sum(axis=(0, 1)) + self.quantiles.sum(axis=0))
        return is_finite

    def followed_by(self, other: "Spread") -> "Spread":
        return Spread(np.concatenate([self.ends, other.ends], axis=2), np.hstack([self.quantiles, other.quantiles]))

    def take(self, *index: IntArray) -> "Spread":
        """Index the axes that follow those of the levels and of the quantiles."""
        cells: tuple[slice | IntArray, ...] = (slice(None), *index)
        return Spread(self.ends[(slice(None), *cells)], self.quantiles[cells])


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
class UnlistedPairs:
    """What the new pairs that get no rows of their own add to the totals."""

    stores: IntArray  # (pairs,)
    products: IntArray
    moments: CellMoments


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
    spread: Spread  # if it has a row
    cumulative: Spread | None  # of the sums up to each period, in which a cell without a row is zero
    moments: CellMoments  # for totals
    parts: FloatArray | None  # (PARTS, pairs, horizon)
    plan_use: PlanUse
    unlisted: UnlistedPairs | None = None

    def followed_by(self, other: "Forecast") -> "Forecast":
        """Append the rows of other pairs of the same split and request."""
        names = "stores", "products", "kinds", "recent", "mean", "chance", "moments"
        joined = {name: concatenate_rows([getattr(each, name) for each in (self, other)]) for name in names}
        cumulative = self.cumulative and other.cumulative and self.cumulative.followed_by(other.cumulative)
        parts = None if self.parts is None or other.parts is None else np.hstack([self.parts, other.parts])
        return replace(self, **joined, spread=self.spread.followed_by(other.spread), cumulative=cumulative, parts=parts)


def forecast_block(
    predictor: Predictor,
    axes: Axes,
    request: ForecastRequest,
    block_stores: BoolArray,
    state: BlockState,
    plan: PlannedRows | None,
) -> Forecast:
    """Forecast a block from its state. `block_stores` marks the stores to forecast, including those without history."""
    listed, unlisted = choose_pairs(predictor, state, block_stores, request.horizon, request.pairs)
    forecast = forecast_pairs(predictor, axes, request, listed, state, plan)
    if unlisted is None:
        return forecast
    plain = ForecastRequest(request.horizon, allow_negative=request.allow_negative)
    others = forecast_pairs(predictor, axes, plain, unlisted, state, plan)
    counts = unlisted.stands_for[find(pair_keys(others.stores, others.products), unlisted.keys), None]
    moments = CellMoments(*(values * counts for values in vars(others.moments).values()))
    return replace(forecast, unlisted=UnlistedPairs(others.stores, others.products, moments))


def forecast_pairs(
    predictor: Predictor,
    axes: Axes,
    request: ForecastRequest,
    pairs: ChosenPairs,
    state: BlockState,
    plan: PlannedRows | None,
) -> Forecast:
    """Forecast some pairs of a block. Those that have ended, or are not on sale within the horizon, are left out."""
    (stores, products), rows, horizon = split_keys(pairs.keys), pairs.rows, request.horizon
    ahead = range(axes.calendar.periods, axes.calendar.periods + horizon)
    covariates, plan_use = _planned(predictor, axes, (stores, products), ahead, state.plan, plan)
    cells, history = ForecastCells(stores, products, pairs.state_rows, covariates), state.summary.take(rows)
    estimate = predictor.model.forecast(state.model_state, cells, request.explain).pooled(pairs.levels, pairs.weights)
    if predictor.steps and len(predictor.steps.stores):
        estimate = estimate.with_mean(estimate.mean * predictor.steps.factors(stores, ahead, ahead.start))

    scheduled = axes.open_shares((stores, products), ahead)
    flags = [covariates[c] if axes.covariates[c].is_flag else as_flags(covariates[c]) for c in predictor.open_flags]
    flagged = _open_by_flags(np.reshape(flags, (len(flags), *scheduled.shape)), state.expected_flags, rows)
    opened = (scheduled * flagged).astype(np.float32)
    alive = history.idle < (np.inf if request.pairs == "all" else request.dead_after or np.inf)
    if schedule := axes.schedule:
        alive &= np.minimum(schedule.stores.stops[stores], schedule.products.stops[products]) > ahead.start
        alive &= np.maximum(schedule.stores.starts[stores], schedule.products.starts[products]) < ahead.stop
    least = -np.inf if request.allow_negative else 0
    mean, parts = np.maximum(estimate.mean, least).astype(np.float32), estimate.parts
    if parts is not None:  # the level takes up the clipping, so that the parts still add up
        parts[PARTS.index("level")] += mean - estimate.mean
        parts = (parts * opened)[:, alive]
    plannable = predictor.ranges.varies & np.array([not each.is_event for each in axes.covariates], bool)
    unplanned = np.isnan(covariates[plannable]).all(axis=0) if plannable.any() else np.zeros((1, 1), bool)
    sales = predictor.calibration.cells(history, replace(estimate, mean=mean), unplanned)
    sales, mean = sales.scaled(scheduled).happening(flagged.astype(np.float32)).take(alive), (mean * opened)[alive]
    chance = pairs.chances * (scheduled > 0)
    is_of_kind = {
        "new_store": ~predictor.sold_stores[stores],
        "new_product": ~predictor.sold_products[products],
        "new_pair": rows < 0,
        "short_history": history.rows < predictor.short_history,
    }
    kinds = np.select(list(is_of_kind.values()), list(map(KINDS.index, is_of_kind))).astype(np.int8)
    chance, negative = chance[alive], request.allow_negative
    spread, cumulative = Spread.of(request, sales.quantiles(request.probabilities, negative), mean), None
    with_absent = sales.happening(chance)
    if request.cumulative:
        sums = predictor.calibration.sums.sum_quantiles(with_absent, request.probabilities, negative)
        cumulative = Spread.of(request, sums, np.cumsum(chance * mean, axis=1))
    moments = CellMoments.of(chance * mean, with_absent)
    of_cells = mean, chance, spread, cumulative, moments, parts, plan_use
    return Forecast(state.split, stores[alive], products[alive], kinds[alive], history.recent[alive], *of_cells)


def _open_by_flags(planned: FloatArray, expected: FloatArray | None, rows: IntArray) -> FloatArray:
    """The share of each cell that the planned (flags, pairs, horizon) have open, or else the series' expected ones."""
    unplanned = np.ones_like(planned)
    if expected is not None:
        unplanned[:, rows >= 0] = expected[:, rows[rows >= 0], : planned.shape[2]]
    shares: FloatArray = np.where(np.isnan(planned), unplanned, planned).clip(0, 1).prod(axis=0)
    return shares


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
