import datetime

import numpy as np
import pytest

from atlas_spark import ForecastError, GuardError
from atlas_spark.forecasting.guards import guard_forecast, guard_input
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import make_settings
from tests.sales import fit, long_frame, panel_of, steady_sales

LAST_WEEK = datetime.date(2021, 10, 1)


def input_warnings(sales, as_of=LAST_WEEK, **settings):
    panel, progress = panel_of(sales, **settings), ProgressLog()
    guard_input(panel.axes.calendar, panel.stats, as_of, make_settings(settings), progress)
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


def test_forecasts_that_are_not_finite_always_fail():
    model = fit(steady_sales())
    model._saved.fitted.splits[0].predictor.model.future_weeks[0] = np.nan
    with pytest.raises(ForecastError, match="30 forecasts are not finite"):
        model.predict()
