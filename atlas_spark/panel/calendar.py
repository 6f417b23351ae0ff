"""Regular periods, labelled as the input labels them."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from atlas_spark.arrays import IntArray
from atlas_spark.panel.fiscal_years import FiscalYears
from atlas_spark.tags import stored

Freq = Literal["D", "W", "M"]
Labels = Literal["dates", "numbers", "year_weeks", "year_months", "retail_weeks"]

_PERIODS_A_SEASON = {"D": 7, "W": 52, "M": 12}
_NOUNS = {"D": "day", "W": "week", "M": "month"}


@stored("calendar")
class Calendar:
    """The regular periods of a panel, and their mapping to the input's dates or period numbers.

    Period `n` is at `first + n * step`, counted in days or in months since 1970, or in the input's numbers.
    Periods of four and five weeks have the `freq` "M", and are counted as `fiscal` counts them. Retail weeks are
    counted in days, and `fiscal` only numbers them.
    """

    freq: Freq
    first: int
    step: int
    periods: int
    labelled: Labels = "dates"
    day_of_month: int = 1  # of a month's label; 31 is the last day of any month
    fiscal: FiscalYears | None = None
    labels_last_day: bool = False  # a fiscal period is labelled by its last day, and not by its first

    @property
    def season(self) -> int:
        """The number of periods in the main seasonal cycle: a week for daily data, and otherwise a year."""
        if self.fiscal and self.freq == "M":
            return len(self.fiscal.weeks)
        days_a_unit = 7 if self.freq == "W" else 1
        units = 1 if self.labelled == "numbers" else self.step // days_a_unit
        return max(1, round(_PERIODS_A_SEASON[self.freq] / units))

    @property
    def year(self) -> int:
        """The number of periods back to the same time last year; for daily data, to the same weekday."""
        return 364 if self.freq == "D" else self.season

    @property
    def noun(self) -> str:
        """The word for one period in messages: "day", "week", "month" or "period"."""
        if self.fiscal and self.freq == "M":
            return "period"
        plain = self.labelled != "numbers" and self.step == (7 if self.freq == "W" else 1)
        return _NOUNS[self.freq] if plain else "period"

    def until(self, periods: int) -> "Calendar":
        """Return the calendar with the same start and the given number of periods."""
        return replace(self, periods=periods)

    def dates(self, periods: IntArray) -> NDArray[np.datetime64] | None:
        """The day that labels each period, past or future. None if the input only numbers its periods."""
        if self.labelled == "numbers":
            return None
        ticks = self.first + np.asarray(periods, np.int64) * self.step
        if self.freq != "M":
            return ticks.astype("datetime64[D]")
        if self.fiscal:
            labels = (
                self.fiscal.period_starts(ticks + 1) - 1 if self.labels_last_day else self.fiscal.period_starts(ticks)
            )
            return labels.astype("datetime64[D]")
        starts, next_starts = ((ticks + n).astype("datetime64[M]").astype("datetime64[D]") for n in (0, 1))
        days: NDArray[np.datetime64] = np.minimum(starts + (self.day_of_month - 1), next_starts - 1)
        return days

    def day_bounds(self, periods: IntArray) -> IntArray | None:
        """The first day, since 1970, that each past or future period covers. None if periods are plain numbers.

        Period `n` runs from its own bound up to, but not including, that of period `n + 1`.
        """
        if self.fiscal and self.freq == "M":
            return self.fiscal.period_starts(self.first + np.asarray(periods, np.int64))
        days = self.dates(periods)
        if days is None:
            return None
        return (days.astype("datetime64[M]") if self.freq == "M" else days).astype("datetime64[D]").astype(np.int64)

    def labels(self, periods: IntArray) -> NDArray[Any]:
        """Return each period's label as the input writes it: a day, or a number such as 17, 202453 or 202412."""
        days = self.dates(periods)
        if days is None:
            return self.first + np.asarray(periods, np.int64) * self.step
        if self.labelled == "dates":
            return days
        if self.fiscal:
            return self.fiscal.week_numbers(days.astype(np.int64))
        index = pd.DatetimeIndex(days)
        year, part = (index.year, index.month) if self.freq == "M" else index.isocalendar().to_numpy().T[:2]
        return np.asarray(year, np.int64) * 100 + np.asarray(part, np.int64)

    def label(self, period: int) -> str:
        return str(self.labels(np.array([period]))[0])

    def locate(self, ticks: IntArray) -> IntArray:
        """The period, past or future, of each plain or retail period number, or else of each day since 1970.

        A retail week that its year lacks gives -1.
        """
        if self.labelled == "numbers":
            return (ticks - self.first) // self.step
        if self.fiscal and self.labelled == "retail_weeks":
            days = self.fiscal.week_starts(ticks)
            return np.where(self.fiscal.week_numbers(days) == ticks, self.locate_days(days), -1)
        return self.locate_days(ticks)

    def locate_days(self, days: IntArray) -> IntArray:
        """The period, past or future, that covers each day since 1970. It is not for periods that are plain numbers."""
        if self.freq != "M":
            return (days - self.first) // self.step
        if self.fiscal:
            return self.fiscal.period_of(days) - self.first
        return (days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) - self.first) // self.step

    def offset_from(self, earlier: "Calendar") -> int | None:
        """How many periods after an earlier calendar this one starts. None if their periods differ."""
        if self.fiscal and earlier.fiscal and self.labelled == earlier.labelled:
            # A longer history may count its years from another start, so only the labels can be compared.
            labels = self.labels(np.arange(self.periods))
            offset = int(earlier.locate(labels[:1].astype(np.int64))[0])
            shared = np.arange(min(self.periods, max(earlier.periods - offset, 2)))
            return offset if (earlier.labels(offset + shared) == labels[shared]).all() else None
        offset, rest = divmod(self.first - earlier.first, self.step)
        alike = replace(earlier, first=self.first, periods=self.periods) == self
        return offset if alike and not rest else None
