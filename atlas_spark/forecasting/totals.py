"""Expected sales added up by store, product, region, product group and chain.

A total's variance is that of its cells, plus an error that they share: a good or a bad week moves them together.
The shared error is measured on holdout forecasts, for each level of totals, as a share of expected sales.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.forecasting.block_forecast import Forecast
from atlas_spark.panel import TOTAL_LEVELS, level_members
from atlas_spark.training.fitted import FittedModel


@dataclass(frozen=True)
class TotalSums:
    """The totals of one level, such as each store's, for each period ahead."""

    expected: FloatArray  # (totals, horizon)
    variance: FloatArray  # of the cells, as if they were independent
    shared: FloatArray  # the standard deviation of what they share
    pairs: IntArray  # (totals,)

    def __add__(self, other: "TotalSums") -> "TotalSums":
        return TotalSums(**{name: sums + getattr(other, name) for name, sums in vars(self).items()})

    def ends(self, coverages: tuple[int, ...], freedom: int, least: float) -> FloatArray:
        """The intervals' (2, coverages, totals, horizon) ends, by Student's t with these degrees of freedom."""
        reach = stdtrit(freedom, 0.5 + np.array(coverages, float) / 200)[:, None, None]
        width = reach * np.sqrt(self.variance + self.shared**2)
        ends: FloatArray = np.maximum(np.stack([self.expected - width, self.expected + width]), least)
        return ends


def sum_forecast(fitted: FittedModel, forecast: Forecast) -> dict[str, TotalSums]:
    """Add up one block's forecasts, for each level of totals."""
    split = fitted.split(forecast.split)
    mean, chance = forecast.mean.astype(np.float64), forecast.chance.astype(np.float64)
    variance = chance * (forecast.deviation.astype(np.float64) ** 2 + (1 - chance) * mean**2)
    growth = split.predictor.intervals.by_horizon
    growth = (growth / growth.mean())[: mean.shape[1]]
    sums = {}
    for level in TOTAL_LEVELS:
        codes, count = level_members(level, fitted.axes, forecast.stores, forecast.products)
        expected = add_up(codes, chance * mean, count)
        shared = split.shared_errors[level] * growth * np.abs(expected)
        sums[level] = TotalSums(expected, add_up(codes, variance, count), shared, np.bincount(codes, minlength=count))
    return sums
