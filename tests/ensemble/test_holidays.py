import numpy as np
import pytest

from atlas_spark.ensemble.holidays import aligned_days, holidays_around
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel.calendar import Calendar

DAYS = np.arange("2018-01-01", "2020-01-01", dtype="datetime64[D]").astype(np.int64)


def number(date):
    return int(np.datetime64(date, "D").astype(np.int64))


@pytest.mark.parametrize(
    ("country", "day", "like"),
    [
        (None, "2019-08-14", "2018-08-15"),  # both Wednesdays
        (None, "2019-04-20", "2018-03-31"),  # the eve of Easter
        (None, "2019-12-24", "2018-12-24"),
        (None, "2019-11-29", "2018-11-23"),  # Black Friday
        ("GB", "2019-12-02", "2018-11-26"),  # the Monday after it
        ("SA", "2019-05-10", "2018-05-20"),  # 25 days before the first day off after Ramadan
        ("US", "2019-11-29", "2018-11-23"),  # the day after Thanksgiving
        ("US", "2019-04-20", "2018-03-31"),
        ("CN", "2019-02-04", "2018-02-15"),  # the eve of the lunar new year
        ("GR", "2019-04-26", "2018-04-06"),  # Orthodox Good Friday
    ],
)
def test_a_day_is_like_the_same_holiday_or_weekday_a_year_before(country, day, like):
    likes = aligned_days(DAYS, -1, holidays_around(DAYS, country))
    assert likes[number(day) - DAYS[0]] == number(like)


def test_only_this_easter_is_like_the_last():
    likes = aligned_days(DAYS, -1, holidays_around(DAYS, None))
    assert DAYS[likes == number("2018-04-01")].tolist() == [number("2019-04-21")]


def test_no_period_is_like_itself_or_its_neighbours():
    grid = TimeGrid(Calendar("W", number("2018-01-01"), 7, 130), 8)
    sources, targets = np.nonzero(grid.alignment)
    assert np.abs(sources - targets).min() > 40
    assert (grid.alignment.sum(axis=0) > 0.4).all()


def test_numbered_periods_are_like_those_a_year_away():
    grid = TimeGrid(Calendar("W", 1, 1, 60, "numbers"), 4)
    assert grid.alignment[:, 60:].argmax(axis=0).tolist() == [8, 9, 10, 11]
    assert not grid.alignment[:, 8:52].any()
