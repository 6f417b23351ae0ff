"""Conformal prediction intervals, from the errors of the holdout forecasts.

Each error is divided by a scale that follows the series' own variation, the size of the forecast and the horizon. The
quantiles of those scaled errors, in each band of forecast size, give the intervals. They assume no distribution.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.tags import stored
from atlas_spark.training.series_summary import SeriesSummary

_SIZE_BANDS, _ERRORS_A_BAND, _FEWEST_ERRORS = 8, 1000, 40
_UNTESTED_SPREAD = 1.8  # of scaled errors, where there are too few to measure it
_UNTESTED_GROWTH, _FASTEST_GROWTH = 0.1, 0.5  # powers of the horizon that the scale grows with
_FLOOR, _UNTESTED_VARIATION = 0.01, 0.5  # as shares of the median level


@dataclass(frozen=True)
class HoldoutSales:
    """The series that had begun at a holdout's origin, with their forecasts and the sales that came."""

    history: SeriesSummary
    forecast: FloatArray  # (series, horizon)
    actual: FloatArray  # (series, horizon), NaN where there is no row


@stored("conformal_intervals")
class ConformalIntervals:
    levels: tuple[int, ...]
    floor: float  # a small size, so that a series of zeros has a scale too
    typical_variation: float  # the median series' mean absolute deviation, as a share of its level
    by_horizon: FloatArray  # (horizon,) how the scale grows
    edges: FloatArray  # (bands - 1,) of forecast size
    quantiles: FloatArray  # (2, levels, bands): lower and upper
    spreads: FloatArray  # (bands,) standard deviations
    prior_rows: int = 6  # the rows that the typical variation counts for, beside a series' own
    most_rows: int = 24  # that its own can count for
    new_pair_widening: float = 2.0
    size_law: tuple[float, float, float] = 0.8, 0.2, 0.75  # the scale follows (a * forecast / level + b) ** c

    def scales(self, history: SeriesSummary, forecast: FloatArray) -> FloatArray:
        """The expected size of each (pairs, horizon) error. A pair without history has zeros in `history`."""
        size, known, (slope, offset, power) = np.abs(forecast), history.rows > 0, self.size_law
        level = np.where(known, history.level, size.mean(axis=1)) + self.floor
        own = np.clip(history.rows - 1, 0, self.most_rows)
        share = (own * history.deviation / level + self.prior_rows * self.typical_variation) / (own + self.prior_rows)
        usual = (share * level * np.where(known, 1, self.new_pair_widening))[:, None]
        scales: FloatArray = (
            usual * (slope * size / level[:, None] + offset) ** power * self.by_horizon[: size.shape[1]]
        )
        return scales.astype(np.float32)

    def bounds(self, history: SeriesSummary, forecast: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The intervals' ends as (2, levels, pairs, horizon), and each forecast's standard deviation."""
        scales, band = self.scales(history, forecast), np.searchsorted(self.edges, np.abs(forecast))
        ends = forecast + self.quantiles.astype(np.float32)[:, :, band] * scales
        return ends, self.spreads.astype(np.float32)[band] * scales


def calibrate(
    holdouts: list[HoldoutSales], sample: SeriesSummary, levels: tuple[int, ...], horizon: int
) -> ConformalIntervals:
    """Fit intervals at these levels to the holdouts' errors. With too few errors, they are a normal guess."""
    sells, tails = sample.level > 0, (1 - np.array(levels, float) / 100) / 2
    variation = sample.deviation[sells & (sample.rows > 1)] / sample.level[sells & (sample.rows > 1)]
    intervals = ConformalIntervals(
        levels,
        floor=_FLOOR * float(np.median(sample.level[sells])) if sells.any() else 1e-9,
        typical_variation=max(float(np.median(variation)), 1e-3) if len(variation) else _UNTESTED_VARIATION,
        by_horizon=np.ones(horizon),
        edges=np.zeros(0),
        quantiles=_UNTESTED_SPREAD * ndtri(np.stack([tails, 1 - tails]))[:, :, None],
        spreads=np.array([_UNTESTED_SPREAD]),
    )
    if sum(int(np.isfinite(holdout.actual).sum()) for holdout in holdouts) < _FEWEST_ERRORS:
        return replace(intervals, by_horizon=np.arange(1, horizon + 1) ** _UNTESTED_GROWTH)
    errors, scales, sizes, steps = map(np.concatenate, zip(*(_errors(intervals, h) for h in holdouts), strict=True))
    by_horizon = _growth(np.abs(errors / scales), steps, horizon)
    scales = scales * by_horizon[steps]
    count = int(np.clip(len(errors) // _ERRORS_A_BAND, 1, _SIZE_BANDS))
    edges = np.unique(np.quantile(sizes, np.arange(1, count) / count, method="lower"))
    edges = edges[edges < sizes.max()]
    bands = [np.searchsorted(edges, sizes) == band for band in range(len(edges) + 1)]
    quantiles = np.stack([_quantiles(errors[rows] / scales[rows], tails) for rows in bands], axis=2)
    spreads = np.array([np.linalg.norm(errors[rows]) / np.linalg.norm(scales[rows]) for rows in bands])
    return replace(intervals, by_horizon=by_horizon, edges=edges, quantiles=quantiles, spreads=spreads)


def _errors(
    intervals: ConformalIntervals, holdout: HoldoutSales
) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
    """For each cell with a row: its error, its scale, the size of its forecast, and its horizon from zero."""
    scored = np.isfinite(holdout.actual)
    scales = intervals.scales(holdout.history, holdout.forecast)[scored].astype(np.float64)
    errors = (holdout.actual - holdout.forecast)[scored].astype(np.float64)
    return errors, scales, np.abs(holdout.forecast)[scored], np.nonzero(scored)[1]


def _growth(scaled: FloatArray, steps: IntArray, horizon: int) -> FloatArray:
    """Fit errors to a power of the horizon, from flat to a random walk's. A cap keeps a holiday from shaping it."""
    means = np.bincount(steps, np.minimum(scaled, np.quantile(scaled, 0.95))) / np.maximum(np.bincount(steps), 1)
    used = np.flatnonzero(means > 0)
    power = np.polyfit(np.log(used + 1), np.log(means[used]), 1)[0] if len(used) > 2 else _UNTESTED_GROWTH
    growth: FloatArray = np.arange(1, horizon + 1) ** np.clip(power, 0, _FASTEST_GROWTH)
    return growth


def _quantiles(scaled: FloatArray, tails: FloatArray) -> FloatArray:
    """The lower and upper quantiles, (2, levels). They are wider for few errors, and always hold the forecast."""
    tails = np.maximum(tails - 0.5 / len(scaled), 0)
    return np.stack([np.minimum(np.quantile(scaled, tails), 0), np.maximum(np.quantile(scaled, 1 - tails), 0)])
