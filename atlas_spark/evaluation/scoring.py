"""One block's forecasts from an earlier origin, beside what then happened."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_up
from atlas_spark.atlas.interface import ForecastCells, Model
from atlas_spark.evaluation.baselines import BASELINES, has_last_year
from atlas_spark.forecasting.block_forecast import ForecastRequest, forecast_block
from atlas_spark.panel import IN_STOCK, Axes, Block, PlannedRows, Series, find, level_members, pair_keys, within
from atlas_spark.training.fitted import BlockState, Predictor

SIMPLE_METHODS = (*BASELINES, "plain_cp")
COUNTS = ("cells", "out_of_stock", "no_last_year")  # the first columns of `Errors.sums`


@dataclass(frozen=True)
class Scored:
    """A block's scored cells: those in stock that have a row, of pairs that had one before the origin."""

    periods: int  # of history
    stores: IntArray  # (cells,)
    products: IntArray
    steps: IntArray  # (cells,) from 0
    actual: FloatArray
    forecasts: FloatArray  # (1 + SIMPLE_METHODS, cells), the model's first
    ends: FloatArray  # (2, levels, cells) of the model's intervals
    totals: FloatArray  # (2, horizon): the model's expected sales, and all actual ones, new pairs' too
    no_last_year: BoolArray  # (cells,) where the baseline last_year is the exponential mean
    out_of_stock: tuple[IntArray, IntArray, IntArray]  # the stores, products and steps of the cells left out

    @classmethod
    def nothing(cls, periods: int, horizon: int, levels: int) -> "Scored":
        none, forecasts = np.zeros(0, np.int32), np.zeros((1 + len(SIMPLE_METHODS), 0))
        ends, totals = np.zeros((2, levels, 0)), np.zeros((2, horizon))
        return cls(periods, none, none, none, forecasts[0], forecasts, ends, totals, none > 0, (none, none, none))


def score_block(
    predictor: Predictor,
    state_of: Callable[[Block], BlockState],
    plain: Model,
    request: ForecastRequest,
    axes: Axes,
    block: Block,
) -> Scored:
    """Forecast a block with every method from the end of the axes' calendar, and keep the cells that then had a row."""
    horizon, periods, year = request.horizon, axes.calendar.periods, axes.calendar.year
    past = block.transform(lambda series: within(predictor.stores, predictor.products, series).until(periods))
    if not past.tiles:
        return Scored.nothing(periods, horizon, len(predictor.intervals.levels))
    parts, known = [], []
    for series in block:
        series = within(predictor.stores, predictor.products, series)
        parts.append(series.held_out(periods, periods + horizon).take(np.arange(len(series))))  # a copy frees the rest
        known.append(series.seen[:, :periods].any(axis=1))
    everything = Series.join(parts)
    ahead = everything.take(np.concatenate(known))
    forecast = forecast_block(
        predictor, axes, request, predictor.stores, state_of(past), PlannedRows.of(ahead, periods)
    )
    simple = [np.concatenate([method(tile, horizon, year) for tile in past]) for method in BASELINES.values()]
    simple.append(plain.forecast(None, ForecastCells.of(ahead), explain=False).mean)
    own = find(pair_keys(ahead.stores, ahead.products), pair_keys(forecast.stores, forecast.products))
    is_forecast = ahead.seen & (own >= 0)[:, None]  # a pair past its last day is not
    (rows, steps), (short_rows, short_steps) = (
        np.nonzero(is_forecast & each) for each in (~_short(ahead), _short(ahead))
    )
    forecasts = np.vstack([forecast.mean[own[rows], steps], np.stack(simple)[:, rows, steps]]).astype(np.float32)
    expected = forecast.chance * forecast.mean
    expected[own[short_rows], short_steps] = 0
    return Scored(
        periods,
        ahead.stores[rows],
        ahead.products[rows],
        steps.astype(np.int16),
        ahead.sales[rows, steps],
        forecasts if request.allow_negative else np.maximum(forecasts, 0),
        forecast.ends[:, :, own[rows], steps],
        np.stack([cells.sum(axis=0, dtype=float) for cells in (expected, everything.sales * ~_short(everything))]),
        ~np.concatenate([has_last_year(tile, horizon, year) for tile in past])[rows, steps],
        (ahead.stores[short_rows], ahead.products[short_rows], short_steps),
    )


def _short(series: Series) -> BoolArray:
    """The cells that were out of stock for some of their period, and whose demand is therefore unknown."""
    return series.extras[IN_STOCK] < 1 if IN_STOCK in series.extras else np.zeros_like(series.seen)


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
        columns[:, COUNTS.index("no_last_year")] = scored.no_last_year
        left_out = np.zeros((len(scored.out_of_stock[0]), columns.shape[1]))
        left_out[:, COUNTS.index("out_of_stock")] = 1
        own = scored.stores, scored.products, scored.steps
        stores, products, steps = map(np.concatenate, zip(own, scored.out_of_stock, strict=True))
        scopes = {
            "horizon": (steps, horizon),
            "window": (np.full(len(steps), window), len(origins)),
            "region": level_members("region", axes, stores, products),
            "product_group": level_members("product_group", axes, stores, products),
        }
        columns, totals = np.vstack([columns, left_out]), np.zeros((len(origins), 2, horizon))
        totals[window] = scored.totals
        return cls({scope: add_up(codes, columns, count) for scope, (codes, count) in scopes.items()}, totals)

    @property
    def overall(self) -> dict[str, float]:
        """Each of COUNTS over all windows."""
        return dict(zip(COUNTS, self.sums["window"].sum(axis=0), strict=False))


def error_columns(forecasts: FloatArray, actual: FloatArray, covered: FloatArray) -> FloatArray:
    """The (cells, columns) to add up: COUNTS, |actual|, each method's squared, absolute and signed error, and hits."""
    errors = forecasts.astype(np.float64) - actual
    by_method = np.stack([errors**2, np.abs(errors), errors], axis=1).reshape(3 * len(errors), len(actual))
    counts = np.repeat(np.eye(len(COUNTS), 1), len(actual), axis=1)
    return np.vstack([counts, np.abs(actual), by_method, covered]).T
