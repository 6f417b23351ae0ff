"""One block's forecasts from an earlier origin, beside what then happened."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.atlas.interface import ForecastCells, Model
from atlas_spark.evaluation.baselines import BASELINES
from atlas_spark.forecasting.block_forecast import ForecastRequest, forecast_block
from atlas_spark.panel import Axes, Block, Calendar, Series, level_members, within
from atlas_spark.training.fitted import BlockState, Predictor

SIMPLE_METHODS = (*BASELINES, "plain_cp")


@dataclass(frozen=True)
class Scored:
    """A block's scored cells: those that have a row, of pairs that had one before the origin."""

    periods: int  # of history
    stores: IntArray  # (cells,)
    products: IntArray
    steps: IntArray  # (cells,) from 0
    actual: FloatArray
    forecasts: FloatArray  # (1 + SIMPLE_METHODS, cells), the model's first
    ends: FloatArray  # (2, levels, cells) of the model's intervals
    totals: FloatArray  # (2, horizon): the model's expected sales, and all actual ones, new pairs' too

    @classmethod
    def nothing(cls, periods: int, horizon: int, levels: int) -> "Scored":
        none, forecasts = np.zeros(0, np.int32), np.zeros((1 + len(SIMPLE_METHODS), 0))
        return cls(periods, none, none, none, forecasts[0], forecasts, np.zeros((2, levels, 0)), np.zeros((2, horizon)))


def score_block(
    predictor: Predictor,
    state_of: Callable[[Block], BlockState],
    plain: Model,
    request: ForecastRequest,
    calendar: Calendar,
    block: Block,
) -> Scored:
    """Forecast a block with every method from the end of `calendar`, and keep the cells that then had a row."""
    horizon, periods = request.horizon, calendar.periods
    past = block.transform(lambda series: within(predictor.stores, predictor.products, series).until(periods))
    if not past.tiles:
        return Scored.nothing(periods, horizon, len(predictor.intervals.levels))
    parts, known = [], []
    for series in block:
        series = within(predictor.stores, predictor.products, series)
        parts.append(series.between(periods, periods + horizon).take(np.arange(len(series))))  # a copy frees the rest
        known.append(series.seen[:, :periods].any(axis=1))
    everything = Series.join(parts)
    ahead = everything.take(np.concatenate(known))
    forecast = forecast_block(predictor, request, predictor.stores, state_of(past), ahead)
    simple = [np.concatenate([method(tile, horizon, calendar.year) for tile in past]) for method in BASELINES.values()]
    simple.append(plain.forecast(None, ForecastCells.of(ahead), explain=False).mean)
    rows, steps = np.nonzero(ahead.seen)
    forecasts = np.stack([forecast.mean, *simple])[:, rows, steps].astype(np.float32)
    forecasts = forecasts if request.allow_negative else np.maximum(forecasts, 0)
    totals = np.stack([cells.sum(axis=0, dtype=float) for cells in (forecast.chance * forecast.mean, everything.sales)])
    cells = ahead.stores[rows], ahead.products[rows], steps.astype(np.int16)
    return Scored(periods, *cells, ahead.sales[rows, steps], forecasts, forecast.ends[:, :, rows, steps], totals)


@dataclass(frozen=True)
class Errors:
    """Sums of errors for each scope, as (members, columns) with the columns of `error_columns`."""

    sums: dict[str, FloatArray]
    totals: FloatArray  # (windows, 2, horizon)

    def __add__(self, other: "Errors") -> "Errors":
        return Errors({name: sums + other.sums[name] for name, sums in self.sums.items()}, self.totals + other.totals)

    @classmethod
    def of(cls, axes: Axes, origins: list[int], scored: Scored) -> "Errors":
        window, horizon = origins.index(scored.periods), scored.totals.shape[1]
        covered = (scored.ends[0] <= scored.actual) & (scored.actual <= scored.ends[1])
        columns = error_columns(scored.forecasts, scored.actual, covered)
        scopes = {
            "horizon": (scored.steps, horizon),
            "window": (np.full(len(scored.steps), window), len(origins)),
            "region": level_members("region", axes, scored.stores, scored.products),
            "product_group": level_members("product_group", axes, scored.stores, scored.products),
        }
        totals = np.zeros((len(origins), 2, horizon))
        totals[window] = scored.totals
        return cls({scope: add_up(codes, columns, count) for scope, (codes, count) in scopes.items()}, totals)


def error_columns(forecasts: FloatArray, actual: FloatArray, covered: FloatArray) -> FloatArray:
    """The (cells, columns) to add up: 1, |actual|, each method's squared, absolute and signed error, and each hit."""
    errors = forecasts.astype(np.float64) - actual
    by_method = np.stack([errors**2, np.abs(errors), errors], axis=1).reshape(3 * len(errors), len(actual))
    return np.vstack([np.ones(len(actual)), np.abs(actual), by_method, covered]).T
