"""Awkward sales histories, for both models."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas_spark import Atlas
from tests.sales import fit, forecasts, in_order, long_frame, regions, steady_sales, steady_tensor

pytestmark = pytest.mark.parametrize("model", ["atlas", "auto"])
ENDS = ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]


def assert_sound(result):
    values = result[ENDS].to_numpy()
    assert np.isfinite(values).all()
    assert (values >= 0).all()
    assert (np.diff(values, axis=1) >= 0).all()
    assert result["chance"].between(0, 1).all()


def test_every_odd_pair_gets_a_plausible_forecast_on_the_same_dates(model):
    tensor, seen = steady_tensor(6, 8, 31), np.ones((6, 8, 31), bool)
    seen[:, 1, :20] = False  # launched late
    seen[0, 2] = np.arange(31) == 10  # one row
    tensor[1, 3], tensor[1, 3, -1] = 0, 1158
    tensor[:, 4] = 0
    tensor[:, 5] = 42
    result = in_order(Atlas(model=model).fit(long_frame(tensor, seen)).predict())
    assert_sound(result)
    assert result.groupby("week").size().tolist() == [48] * 8
    mean = result["forecast"].to_numpy().reshape(6, 8, 8).mean(axis=2)
    np.testing.assert_allclose(mean[:, 1], tensor[:, 1].mean(axis=1), rtol=0.4)
    assert mean[0, 2] == pytest.approx(tensor[0, 2].mean(), rel=0.5)
    assert mean[1, 3] <= 1.2 * 1158
    assert mean[:, 4].max() < 3
    np.testing.assert_allclose(mean[:, 5], 42, rtol=0.1 if model == "auto" else 0.6)  # a low rank holds no own level


@pytest.mark.parametrize(
    "shape", [(4, 3, 1), (4, 3, 3), (4, 3, 20), (4, 3, 53), (4, 3, 103), (1, 5, 30), (5, 1, 30), (1, 1, 30)]
)
def test_short_and_narrow_histories_run(model, shape):
    tensor = steady_tensor(*shape)
    result = in_order(Atlas(model=model).fit(long_frame(tensor)).predict())
    assert_sound(result)
    np.testing.assert_allclose(
        result["forecast"].to_numpy().reshape(-1, 8).mean(axis=1), tensor.mean(axis=2).ravel(), rtol=0.4
    )


def test_it_says_what_it_simplified(model):
    warnings = " ".join(fit(steady_sales(stores=2, products=2, weeks=3), rank=50, model=model).warnings)
    assert "rank" in warnings
    assert "periods" in warnings or "history" in warnings


def test_sales_that_are_all_zero_forecast_zero(model):
    np.testing.assert_allclose(forecasts(long_frame(np.zeros((3, 3, 20))), model=model)[ENDS], 0, atol=1e-6)


def test_returns_are_accepted_and_forecasts_are_negative_only_on_request(model):
    tensor = steady_tensor()
    tensor[:, 0] *= -1
    fitted = fit(long_frame(tensor), model=model)
    assert_sound(fitted.predict())
    returned = fitted.predict(allow_negative=True).query("product == 'p00'")
    assert returned["forecast"].mean() == pytest.approx(tensor[:, 0].mean(), rel=0.3)


def test_an_absent_week_is_a_gap_and_no_slump(model):
    sales = steady_sales()
    gapped = forecasts(sales[sales["week"] != sales["week"].unique()[-2]], model=model)
    np.testing.assert_allclose(gapped["forecast"].sum(), forecasts(sales, model=model)["forecast"].sum(), rtol=0.05)


def test_units_row_order_and_blocks_change_nothing(model):
    sales, stores = steady_sales(), regions()
    expected = forecasts(sales, stores, model=model)[ENDS]
    np.testing.assert_array_equal(forecasts(sales.sample(frac=1, random_state=0), stores, model=model)[ENDS], expected)
    np.testing.assert_allclose(forecasts(sales, stores, model=model, blocks=4)[ENDS], expected, rtol=2e-3)
    thousandfold = forecasts(sales.assign(sales=1000 * sales["sales"]), stores, model=model)
    np.testing.assert_allclose(thousandfold[ENDS], 1000 * expected, rtol=2e-3)


def test_nothing_after_the_origin_affects_a_fit(model):
    sales = steady_sales(weeks=50)
    origin = sales["week"].iloc[39]
    later = sales["week"] > origin
    changed = sales.assign(sales=np.where(later, 9e4, sales["sales"]), store=sales["store"].mask(later, "new"))
    expected = forecasts(sales[~later], model=model, rank=None, ridge=None)
    pd.testing.assert_frame_equal(forecasts(changed, model=model, rank=None, ridge=None, as_of=origin.date()), expected)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_forecasts_of_random_small_panels_are_sound(model, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6), rng.integers(1, 6), rng.integers(1, 70)
    tensor = rng.poisson(rng.lognormal(0, 2, shape[:2])[:, :, None], shape) * 10.0 ** rng.integers(-3, 6)
    seen = rng.random(shape) < rng.uniform(0.05, 1)
    seen[0, 0, 0] = True
    sales = long_frame(tensor * rng.choice([1, -1], shape, p=[0.95, 0.05]), seen, price=rng.integers(1, 3, shape))
    options = {
        "absent": str(rng.choice(["unknown", "zero"])),
        "covariates": str(rng.choice(["", "price"])),
        "freq": "W",
    }
    result = forecasts(sales, regions(6, 2), model=model, competition=int(rng.integers(2)), pairs="all", **options)
    assert_sound(result)
    assert result["forecast"].max() <= 20 * np.abs(tensor).max() + 1e-6
