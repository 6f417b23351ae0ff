"""Sparse assortments, on Iowa's liquor sales.

    python -m benchmarks.sparse --data DIR accuracy
    python -m benchmarks.sparse --data DIR cost --work DIR

Six windows of 8 weeks end at the last week, and each is forecast from the 200 weeks before it. Each window's sums are
kept in benchmarks/results/sparse; delete them to measure again.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from atlas_spark import Atlas
from atlas_spark.engines.session import get_session
from benchmarks import iowa, quantile_scores
from benchmarks.datasets import CELL, PAIR
from benchmarks.measuring import measure
from benchmarks.scale import fit_record
from benchmarks.scoring import RESULTS, publish

HISTORY, HORIZON, WINDOWS, RATE, TOP = 200, 8, 6, 0.05, 100_000
ORIGINS = range(iowa.WEEKS - WINDOWS * HORIZON, iowa.WEEKS, HORIZON)
VARIANTS = {"default": (), "without factorization": ("factorization",)}


def exponential_means(history: pd.DataFrame) -> pd.DataFrame:
    """Each pair's mean at RATE: started from zero, and over the weeks from its first sale alone."""
    ages = (history["week"].max() - history["week"]).dt.days // 7
    pairs = history.assign(mean=RATE * (1 - RATE) ** ages * history["sales"], age=ages).groupby(PAIR)
    means = pairs["mean"].sum()
    return pd.DataFrame({"from zero": means, "from first sale": means / (1 - (1 - RATE) ** (pairs["age"].max() + 1))})


def window_sums(data: Path, origin: int, skipped: tuple[str, ...]) -> dict[str, float]:
    table = iowa.rows(data, origin - HISTORY, origin)
    model = Atlas(engine="local", absent="zero", stale_after=10**6, skip_layers=skipped).fit(table)
    history, ahead = (
        each.to_pandas(date_as_object=False) for each in (table, iowa.rows(data, origin, origin + HORIZON))
    )
    ahead["week"] = ahead["week"].astype("datetime64[ns]")
    cells = model.predict(pairs="likely")[[*CELL, "forecast", "chance", "history_kind"]].eval(
        "expected = forecast * chance"
    )
    is_new, sold, means = (
        cells["history_kind"] == "new_pair",
        ahead.groupby(PAIR)["sales"].sum(),
        exponential_means(history),
    )

    known = cells[~is_new].merge(ahead, how="left").fillna({"sales": 0}).join(means["from zero"], on=PAIR)
    sums = known.groupby(PAIR)[["expected", "sales"]].sum().join(HORIZON * means)
    found = {f"squares {name}": ((sums[name] - sums["sales"]) ** 2).sum() for name in ("expected", *means)}
    found |= {
        f"weekly squares {name}": ((known[name] - known["sales"]) ** 2).sum() for name in ("expected", "from zero")
    }
    found["ten largest squares"] = ((sums["expected"] - sums["sales"]) ** 2).nlargest(10).sum()
    found |= {"known forecast": sums["expected"].sum(), "known sales": sums["sales"].sum(), "sales": sold.sum()}

    new = sold.drop(sums.index, errors="ignore").reset_index()
    possible = new[new["store"].isin(history["store"]) & new["product"].isin(history["product"])].set_index(PAIR)[
        "sales"
    ]
    likely = cells[is_new].groupby(PAIR).agg(expected=("expected", "sum"), chance=("chance", "max"))
    found |= {f"top by {name}": possible.reindex(likely[name].nlargest(TOP).index).sum() for name in likely}
    found |= {"new sales": new["sales"].sum(), "possible sales": possible.sum()}

    totals = model.totals()
    found |= totals.query("total_by == 'chain'")[["forecast", "new_pairs"]].sum().to_dict()
    for level in PAIR:
        actual = ahead.groupby([level, "week"], as_index=False)["sales"].sum()
        rows = totals[totals["total_by"] == level].merge(actual, how="left").fillna({"sales": 0})
        found[f"{level} coverage"] = quantile_scores.coverage(rows, 80)
    return {name: float(value) for name, value in found.items()}


def cached_sums(data: Path, origin: int, variant: str) -> dict[str, float]:
    if not (path := RESULTS / "sparse" / f"{variant} {origin}.json").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(window_sums(data, origin, VARIANTS[variant])))
    return json.loads(path.read_text())


def scores(windows: pd.DataFrame) -> dict[str, float]:
    sums = windows.sum()
    return {
        "RMSE of sums": np.sqrt(sums["squares expected"] / sums["squares from zero"]),
        "against a mean from the first sale": np.sqrt(sums["squares expected"] / sums["squares from first sale"]),
        "squared error in ten pairs": sums["ten largest squares"] / sums["squares expected"],
        "weekly RMSE": np.sqrt(sums["weekly squares expected"] / sums["weekly squares from zero"]),
        "bias of known pairs": sums["known forecast"] / sums["known sales"] - 1,
        "bias of new pairs": sums["new_pairs"] / sums["possible sales"] - 1,
        "bias of the chain": sums["forecast"] / sums["sales"] - 1,
        **{name: sums[name] / sums["possible sales"] for name in ("top by expected", "top by chance")},
        "top, of all new sales": sums["top by expected"] / sums["new sales"],
        **{f"{level} totals in 80%": windows[f"{level} coverage"].mean() for level in PAIR},
    }


def accuracy(data: Path, variants: list[str]) -> pd.DataFrame:
    rows = []
    for variant in variants:
        windows = pd.DataFrame([cached_sums(data, origin, variant) for origin in ORIGINS], ORIGINS)
        rows += [{"model": variant, "window": str(iowa.week(at)), **scores(windows.loc[[at]])} for at in ORIGINS]
        rows.append({"model": variant, "window": "all", **scores(windows)})
    return pd.DataFrame(rows)


def cost(data: Path, work: Path) -> pd.DataFrame:
    """The last HISTORY weeks from Delta to Delta, beside a `groupBy` of them, each in a fresh process."""
    spark, sales, output = get_session({"spark.driver.memory": "2g"}), work / "iowa", work / "iowa-output"
    work.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        table := iowa.rows(data, iowa.WEEKS - HISTORY, iowa.WEEKS), work / "iowa.parquet", row_group_size=1 << 20
    )
    spark.read.parquet(str(work / "iowa.parquet")).write.format("delta").mode("overwrite").save(str(sales))
    shutil.rmtree(output, ignore_errors=True)
    usages = {
        "group-by": measure("benchmarks.scale_peers", ["group-by", sales, output, ""]),
        "default": measure("atlas_spark", ["forecast", f"--sales={sales}", "--absent=zero", f"--output={output}"]),
    }
    rows = [
        {
            "case": name,
            "rows": table.num_rows,
            "seconds": usage.seconds,
            "times group-by": usage.seconds / usages["group-by"].seconds,
        }
        | {"GB in all": usage.all_gb, "GB of driver": usage.driver_gb, "GB of a task": usage.task_gb}
        for name, usage in usages.items()
    ]
    return pd.DataFrame([rows[0], rows[1] | fit_record(output)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("accuracy", "cost"))
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    parser.add_argument("--work", type=Path, default=RESULTS / "sparse", help="for the tables of the study cost")
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS)
    arguments = parser.parse_args()
    if arguments.study == "cost":
        publish("sparse-cost", cost(arguments.data, arguments.work.absolute()))
        return
    with threadpool_limits(1):
        publish("sparse-accuracy", accuracy(arguments.data, arguments.variants))


if __name__ == "__main__":
    main()
