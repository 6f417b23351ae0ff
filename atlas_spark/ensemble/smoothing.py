"""Moving sums along the periods, as compiled loops. A matrix product would cost the square of the history's length."""

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.compiled import compiled

FAR_WEIGHT = 1e-9  # added to every weight, so that a cell far from all rows still gets their mean


def exponential_sums(values: FloatArray, half_life: float) -> FloatArray:
    """For each period of (..., periods) values, their sum under weights that halve at this distance to each side."""
    return _exponential_sums(as_rows(values), 0.5 ** (1 / half_life)).reshape(values.shape)


def window_sums(values: FloatArray, starts: IntArray, stops: IntArray) -> FloatArray:
    """The (rows, windows) sums of (rows, periods) values, from each start up to its stop."""
    return _window_sums(as_rows(values), starts.astype(np.int64), stops.astype(np.int64))


def as_rows(values: FloatArray) -> FloatArray:
    """The values as writable float32 (rows, periods): one layout for every input, so that a loop is compiled once."""
    return np.require(values, np.float32, ["C", "W"]).reshape(-1, values.shape[-1])


@compiled
def _exponential_sums(values: FloatArray, decay: float) -> FloatArray:
    rows, periods = values.shape
    sums, earlier, later = np.empty((rows, periods), np.float32), np.empty(periods), np.empty(periods)
    for row in range(rows):
        own, forward, backward, total = values[row], 0.0, 0.0, 0.0
        for period in range(periods):
            earlier[period] = forward = forward * decay + own[period]
            later[periods - 1 - period] = backward = backward * decay + own[periods - 1 - period]
            total += own[period]
        for period in range(periods):
            sums[row, period] = earlier[period] + later[period] - own[period] + FAR_WEIGHT * total
    return sums


@compiled
def _window_sums(values: FloatArray, starts: IntArray, stops: IntArray) -> FloatArray:
    sums, running = np.empty((len(values), len(starts)), np.float32), np.zeros(values.shape[1] + 1)
    for row in range(len(values)):
        total = 0.0
        for period in range(values.shape[1]):
            running[period + 1] = total = total + values[row, period]
        for window in range(len(starts)):
            sums[row, window] = running[np.uint64(stops[window])] - running[np.uint64(starts[window])]
    return sums
