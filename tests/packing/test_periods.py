import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas_spark import InputError
from atlas_spark.packing.periods import even_times, infer_calendar, number_labels
from atlas_spark.panel.sampling import as_series
from atlas_spark.progress import ProgressLog
from tests.sales import forecasts, panel_of

STEPS = {
    "day": (pd.DateOffset(days=1), 7),
    "week": (pd.DateOffset(days=7), 52),
    "fortnight": (pd.DateOffset(days=14), 26),
    "month start": (pd.offsets.MonthBegin(), 12),
    "month end": (pd.offsets.MonthEnd(), 12),
    "quarter": (pd.offsets.QuarterEnd(), 4),
}


def one_series(times, sales=1.0):
    return pd.DataFrame({"store": 1, "product": 1, "week": times, "sales": sales})


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(0, 20_000), st.sampled_from(list(STEPS)), st.integers(12, 120), st.sets(st.integers(8, 118), max_size=9)
)
def test_the_calendar_continues_any_regular_dates(start, name, count, absent):
    step, season = STEPS[name]
    dates = pd.date_range(pd.Timestamp(start, unit="D"), periods=count + 5, freq=step).to_numpy("datetime64[D]")
    kept = np.array([period for period in range(count) if period not in absent or period == count - 1])
    calendar, warnings = infer_calendar(dates[kept].astype(np.int64), "dates", None)
    assert (calendar.periods, calendar.season, warnings) == (count, season, [])
    np.testing.assert_array_equal(calendar.labels(np.arange(count + 5)), dates)
    np.testing.assert_array_equal(calendar.locate(dates.astype(np.int64)), np.arange(count + 5))


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([202051, 202052, 202053, 202101], [202102, 202103]),
        ([202048, 202049, 202051, 202052], [202053, 202101]),
        ([202309, 202310, 202311], [202312, 202401]),
        ([1114, 1115, 1117], [1118, 1119]),
    ],
)
def test_numbered_periods_continue(times, following):
    labelled = number_labels(np.array(times), None)
    calendar, _ = infer_calendar(even_times(np.array(times), labelled), labelled, None)
    assert calendar.labels(calendar.periods + np.arange(2)).tolist() == following


@pytest.mark.parametrize("model", ["atlas", "auto"])
@pytest.mark.parametrize("freq", ["W-FRI", "W-SAT", pd.offsets.MonthEnd(), "D"])
def test_forecast_dates_continue_the_inputs(freq, model):
    dates = pd.date_range("2020-06-01", periods=38, freq=freq)  # the weeks cross a year of 53
    result = forecasts(one_series(dates[:30]), model=model)
    assert result["week"].tolist() == dates[30:].tolist()
    assert result["horizon"].tolist() == list(range(1, 9))
    assert set(result["origin"]) == {dates[29]}


def test_local_midnights_continue_across_a_clock_change():
    dates = pd.date_range("2021-01-02", periods=18, freq="W-SAT", tz="America/Chicago")
    assert forecasts(one_series(dates[:10]))["week"].tolist() == dates[10:].tolist()


@pytest.mark.parametrize("model", ["atlas", "auto"])
def test_an_unfinished_week_is_left_out_and_never_reads_as_a_slump(model):
    sales, progress = one_series(pd.date_range("2021-01-06", "2021-06-01"), 10.0), ProgressLog()  # Wednesday to Tuesday
    assert set(as_series(panel_of(sales, freq="W", progress=progress)).sales[0]) == {70}
    assert [text.split(",")[0] for text in progress.warnings[:2]] == ["The first week", "The last week"]
    result = forecasts(sales, freq="W", model=model)
    assert result["week"][0] == pd.Timestamp("2021-05-31")
    np.testing.assert_allclose(result["forecast"], 70, rtol=0.1)


def test_a_week_is_whole_without_the_day_that_stores_never_open():
    days = pd.date_range("2021-01-04", "2021-02-27")
    assert as_series(panel_of(one_series(days[days.dayofweek < 6]), freq="W")).sales.tolist() == [[6] * 8]


def test_days_add_up_to_months():
    sales = one_series(pd.date_range("2020-01-01", "2020-04-15"))
    assert as_series(panel_of(sales, freq="M")).sales.tolist() == [[31, 29, 31]]


def test_an_absent_week_stays_on_the_calendar():
    weeks, progress = pd.date_range("2021-01-01", periods=6, freq="7D"), ProgressLog()
    assert as_series(panel_of(one_series(weeks.delete(2)), progress=progress)).seen.tolist() == [[1, 1, 0, 1, 1, 1]]
    assert "2021-01-15" in progress.warnings[0]


def test_one_date_off_the_weekly_grid_is_not_taken_for_daily_sales():
    weeks = [*pd.date_range("2021-01-01", periods=20, freq="7D"), pd.Timestamp("2021-02-02")]
    with pytest.raises(InputError, match=r"Fridays, but 2021-02-02 is a Tuesday.*--freq"):
        panel_of(one_series(weeks))


def test_weeks_cannot_be_made_daily():
    with pytest.raises(InputError, match="weekly, so they cannot be made daily"):
        panel_of(one_series(pd.date_range("2021-01-01", periods=20, freq="7D")), freq="D")
