"""Simple methods that any model should beat. Each maps series and a horizon to (series, horizon)."""

from collections.abc import Callable

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, periods_since
from atlas_spark.panel import Series

_SMOOTHING = 0.15


def last_value(series: Series, horizon: int, year: int) -> FloatArray:
    last = series.periods - 1 - periods_since(series.seen)
    return np.repeat(np.take_along_axis(series.sales, last[:, None], axis=1), horizon, axis=1)


def exponential_mean(series: Series, horizon: int, year: int) -> FloatArray:
    """The exponentially weighted mean of the rows that exist. An absent row neither counts nor ages the others."""
    later_rows = np.cumsum(series.seen[:, ::-1], axis=1, dtype=np.int16)[:, ::-1]
    weights = ((1 - _SMOOTHING) ** np.arange(series.periods + 1)).astype(np.float32)[later_rows] * series.seen
    means = np.einsum("st,st->s", weights, series.sales) / weights.sum(axis=1)
    return np.repeat(means[:, None], horizon, axis=1)


def last_year(series: Series, horizon: int, year: int) -> FloatArray:
    """The same period a year before; the exponential mean where that has no row."""
    earlier = series.sales[:, np.maximum(_a_year_before(series, horizon, year), 0)]
    return np.where(has_last_year(series, horizon, year), earlier, exponential_mean(series, horizon, year))


def has_last_year(series: Series, horizon: int, year: int) -> BoolArray:
    periods = _a_year_before(series, horizon, year)
    return series.seen[:, np.maximum(periods, 0)] & (periods >= 0)


def _a_year_before(series: Series, horizon: int, year: int) -> IntArray:
    return series.periods - year + np.arange(horizon) % year


BASELINES: dict[str, Callable[[Series, int, int], FloatArray]] = {
    method.__name__: method for method in (last_value, last_year, exponential_mean)
}
