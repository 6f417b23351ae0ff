"""An LSTM for each store, trained on the store's products and stopped early on its latest weeks.

It is the network that ATLAS runs on W, so the two differ only in the factorization. A product's absent
weeks take its exponential mean so far.
"""

import numpy as np
import pandas as pd

from atlas_spark.atlas.temporal.extension import fit_forecaster
from benchmarks.rivals.panel import Rival, each_store


def extend(cube: np.ndarray, horizon: int, season: int) -> np.ndarray:
    forecast = np.zeros((*cube.shape[:2], horizon))
    for store, sold, sales in each_store(cube):
        sales = sales[(~np.isnan(sales)).any(axis=1).argmax() :]  # from the store's opening
        frame = pd.DataFrame(sales)
        filled = frame.fillna(frame.ewm(alpha=0.2).mean()).fillna(frame.mean()).to_numpy()
        fitted = fit_forecaster("lstm", filled, ~np.isnan(sales).all(axis=1), season, seed=0)
        forecast[store, sold] = fitted.forecast(filled, horizon).T
    return forecast


LSTM = Rival("LSTM for each store", extend, slow=True)
