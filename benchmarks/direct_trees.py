"""A competition-style peer: one direct LightGBM model for all series and horizons, on features free of units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.datasets import Dataset
from benchmarks.peers import Grid

ROWS, TREES = 200_000, 250
PARAMETERS = {"num_leaves": 63, "learning_rate": 0.06, "feature_fraction": 0.5, "num_threads": 1, "verbosity": -1}
OBJECTIVES = ({"objective": "regression"}, {"objective": "tweedie", "tweedie_variance_power": 1.2})
PERIODS_A_YEAR = {"D": 364, "W": 52, "M": 12}


@dataclass(frozen=True)
class DirectTrees:
    """The target is sales over the series' level. Two objectives are averaged."""

    dataset: Dataset

    def __call__(self, history: pd.DataFrame, future: pd.DataFrame) -> np.ndarray:
        import lightgbm

        grid, random = Grid.of(history, future), np.random.default_rng(0)
        features = _Features(grid, history, future, self.dataset)
        series, targets = np.nonzero(~np.isnan(features.sales[:, 1:]))
        age = (grid.origin - targets) / max(features.year, 52)
        chances = features.level[series, grid.origin - 1] ** 0.6 * 0.5**age
        drawn = random.choice(len(series), min(ROWS, grid.horizon * len(series)), p=chances / chances.sum())
        series, targets = series[drawn], targets[drawn] + 1
        origins = targets - 1 - random.integers(0, np.minimum(grid.horizon, targets))
        known = np.isfinite(features.level[series, origins])
        series, targets, origins = series[known], targets[known], origins[known]
        level = features.level[series, origins]
        inputs, ratios = features.of(series, origins, targets), features.sales[series, targets] / level
        rows, periods = grid.cells(future)
        ahead, weights = features.of(rows, np.full(len(rows), grid.origin - 1), periods), level**0.7
        models = (
            lightgbm.train(
                PARAMETERS | objective, lightgbm.Dataset(inputs, ratios, weight=weights / weights.mean()), TREES
            )
            for objective in OBJECTIVES
        )
        return (
            np.mean([model.predict(ahead) for model in models], axis=0).clip(0) * features.level[rows, grid.origin - 1]
        )


class _Features:
    def __init__(self, grid: Grid, history: pd.DataFrame, future: pd.DataFrame, dataset: Dataset) -> None:
        self.grid, self.year, self.pace = grid, PERIODS_A_YEAR[dataset.freq], {"D": 3, "W": 1, "M": 0.5}[dataset.freq]
        self.sales = np.maximum(grid.dense(history, "sales"), 0)
        self.level = self._smoothed(self.sales, 13) + 0.01 * np.nanmean(self.sales)
        stores, products = (pd.factorize(grid.pairs[key])[0] for key in ("store", "product"))
        self.relatives = [self.sales, *(_pooled(self.sales, codes) for codes in (products, stores, 0 * stores))]
        self.covariates = [np.fmax(grid.dense(history, name), grid.dense(future, name)) for name in dataset.covariates]
        self.stores = stores

    def of(self, series: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        def at(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
            return np.where(periods >= 0, values[series, periods.clip(0)], np.nan)

        dates, sold = self.grid.periods[targets], np.where(np.isnan(self.sales), np.nan, self.sales > 0)
        last_sale = np.maximum.accumulate(np.where(sold == 1, np.arange(sold.shape[1]), -1), axis=1)
        columns = [targets - origins, dates.dayofweek, dates.day, dates.dayofyear, np.log(at(self.level, origins))]
        columns += [origins - at(last_sale, origins), *(at(self._smoothed(sold, weeks), origins) for weeks in (2, 13))]
        columns += [at(self.sales, origins - lag) / at(self.level, origins) for lag in range(4)]
        for sales in self.relatives:
            level = self._smoothed(sales, 13) + 0.01 * np.nanmean(sales)
            columns += [at(self._smoothed(sales, weeks), origins) / at(level, origins) for weeks in (1, 2, 5, 52)]
            columns.append(at(sales, targets - self.year) / at(level, origins - self.year))
        if self.year == PERIODS_A_YEAR["D"]:
            latest = targets - 7 * np.ceil((targets - origins) / 7).astype(int)
            weeks = pd.DataFrame(np.column_stack([at(self.sales, latest - 7 * week) for week in range(8)]))
            columns += [weeks.iloc[:, :count].mean(axis=1) / at(self.level, origins) for count in (2, 8)]
        for values in self.covariates:
            own, usual = at(values, targets), self._smoothed(values, 13)
            shelf = at(_pooled(values, self.stores), targets) - at(_pooled(usual, self.stores), origins)
            columns += [own, own - at(usual, origins), own - at(values, targets - 1), shelf]
        return np.column_stack(columns).astype(np.float32)

    def _smoothed(self, values: np.ndarray, weeks: float) -> np.ndarray:
        return pd.DataFrame(values.T).ewm(halflife=weeks * self.pace).mean().to_numpy().T


def _pooled(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each series' row replaced by the mean of those with its code."""
    return pd.DataFrame(values).groupby(codes).transform("mean").to_numpy()
