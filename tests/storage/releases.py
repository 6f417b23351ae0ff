"""The simulated jobs whose outputs are kept as fixtures of each released format.

`python -m tests.storage.releases FOLDER` writes them with whichever atlas-spark Python imports. Run it once for a
format, with the commit that released that format. It leaves a fixture that exists as it is.
"""

import os
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from atlas_spark import AtlasModel
from atlas_spark.cli.main import job
from tests.sales import PINNED, flags

KEYS = ["store", "product", "week"]
HORIZON = 4
COVARIATES = {"covariates": "price,promotion,display"}


@dataclass(frozen=True)
class Job:
    settings: dict = field(default_factory=dict)
    periods: int = 66
    freq: str = "7D"
    stores: int = 4
    products: int = 4

    def sales(self, more_periods=0):
        """Seasonal, growing and promoted sales with stock-outs, absent rows, returns and a pair that never sold."""
        random, dates = np.random.default_rng(0), pd.date_range("2021-01-01", periods=self.periods + 1, freq=self.freq)
        shape, day = (self.stores, self.products, len(dates)), dates.dayofyear.to_numpy()
        promotion, display = (
            random.random(shape) < 0.15,
            random.choice(["none", "end", "floor"], shape, p=[0.8, 0.1, 0.1]),
        )
        price = (random.uniform(2.8, 3.2, shape) * np.where(promotion, 0.75, 1)).round(2)
        season = 1 + 0.3 * np.sin(day / 58 + np.arange(self.products)[:, None]) + 1.5 * (abs(day - 354) < 5)
        size = random.uniform(5, 15, (self.stores, 1, 1)) * random.uniform(2, 9, (self.products, 1))
        size = size * random.lognormal(0, 0.4, (*shape[:2], 1)) * np.linspace(1, 1.3, len(dates))
        in_stock = np.repeat(random.random(shape) > 0.15, 3, axis=2)[:, :, : len(dates)]
        lift = (price / 3) ** -2 * np.where(display == "none", 1, 1.3) * (1 + 0.4 * (dates.dayofweek.to_numpy() == 5))
        sales = random.poisson(size * season * lift * in_stock) - 3 * (random.random(shape) < 0.02)
        seen = random.random(shape) > 0.05
        seen[0, 0], seen[1, 1, :-5], seen[:, -1, :10] = False, False, False
        stores, products, periods = np.nonzero(seen[:, :, : self.periods + more_periods])
        values = {"sales": sales, "price": price, "promotion": promotion.astype(int), "display": display}
        keys = {
            "store": [f"s{n:02}" for n in stores],
            "product": [f"p{n:02}" for n in products],
            "week": dates[periods],
        }
        return pd.DataFrame(keys | {name: cells[stores, products, periods] for name, cells in values.items()})

    def flags(self, folder, more_periods=0):
        """Write the input files to the folder. The store and product tables each list one more than has sales."""
        stores, products = np.arange(self.stores + 1), np.arange(self.products + 1)
        tables = {
            "sales": self.sales(more_periods),
            "stores": {"store": [f"s{n:02}" for n in stores], "region": stores % 2, "area": 500 + 90 * stores},
            "products": {"product": [f"p{n:02}" for n in products], "aisle": products % 2, "grams": 100 + products},
        }
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
        paths = {name: folder / f"{name}.csv" for name in tables}
        return flags(**paths, **{**PINNED, "horizon": HORIZON, "product_group_col": "aisle", **self.settings})


JOBS = {
    "full": Job({**COVARIATES, "country": "US", "competition": 1, "blocks": 2}, 116, stores=8, products=7),
    "splits": Job({"covariates": "price", "split_col": "aisle"}),
    "auto_lstm": Job({"covariates": "price", "temporal": "lstm"}),
    "atlas_lstm": Job({"covariates": "price", "temporal": "lstm", "model": "atlas"}),
    "auto_end_to_end": Job({"covariates": "price", "end_to_end": True, "skip_layers": "trend,holidays"}),
    "atlas_end_to_end": Job({**COVARIATES, "end_to_end": True, "model": "atlas"}),
    "daily": Job({**COVARIATES, "country": "GB", "absent": "zero"}, 455, "D", stores=3, products=3),
    "monthly": Job({"covariates": "price", "country": "DE", "levels": "50,90"}, 40, "MS"),
}


def plan_for(model):
    """Deep cuts, a price outside all history, empty cells and unplanned cells, for pairs with and without sales."""
    cells = model.predict(pairs="all")[KEYS].sort_values(KEYS, ignore_index=True)
    random, count = np.random.default_rng(1), len(cells)
    plan = cells.assign(
        price=random.choice([0.2, 2.1, 2.4, 3.0, 3.3, np.nan], count),
        promotion=random.integers(0, 2, count),
        display=random.choice(["none", "end", "floor"], count),
    )
    return plan[random.random(count) < 0.9]


def results(model, plan):
    """Everything that a loaded model tells, by name."""
    return {
        "forecasts": model.predict(plan, pairs="all", explain=True),
        "totals": model.totals(plan, pairs="all"),
        "effects": model.effects,
        "rivals": model.rivals,
        "fits": model.fits.drop(columns="losses"),
        "candidates": model.candidates,
        "plot": model.plot().frame.reset_index(),
    }


def write(folder):
    for name, fixture in JOBS.items():
        if not (folder / name).exists():
            _run(name, fixture, folder)
    for path in folder.iterdir():
        if path.name != "expected" and not (expected := folder / "expected" / path.name).exists():
            expected.mkdir(parents=True)
            model = AtlasModel.load(path)
            for name, table in {"plan": (plan := plan_for(model)), **results(model, plan)}.items():
                table.to_parquet(expected / f"{name}.parquet", index=False)
    for checksum in [*folder.rglob("*.crc"), *folder.rglob(".*.crc")]:
        checksum.unlink(missing_ok=True)


def _run(name, fixture, folder):
    """In a temporary folder and with relative paths, so that `runs` records no path of the machine."""
    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)
        arguments = [*fixture.flags(Path()), f"--output={name}"]
        if name == "full":
            from mlflow import MlflowClient

            os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_TRACKING_URI=f"sqlite:///{work}/mlflow.db")
            job(["forecast", *arguments, "--mlflow-experiment=fixture"])
            job(["backtest", *arguments, "--windows=1"])
            job(["predict", f"--output={name}", "--scenario=usual"])
            client = MlflowClient()
            (run,) = client.search_runs(client.get_experiment_by_name("fixture").experiment_id)
            shutil.copytree(client.download_artifacts(run.info.run_id, "model"), folder / "mlflow")
        else:
            job(["forecast", *arguments])
        shutil.copytree(name, folder / name)
        os.chdir(folder)


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
