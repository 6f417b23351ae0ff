"""Quantiles of cells, of sums over periods and of totals, against simulated sales that the model never saw."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import Atlas, AtlasModel, SettingsError
from atlas_spark.cli.main import job
from tests.outputs import as_csv, table
from tests.sales import FIRST_WEEK, PINNED, fit, flags, in_order, long_frame, regions, steady_sales, steady_tensor
from tests.storage.test_format_1 import FOLDER

DECILES = [number / 10 for number in range(1, 10)]
COLUMNS = [f"q_{10 * number}" for number in range(1, 10)]
QUICK = {**PINNED, "skip_layers": ("factorization", "corrector", "trees")}
SHAPE, PAST = (16, 25, 68), 60


def simulated(kind):
    rng = np.random.default_rng(0)
    rates = np.broadcast_to(rng.lognormal(0, 1, (*SHAPE[:2], 1)), SHAPE)
    return {
        "counts": lambda: rng.poisson(rates),
        "lumps": lambda: rng.poisson(0.2 * rates) * rng.choice([1, 2, 12], SHAPE, p=[0.6, 0.3, 0.1]),
        "money": lambda: 100 * rates * rng.lognormal(0, rng.uniform(0.05, 0.6, (*SHAPE[:2], 1)), SHAPE),
    }[kind]()


@pytest.mark.parametrize("kind", ["counts", "lumps", "money"])
def test_each_decile_is_exceeded_as_often_as_it_should_be(kind):
    tensor = simulated(kind)
    rows = in_order(Atlas(**QUICK, quantiles=DECILES).fit(long_frame(tensor[:, :, :PAST])).predict())
    sales, quantiles = tensor[:, :, PAST:].reshape(-1, 1), rows[COLUMNS].to_numpy()
    assert np.all((sales < quantiles).mean(axis=0) < np.array(DECILES) + 0.03)
    assert np.all((sales <= quantiles).mean(axis=0) > np.array(DECILES) - 0.03)
    assert np.all(np.diff(quantiles) >= 0)
    assert np.all(quantiles == np.round(quantiles)) == (kind != "money")
    np.testing.assert_array_equal(rows["lo_80"], np.minimum(rows["q_10"], rows["forecast"]))
    np.testing.assert_array_equal(rows["hi_80"], np.maximum(rows["q_90"], rows["forecast"]))
    if kind == "lumps":
        assert (rows["q_50"] == 0).mean() > 0.8
        assert (rows["q_90"] < rows["forecast"]).any()


@pytest.mark.parametrize("drift", [0, 0.1])
def test_sums_are_wider_where_a_series_errors_move_together(drift):
    rng = np.random.default_rng(0)
    tensor = 100 * np.exp(np.cumsum(rng.normal(0, drift, SHAPE), axis=2) + rng.normal(0, 0.1, SHAPE))
    rows = in_order(Atlas(**QUICK).fit(long_frame(tensor[:, :, :PAST])).predict(cumulative=True, quantiles=0.9))
    first, last = rows.query("horizon == 1"), rows.query("horizon == 8")
    sums, widths = tensor[:, :, PAST:].sum(axis=2).ravel(), (rows["hi_80"] - rows["lo_80"]).to_numpy().reshape(-1, 8)
    assert np.mean((last["cumulative_lo_80"] <= sums) & (sums <= last["cumulative_hi_80"])) == pytest.approx(
        0.8, abs=0.07
    )
    over_independent = np.median((last["cumulative_hi_80"] - last["cumulative_lo_80"]) / np.linalg.norm(widths, axis=1))
    assert over_independent > 1.8 if drift else over_independent < 1.35
    np.testing.assert_allclose(last["cumulative"], rows["forecast"].to_numpy().reshape(-1, 8).sum(axis=1), rtol=1e-5)
    np.testing.assert_array_equal(first["cumulative_q_90"], first["q_90"])


def test_totals_cover_what_they_say_where_stores_order_in_some_weeks_only():
    rng = np.random.default_rng(0)
    often, shape = rng.uniform(0.5, 1, (60, 1, 1)), (60, 20, 68)
    tensor = rng.poisson(6, shape) * (rng.random((60, 1, 68)) < often) * rng.lognormal(0, 0.3, (60, 1, 68))
    totals = (
        Atlas(**QUICK, absent="zero")
        .fit(long_frame(tensor[:, :, :PAST], tensor[:, :, :PAST] > 0))
        .totals(quantiles=DECILES)
    )
    stores, sales = (
        in_order(totals.query("total_by == 'store'"), ["store", "week"]),
        tensor[:, :, PAST:].sum(axis=1).ravel(),
    )
    assert np.mean(sales > stores["hi_80"]) == pytest.approx(0.1, abs=0.04)
    assert np.mean(sales < stores["q_50"]) == pytest.approx(0.5, abs=0.08)
    assert (stores["lo_80"] == 0).mean() > 0.5


def test_days_without_rows_do_not_widen_the_chains_interval():
    days, tensor = pd.date_range("2023-01-02", periods=140), steady_tensor(6, 6, 140)
    sales = long_frame(tensor).assign(week=lambda rows: days[(rows["week"] - FIRST_WEEK).dt.days // 7])

    def width(rows):
        chain = Atlas(**QUICK, horizon=7).fit(rows).totals().query("total_by == 'chain'")
        assert len(rows) == len(sales) or chain.loc[chain["week"].dt.dayofweek == 6, "hi_95"].item() == 0
        return ((chain["hi_80"] - chain["lo_80"]) / chain["forecast"])[chain["week"].dt.dayofweek < 6].mean()

    assert width(sales[sales["week"].dt.dayofweek < 6]) < 1.3 * width(sales)


@pytest.fixture(scope="module")
def described():
    stores = regions().assign(Format=["big", "small", None] * 2, floors=[1, 1, 1, 2, 2, 2], name=list("abcdef"))
    products = pd.DataFrame({"product": [f"p{n:02}" for n in range(5)], "brand": list("xxyyz"), "name": list("vwxyz")})
    return fit(steady_sales(), stores, products, totals_by="brand", quantiles=[0.975, 0.5]), stores


def test_totals_by_adds_up_by_any_column_before_or_after_the_fit(described):
    model, stores = described
    assert set(model.totals()["total_by"]) == {"chain", "region", "store", "product", "brand"}
    totals = model.totals(totals_by=["format", "floors", "region"])
    assert set(totals["total_by"]) == {"chain", "region", "store", "product", "Format", "floors"}
    first = (
        totals.query("horizon == 1").fillna({"group_name": "none"}).set_index(["total_by", "group_name"]).sort_index()
    )
    cells = model.predict().query("horizon == 1").merge(stores).fillna({"Format": "none"})
    expected = cells.groupby("Format")["forecast"].sum()
    assert first.loc["Format", "forecast"].to_dict() == pytest.approx(expected.to_dict())
    assert list(first.loc["floors"].index) == ["1", "2"]
    measures = ["forecast", "lo_80", "hi_95", "q_50", "q_97_5"]  # floors divides the stores as the regions do
    np.testing.assert_allclose(first.loc["floors", measures], first.loc["region", measures])


def test_totals_by_takes_a_part_of_a_key():
    sales = steady_sales(stores=3)
    sales = pd.concat([sales.assign(channel="shop"), sales.assign(channel="web", sales=sales["sales"] / 10)])
    totals = fit(sales, store_col=["store", "channel"], totals_by="channel").totals().query("total_by == 'channel'")
    sums = totals.groupby("group_name")["forecast"].sum()
    assert sums["web"] / sums["shop"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"totals_by": "colour"}, 'Neither .* has "colour" .*"brand"'),
        ({"totals_by": "name"}, "Both the stores and the products"),
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"quantiles": "0.5,1"}, "between 0 and 1"),
    ],
)
def test_a_wrong_column_or_quantile_is_refused(described, settings, message):
    with pytest.raises(SettingsError, match=message):
        described[0].totals(**settings)


def test_a_model_that_was_not_calibrated_says_so():
    model = fit(steady_sales(), levels=())
    assert "q_0_1" in model.predict(quantiles=0.001)
    assert any("not calibrated" in warning for warning in model.warnings)


def test_a_model_of_format_1_gives_quantiles_that_agree_with_its_intervals():
    model = AtlasModel.load(FOLDER / "mlflow")
    rows = model.predict(quantiles=[0.1, 0.3, 0.5], cumulative=True)
    np.testing.assert_allclose(rows[["q_10", "q_50"]], rows[["lo_80", "forecast"]], rtol=1e-5)
    assert rows["q_30"].between(rows["q_10"], rows["q_50"]).all()
    assert any("not calibrated" in warning for warning in model.warnings)


@pytest.mark.slow
def test_the_commands_write_quantiles_and_a_saved_model_keeps_them(spark, tmp_path):
    stores, output = regions().assign(kind=list("aabbcc")), tmp_path / "out"
    tables = {"sales": as_csv(steady_sales(), tmp_path), "stores": as_csv(stores, tmp_path, "stores"), "output": output}
    job(["forecast", *flags(**PINNED, **tables, quantiles="0.5,0.975", totals_by="kind", engine="spark", blocks=2)])
    written, totals = in_order(table(spark, output, "forecasts")), table(spark, output, "totals")
    np.testing.assert_array_equal(
        in_order(AtlasModel.load(output).predict())[["q_50", "q_97_5"]], written[["q_50", "q_97_5"]]
    )
    assert totals.query("total_by == 'kind'").groupby("group_name")["q_97_5"].count().to_dict() == dict.fromkeys(
        "abc", 8
    )
    job(["predict", *flags(output=output, quantiles=0.2), "--cumulative"])
    assert {"q_20", "cumulative_q_20"} <= set(table(spark, output, "scenarios"))
    job(["export", *flags(output=output, table="totals", to=tmp_path / "totals.csv")])
    assert len(pd.read_csv(tmp_path / "totals.csv")["q_50"].dropna()) == len(totals)
    job(["report", *flags(output=output, html=tmp_path / "report.html")])
