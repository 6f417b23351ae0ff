from types import SimpleNamespace

import pytest

from tests.outputs import run
from tests.sales import priced_sales, regions

HOSTILE = {"s00": "</script><img src=x onerror=alert(1)>", "s01": "=1+1", "s02": "x'); --", "s03": "a,b"}


@pytest.fixture(scope="session")
def published(spark, tmp_path_factory):
    """Forecasts from two origins, a backtest and a scenario, with hostile ids in a column with an awkward name."""
    folder, renamed = tmp_path_factory.mktemp("published"), {"store": "store no."}
    sales, stores = (frame.replace(HOSTILE).rename(columns=renamed) for frame in (priced_sales(), regions(12)))
    sales.sample(frac=0.9, random_state=0).to_parquet(folder / "sales.parquet")
    stores.replace({"r0": "<b>r0</b>"}).to_parquet(folder / "stores.parquet")
    tables = {name: folder / f"{name}.parquet" for name in ("sales", "stores")}
    settings = {"output": folder / "out", "store_col": "store no.", "covariates": "price", **tables}
    run("forecast", **settings)
    run("forecast", **settings, as_of="2022-01-07")
    run("backtest", **settings, windows=1)
    run("predict", output=folder / "out", scenario="it's short", horizon=2)
    return SimpleNamespace(output=folder / "out", hostile=list(HOSTILE.values()), store="store no.")
