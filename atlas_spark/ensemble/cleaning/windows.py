"""Sums over runs of periods, and statistics over moving windows."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.compiled import compiled


@dataclass(frozen=True)
class Runs:
    """The stretches of periods between breaks. A break belongs to the run that follows it."""

    numbers: IntArray  # (rows, periods), distinct between rows

    @classmethod
    def between(cls, breaks: BoolArray) -> "Runs":
        starts = breaks.copy()
        starts[:, 0] = True
        return cls(np.cumsum(starts.ravel(), dtype=np.int64).reshape(breaks.shape))

    def total(self, values: FloatArray | BoolArray) -> FloatArray:
        """For each cell, the sum of the values over its run."""
        return np.bincount(self.numbers.ravel(), values.ravel()).astype(np.float32)[self.numbers]

    @property
    def is_open(self) -> BoolArray:
        """Whether each cell's run lasts to the last period."""
        is_open: BoolArray = self.numbers == self.numbers[:, -1:]
        return is_open


@compiled
def running_median(values: FloatArray, reach: int, fewest: int) -> FloatArray:
    """The median of the values that are not NaN within `reach` periods, and NaN where those are too few."""
    rows, periods = values.shape
    medians, window = np.full((rows, periods), np.nan, np.float32), np.empty(2 * reach + 2, np.float32)
    for row in range(rows):
        own, count = values[row], 0
        for period in range(-reach, periods):
            if period + reach < periods and not np.isnan(own[period + reach]):
                value, place = own[period + reach], count
                while place and window[place - 1] > value:
                    window[place] = window[place - 1]
                    place -= 1
                window[place] = value
                count += 1
            if period > reach and not np.isnan(own[period - reach - 1]):
                value, count = own[period - reach - 1], count - 1
                for place in range(count):
                    if window[place] >= value:
                        window[place] = window[place + 1]
            if period >= 0 and count >= fewest:
                medians[row, period] = (window[(count - 1) // 2] + window[count // 2]) / 2
    return medians


def row_quantiles(values: FloatArray, share: FloatArray | float) -> FloatArray:
    """Each row's quantile of the values that are not NaN, as (rows, 1). It is NaN for a row without any."""
    places = (share * np.count_nonzero(~np.isnan(values), axis=1)).astype(np.int64)
    return np.take_along_axis(np.sort(values, axis=1), places[:, None], axis=1)
