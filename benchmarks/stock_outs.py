"""Score demand forecasts where stock is known: `python -m benchmarks.stock_outs --data DIR`.

The last 7 days of `freshretail` are held out, and only their fully stocked cells are scored.
"""

import argparse
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from atlas_spark import Atlas
from benchmarks.datasets import load
from benchmarks.scoring import Score, aligned, publish, split

HORIZON = 7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    (window,) = split(load("freshretail", parser.parse_args().data).sales, 1, HORIZON)
    stocked, rows = window.held_out.query("in_stock == 1"), []
    with threadpool_limits(1):
        for column in ("in_stock", None):
            forecasts = Atlas(engine="local", horizon=HORIZON, in_stock_col=column).fit(window.history).predict()
            rows.append({"in_stock_col": column, **vars(Score.of(stocked["sales"], aligned(forecasts, stocked)))})
    publish("stock-outs", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
