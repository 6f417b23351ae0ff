"""Fiscal years of 52 or 53 whole weeks, and their periods."""

import numpy as np

from atlas_spark.arrays import IntArray
from atlas_spark.tags import stored

YEAR_DAYS = 364


@stored("fiscal_years")
class FiscalYears:
    """Years of whole weeks, counted from year 0. A 53rd week belongs to its year's last period.

    Days are counted since 1970, and periods from the first one of year 0.
    """

    start: int  # the first day of year 0
    weeks: tuple[int, ...]  # the length of each period in a year of 52 weeks
    long_years: tuple[int, ...] = ()  # those of 53 weeks, past and expected, in order
    number: int = 0  # by which year-week labels name year 0

    def year_starts(self, years: IntArray) -> IntArray:
        starts: IntArray = self.start + YEAR_DAYS * years + 7 * np.searchsorted(self.long_years, years)
        return starts

    def year_of(self, days: IntArray) -> IntArray:
        extra_weeks = self.year_starts(np.array(self.long_years, np.int64)) + YEAR_DAYS
        years: IntArray = (days - self.start - 7 * np.searchsorted(extra_weeks, days, "right")) // YEAR_DAYS
        return years

    def period_starts(self, periods: IntArray) -> IntArray:
        years, within = np.divmod(periods, len(self.weeks))
        starts: IntArray = self.year_starts(years) + self._offsets[within]
        return starts

    def period_of(self, days: IntArray) -> IntArray:
        years = self.year_of(days)
        within = np.searchsorted(self._offsets, days - self.year_starts(years), "right") - 1
        periods: IntArray = years * len(self.weeks) + within
        return periods

    def week_numbers(self, days: IntArray) -> IntArray:
        """The year and week of each day, as a number such as 202353."""
        years = self.year_of(days)
        numbers: IntArray = (self.number + years) * 100 + (days - self.year_starts(years)) // 7 + 1
        return numbers

    def week_starts(self, numbers: IntArray) -> IntArray:
        """The first day of each week that is given as a number such as 202353."""
        starts: IntArray = self.year_starts(numbers // 100 - self.number) + 7 * (numbers % 100 - 1)
        return starts

    @property
    def _offsets(self) -> IntArray:
        """The days from the start of a year to that of each of its periods."""
        offsets: IntArray = 7 * np.cumsum([0, *self.weeks[:-1]], dtype=np.int64)
        return offsets
