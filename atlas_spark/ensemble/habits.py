"""How a series has behaved, in numbers without units. They tell the corrector which level to believe."""

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.ensemble.layers import Layers
from atlas_spark.ensemble.sums import ratio
from atlas_spark.panel.series import Series

HABITS = 20
_LONGEST_RUN = 26  # weeks; longer ones mean no more, and would only tell the length of the history


def series_scale(slow_level: FloatArray, when_selling: FloatArray) -> FloatArray:
    """The size of a series' errors. It stays up during a stock-out."""
    return (slow_level + when_selling) / 2 + np.float32(1e-3)


def habits(
    layers: Layers, series: Series, exposures: FloatArray, level: FloatArray, when_selling: FloatArray
) -> FloatArray:
    """(series, habits)"""
    timeline, seen, sold = layers.timeline, series.seen, series.sales > 0
    quick, slow, long_run = (timeline.decays[:, column] for column in (1, 3, 4))
    scale, longest = series_scale(level, when_selling), _LONGEST_RUN * timeline.pace
    plain, rows = ratio(series.sales, exposures * scale[:, None]), seen.astype(np.float32)
    usual = ratio(plain @ long_run, rows @ long_run)
    deviations = (plain - usual[:, None]) * rows
    variance = deviations**2 @ long_run + 1e-3
    neighbours, lag = rows[:, 1:] * rows[:, :-1], max(2, round(4 * timeline.pace))
    idle, last = np.minimum(_run(sold), longest), np.arange(-3, 0).clip(-series.periods)
    pooled = layers.seasons.sales[series.products], layers.seasons.norms[series.products]
    columns = [
        np.log(scale),
        idle,
        idle * scale,  # zeros mean a stock-out sooner in a series that sells much
        sold[:, -1],
        np.minimum(_run(seen), longest),
        np.minimum(rows.sum(axis=1), longest),
        np.minimum(series.periods - seen.argmax(axis=1), longest),
        rows @ slow / slow.sum(),
        ratio((rows - sold) @ slow, rows @ slow),
        ratio((rows - sold) @ quick, rows @ quick),
        ratio(np.abs(deviations) @ slow, rows @ slow),
        ratio((np.abs(np.diff(plain, axis=1)) * neighbours) @ long_run[1:], neighbours @ long_run[1:]),
        (deviations[:, 1:] * deviations[:, :-1]) @ long_run[1:] / variance,
        (deviations[:, lag:] * deviations[:, :-lag]) @ long_run[lag:] / variance,
        np.where(seen[:, last], plain[:, last], usual[:, None]),
        plain[:, -round(13 * timeline.pace) :].max(axis=1),
        ratio(pooled[0] @ timeline.decays[:, :3:2], pooled[1] @ timeline.decays[:, :3:2], 1),
    ]
    return np.column_stack(columns).astype(np.float32)


def _run(happened: BoolArray) -> FloatArray:
    """Periods since it last did."""
    runs: FloatArray = np.where(happened.any(axis=1), happened[:, ::-1].argmax(axis=1), happened.shape[1])
    return runs.astype(np.float32)
