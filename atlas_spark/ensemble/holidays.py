"""Holidays, and the year-ago alignment of days that follows them.

Most days are aligned with the same weekday 52 weeks away. Days around a holiday are aligned with those around the same
holiday, and the days that this displaces take the ordinary days that it leaves free.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from dateutil.easter import easter

from atlas_spark.arrays import IntArray
from atlas_spark.ensemble import tuning

_DAYS_A_YEAR = 365.25
_END_OF_RAMADAN = re.compile("Fitr|End of Ramadan|Raya Puasa", re.IGNORECASE)


@dataclass(frozen=True)
class Holiday:
    days: IntArray  # since 1970, one for each year
    before: int  # days whose trade it changes
    after: int
    moves: bool = False  # by weeks, as Easter and the lunar feasts do


def holidays_around(days: IntArray, country: str | None) -> tuple[Holiday, ...]:
    """The holidays of the years around these days, the lesser ones first. Some hold without a country."""
    first, last = (int(day / _DAYS_A_YEAR) + 1970 for day in (days[0], days[-1]))
    return _holidays(country, max(first - 1, 1), min(last + 1, 9999))


def aligned_days(days: IntArray, years: int, holidays: tuple[Holiday, ...]) -> IntArray:
    """For each day, the matching day that many years later, or earlier if `years` is negative."""
    usual_shift = 7 * round(_DAYS_A_YEAR * years / 7)
    aligned = days + usual_shift
    for holiday in holidays:
        for day in holiday.days:
            other = holiday.days[np.abs(holiday.days - day - usual_shift).argmin()]
            move = int(other - day - usual_shift)
            if abs(move) > tuning.FURTHEST_HOLIDAY_MOVE:
                continue
            near = (days >= day - holiday.before) & (days <= day + holiday.after)
            if abs(move) > 3:  # to another week
                displaced = ~near & (aligned >= other - holiday.before) & (aligned <= other + holiday.after)
                weeks = -(-max(abs(move), holiday.before + holiday.after + 1) // 7)
                aligned[displaced] -= np.sign(move) * 7 * weeks
            aligned[near] = days[near] + other - day
    return aligned


@lru_cache(maxsize=64)
def _holidays(country: str | None, first_year: int, last_year: int) -> tuple[Holiday, ...]:
    years = range(first_year, last_year + 1)
    easters = Holiday(_numbered([easter(year) for year in years]), *tuning.AROUND_MOVING, moves=True)
    christmases = Holiday(_numbered([f"{year:04d}-12-25" for year in years]), *tuning.AROUND_CHRISTMAS)
    # The Friday after the fourth Thursday of November is no public holiday, and shops keep it in most countries.
    fridays = np.busday_offset([f"{year:04d}-11" for year in years], 3, "forward", "Thu").astype("datetime64[D]") + 1
    black_fridays = Holiday(_numbered(fridays), *tuning.AROUND_BLACK_FRIDAY)
    if country is None:
        return black_fridays, easters, christmases
    named = _public_holidays(country, years)
    found = [black_fridays, *(_holiday(name, days) for name, days in named.items())]
    if any(np.isin(christmases.days, holiday.days).any() for holiday in found):
        # Easter moves trade even where it is no public holiday. Where it is one, it may be the Orthodox.
        has_easter = any(re.search("Easter|Good Friday", name) for name in named)
        found += [christmases] if has_easter else [easters, christmases]
    return tuple(sorted(found, key=lambda holiday: holiday.before))


def _public_holidays(country: str, years: range) -> dict[str, IntArray]:
    import holidays

    calendar = holidays.country_holidays(country, years=years, observed=False, language="en_US")
    dates = defaultdict(list)
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            dates[re.sub(r"\s*\(.*\)|\*.*", "", name)].append(date)
    numbered = {name: _numbered(days) for name, days in dates.items()}
    gap = tuning.FURTHEST_HOLIDAY_MOVE  # a feast of several days counts from its first
    return {name: days[np.diff(days, prepend=days[0] - gap - 1) > gap] for name, days in numbered.items()}


def _holiday(name: str, days: IntArray) -> Holiday:
    if _END_OF_RAMADAN.search(name):
        return Holiday(days, *tuning.AROUND_END_OF_RAMADAN, moves=True)
    moves = bool(np.any(np.abs((np.diff(days) + 180) % _DAYS_A_YEAR - 180) > tuning.MOVING_HOLIDAY_DAYS))
    return Holiday(days, *(tuning.AROUND_MOVING if moves else tuning.AROUND_OTHERS), moves)


def _numbered(dates: object) -> IntArray:
    return np.array(dates, "datetime64[D]").astype(np.int64)
