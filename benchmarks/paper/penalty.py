"""What the competition penalty gains, and why.

Different starts move CP's error by more than the penalty does. So every setting continues from one and the
same unpenalised fit, and so does the fit that it is compared with.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.factorization.rivals import find_rivals
from atlas_spark.atlas.temporal.extension import fit_forecaster
from atlas_spark.panel.panel import Panel
from benchmarks.datasets import Dataset, simulated
from benchmarks.panels import packed
from benchmarks.paper.methods import ATLAS_SARIMA, CP_SARIMA, run
from benchmarks.scoring import Score, Window, split

SEEDS = range(12)
PLAIN = Objective(rank=16, ridge=1.0)
RIVALS = replace(PLAIN, competition=10, rivalry=0.5)
PLACEBO = "rivals, weight 10, regions shuffled"
SETTINGS = {
    "no penalty": PLAIN,
    "rivals, weight 1": replace(RIVALS, competition=1),
    "rivals, weight 10": RIVALS,
    PLACEBO: RIVALS,
    "allies, weight 10": replace(RIVALS, rivalry=-0.5),
    "estimated target, weight 10": replace(RIVALS, estimate_covariance=True),
}
SCENARIOS = {
    "full competition": {},
    "no competition": {"competition": 0.0},
    "full competition, thin": {"rows": 6000, "weeks": 30, "fill": 0.3},
}

Table = Iterator[dict[str, object]]


def on_simulated() -> Table:
    for scenario, changes in SCENARIOS.items():
        for seed in SEEDS:
            dataset = simulated("rivals", seed=seed, **changes)
            for row in _settings(dataset, next(split(dataset.sales, windows=1)), seed):
                yield {"data": scenario, "repeat": seed, **row}


def on_real(dataset: Dataset) -> Table:
    for number, window in enumerate(split(dataset.sales)):
        for row in _settings(dataset, window, number):
            yield {"data": dataset.name, "repeat": number, **row}


def when_tuned() -> Table:
    """What a user gets: validation chooses the penalty, or it is switched off."""
    for seed in SEEDS:
        for variant in (CP_SARIMA, ATLAS_SARIMA):
            rmse = run(f"seed {seed}", variant, simulated("rivals", seed=seed), windows=1).score().rmse
            yield {"data": "full competition", "repeat": seed, "setting": variant.name, "RMSE": rmse}


def on_its_own_assumption(rank: int = 8, rivalry: float = 0.9) -> Table:
    """A control: an exact CP tensor plus noise, whose store factors are drawn from the penalty's target.

    Regions have three stores, of which one has few rows. Fits start at the truth, and are scored on the
    cells without rows.
    """
    shape, regions = (90, 12, 30), np.arange(90) // 3
    root = np.linalg.cholesky((1 + rivalry / 2) * np.eye(3) - rivalry / 2)
    for rows in (12, 30, 120):
        for seed in SEEDS:
            random = np.random.default_rng(seed)
            stores, products, weeks = (random.normal(size=(size, rank)) for size in shape)
            truth = Factors((root @ stores.reshape(-1, 3, rank)).reshape(-1, rank), products, weeks)
            sales = _tensor(truth) + random.normal(size=shape)
            chance = np.where(np.arange(90) % 3, 150, rows) / sales[0].size
            seen = random.random(shape) < chance[:, None, None]
            panel = packed(np.array(np.nonzero(seen)), sales[seen], shape, regions)
            plain = Objective(rank, ridge=0.5)
            start = descend(panel, plain, SweepSchedule(), truth).factors
            for name, weight in (("no penalty", 0.0), ("rivals, weight 1", 1.0)):
                fit = descend(panel, replace(plain, competition=weight, rivalry=rivalry), SweepSchedule(), start)
                rmse = Score.of(sales[~seen], _tensor(fit.factors)[~seen]).rmse
                yield {"data": f"a store with {rows} rows", "repeat": seed, "setting": name, "RMSE": rmse}


def summary(repeats: pd.DataFrame) -> pd.DataFrame:
    """Each setting against the first of the same repeat. A negative change is a gain."""
    change = 100 * (repeats["RMSE"] / repeats.groupby(["data", "repeat"])["RMSE"].transform("first") - 1)
    keys = [repeats["data"], repeats["setting"]]
    changes = change.groupby(keys, sort=False).agg(
        **{"change %": "mean", "SD": "std", "least": "min", "most": "max"},
        gains=lambda values: f"{(values < 0).sum()} of {len(values)}",
    )
    means = repeats.drop(columns=["data", "setting", "repeat"]).groupby(keys, sort=False).mean()
    return changes.join(means).reset_index()


@dataclass(frozen=True)
class _Positions:
    history: np.ndarray  # (3, rows)
    held_out: np.ndarray  # (3, rows), weeks counted from the first of the forecast
    shape: tuple[int, int, int]
    regions: np.ndarray  # (stores,)

    @classmethod
    def of(cls, dataset: Dataset, window: Window) -> "_Positions":
        names = ["store", "product", "week"]
        axes = [pd.Index(np.sort(window.history[name].unique())) for name in names]
        ahead = [*axes[:2], pd.Index(np.sort(window.held_out["week"].unique()))]
        history, held_out = (
            np.stack([axis.get_indexer(rows[name]) for axis, name in zip(index, names, strict=True)])
            for index, rows in ((axes, window.history), (ahead, window.held_out))
        )
        labels = dataset.stores.set_index("store")[dataset.region_col].loc[axes[0]]
        return cls(history, held_out, tuple(map(len, axes)), pd.factorize(labels.str[: dataset.region_prefix])[0])


def _settings(dataset: Dataset, window: Window, seed: int) -> Table:
    at, sales = _Positions.of(dataset, window), window.history["sales"].to_numpy()
    panel = packed(at.history, sales, at.shape, at.regions)
    shuffled = packed(at.history, sales, at.shape, np.random.default_rng(seed + 1).permutation(at.regions))
    start = descend(panel, PLAIN, SweepSchedule(seed)).factors
    for name, objective in SETTINGS.items():
        factors = descend(shuffled if name == PLACEBO else panel, objective, SweepSchedule(seed), start).factors
        forecaster = fit_forecaster("sarima", factors.weeks, panel.stats.period_rows > 0, dataset.season, seed)
        future = replace(factors, weeks=forecaster.forecast(factors.weeks, at.held_out[2].max() + 1))
        forecast = np.maximum(_tensor(future)[tuple(at.held_out)], 0)
        yield {
            "setting": name,
            "RMSE": Score.of(window.held_out["sales"], forecast).rmse,
            "training RMSE": Score.of(sales, _tensor(factors)[tuple(at.history)]).rmse,
            **_correlations(panel, factors),
        }


def _correlations(panel: Panel, factors: Factors) -> dict[str, float]:
    """Means over pairs of stores. The penalty acts on the first; competition shows in the last."""
    regions, correlations = panel.axes.stores.groups, np.corrcoef(factors.stores)
    together = (regions[:, None] == regions) & (regions >= 0)
    return {
        "factors, same region": correlations[together & ~np.eye(len(regions), dtype=bool)].mean(),
        "factors, other regions": correlations[regions[:, None] != regions].mean(),
        "residuals, same region": find_rivals(panel, factors, seed=0).covariances.values.mean(),
    }


def _tensor(factors: Factors) -> np.ndarray:
    return factors.scale * (factors.stores[:, None] * factors.products) @ factors.weeks.T
