"""The paper's model as it is saved, and its forecasts: the factors multiplied out, plus the covariates' effect."""

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.covariates.outlook import forecast_covariate
from atlas_spark.atlas.covariates.ranges import usual_values
from atlas_spark.atlas.covariates.regression import Regression
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.interface import Estimate, ForecastCells
from atlas_spark.atlas.temporal.forecaster import Forecaster
from atlas_spark.panel import Block, Calendar
from atlas_spark.tags import stored


@stored("paper_state")
class PaperState:
    """What the covariates' effect needs to know of each series' history."""

    usual: FloatArray  # (covariates, series)
    peak: FloatArray  # (series,) the largest sale, which bounds the covariates' effect
    expected: FloatArray | None = None  # (covariates, series, horizon) in the place of a plan; None means usual


@stored("paper_model")
class PaperModel:
    factors: Factors  # stores and products without sales have their group's mean
    future_weeks: FloatArray  # (horizon, rank)
    forecaster: Forecaster
    regression: Regression | None

    def state_of(self, calendar: Calendar, block: Block) -> PaperState | None:
        if self.regression is None:
            return None
        usual: list[FloatArray] = [np.zeros((len(self.regression.centring.mean), 0))]
        peaks, horizon = [np.zeros(0, np.float32)], len(self.future_weeks)
        expected = [np.zeros((len(usual[0]), 0, horizon), np.float32)]
        for series in block:
            usual.append(usual_values(series))
            peaks.append(np.abs(series.sales).max(axis=1))
            expected.append(np.stack([forecast_covariate(each, calendar, horizon)[0] for each in series.covariates]))
        return PaperState(np.concatenate(usual, axis=1), np.concatenate(peaks), np.concatenate(expected, axis=1))

    def forecast(self, state: PaperState | None, cells: ForecastCells, explain: bool) -> Estimate:
        horizon = cells.covariates.shape[2]
        base = self.factors.fitted(cells.stores, cells.products, self.future_weeks[:horizon])
        effect = np.zeros_like(base)
        if self.regression and state:
            # Row -1, a pair without history, reads the appended entry.
            usual = np.pad(state.usual, [(0, 0), (0, 1)], constant_values=np.nan)[:, cells.rows]
            bound = np.maximum(np.append(state.peak, 0)[cells.rows, None], np.abs(base))
            covariates = cells.covariates
            if state.expected is not None:
                expected = np.pad(state.expected, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
                covariates = np.where(np.isnan(covariates), expected[:, cells.rows, :horizon], covariates)
            effect += np.clip(self.regression.effect(covariates, usual, cells.products), -bound, bound)
        if not explain:
            return Estimate(base + effect)
        weeks = self.factors.weeks
        usual_week = weeks[np.any(weeks, axis=1) | ~np.any(weeks)].mean(axis=0, keepdims=True)
        level = np.broadcast_to(self.factors.fitted(cells.stores, cells.products, usual_week), base.shape)
        return Estimate(base + effect, np.stack([level, base - level, effect, np.zeros_like(base)]))


def with_group_means(factors: FloatArray, has_rows: BoolArray, groups: IntArray) -> FloatArray:
    """The paper's model's cold start: a store or product without sales gets the mean factor of its group, or of all."""
    sums = np.zeros((groups.max() + 2, factors.shape[1]))  # the last row is for group -1
    np.add.at(sums, groups[has_rows], factors[has_rows])
    counts = np.bincount(groups[has_rows] % len(sums), minlength=len(sums))[:, None]
    means = np.where(counts > 0, sums / np.maximum(counts, 1), factors[has_rows].mean(axis=0))
    means[-1] = factors[has_rows].mean(axis=0)
    return np.where(has_rows[:, None], factors, means[groups])
