"""Scores of quantiles and intervals, from frames with `sales` and the model's columns.

They are worked out apart from the product's own `backtest`, by the leaderboards' definitions.
"""

import numpy as np
import pandas as pd

from benchmarks.datasets import PAIR, Dataset
from benchmarks.default_model import DECILE_COLUMNS, DECILES
from benchmarks.scoring import split

NAIVE_LAGS = {"D": 7, "W": 1, "M": 12}


def quantile_loss(rows: pd.DataFrame) -> np.ndarray:
    """Twice the pinball loss of each row, in the mean over the nine deciles."""
    errors = rows[["sales"]].to_numpy() - rows[DECILE_COLUMNS].to_numpy()
    return 2 * np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(axis=1)


def published_measures(dataset: Dataset, cells: pd.DataFrame) -> dict[str, float]:
    """The scaled and the weighted quantile loss. The seasonal naive forecast's MASE shows that the scale is right."""
    lag, windows = NAIVE_LAGS[dataset.freq], []
    for number, window in enumerate(split(dataset.sales, dataset.windows, dataset.horizon)):
        past = window.history.pivot(index="week", columns=PAIR, values="sales")
        rows, scale = cells[cells["window"] == number], past.diff(lag).abs().mean()
        series = past.columns.get_indexer(pd.MultiIndex.from_frame(rows[PAIR]))
        naive = past.ffill().to_numpy()[(rows["horizon"].to_numpy() - 1) % lag - lag, series]
        losses = {
            "scaled quantile loss": quantile_loss(rows),
            "MASE of the median": np.abs(rows["sales"] - rows["q_50"]).to_numpy(),
            "naive MASE": np.abs(rows["sales"].to_numpy() - naive),
        }
        scaled = pd.DataFrame(losses).div(scale.where(scale > 0).to_numpy()[series], axis=0)
        windows.append(scaled.mean())
    weighted = quantile_loss(cells).sum() / cells["sales"].abs().sum()
    return {**pd.DataFrame(windows).mean(), "weighted quantile loss": weighted}


def decile_miss(rows: pd.DataFrame) -> float:
    """How far the worst decile lies outside the shares of sales that are below it, and at or below it."""
    sales, quantiles = rows[["sales"]].to_numpy(), rows[DECILE_COLUMNS].to_numpy()
    misses = (sales < quantiles).mean(axis=0) - DECILES, DECILES - (sales <= quantiles).mean(axis=0)
    return float(np.max(misses, initial=0))


def coverage(rows: pd.DataFrame, level: int, prefix: str = "") -> float:
    return float(rows["sales"].between(rows[f"{prefix}lo_{level}"], rows[f"{prefix}hi_{level}"]).mean())


def coverage_with_ties_shared(rows: pd.DataFrame) -> float:
    """The coverage of the 80% interval, where a sale that equals several deciles is spread evenly over their slices.

    An interval that starts at zero must cover more than 80% of a slow seller's sales, however right it is.
    """
    sales, quantiles = rows[["sales"]].to_numpy(), rows[DECILE_COLUMNS].to_numpy()
    first, stop = (quantiles < sales).sum(axis=1), (quantiles <= sales).sum(axis=1) + 1
    return float(np.mean((np.minimum(stop, 9) - np.maximum(first, 1)).clip(0) / (stop - first)))
