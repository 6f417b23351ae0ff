"""What every model of time offers, and how gaps are bridged while one is fitted."""

from typing import Protocol

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray


class Forecaster(Protocol):
    """A fitted forecaster of the latent series: a frozen dataclass of arrays, numbers and text."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be simplified, in plain words."""

    @property
    def description(self) -> str: ...

    def forecast(self, week_factors: FloatArray, horizon: int) -> FloatArray:
        """(weeks, rank) to (horizon, rank). A row of NaN is a week without sales rows."""


def bridged(week_factors: FloatArray, observed: BoolArray) -> FloatArray:
    """Draw straight lines over the gaps. Their values serve as inputs and are never scored."""
    weeks = np.arange(len(week_factors))
    lines = np.zeros(week_factors.shape)
    if observed.any():
        for column, series in enumerate(week_factors.T):
            lines[:, column] = np.interp(weeks, weeks[observed], series[observed])
    return lines


def scorable(observed: BoolArray) -> BoolArray:
    """The weeks whose one-step error is honest. The line over a gap points at the week after it."""
    return np.asarray(observed & np.concatenate([[True], observed[:-1]]))


def with_future(week_factors: FloatArray, horizon: int) -> FloatArray:
    """Bridge the gaps as the fit did, and leave NaN from the last week with rows to the end of the horizon.

    Filling inner gaps with forecasts instead lets a trend feed on its own errors, gap after gap.
    """
    observed = np.asarray(~np.isnan(week_factors).any(axis=1))
    known = int(np.flatnonzero(observed).max(initial=-1)) + 1
    ahead = np.full((len(week_factors) - known + horizon, week_factors.shape[1]), np.nan)
    return np.vstack([bridged(week_factors[:known], observed[:known]), ahead])
