"""`format_1/` holds what the release of format 1 wrote for simulated sales. It must never be written again.

`releases.py` describes the jobs. `auto` and `atlas` come from `priced_sales` with regions, and `mlflow` is the model of
`full` as MLflow keeps it. `expected/` has a plan for each, and what that release made of the model under the plan.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from atlas_spark import AtlasModel
from atlas_spark.cli.main import job
from tests.outputs import QUICK, as_csv, table
from tests.sales import flags, in_order, priced_sales
from tests.storage.releases import JOBS, results

FOLDER = Path(__file__).parent / "format_1"
OUTPUTS = ["atlas", "auto", *JOBS]


def expected(fixture, name):
    return pd.read_parquet(FOLDER / "expected" / fixture / f"{name}.parquet")


def assert_same(found, wanted):
    """Within 1e-4. A part or a lower end that is nearly zero may also differ by 1e-6 of the mean forecast."""
    assert len(found) == len(wanted)
    for name, column in wanted.items():
        if column.dtype.kind == "f":
            scale = wanted.get("forecast", column).abs().mean() if name.startswith(("part", "lo")) else 0
            np.testing.assert_allclose(found[name], column, rtol=1e-4, atol=1e-6 * scale, err_msg=name)
        else:
            assert found[name].dropna().tolist() == column.dropna().tolist(), name


@pytest.mark.parametrize("fixture", [*OUTPUTS, "mlflow"])
def test_a_model_of_format_1_tells_what_it_told(spark, fixture):
    for name, found in results(AtlasModel.load(FOLDER / fixture), expected(fixture, "plan")).items():
        assert_same(found, expected(fixture, name))


def test_a_model_of_format_1_has_no_new_pairs_in_its_totals(spark):
    model = AtlasModel.load(FOLDER / "full")
    assert (model.totals()["new_pairs"] == 0).all()
    assert len(model.predict(pairs="likely")) == len(model.predict())
    assert any("No new pair is listed" in each for each in model.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("fixture", OUTPUTS)
def test_a_folder_of_format_1_takes_predict_report_export_and_a_later_forecast(spark, tmp_path, fixture):
    output, page, sheet = shutil.copytree(FOLDER / fixture, tmp_path / "out"), tmp_path / "a.html", tmp_path / "a.csv"
    written, plan = table(spark, output, "forecasts"), as_csv(expected(fixture, "plan"), tmp_path, "plan")

    engine = "spark" if fixture == "splits" else "auto"  # on Spark, the executors migrate the states
    job(["predict", *flags(output=output, future=plan, pairs="all", explain=True, engine=engine)])
    scenario = table(spark, output, "scenarios").query("scenario == 'what-if'")
    assert_same(in_order(scenario), in_order(expected(fixture, "forecasts")).drop(columns=["week", "origin"]))
    job(["report", *flags(output=output, html=page)])
    assert written["run_id"][0] in page.read_text()
    assert ("Beside other methods" in page.read_text()) == (fixture == "full")
    job(["export", *flags(output=output, to=sheet)])
    assert_same(in_order(pd.read_csv(sheet)), in_order(written)[["forecast"]])

    if "lstm" in fixture:
        pytest.importorskip("torch")
    if fixture in JOBS:
        job(["forecast", *JOBS[fixture].flags(tmp_path, more_periods=1), f"--output={output}"])
    else:
        sales = as_csv(priced_sales(stores=6, weeks=70), tmp_path)
        job(["forecast", *flags(**QUICK | {"model": fixture}, sales=sales, output=output)])
    earlier, later = (rows for _, rows in table(spark, output, "forecasts").groupby("origin"))
    pd.testing.assert_frame_equal(in_order(earlier)[written.columns], in_order(written))
    assert_same(in_order(AtlasModel.load(output).predict()), in_order(later)[["forecast"]])
    latest_run = table(spark, output, "runs").sort_values("started").iloc[-1]
    assert (latest_run["candidates"] == "[]") or fixture not in JOBS  # it started from the model of format 1


@pytest.mark.slow
def test_a_model_folder_of_format_1_is_saved_again_and_takes_every_command(spark, tmp_path):
    output, plan = tmp_path / "out", expected("mlflow", "plan")
    AtlasModel.load(FOLDER / "mlflow").save(output)
    for name, found in results(AtlasModel.load(output), plan).items():
        assert_same(found, expected("mlflow", name))
    job(["predict", *flags(output=output)])
    job(["report", *flags(output=output, html=tmp_path / "a.html")])
    job(["export", *flags(output=output, table="scenarios", to=tmp_path / "a.csv")])
    assert_same(
        in_order(pd.read_csv(tmp_path / "a.csv")), in_order(table(spark, FOLDER / "full", "forecasts"))[["forecast"]]
    )
    job(["forecast", *JOBS["full"].flags(tmp_path, more_periods=1), f"--output={output}"])
    assert table(spark, output, "forecasts")["origin"].nunique() == 2


@pytest.mark.slow
def test_a_backtest_of_format_1_is_exported_and_kept_beside_a_later_one(spark, tmp_path):
    output = shutil.copytree(FOLDER / "full", tmp_path / "out")
    job(["export", *flags(output=output, table="backtests", to=tmp_path / "a.csv")])
    assert_same(
        in_order(pd.read_csv(tmp_path / "a.csv")), in_order(table(spark, output, "backtests"))[["actual", "forecast"]]
    )
    job(["backtest", *JOBS["full"].flags(tmp_path, more_periods=1), *flags(output=output, windows=1, model="atlas")])
    assert {"auto", "atlas"} <= set(table(spark, output, "metrics")["method"])
