"""Patterns of the calendar that repeat within a year: weekdays, paydays, months' lengths and days off."""

import numpy as np
import pandas as pd

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.ensemble.holidays import holidays_around
from atlas_spark.ensemble.shrinkage import Evidence, Ridges
from atlas_spark.ensemble.timeline import Timeline

RIDGES = Ridges(chain=3, product=20, store=20, series=100)
_RUN_UP_DAYS = 10  # before a moving holiday, which may fall in one month or the next


def rhythm_terms(timeline: Timeline) -> FloatArray:
    """(periods + horizon, terms), each about zero on average and about one in size."""
    calendar, length = timeline.calendar, timeline.periods + timeline.horizon
    terms = [np.zeros((length, 0))]
    if calendar.season == 7:
        terms.append(3 * (np.eye(7)[(timeline.start + np.arange(length)) % 7] - 1 / 7))
    if found := timeline.days():
        days, owners = found
        lengths = np.bincount(owners)[:, None]
        daily = _of_months(days, timeline) if calendar.freq == "M" else _of_days(days, timeline)
        terms.append(add_up(owners, np.column_stack(daily), length) / lengths)
        if calendar.freq == "M":
            terms.append(10 * (lengths / lengths.mean() - 1))
    return np.column_stack(terms).astype(np.float32)


def rhythm_evidence(terms: FloatArray, sales: FloatArray, expected: FloatArray, capped: bool) -> Evidence:
    """Of sales = expected * (1 + terms @ coefficients). A cap keeps one Christmas from passing for a payday."""
    periods, count = sales.shape[1], terms.shape[1]
    past = terms[:periods]
    squares = (past[:, :, None] * past[:, None, :]).reshape(periods, count * count)
    excess = np.minimum(sales - expected, expected) if capped else sales - expected
    return Evidence((expected @ squares).reshape(len(sales), count, count), excess @ past, expected.mean(axis=1))


def rhythm_lift(terms: FloatArray, coefficients: FloatArray) -> FloatArray:
    """(series, periods of the terms)"""
    return np.clip(1 + coefficients @ terms.T, 0.01, 8)


def _of_days(days: IntArray, timeline: Timeline) -> list[FloatArray]:
    dates = pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[s]"))
    phase = 2 * np.pi * (dates.day.to_numpy() - 1) / dates.days_in_month.to_numpy()
    terms = [wave(harmonic * phase) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    if timeline.country and timeline.follows_holidays and timeline.calendar.freq == "D":
        days_off = np.concatenate([days[:0], *(each.days for each in holidays_around(days, timeline.country))])
        terms += [_centred(5.0 * np.isin(days + ahead, days_off)) for ahead in (0, 1)]
    return terms


def _of_months(days: IntArray, timeline: Timeline) -> list[FloatArray]:
    weekend = (days + 3) % 7 >= 5  # 1970 began on a Thursday
    terms = [_centred(10.0 * weekend)]
    if timeline.follows_holidays:
        moving = [each.days for each in holidays_around(days, timeline.country) if each.moves]
        run_up = np.isin(days, np.concatenate([days[:0], *moving])[:, None] - np.arange(_RUN_UP_DAYS))
        # Only the move counts: what a month usually has of a holiday is part of its season.
        month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
        terms.append(10 * (run_up - (np.bincount(month, run_up) / np.bincount(month).clip(1))[month]))
    return terms


def _centred(values: FloatArray) -> FloatArray:
    centred: FloatArray = values - values.mean()
    return centred
