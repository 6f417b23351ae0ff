"""Kinds, chances, intervals, totals and parts."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import SettingsError
from atlas_spark.atlas.interface import PARTS
from tests.sales import fit, in_order, long_frame, priced_sales, regions, steady_sales, steady_tensor

BOTH = pytest.mark.parametrize("model", ["atlas", "auto"])


def catalogue(count):
    return pd.DataFrame({"product": [f"p{n:02}" for n in range(count)], "aisle": np.arange(count) % 2})


@BOTH
def test_pairs_without_history_are_forecast_and_labelled(model):
    tensor, seen = steady_tensor(), np.ones((6, 5, 40), bool)
    seen[0, 0], seen[1, 1, :37] = False, False
    fitted = fit(long_frame(tensor, seen), regions(7), catalogue(6), product_group_col="aisle", model=model)
    assert len(fitted.predict()) == 29 * 8
    first = fitted.predict(pairs="all").query("horizon == 1").set_index(["store", "product"])
    pairs = [("s00", "p01"), ("s01", "p01"), ("s00", "p00"), ("s00", "p05"), ("s06", "p00")]
    assert first["history_kind"][pairs].tolist() == [
        "established",
        "short_history",
        "new_pair",
        "new_product",
        "new_store",
    ]
    assert first["forecast"]["s00", "p00"] == pytest.approx(tensor[0, 0].mean(), rel=0.3)
    assert first["forecast"]["s00", "p05"] == pytest.approx(tensor[0, [1, 3]].mean(), rel=0.5)


def test_long_dead_pairs_are_dropped_on_request():
    tensor, seen = steady_tensor(), np.ones((6, 5, 40), bool)
    seen[0, 0, 30:], tensor[0, 1, 30:] = False, 0
    fitted = fit(long_frame(tensor, seen))
    assert [len(fitted.predict(dead_after=n)) // 8 for n in (10, 11)] == [28, 30]


@BOTH
def test_intervals_cover_what_they_say(model):
    tensor = steady_tensor(20, 20, 68, noise=0.3)
    result = in_order(fit(long_frame(tensor[:, :, :60]), model=model, levels=[50, 90]).predict())
    actual = tensor[:, :, 60:].ravel()
    for level in (50, 90):
        covered = (result[f"lo_{level}"] <= actual) & (actual <= result[f"hi_{level}"])
        assert covered.mean() == pytest.approx(level / 100, abs=0.04)


@BOTH
def test_totals_are_sums_of_expected_sales(model):
    tensor = steady_tensor(12, 10, 68)
    seen = np.random.default_rng(0).random(tensor.shape) < 0.5
    sales = long_frame(tensor[:, :, :60], seen[:, :, :60])
    fitted = fit(sales, regions(12), catalogue(10), product_group_col="aisle", model=model, blocks=3)
    cells, totals = fitted.predict().merge(regions(12)).merge(catalogue(10)), fitted.totals()
    cells["expected"] = cells["forecast"] * cells["chance"]
    for level, by, key in [
        ("chain", [], []),
        ("store", ["store"], ["store"]),
        ("product", ["product"], ["product"]),
        ("region", ["region"], ["group_name"]),
        ("product_group", ["aisle"], ["group_name"]),
    ]:
        own = in_order(totals[totals["total_by"] == level], [*key, "week"])
        np.testing.assert_allclose(own["forecast"], cells.groupby([*by, "week"])["expected"].sum())
    assert totals.query("total_by == 'chain'")["forecast"].sum() == pytest.approx(
        (tensor * seen)[:, :, 60:].sum(), rel=0.1
    )


def test_errors_that_move_together_widen_the_chains_interval():
    def width(tensor):
        chain = fit(long_frame(tensor)).totals().query("total_by == 'chain'")
        return ((chain["hi_80"] - chain["lo_80"]) / chain["forecast"]).mean()

    calm, shocks = steady_tensor(15, 15, 60, noise=0.02), np.random.default_rng(1).lognormal(0, 0.2, (15, 15, 60))
    assert width(calm * shocks[0, 0]) == pytest.approx(2 * 1.28 * 0.2, rel=0.4)
    assert width(calm * shocks) < 0.15


def test_a_day_that_never_has_rows_has_no_chance():
    days = pd.date_range("2021-01-04", periods=70)
    sales = pd.DataFrame({"store": 1, "product": 1, "week": days[days.dayofweek < 6], "sales": 5.0})
    result = fit(sales).predict()
    np.testing.assert_allclose(result["chance"], result["week"].dt.dayofweek < 6, atol=0.05)


@BOTH
def test_parts_add_up(model):
    fitted = fit(priced_sales(), covariates="price", model=model)
    result = fitted.predict(fitted.predict()[["store", "product", "week"]].assign(price=2.1), explain=True)
    np.testing.assert_allclose(result[[f"part_{name}" for name in PARTS]].sum(axis=1), result["forecast"], rtol=1e-5)
    assert result["part_price_and_promotion"].mean() == pytest.approx(12, abs=4)


def test_a_shorter_horizon_is_a_prefix_and_a_longer_one_is_refused():
    fitted = fit(steady_sales())
    expected = fitted.predict().query("horizon <= 3").reset_index(drop=True)
    pd.testing.assert_frame_equal(fitted.predict(horizon=3), expected, rtol=1e-5)
    with pytest.raises(SettingsError, match="Fit it again"):
        fitted.predict(horizon=9)


def test_plan_rows_that_meet_no_forecast_are_counted():
    fitted = fit(priced_sales(), covariates="price")
    plan = fitted.predict()[["store", "product", "week"]].head(3).assign(price=2.5, store=["s00", "s00", "nowhere"])
    plan.loc[0, "week"] -= pd.Timedelta(days=70)
    fitted.predict(plan)
    assert any(text.startswith("2 rows of the plan") for text in fitted.warnings)


def test_what_is_set_is_not_tuned_and_the_best_candidate_is_kept():
    fitted = fit(steady_sales(weeks=60), regions(), rank=None, ridge=2, competition=None)
    candidates, chosen = fitted.candidates, fitted.fits.iloc[0]
    assert set(candidates["ridge"]) == {2}
    assert candidates["rank"].nunique() > 1
    assert {0, 1} <= set(candidates["competition"])
    kept = candidates.merge(chosen[["rank", "competition", "rivalry"]].to_frame().T.infer_objects())
    assert kept["rmse"].item() <= 1.003 * candidates["rmse"].min()
