import datetime

import numpy as np
import pytest

from atlas_spark import AtlasModel, ForecastError, GuardError
from atlas_spark.forecasting.guards import guard_forecast, guard_input
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.loading import make_settings
from tests.outputs import as_csv, run, table
from tests.sales import fit, long_frame, panel_of, priced_sales, steady_sales, steady_tensor

LAST_WEEK = datetime.date(2021, 10, 1)


def input_warnings(sales, as_of=LAST_WEEK, **settings):
    panel, progress = panel_of(sales, **settings), ProgressLog()
    guard_input(
        panel.axes.calendar,
        panel.stats.period_rows - panel.stats.period_filled,
        make_settings({**settings, "as_of": as_of}),
        progress,
    )
    return progress.warnings


def test_fresh_full_input_passes():
    assert input_warnings(steady_sales(), LAST_WEEK + datetime.timedelta(days=21), fail_on="stale,thin") == []


def test_stale_input_warns_or_fails():
    later = LAST_WEEK + datetime.timedelta(days=28)
    assert "4 weeks before" in input_warnings(steady_sales(), later)[0]
    with pytest.raises(GuardError, match="stale"):
        input_warnings(steady_sales(), later, fail_on="stale")


@pytest.mark.parametrize("absent", ["unknown", "zero"])
def test_a_thin_last_period_warns_or_fails(absent):
    sales = steady_sales()
    sales = sales[(sales["week"] < sales["week"].max()) | (sales["store"] == "s00")]
    assert "5 rows where 30 are usual" in input_warnings(sales, absent=absent)[0]
    with pytest.raises(GuardError, match="--as-of"):
        input_warnings(sales, fail_on="thin", absent=absent)


@pytest.mark.parametrize(("expected", "drifts"), [(10, False), (50, False), (150, True), (3, True)])
def test_a_total_drifts_unless_last_year_had_it_too(expected, drifts):
    sales = np.full((1, 1, 60), 10.0)
    sales[:, :, 8:16] = 50
    panel, progress = panel_of(long_frame(sales)), ProgressLog()
    guard_forecast(panel.axes.calendar, panel.stats.period_sales, np.full(8, expected), make_settings({}), progress)
    assert bool(progress.warnings) == drifts


def suspect_sales(guard):
    """Sales that end in 2021. For `thin` the last week lacks rows, and for `drift` they halve each week."""
    tensor, seen = steady_tensor(), np.ones((6, 5, 40), bool)
    seen[1:, :, -1] = guard != "thin"
    tensor[:, :, -8:] *= 0.5 ** np.arange(8) if guard == "drift" else 1
    return long_frame(tensor, seen)


@pytest.mark.parametrize("guard", ["stale", "thin", "drift"])
def test_python_applies_each_guard_as_the_command_does(spark, tmp_path, guard):
    sales = suspect_sales(guard)
    with pytest.raises(GuardError, match=f"take {guard} out") as of_python:
        fit(sales, fail_on=guard)
    with pytest.raises(GuardError) as of_command:
        run("forecast", sales=as_csv(sales, tmp_path), output=tmp_path / "out", fail_on=guard)
    assert str(of_python.value) == str(of_command.value)
    assert any(str(of_python.value).startswith(warning) for warning in fit(sales).warnings)


@pytest.mark.slow
def test_save_guards_the_forecast_that_it_would_publish_and_records_the_run(spark, tmp_path):
    model = fit(priced_sales(effect=-100), covariates="price", fail_on="drift", drift_beyond=1.2)
    cut = model.predict()[["store", "product", "week"]].assign(price=2.0)
    with pytest.raises(GuardError, match="far from the recent"):
        model.save(tmp_path / "out", cut)
    assert not (tmp_path / "out" / "forecasts").exists()
    model.save(tmp_path / "out", cut, fail_on=())
    runs = table(spark, tmp_path / "out", "runs").sort_values("started")
    assert (runs["status"].tolist(), runs["cells"].tolist()) == (["failed", "succeeded"], [12 * 4 * 60] * 2)
    with pytest.raises(GuardError):
        AtlasModel.load(tmp_path / "out", fail_on="drift", drift_beyond=1.2).save(tmp_path / "again", cut)


@pytest.mark.slow
@pytest.mark.parametrize("guard", ["stale", "thin"])
def test_a_loaded_model_is_not_published_past_a_guard_on_its_input(spark, tmp_path, guard):
    fit(suspect_sales(guard)).save(tmp_path / "out")
    with pytest.raises(GuardError, match=f"take {guard} out"):
        AtlasModel.load(tmp_path / "out").save(tmp_path / "again", fail_on=guard)


def test_stores_that_the_filter_leaves_out_are_no_drift():
    seen = np.ones((6, 5, 40), bool)
    seen[1:, :, :5] = False
    model = fit(long_frame(steady_tensor(), seen), min_store_rows=180, fail_on="drift")
    assert set(model.predict()["store"]) == {"s00"}


def test_forecasts_that_are_not_finite_always_fail():
    model = fit(steady_sales())
    model._saved.fitted.splits[0].predictor.model.future_weeks[0] = np.nan
    with pytest.raises(ForecastError, match="30 forecasts are not finite"):
        model.predict()


def test_intervals_that_are_not_finite_fail_too():
    model = fit(steady_sales())
    model._saved.fitted.splits[0].predictor.calibration.cells.hurdle.errors.values[:] = np.nan
    with pytest.raises(ForecastError, match="forecasts are not finite"):
        model.predict()


@pytest.mark.parametrize(("weeks", "warns"), [(53, True), (105, False)])
def test_a_product_far_from_last_year_is_named_until_a_second_year_has_tested_its_season(weeks, warns):
    rates = np.full((4, 3, weeks), 20.0)
    rates[:, 1] = np.maximum(200 - 10 * (np.arange(weeks)[::-1] % 52), 10)  # it climbs into each year's end
    model = fit(long_frame(np.random.default_rng(0).poisson(rates)), horizon=4)
    found = [warning for warning in model.warnings if "cannot tell a season" in warning]
    assert ['a year before ("p01")' in warning for warning in found] == [True] * warns
