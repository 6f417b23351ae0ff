"""SARIMA for each store-product series, its orders chosen by AICc: the search that ATLAS runs on W."""

import numpy as np

from atlas_spark.atlas.temporal.extension import fit_forecaster
from benchmarks.rivals.panel import Rival


def extend(cube: np.ndarray, horizon: int, season: int) -> np.ndarray:
    forecast = np.zeros((*cube.shape[:2], horizon))
    for pair in zip(*np.nonzero(~np.isnan(cube).all(axis=2)), strict=True):
        observed = ~np.isnan(cube[pair])
        launch = observed.argmax()
        series = cube[pair][launch:, None]
        fitted = fit_forecaster("sarima", series, observed[launch:], season, seed=0)
        forecast[pair] = fitted.forecast(series, horizon)[:, 0]
    return forecast


SARIMA = Rival("SARIMA for each series", extend)
