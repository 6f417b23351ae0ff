"""Intervals from the errors of holdout forecasts.

An error is measured in a unit that follows the series' own unsteadiness, the size of the forecast and the horizon.
The quantiles of those measures, for each band of forecast size, give the intervals. They assume no distribution.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.panel.hierarchy import TOTAL_LEVELS, level_members
from atlas_spark.panel.panel import Axes
from atlas_spark.tags import stored

_PRIOR_ROWS = 6  # how many rows' worth the typical unsteadiness counts for
_SIZE_BANDS = 8
_ERRORS_A_BAND = 1000
_FEWEST_ERRORS = 40
_UNTRIED_SPREAD = 1.8  # in units, where there are too few errors to measure it
_NEW_PAIR_WIDENING = 2.0
_UNTRIED_SHARE = 0.15
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class History:
    """Of each forecast pair, as in `SeriesSummary`; zeros for a pair without rows."""

    rows: IntArray
    level: FloatArray
    deviation: FloatArray


@dataclass(frozen=True)
class HoldoutErrors:
    history: History
    forecast: FloatArray  # (pairs, horizon)
    actual: FloatArray  # (pairs, horizon), NaN where there is no row


@stored("conformal_intervals")
class ConformalIntervals:
    levels: tuple[int, ...]
    floor: float  # a small size, so that a series of zeros has a unit too
    unsteadiness: float  # the typical deviation, as a share of level
    by_horizon: FloatArray  # (horizon,)
    edges: FloatArray  # (bands - 1,) of forecast size
    quantiles: FloatArray  # (2, levels, bands): lower and upper
    spreads: FloatArray  # (bands,) standard deviations

    def units(self, history: History, forecast: FloatArray) -> FloatArray:
        size, known = np.abs(forecast), history.rows > 0
        level = np.where(known, history.level, size.mean(axis=1)) + self.floor
        own = np.minimum(history.rows - 1, 4 * _PRIOR_ROWS).clip(0)
        share = (own * history.deviation / level + _PRIOR_ROWS * self.unsteadiness) / (own + _PRIOR_ROWS)
        usual = (share * level * np.where(known, 1, _NEW_PAIR_WIDENING))[:, None]
        units: FloatArray = usual * (0.8 * size / level[:, None] + 0.2) ** 0.75 * self.by_horizon[: size.shape[1]]
        return units.astype(np.float32)

    def bounds(self, history: History, forecast: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The intervals' ends as (2, levels, pairs, horizon), and each forecast's standard deviation."""
        units, band = self.units(history, forecast), np.searchsorted(self.edges, np.abs(forecast))
        ends = forecast + self.quantiles.astype(np.float32)[:, :, band] * units
        return ends, self.spreads.astype(np.float32)[band] * units


def calibrate(
    holdouts: list[HoldoutErrors], whole: History, levels: tuple[int, ...], horizon: int
) -> ConformalIntervals:
    sells = whole.level > 0
    steadiness = whole.deviation[sells & (whole.rows > 1)] / whole.level[sells & (whole.rows > 1)]
    tails = (1 - np.array(levels, float) / 100) / 2
    calibration = ConformalIntervals(
        levels,
        floor=0.01 * float(np.median(whole.level[sells])) if sells.any() else 1e-9,
        unsteadiness=max(float(np.median(steadiness)), 1e-3) if len(steadiness) else 0.5,
        by_horizon=np.ones(horizon),
        edges=np.zeros(0),
        quantiles=_UNTRIED_SPREAD * ndtri(np.stack([tails, 1 - tails]))[:, :, None],
        spreads=np.array([_UNTRIED_SPREAD]),
    )
    if sum(int(np.isfinite(holdout.actual).sum()) for holdout in holdouts) < _FEWEST_ERRORS:
        return replace(calibration, by_horizon=np.arange(1, horizon + 1) ** 0.1)
    errors, units, sizes, steps = (
        np.concatenate(column) for column in zip(*(_errors(calibration, holdout) for holdout in holdouts), strict=True)
    )
    by_horizon = _growth(np.abs(errors / units), steps, horizon)
    units = units * by_horizon[steps]
    bands = int(np.clip(len(errors) // _ERRORS_A_BAND, 1, _SIZE_BANDS))
    edges = np.unique(np.quantile(sizes, np.arange(1, bands) / bands, method="lower"))
    edges = edges[edges < sizes.max()]
    members = [np.searchsorted(edges, sizes) == band for band in range(len(edges) + 1)]
    quantiles = np.stack([_quantiles(errors[rows] / units[rows], tails) for rows in members], axis=2)
    spreads = np.array([np.linalg.norm(errors[rows]) / np.linalg.norm(units[rows]) for rows in members])
    return replace(calibration, by_horizon=by_horizon, edges=edges, quantiles=quantiles, spreads=spreads)


def _errors(
    calibration: ConformalIntervals, holdout: HoldoutErrors
) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
    scored = np.isfinite(holdout.actual)
    units = calibration.units(holdout.history, holdout.forecast)[scored].astype(np.float64)
    errors = (holdout.actual - holdout.forecast)[scored].astype(np.float64)
    return errors, units, np.abs(holdout.forecast)[scored], np.nonzero(scored)[1]


def _growth(measures: FloatArray, steps: IntArray, horizon: int) -> FloatArray:
    """A power of the horizon, between flat and a random walk's. One holiday week must not shape it."""
    counts = np.bincount(steps)
    means = np.bincount(steps, np.minimum(measures, np.quantile(measures, 0.95))) / np.maximum(counts, 1)
    used = np.flatnonzero(means > 0)
    power = np.polyfit(np.log(used + 1), np.log(means[used]), 1)[0] if len(used) > 2 else 0.1
    growth: FloatArray = np.arange(1, horizon + 1) ** np.clip(power, 0, 0.5)
    return growth


def _quantiles(measures: FloatArray, tails: FloatArray) -> FloatArray:
    """(2, levels). A little wider for few errors, and never leaving the forecast outside."""
    tails = np.maximum(tails - 0.5 / len(measures), 0)
    return np.stack([np.minimum(np.quantile(measures, tails), 0), np.maximum(np.quantile(measures, 1 - tails), 0)])


def shared_errors(axes: Axes, holdouts: list[tuple[IntArray, IntArray, FloatArray, FloatArray]]) -> dict[str, float]:
    """Each holdout is stores, products, and their expected and actual sales, absent rows adding nothing.

    The share is the root of: products of two cells' errors, over products of their expected sales, for all pairs
    of cells within a member. Pairs are as common in a sample as in the whole, so the share carries over.
    """
    shares = {}
    for level in TOTAL_LEVELS:
        errors = sales = 0.0
        for stores, products, expected, actual in holdouts:
            grouping = level_members(level, axes, stores, products)
            errors += _cross_products(actual - expected, *grouping)
            sales += _cross_products(expected, *grouping)
        shares[level] = (
            max(float(np.sqrt(max(errors, 0) / sales)), _LEAST_SHARE) if sales > 0 else _UNTRIED_SHARE * (not holdouts)
        )
    return shares


def _cross_products(values: FloatArray, codes: IntArray, count: int) -> float:
    values = values.astype(np.float64)
    return float(np.sum(add_up(codes, values, count) ** 2 - add_up(codes, values**2, count)))
