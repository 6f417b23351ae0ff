"""Each test plants one pattern in simulated sales, and looks for it in the forecast."""

import numpy as np
import pandas as pd
import pytest

from atlas_spark import Atlas
from atlas_spark.atlas.interface import TrainingContext
from atlas_spark.ensemble.competition.steps import StoreSteps
from atlas_spark.ensemble.fit import train_ensemble
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.loading import make_settings
from tests.sales import FIRST_WEEK, PINNED, in_order, long_frame, panel_of, steady_tensor

QUICK = {**PINNED, "levels": ()}


def forecast_of(tensor, dates=None, **settings):
    """(stores, products, horizon). `dates` replaces the weeks."""
    sales = long_frame(tensor)
    if dates is not None:
        sales["week"] = dates[(sales["week"] - FIRST_WEEK).dt.days // 7]
    forecasts = in_order(Atlas(**{**QUICK, **settings}).fit(sales).predict())
    return forecasts["forecast"].to_numpy().reshape(*tensor.shape[:2], -1)


def flat(stores, products, periods, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(50, 150, (stores, products, 1)) * rng.lognormal(0, noise, (stores, products, periods))


def lift_of(forecast, tensor):
    """(products, horizon) against the median of history."""
    return forecast.sum(axis=0) / np.median(tensor.sum(axis=0), axis=1, keepdims=True)


@pytest.mark.parametrize("weeks", [50, 102])
def test_a_sharp_peak_returns_a_year_later_in_its_own_product_only(weeks):
    tensor = flat(5, 4, weeks)
    tensor[:, 0, (weeks + 3) % 52 :: 52] *= 5
    lift = lift_of(forecast_of(tensor), tensor)
    assert lift[0, 3] == pytest.approx(5, rel=0.15)
    np.testing.assert_allclose(np.delete(lift[0], 3), 1, atol=0.15)
    np.testing.assert_allclose(lift[1:], 1, atol=0.35)


def test_a_peak_is_not_carried_into_the_weeks_after_it():
    tensor = flat(5, 4, 106)
    tensor[:, :, 1::52] *= 6
    np.testing.assert_allclose(lift_of(forecast_of(tensor), tensor), 1, atol=0.15)


def test_a_peak_moves_with_the_countrys_holiday():
    weeks = pd.date_range("2016-10-03", "2019-01-14", freq="7D")
    tensor = flat(4, 3, len(weeks))
    for new_year in ("2017-01-28", "2018-02-16"):
        tensor[:, :, weeks.searchsorted(new_year) - 1] *= 4
    # The new year of 2019 fell on Tuesday 5 February, so its peak straddles the second and third weeks ahead.
    lift = lift_of(forecast_of(tensor, weeks, country="CN"), tensor).mean(axis=0)
    np.testing.assert_allclose(lift, [1, 2.5, 2.5, 1, 1, 1, 1, 1], atol=0.3)


def test_a_closed_weekday_is_forecast_as_closed():
    days = pd.date_range("2023-01-02", periods=140)
    tensor = flat(3, 3, 140) * np.tile([1, 1, 1, 1, 1.5, 2, 0], 20)
    lift = lift_of(forecast_of(tensor, days, horizon=7), tensor)
    np.testing.assert_allclose(lift.mean(axis=0), [1, 1, 1, 1, 1.5, 2, 0], atol=0.12)


def test_monthly_growth_goes_on_and_old_years_are_dropped():
    months = pd.date_range("2008-01-01", periods=150, freq="MS")
    whole = flat(3, 3, 156, noise=0.02) * 1.015 ** np.arange(156) * np.resize([1] * 11 + [1.5], 156)
    found = forecast_of(whole[:, :, :150], months, horizon=6)
    np.testing.assert_allclose(found.sum(axis=(0, 1)), whole[:, :, 150:].sum(axis=(0, 1)), rtol=0.07)


def test_small_counts_are_forecast_as_means():
    rates = np.random.default_rng(0).uniform(0.2, 0.6, (1, 12, 1))
    found = forecast_of(np.random.default_rng(1).poisson(rates, (10, 12, 40)))
    assert found.mean() == pytest.approx(rates.mean(), rel=0.12)
    assert np.sqrt(np.mean((found - rates) ** 2)) < 0.1  # a series' own mean is off by 0.1


def test_a_series_of_returns_can_be_forecast_below_zero():
    tensor = flat(3, 3, 20)
    tensor[0, 0] = -5
    np.testing.assert_allclose(forecast_of(tensor, allow_negative=True)[0, 0], -5, atol=0.5)


@pytest.mark.parametrize(("skipped", "within"), [("trees", 1e-3), ("", 1e-2)])
def test_units_and_blocks_do_not_change_a_corrected_forecast(skipped, within):
    in_stock = np.repeat(np.random.default_rng(1).random((8, 8, 22)) > 0.2, 3, axis=2)  # for the corrector to learn
    tensor = steady_tensor(8, 8, 66, noise=0.3) * in_stock
    found = forecast_of(tensor, skip_layers=skipped)
    assert not np.allclose(found, forecast_of(tensor, skip_layers=f"corrector,{skipped}"), rtol=1e-3)
    np.testing.assert_allclose(forecast_of(1000 * tensor, blocks=3, skip_layers=skipped), 1000 * found, rtol=within)


def test_a_holdout_knows_nothing_of_its_own_periods():
    tensor = steady_tensor(8, 8, 48, noise=0.3)
    reversed_end = np.concatenate([tensor[:, :, :-8], tensor[:, :, :-9:-1]], axis=2)
    holdouts = []
    for sales in (tensor, reversed_end):
        training = TrainingContext(make_settings(PINNED), ProgressLog())
        trained, _ = train_ensemble(panel_of(long_frame(sales)), training, StoreSteps.none())
        holdouts.append(trained.tested[0][1])
    assert [holdout.origin for holdout in holdouts[0]] == [42, 40, 36, 32, 27, 24]
    for one, other in zip(holdouts[0][1:], holdouts[1][1:], strict=True):
        np.testing.assert_allclose(one.forecast.mean, other.forecast.mean, rtol=1e-4)


def test_the_papers_end_to_end_fit_serves_as_a_member():
    tensor = flat(4, 3, 16)
    model = Atlas(**QUICK, end_to_end=True).fit(long_frame(tensor))
    assert model.fits["name"].tolist() == ["residuals", "end to end"]
    found = in_order(model.predict())["forecast"].to_numpy().reshape(4, 3, 8)
    np.testing.assert_allclose(found.mean(axis=2), tensor.mean(axis=2), rtol=0.1)


def test_first_sales_of_slow_sellers_are_not_taken_for_a_season():
    counts = np.random.default_rng(0).poisson(0.15, (20, 30, 52))
    model = Atlas(**QUICK, absent="zero").fit(long_frame(counts, counts > 0))
    chain = model.totals().query("total_by == 'chain'")["forecast"]
    np.testing.assert_allclose(chain, 0.15 * 20 * 30, rtol=0.2)
