"""The default model's forecasts of a data set's windows, through the public interface."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from atlas_spark import Atlas, AtlasModel
from benchmarks.datasets import CELL, PAIR, Dataset
from benchmarks.scoring import split

DECILES = np.arange(1, 10) / 10
DECILE_COLUMNS = [f"q_{10 * number}" for number in range(1, 10)]


@dataclass(frozen=True)
class Forecasts:
    """Each frame has the keys, the model's columns, `sales` and `window`."""

    cells: pd.DataFrame
    totals: pd.DataFrame  # of stores and of products; their sales include those of new pairs

    @classmethod
    def cached(cls, dataset: Dataset, folder: Path) -> "Forecasts":
        """Run once and keep the results. Delete the files to measure again."""
        paths = [folder / f"{dataset.name}-default-{part}.parquet" for part in ("cells", "totals")]
        if not all(path.exists() for path in paths):
            folder.mkdir(parents=True, exist_ok=True)
            for path, parts in zip(paths, zip(*_windows(dataset), strict=True), strict=True):
                pd.concat(parts, ignore_index=True).to_parquet(path)
        return cls(*map(pd.read_parquet, paths))


def fitted(dataset: Dataset, history: pd.DataFrame, **settings: Any) -> AtlasModel:
    """Told only what the data holds."""
    described = {"covariates": dataset.covariates, "product_group_col": dataset.product_group_col}
    atlas = Atlas(
        engine="local",
        stale_after=10**6,
        horizon=dataset.horizon,
        absent=dataset.absent,
        **dataset.region_settings,
        **described,
        **settings,
    )
    return atlas.fit(history, dataset.stores, dataset.products)


def _windows(dataset: Dataset) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    for number, window in enumerate(split(dataset.sales, dataset.windows, dataset.horizon)):
        started = time.process_time()
        model = fitted(dataset, window.history, quantiles=DECILES.tolist())
        plan, seconds = window.future if dataset.covariates else None, time.process_time() - started
        cells, totals = model.predict(plan), model.totals(plan).query("total_by in ('store', 'product')")
        cells = cells.merge(window.held_out[[*CELL, "sales"]], how="left" if dataset.absent == "zero" else "inner")
        later = dataset.sales[dataset.sales["week"].isin(window.held_out["week"].unique())]
        totals = pd.concat(
            rows.merge(later.groupby([level, "week"], as_index=False)["sales"].sum(), how="left")
            for level, rows in totals[totals["week"].isin(later["week"].unique())].groupby("total_by")
        )
        totals["has_rows"] = totals["sales"].notna()
        yield tuple(each.fillna({"sales": 0}).assign(window=number, cpu_seconds=seconds) for each in (cells, totals))


def sums_over_the_horizon(dataset: Dataset) -> pd.DataFrame:
    """The last window's `cumulative` columns at the full horizon, beside each pair's `sales` over it.

    `is_complete` says whether the pair has a row in every period.
    """
    *_, window = split(dataset.sales, dataset.windows, dataset.horizon)
    plan = window.future if dataset.covariates else None
    rows = fitted(dataset, window.history).predict(plan, cumulative=True).query(f"horizon == {dataset.horizon}")
    rows = rows.merge(window.held_out.groupby(PAIR, as_index=False)["sales"].agg(sales="sum", rows="size"), how="left")
    return rows.fillna({"sales": 0}).assign(is_complete=rows["rows"] == dataset.horizon)
